"""The public functions. Each checks its arguments, calls down, and writes any outputs."""
