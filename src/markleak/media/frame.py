"""One picture, page, video frame or run of sound, in the file's own sample units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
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
        Opacity on the scale of the planes, where the file has it. Zero is fully transparent.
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
        return tuple(white - _plus(ink, self.planes[3]) for ink in self.planes[:3])

    def shifted(self, changes: Sequence[Array | None]) -> "Frame":
        """This frame with a change added to each colour, rounded and clipped to fit its type."""
        if self.layout == "cmyk":
            return replace(self, planes=self._shifted_inks(changes))
        planes = list(self.planes)
        for index, change in enumerate(changes):
            if change is not None:
                planes[index] = self.fitted(_plus(planes[index], change))
        return replace(self, planes=tuple(planes))

    def fitted(self, values: Array) -> Array:
        """Real values as samples of this frame's type and range."""
        if self.limits is not None:
            values = np.rint(values)
            np.clip(values, *self.limits, out=values)
        return values.astype(self.planes[0].dtype, copy=False)

    def _shifted_inks(self, changes: Sequence[Array | None]) -> tuple[Array, ...]:
        """A colour is set by its ink plus black, so black takes up what an ink has no room for."""
        *inks, black = self.planes
        totals = [_plus(ink, black) for ink in inks]
        for index, change in enumerate(changes):
            if change is not None:
                totals[index] = totals[index] - change
        if self.limits is not None:
            totals = [np.rint(total) for total in totals]
            least = reduce(np.maximum, totals) - self.limits[1]
            most = reduce(np.minimum, totals) - self.limits[0]
            # Where no black suits all three inks, they share the loss.
            black = np.where(least <= most, np.clip(black, least, most), (least + most) / 2)
            black = self.fitted(black)
        return (*(self.fitted(total - black) for total in totals), black)


def _plus(samples: Array, other: Array) -> Array:
    """The sum in a floating-point type that holds both, so that integers cannot wrap round."""
    total: Array = np.add(samples, other, dtype=np.result_type(samples, other, np.float32))
    return total
