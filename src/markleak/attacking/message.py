"""A known message, laid over the frames of images and video."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import numpy as np

from markleak.arrays import Array
from markleak.attacking.frames import InputFile
from markleak.core.message import KnownMessage
from markleak.grid import USUAL_BLOCK, Grid, Shape, describe_shape
from markleak.search.image.periods import SIDES


@dataclass(frozen=True)
class FrameOutline:
    """A frame's place among the inputs, and the shapes of its first and last planes."""

    file: int
    number: int
    luma: Shape
    chroma: Shape

    def counts(self, grid: Grid | None, channel: str) -> Shape:
        """Its blocks along each axis. Without a grid, the whole frame is one."""
        if grid is None:
            return (1,) * len(self.luma)
        return grid.counts(self.chroma if channel in ("cb", "cr") else self.luma)


def outlines(file: InputFile) -> Iterator[FrameOutline]:
    for number, frame in enumerate(file.source.frames()):
        yield FrameOutline(file.file, number, frame.planes[0].shape, frame.planes[-1].shape)


@dataclass(frozen=True, eq=False)
class FramedMessage:
    """A message, and the frames that carry it."""

    message: KnownMessage
    frames: Sequence[FrameOutline]

    def blocks(self, grid: Grid | None, channel: str) -> int:
        return sum(prod(frame.counts(grid, channel)) for frame in self.frames)

    def fits(self, grid: Grid | None, channel: str) -> bool:
        return bool(self.message.fits(self.blocks(grid, channel)))

    def check(self, grid: Grid | None, channel: str, name: str) -> None:
        """Refuse a message that does not fit this grid in the input `name`."""
        blocks = f"blocks of {describe_shape(grid.block)}" if grid else "pictures or frames"
        self.message.check(self.blocks(grid, channel), f"{blocks} in {name}")

    def symbols(self, grid: Grid | None, channel: str) -> dict[int, dict[int, Array]]:
        """Each frame's (rows, columns, K) symbols, by file and number. Empty if they do not fit."""
        if not self.fits(grid, channel):
            return {}
        rows = self.message.table(self.blocks(grid, channel))
        counts = [frame.counts(grid, channel) for frame in self.frames]
        runs = np.split(rows, np.cumsum(np.prod(counts, axis=1))[:-1])
        symbols: dict[int, dict[int, Array]] = {}
        for frame, run, shape in zip(self.frames, runs, counts, strict=True):
            symbols.setdefault(frame.file, {})[frame.number] = run.reshape(*shape, rows.shape[1])
        return symbols

    def usual_block(self, offset: Shape, channel: str) -> Shape:
        """The squarest block that gives as many blocks as the message has bits for."""
        blocks = sorted(product(SIDES, SIDES), key=lambda b: (b != USUAL_BLOCK, abs(b[0] - b[1])))
        for width in self.message.widths[::-1]:
            message = replace(self.message, widths=(width,))
            for block in blocks:
                if message.fits(self.blocks(Grid(block, offset), channel)):
                    return block
        return USUAL_BLOCK

    def fits_only_whole(self, offset: Shape, channel: str) -> bool:
        """Whether it has bits for each of several frames, and for no grid of small blocks."""
        small = Grid(self.usual_block(offset, channel), offset)
        whole = len(self.frames) > 1 and not any(offset) and self.fits(None, channel)
        return whole and not self.fits(small, channel)
