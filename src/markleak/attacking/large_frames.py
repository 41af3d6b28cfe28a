"""Frames of images and video as chunks of large blocks: tiles, or each frame whole."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from statistics import fmean

import numpy as np

from markleak.arrays import Array, Floats
from markleak.attacking.frames import InputFile, InputFrame, TileReader, tile_of
from markleak.attacking.pooling import Chunk
from markleak.attacking.result import BitPlace, SampleUnits
from markleak.core.model import HostModel, Mark
from markleak.grid import Grid, Shape
from markleak.hosts.image.large import BlockStack, LargeBlockHostModel
from markleak.hosts.image.tile import Tile
from markleak.types import Placement


def _large_host(tile: Tile, block: Shape, mark: Mark) -> HostModel:
    return LargeBlockHostModel.rough(tile, block, mark.carriers.shape[1])


@dataclass(frozen=True, eq=False)
class LargeBlockReader:
    """Cuts frames into chunks of large blocks.

    Attributes
    ----------
    settled
        The (n, K) symbols of the first blocks of some chunks, which are then held as they are.
    shares
        How much the blocks of some chunks count. The other chunks get the mean.
    """

    grid: Grid
    placement: Placement
    channel: str
    units: SampleUnits
    alone: bool = False
    settled: Mapping[BitPlace, Floats] = field(default_factory=dict)
    shares: Mapping[BitPlace, float] = field(default_factory=dict)

    def read(
        self, file: InputFile, known: Mapping[int, Array] | None, part: int = 0, parts: int = 1
    ) -> Iterator[Chunk]:
        """As `TileReader.read`."""
        turns, usual = count(), fmean(self.shares.values()) if self.shares else 1.0
        for marked in file.frames():
            for chunk in self.chunks(marked, known[marked.number] if known else None):
                if next(turns) % parts == part:
                    host = partial(_counted, chunk.host, self.shares.get(chunk.place, usual))
                    known_here = self.settled.get(chunk.place, chunk.known)
                    yield replace(chunk, host=host, known=known_here)

    def chunks(self, marked: InputFrame, known: Array | None) -> Iterator[Chunk]:
        if self.placement == "tiled":
            tiles = TileReader(self.grid, self.channel, self.units, self.alone, _large_host)
            yield from tiles.chunks(marked, known)
            return
        place = BitPlace(marked.file, marked.number, (0, 0), (1, 1))
        symbols = None if known is None else known[0].astype(np.float32)
        yield Chunk(partial(self._whole_host, marked), place, symbols)

    def stack(self, marked: InputFrame, corner: Shape, shape: Shape) -> BlockStack:
        """A window of a frame that is one block, where the frame may not reach all of it."""
        if self.placement == "stretched" and marked.shape(self.channel) != self.grid.block:
            marked = marked.stretched(self.grid.block)
        beyond = not all(np.less(corner, marked.shape(self.channel)))
        window = marked.cut((0, 0) if beyond else corner, shape)
        tile = tile_of(window, self.channel, self.units, corner, alone=self.alone)
        return BlockStack.of(tile, tile.shape).padded(shape, hidden=beyond)

    def _whole_host(self, marked: InputFrame, mark: Mark) -> HostModel:
        stack = self.stack(marked, (0, 0), self.grid.block)
        model = LargeBlockHostModel.of(stack, mark.carriers.shape[1])
        return replace(model, grid_counts=(1, 1))


def _counted(host: Callable[[Mark], HostModel], share: float, mark: Mark) -> HostModel:
    model = host(mark)
    assert isinstance(model, LargeBlockHostModel)
    return replace(model, stack=model.stack.counted(share)) if share < 1 else model
