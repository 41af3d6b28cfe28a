"""Recover a JPEG's quantisation steps from its samples, whatever file they are now in."""

import numpy as np
from scipy import fft

from markleak.arrays import Array, Floats
from markleak.grid import Grid

JPEG_GRID = Grid.at_origin((8, 8))
COSINES = np.kron(*[fft.dct(np.eye(8), axis=0, norm="ortho")] * 2)
"""The transform of a flattened block, with one cosine in each row."""

_LARGEST = 255
_VALUES = np.arange(2 * _LARGEST + 1)
_STEPS = np.arange(2, _LARGEST + 1)
# Rounding the decoded samples moves about one coefficient in ten off its multiple.
_ON_MULTIPLES = 0.8
_LEAST_QUANTISED = 48
_FEWEST_NONZERO = 12
# Finer steps do a mark no more harm than a little noise would.
_FINEST = 4
# A mark on a flat area has exact multiples too, but only one of each.
_LEAST_MULTIPLES, _LEAST_VARIED = 4, 6


def quantisation_steps(blocks: Floats) -> Floats | None:
    """The step of each of the 63 cosines but the level, from (n, 64) blocks that are unclipped.

    None unless quantisation was the last thing that happened to them.
    """
    sizes = np.rint(np.abs(blocks @ COSINES[1:].T.astype(np.float32))).astype(np.intp)
    places = np.minimum(sizes, _VALUES[-1]) + len(_VALUES) * np.arange(63)
    counts = np.bincount(places.ravel(), minlength=63 * len(_VALUES)).reshape(63, -1)[:, :-1]
    values = _VALUES[: np.flatnonzero(counts.any(axis=0)).max(initial=0) + 1]
    counts = counts[:, : len(values)]
    if not len(blocks) or not _may_be_quantised(counts):
        return None
    steps = _likeliest_steps(counts)
    multiples = counts * (values % steps[:, None] == 0)
    quantised = multiples.sum(axis=1) >= _ON_MULTIPLES * counts.sum(axis=1)
    varied = quantised & (np.count_nonzero(multiples > 1, axis=1) >= _LEAST_MULTIPLES)
    if quantised.sum() < _LEAST_QUANTISED or varied.sum() < _LEAST_VARIED:
        return None
    steps = np.where(quantised, steps, 1)
    return steps.astype(np.float64) if np.median(steps) >= _FINEST else None


def _likeliest_steps(counts: Array) -> Array:
    """By each size's likelihood ratio against a remainder drawn evenly."""
    sizes, counts = np.arange(counts.shape[1])[3:, None], counts[:, 3:]
    off = np.abs((sizes + _STEPS // 2) % _STEPS - _STEPS // 2)
    fit = counts @ np.log(0.02 + _STEPS * np.select([off == 0, off == 1], [0.88, 0.05]))
    steps = _STEPS[fit.argmax(axis=1)]
    # A few strays do not make a fine step. Such a cosine is all zeros, and shows nothing.
    unseen = (counts.sum(axis=1) < _FEWEST_NONZERO) & ((steps < 16) | (fit.max(axis=1) <= 0))
    return np.where(unseen, _LARGEST, steps)


def _may_be_quantised(counts: Array) -> bool:
    """A quick test: no step but 1 leaves many coefficients of size one."""
    ones = counts[:, 1:2].sum(axis=1) / np.maximum(counts[:, :2].sum(axis=1), 1)
    return bool(np.sum(ones < 0.35) >= _LEAST_QUANTISED)
