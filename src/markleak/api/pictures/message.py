"""A known message, laid over the frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from markleak.api.pictures.shots import Reel
from markleak.arrays import Array, Bits, Floats
from markleak.grid import Grid, Shape
from markleak.inference.picture.periods import SIDES
from markleak.inference.picture.search import USUAL_BLOCK


@dataclass(frozen=True)
class Outline:
    """A frame's place among the inputs, and the shapes of its first and last planes."""

    file: int
    number: int
    luma: Shape
    chroma: Shape


def outlines(reel: Reel) -> Iterator[Outline]:
    for number, frame in enumerate(reel.source.frames()):
        yield Outline(reel.file, number, frame.planes[0].shape, frame.planes[-1].shape)


@dataclass(frozen=True, eq=False)
class Message:
    bits: Bits
    frames: Sequence[Outline]

    def counts(self, grid: Grid, channel: str) -> list[Shape]:
        chroma = channel in ("cb", "cr")
        return [grid.counts(frame.chroma if chroma else frame.luma) for frame in self.frames]

    def blocks(self, grid: Grid, channel: str) -> int:
        return sum(map(prod, self.counts(grid, channel)))

    def signs(self, grid: Grid, channel: str) -> dict[tuple[int, int], Array] | None:
        """Each frame's signs by (file, number), or None if the bits do not fit the grid."""
        if self.blocks(grid, channel) != len(self.bits):
            return None
        counts = self.counts(grid, channel)
        runs = np.split(2 * self.bits.astype(np.int8) - 1, np.cumsum(np.prod(counts, axis=1))[:-1])
        return {
            (frame.file, frame.number): run.reshape(shape)
            for frame, run, shape in zip(self.frames, runs, counts, strict=True)
        }

    def usual_block(self, offset: Shape, channel: str) -> Shape:
        """The squarest block that gives as many blocks as there are bits."""
        blocks = sorted(product(SIDES, SIDES), key=lambda b: (b != USUAL_BLOCK, abs(b[0] - b[1])))
        fits = (b for b in blocks if self.blocks(Grid(b, offset), channel) == len(self.bits))
        return next(fits, USUAL_BLOCK)


def signs_within(signs: Array, grid: Grid, origin: Shape, shape: Shape) -> Floats:
    """The part of a frame's signs that a tile in whole blocks covers."""
    axes = zip(origin, shape, grid.offset, grid.block, strict=True)
    index = tuple(slice((at - to) // side, (at - to + size) // side) for at, size, to, side in axes)
    return signs[index].astype(np.float32)
