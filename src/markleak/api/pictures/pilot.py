"""As much of the data as a search can hold at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import isqrt, prod

import numpy as np

from markleak.api.pictures.message import Message, signs_within
from markleak.api.pictures.planes import Scale, tile_of
from markleak.api.pictures.shots import Reel, Shot
from markleak.arrays import Floats
from markleak.grid import Grid, Shape
from markleak.inference.picture.colour import VIEWS
from markleak.inference.picture.tile import Tile

_MOST_SAMPLES = 1_100_000
_MOST_SHOTS = 64


@dataclass(frozen=True, eq=False)
class Pilot:
    """Windows on the first frames, each with its corner. `whole` if that is one entire frame."""

    windows: list[tuple[Shot, Shape]]
    scale: Scale
    whole: bool

    def tiles(self, channel: str) -> list[Tile]:
        usable = [(shot, at) for shot, at in self.windows if all(shot.shape(channel))]
        return [tile_of(shot, channel, self.scale, at) for shot, at in usable]

    @property
    def in_colour(self) -> bool:
        """Whether every frame has red, green and blue."""
        return all(shot.frame.layout in ("rgb", "cmyk") for shot, _ in self.windows)

    def views(self) -> Sequence[str]:
        """The channels in which a search must look."""
        frames = [shot.frame for shot, _ in self.windows]
        if any(frame.layout == "grey" for frame in frames):
            return VIEWS[:1]
        for frame in frames:
            first, second, third = frame.colours()
            if (second != third).any() or (frame.layout != "yuv" and (first != second).any()):
                return VIEWS
        return VIEWS[:1]

    def known_signs(self, message: Message, channel: str, grid: Grid) -> list[Floats] | None:
        if (signs := message.signs(grid, channel)) is None:
            return None
        found = []
        for shot, corner in self.windows:
            local = grid.seen_from(corner)
            origin = tuple(np.add(corner, local.offset))
            shape = tuple(np.multiply(local.counts(shot.shape(channel)), grid.block))
            found.append(signs_within(signs[shot.file, shot.number], grid, origin, shape))
        return [each for each in found if each.size]


def read_pilot(reels: Sequence[Reel]) -> Pilot:
    """Blank frames, such as those that open a film, are used only if there is nothing else."""
    windows: list[tuple[Shot, Shape]] = []
    first: tuple[Shot, Shape] | None = None
    whole, room = len(reels) == 1, _MOST_SAMPLES
    for shot in (shot for reel in reels for shot in reel.shots()):
        corner, shape = _window(shot.frame.planes[0].shape, shot.frame.planes[-1].shape)
        whole = whole and first is None and shape == shot.frame.planes[0].shape
        if prod(shape) > room or len(windows) == _MOST_SHOTS:
            break
        window = (shot.cut(corner, shape, copy=not whole), corner)
        first = first or window
        if any(plane.min() < plane.max() for plane in window[0].frame.planes):
            windows.append(window)
            room -= prod(shape)
    assert first is not None
    windows = windows or [first]
    return Pilot(windows, Scale.of([shot for shot, _ in windows], first[0].full_scale), whole)


def _window(shape: Shape, smallest: Shape) -> tuple[Shape, Shape]:
    """A window around the centre, which takes in part of any smaller plane as well."""
    height = min(shape[0], max(isqrt(_MOST_SAMPLES), _MOST_SAMPLES // shape[1]))
    size = (height, min(shape[1], _MOST_SAMPLES // height))
    return tuple(max(0, full - part) // 2 for full, part in zip(smallest, size, strict=True)), size
