"""Attacks that take the key from the mean block, and then read the bits with it."""

import numpy as np

from markleak.arrays import Floats
from markleak.benchmarks.baselines.correlation import (
    Guess,
    doubled_mean,
    sized,
    whitened_correlation,
)
from markleak.grid import Grid

# Narrower windows take less of the key, and wider ones more of the host.
_WINDOW = 9


def average(picture: Floats, grid: Grid, rng: np.random.Generator) -> Guess:
    """Twice the mean block, less the overall level."""
    blocks = grid.rows(picture)
    key = doubled_mean(blocks)
    return Guess(key, whitened_correlation(blocks, key, blocks))


def denoise_and_average(picture: Floats, grid: Grid, rng: np.random.Generator) -> Guess:
    """The mean block of what a local Wiener filter takes for noise."""
    blocks = grid.rows(picture)
    key = sized(grid.rows(_wiener_residual(picture)).mean(axis=0), blocks)
    return Guess(key, whitened_correlation(blocks, key, blocks))


def _wiener_residual(picture: Floats) -> Floats:
    """As `scipy.signal.wiener`, whose zero padding would put a false pattern along the borders."""
    from scipy.ndimage import uniform_filter

    mean = uniform_filter(picture, _WINDOW)
    variance = uniform_filter(picture**2, _WINDOW) - mean**2
    # The median, because edges would make the mean far larger than any mark.
    noise = max(float(np.median(variance)), float(np.finfo(np.float32).tiny))
    residual: Floats = (picture - mean) * noise / np.maximum(variance, noise)
    return residual
