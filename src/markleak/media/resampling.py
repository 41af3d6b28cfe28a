"""Pictures read on a lattice on which a fractional period is a whole number of samples."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from markleak.arrays import Array
from markleak.grid import Period, Shape
from markleak.media.frame import Frame
from markleak.media.source import Source

# Of Lanczos's kernel. Twice the usual three, since a mark shows best at the top of the band.
_LOBES = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class _Resampled(Source):
    """Another source, with `steps` of its own samples between the new ones along each axis."""

    original: Source
    steps: tuple[float, ...]

    def frames(self) -> Iterator[Frame]:
        return map(self._frame, self.original.frames())

    def _frame(self, frame: Frame) -> Frame:
        def interpolated(plane: Array) -> Array:
            down, across = map(_interpolation, plane.shape, self.steps)
            return np.ascontiguousarray(frame.fitted((across @ (down @ plane).T).T))

        alpha = None if frame.alpha is None else interpolated(frame.alpha)
        return replace(frame, planes=tuple(map(interpolated, frame.planes)), alpha=alpha)


def resampled(source: Source, period: Period, block: Shape) -> Source:
    """A source with `block` samples in each `period`, or itself if there is no period.

    The top left corners coincide, as they do when a picture is rescaled. Whole-numbered samples are
    rounded again, which keeps clipping in sight and puts a floor under any band that is empty.
    """
    if not period:
        return source
    shared = {each.name: getattr(source, each.name) for each in fields(Source)}
    return _Resampled(**shared, original=source, steps=tuple(np.divide(period, block).tolist()))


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
