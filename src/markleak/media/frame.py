"""One image, page, video frame or run of audio in the file's own units, and its orientation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Literal

import numpy as np

from markleak.arrays import Array

Layout = Literal["grey", "rgb", "cmyk", "yuv", "audio"]


@dataclass(frozen=True, eq=False)
class Frame:
    """The decoded samples of one image, page, video frame or recording.

    Attributes
    ----------
    planes
        One array for each stored channel, upright and without alpha: (height, width) for an
        image, (samples,) for audio. The chroma planes of "yuv" may be smaller than its luma.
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
        """The span of the sample range, such as 255, or None in floating point."""
        return None if self.limits is None else float(self.limits[1] - self.limits[0])

    @property
    def bit_depth(self) -> int:
        """The bits that an integer sample needs, or 0 in floating point."""
        return int(self.full_scale or 0).bit_length()

    def mapped(self, change: Callable[[Array], Array]) -> "Frame":
        """Return this frame with `change` applied to each plane and to alpha."""
        alpha = None if self.alpha is None else change(self.alpha)
        return replace(self, planes=tuple(map(change, self.planes)), alpha=alpha)

    def colours(self) -> tuple[Array, ...]:
        """Return the planes that `markleak.channels` mixes. CMYK appears as red, green and blue."""
        if self.layout != "cmyk":
            return self.planes
        white = 1.0 if self.limits is None else self.limits[1]
        return tuple(white - _plus(ink, self.planes[3]) for ink in self.planes[:3])

    def shifted(self, changes: Sequence[Array | None]) -> "Frame":
        """Add a change to each colour, and round and clip the sums to fit the frame's type.

        Each change is shaped like its plane, or is None to leave that colour alone.
        """
        if self.layout == "cmyk":
            return replace(self, planes=self._shifted_inks(changes))
        planes = list(self.planes)
        for index, change in enumerate(changes):
            if change is not None:
                planes[index] = self.fitted(_plus(planes[index], change))
        return replace(self, planes=tuple(planes))

    def fitted(self, values: Array) -> Array:
        """Round and clip real values to this frame's type and range."""
        if self.limits is not None:
            values = np.rint(values)
            np.clip(values, *self.limits, out=values)
        return values.astype(self.planes[0].dtype, copy=False)

    def _shifted_inks(self, changes: Sequence[Array | None]) -> tuple[Array, ...]:
        """Shift CMYK. A colour is its ink plus black, so black takes what an ink cannot."""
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
    """Add in a floating-point type that holds both, so that integers cannot wrap round."""
    total: Array = np.add(samples, other, dtype=np.result_type(samples, other, np.float32))
    return total


# The eight EXIF orientations, between the stored order of pixels and the upright one.

# Whether to transpose, and then the step along rows and along columns, to stand upright.
TURNS = {
    1: (False, 1, 1),
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def upright(frame: Frame, orientation: int) -> Frame:
    """Turn a stored frame to how a viewer shows it. The planes are views."""
    transpose, down, across = TURNS[orientation]
    return frame.mapped(lambda plane: (plane.T if transpose else plane)[::down, ::across])


def as_stored(frame: Frame, orientation: int) -> Frame:
    """Undo `upright`. All but the two quarter turns undo themselves."""
    return upright(frame, {6: 8, 8: 6}.get(orientation, orientation))
