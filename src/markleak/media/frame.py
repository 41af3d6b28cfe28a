"""One picture, page, video frame or run of sound, in the file's own sample units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from markleak.arrays import Array

Layout = Literal["grey", "rgb", "cmyk", "yuv", "audio"]


@dataclass(frozen=True, eq=False)
class Frame:
    """
    Attributes
    ----------
    planes
        One array for each stored channel, upright and without alpha: (height, width) for a
        picture, (samples,) for audio. The chroma planes of "yuv" may be smaller than its luma.
    limits
        The lowest and highest value that a sample can take, or None in floating point.
    alpha
        Opacity, where the file has it. Zero is fully transparent.
    """

    planes: tuple[Array, ...]
    layout: Layout
    limits: tuple[int, int] | None
    alpha: Array | None = None

    @property
    def full_scale(self) -> float | None:
        return None if self.limits is None else float(self.limits[1] - self.limits[0])

    def colours(self) -> tuple[Array, ...]:
        """The planes that `markleak.channels` speaks of: inks appear as red, green and blue."""
        if self.layout != "cmyk":
            return self.planes
        white = 1.0 if self.limits is None else self.limits[1]
        return tuple(white - ink.astype(np.float32) - self.planes[3] for ink in self.planes[:3])

    def shifted(self, changes: Sequence[Array | None]) -> "Frame":
        """This frame with a change added to each colour, rounded and clipped to fit its type."""
        planes = list(self.planes)
        for index, change in enumerate(changes):
            if change is not None:
                moved = planes[index] + (-change if self.layout == "cmyk" else change)
                if self.limits is not None:
                    moved = np.clip(np.rint(moved), *self.limits)
                planes[index] = moved.astype(planes[index].dtype)
        return replace(self, planes=tuple(planes))
