"""Pictures read on a lattice on which a fractional period is a whole number of samples."""

from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from markleak.arrays import Array
from markleak.grid import Period, Shape
from markleak.media.frame import Frame
from markleak.media.source import Source

# Of Lanczos's kernel. Twice the usual three, since a mark shows best at the top of the band.
_LOBES = 6


def resampled(source: Source, period: Period, block: Shape) -> Source:
    """A source with `block` samples in each `period`, or itself if there is no period.

    The top left corners coincide, as they do when a picture is rescaled. Whole-numbered samples are
    rounded again, which keeps clipping in sight and puts a floor under any band that is empty.
    """
    return source.mapped(partial(_resampled_frame, period, block)) if period else source


def _resampled_frame(period: Period, block: Shape, frame: Frame) -> Frame:
    def interpolated(plane: Array) -> Array:
        down, across = map(_interpolation, plane.shape, np.divide(period, block).tolist())
        return np.ascontiguousarray(frame.fitted((across @ (down @ plane).T).T))

    return frame.mapped(interpolated)


@lru_cache(maxsize=8)
def _interpolation(length: int, step: float) -> sparse.csr_array:
    """The (new, length) matrix. It has no low pass: what folds over keeps the period too."""
    places = (np.arange(max(1, round(length / step))) + 0.5) * step - 0.5
    near = np.floor(places).astype(int)[:, None] + np.arange(1 - _LOBES, 1 + _LOBES)
    gaps = near - places[:, None]
    weights = np.sinc(gaps) * np.sinc(gaps / _LOBES)
    weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
    rows, columns = np.arange(len(places)).repeat(2 * _LOBES), near.clip(0, length - 1).ravel()
    return sparse.csr_array((weights.ravel(), (rows, columns)), (len(places), length))
