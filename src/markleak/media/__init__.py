"""Files to samples and back, one module for each medium."""
