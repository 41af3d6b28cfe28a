"""A known message, laid over recordings."""

from dataclasses import dataclass

import numpy as np

from markleak.arrays import Array, Floats
from markleak.core.message import KnownMessage
from markleak.grid import Grid
from markleak.hosts.audio.excerpt import Excerpt


@dataclass(frozen=True, eq=False)
class KnownSymbols:
    """A message, and the `lengths` of the recordings that carry it."""

    message: KnownMessage
    lengths: Array

    def fitting(self, blocks: Array, offset: int) -> list[int]:
        """Those of some block lengths that it fits."""
        counts = sum((length - offset) // blocks for length in self.lengths)
        return [int(block) for block in blocks[self.message.fits(counts)]]

    def of(self, excerpt: Excerpt, grid: Grid) -> Floats:
        """The (n, K) symbols of an excerpt's whole blocks, with 0 for any beyond the message."""
        counts = np.maximum(self.lengths - grid.offset[0], 0) // grid.size
        numbers = excerpt.block_numbers(grid)
        first = counts[: excerpt.file].sum() + numbers.start
        given = self.message.table(counts.sum(), range(first, first + len(numbers)))
        return given.astype(np.float64)
