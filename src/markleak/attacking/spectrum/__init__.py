"""The domain of the spectrum: marks in the log magnitude of each block's Fourier transform."""
