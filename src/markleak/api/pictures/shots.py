"""Frames as the attack reads them: numbered, and paired with their hosts where those are known."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from markleak.arrays import Array
from markleak.channels import directions
from markleak.errors import InputError
from markleak.grid import Shape, describe_shape
from markleak.media import Frame, Source
from markleak.media.strips import full_scale_of

# Samples widened from fewer bits are all multiples of one of these.
_WIDENINGS = (257, 256, 64, 16, 4)
_FLOAT_SCALES = (1.0, 255.0, 65535.0)


@dataclass(frozen=True, eq=False)
class Shot:
    """
    Attributes
    ----------
    full_scale, host_scale
        The span of the frame's sample range, and of its host's, where that can be told.
    step
        The spacing of the values that the samples take, or 0 if they are continuous.
    ends
        The values at which samples clip, if they do.
    """

    name: str
    file: int
    number: int
    frame: Frame
    host: Frame | None
    full_scale: float | None
    host_scale: float | None
    step: float
    ends: tuple[float, float] | None

    def used(self, channel: str) -> list[int]:
        """The colours that a mark in this channel changes."""
        try:
            weights = directions(self.frame.layout, min(3, len(self.frame.planes)), channel)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None
        return np.flatnonzero(weights.any(axis=0)).tolist()

    def shape(self, channel: str) -> Shape:
        return self.frame.planes[self.used(channel)[0]].shape

    def cut(self, corner: Shape, shape: Shape, *, copy: bool = False) -> "Shot":
        """The same window of every plane, in that plane's own samples."""
        index = tuple(slice(at, at + size) for at, size in zip(corner, shape, strict=True))

        def window(samples: Array) -> Array:
            return samples[index].copy() if copy else samples[index]

        def cropped(frame: Frame) -> Frame:
            alpha = None if frame.alpha is None else window(frame.alpha)
            return replace(frame, planes=tuple(map(window, frame.planes)), alpha=alpha)

        return replace(self, frame=cropped(self.frame), host=self.host and cropped(self.host))


@dataclass(frozen=True)
class Reel:
    """One input, with its place among the inputs."""

    file: int
    source: Source
    host: Source | None

    def shots(self) -> Iterator[Shot]:
        hosts = self.host.frames() if self.host else ()
        for number, (frame, host) in enumerate(zip_longest(self.source.frames(), hosts)):
            if self.host is not None and _form(frame) != _form(host):
                raise InputError(
                    f"{self.host.name} is not the host of {self.source.name}: frame {number + 1} "
                    f"is {_form(host)} in one and {_form(frame)} in the other"
                )
            scales = (full_scale_of(frame), None if host is None else full_scale_of(host))
            place = (self.source.name, self.file, number)
            yield Shot(*place, frame, host, *scales, _step(frame), _ends(frame))


def _form(frame: Frame | None) -> str:
    if frame is None:
        return "missing"
    return f"{describe_shape(frame.planes[0].shape[::-1])} {frame.layout}"


def _step(frame: Frame) -> float:
    stride = max(1, min(frame.planes[0].shape) // 128) | 1
    some = np.concatenate([plane[::stride, ::stride].ravel() for plane in frame.planes])
    if frame.full_scale is not None:
        widenings = (step for step in _WIDENINGS if frame.full_scale >= 255 * step)
        return next((step for step in widenings if not (some % step).any()), 1)
    for scale in _FLOAT_SCALES:
        levels = some.astype(np.float64) * scale
        if np.ptp(levels) >= 1 and np.abs(levels - np.rint(levels)).max() < 0.01:
            return 1 / scale
    return 0.0


def _ends(frame: Frame) -> tuple[float, float] | None:
    if frame.limits is not None:
        return frame.limits
    # Floating point has no ends of its own, but is often made from samples that had.
    if min(plane.min() for plane in frame.planes) < 0:
        return None
    highest = max(plane.max() for plane in frame.planes)
    return next(((0.0, scale) for scale in _FLOAT_SCALES if highest <= scale), None)
