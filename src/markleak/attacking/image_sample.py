"""The part of some images or video in which the search looks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import isqrt, prod

import numpy as np

from markleak.arrays import Floats
from markleak.attacking.frames import (
    InputFile,
    InputFrame,
    sample_units,
    symbols_within,
    tile_of,
)
from markleak.attacking.message import FramedMessage
from markleak.attacking.pipeline import (
    SampleUnits,
)
from markleak.grid import Grid, Shape
from markleak.hosts.image.tile import Tile
from markleak.search.image.colour import VIEWS
from markleak.search.image.periods import BlockProposals

_MOST_SAMPLES = 1_100_000
_MOST_FRAMES = 64


@dataclass(frozen=True, eq=False)
class SearchSample:
    """Windows on the first frames, each with its corner. `whole` if that is one entire frame."""

    windows: list[tuple[InputFrame, Shape]]
    units: SampleUnits
    whole: bool
    _proposals: dict[str, BlockProposals] = field(default_factory=dict)

    @classmethod
    def read(cls, inputs: Sequence[InputFile]) -> "SearchSample":
        """Blank frames, such as those that open a film, are used only if there is nothing else."""
        windows: list[tuple[InputFrame, Shape]] = []
        first: tuple[InputFrame, Shape] | None = None
        whole, room = len(inputs) == 1, _MOST_SAMPLES
        for marked in (marked for file in inputs for marked in file.frames()):
            corner, shape = _window(marked.frame.planes[0].shape, marked.frame.planes[-1].shape)
            whole = whole and first is None and shape == marked.frame.planes[0].shape
            if prod(shape) > room or len(windows) == _MOST_FRAMES:
                break
            window = (marked.cut(corner, shape, copy=not whole), corner)
            first = first or window
            if any(plane.min() < plane.max() for plane in window[0].frame.planes):
                windows.append(window)
                room -= prod(shape)
        assert first is not None
        windows = windows or [first]
        return cls(windows, sample_units([each for each, _ in windows], first[0].full_scale), whole)

    def tiles(self, channel: str, *, alone: bool = False) -> list[Tile]:
        usable = [(marked, at) for marked, at in self.windows if all(marked.shape(channel))]
        return [tile_of(marked, channel, self.units, at, alone=alone) for marked, at in usable]

    def proposals(self, channel: str) -> BlockProposals:
        if channel not in self._proposals:
            self._proposals[channel] = BlockProposals(self.tiles(channel))
        return self._proposals[channel]

    @property
    def in_colour(self) -> bool:
        """Whether every frame has red, green and blue."""
        return all(marked.frame.layout in ("rgb", "cmyk") for marked, _ in self.windows)

    @property
    def lossy(self) -> bool:
        return any(marked.lossy for marked, _ in self.windows)

    def views(self) -> Sequence[str]:
        """The channels in which a search must look."""
        frames = [marked.frame for marked, _ in self.windows]
        if any(frame.layout == "grey" for frame in frames):
            return VIEWS[:1]
        for frame in frames:
            first, second, third = frame.colours()
            if (second != third).any() or (frame.layout != "yuv" and (first != second).any()):
                return VIEWS
        return VIEWS[:1]

    def known_symbols(
        self, message: FramedMessage, channel: str, grid: Grid
    ) -> list[Floats] | None:
        if not (symbols := message.symbols(grid, channel)):
            return None
        found = []
        for marked, corner in self.windows:
            local = grid.seen_from(corner)
            origin = tuple(np.add(corner, local.offset))
            shape = tuple(np.multiply(local.counts(marked.shape(channel)), grid.block))
            found.append(symbols_within(symbols[marked.file][marked.number], grid, origin, shape))
        return [each for each in found if each.size]


def _window(shape: Shape, smallest: Shape) -> tuple[Shape, Shape]:
    """A window around the centre, which takes in part of any smaller plane as well."""
    height = min(shape[0], max(isqrt(_MOST_SAMPLES), _MOST_SAMPLES // shape[1]))
    size = (height, min(shape[1], _MOST_SAMPLES // height))
    return tuple(max(0, full - part) // 2 for full, part in zip(smallest, size, strict=True)), size
