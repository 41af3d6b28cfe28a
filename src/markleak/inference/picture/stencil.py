"""Index tables that say which block, and which sample of its key, each filter tap falls on."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from markleak.arrays import Array, Floats
from markleak.grid import Shape

REACH = 3
# The sample itself, then its causal neighbours.
TAPS = (
    (0, 0),
    *(
        (down, right)
        for down in range(-REACH, 1)
        for right in range(-REACH, REACH + 1)
        if (down, right) < (0, 0) and down**2 + right**2 <= REACH**2 + 1
    ),
)


@dataclass(frozen=True, eq=False)
class Stencil:
    """
    Attributes
    ----------
    neighbours
        Steps (down, right) to the blocks that a block's taps can fall on, itself first.
    owner, source
        For each sample of a block and each tap, as (d, taps): the neighbour that the tap falls
        on, and the position within that neighbour.
    """

    block: Shape
    neighbours: tuple[tuple[int, int], ...]
    owner: Array
    source: Array

    @property
    def size(self) -> int:
        return len(self.owner)

    @cached_property
    def ownership(self) -> Floats:
        """`owner` in one-hot form, as (d, taps, neighbours)."""
        return np.eye(len(self.neighbours), dtype=np.float32)[self.owner]

    @cached_property
    def owner_pairs(self) -> Array:
        """For each (sample, tap, tap), the flat index of its owners' entry in `Group.moments`."""
        count = len(self.neighbours) + 1
        rows = np.arange(self.size)[:, None] * count + self.owner + 1
        index: Array = rows[:, :, None] * count + self.owner[:, None, :] + 1
        return index

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The pairs of distinct neighbours that some sample's taps fall on together."""
        touched = self.ownership.max(axis=1)
        first, second = np.nonzero(np.triu(touched.T @ touched, 1))
        return first, second

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        flat = self.source[:, :, None] * self.size + self.source[:, None, :]
        return np.unique(flat.ravel(), return_inverse=True)

    def pack(self, local: Floats) -> Floats:
        """Add up (d, taps, taps) products of taps into the non-zero entries of a d×d matrix."""
        return np.bincount(self._entries[1], local.ravel()).astype(np.float64, copy=False)

    def dense(self, packed: Floats) -> Floats:
        matrix = np.zeros(self.size**2)
        matrix[self._entries[0]] = packed
        return matrix.reshape(self.size, self.size)

    def sparse(self, packed: Floats) -> sparse.csr_array:
        rows, columns = self._places
        starts = np.searchsorted(rows, np.arange(self.size + 1))
        return sparse.csr_array((packed, columns, starts), (self.size,) * 2)

    def spectrum(self, packed: Floats) -> Floats:
        """The gain at each frequency of the cyclic convolution nearest to a symmetric matrix."""
        kernel = np.bincount(self._lags, packed, self.size).reshape(self.block) / self.size
        return np.fft.fft2(kernel).real

    @cached_property
    def _lags(self) -> Array:
        here, there = (np.unravel_index(each, self.block) for each in self._places)
        lags = tuple(np.subtract(here, there))
        return np.asarray(np.ravel_multi_index(lags, self.block, mode="wrap"))

    @cached_property
    def identity(self) -> Floats:
        """The identity matrix, packed."""
        return np.asarray(self._entries[0] % (self.size + 1) == 0, np.float64)

    def diagonal(self, packed: Floats) -> Floats:
        return packed.compress(self.identity > 0)

    def transposed(self, packed: Floats) -> Floats:
        return packed[self._mirror]

    def multiply(self, packed: Floats, pattern: Floats) -> Floats:
        rows, columns = self._places
        return np.bincount(rows, packed * pattern[columns]).astype(np.float64, copy=False)

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        """The row and column of each packed entry."""
        return np.divmod(self._entries[0], self.size)

    @cached_property
    def _mirror(self) -> Array:
        rows, columns = self._places
        return np.asarray(np.searchsorted(self._entries[0], columns * self.size + rows))

    def around(self, values: Floats) -> Floats:
        """Each block's neighbours' values, as (n, neighbours), from a (rows, columns) array."""
        padded = np.pad(values, REACH)
        return np.stack([shifted(padded, step).ravel() for step in self.neighbours], axis=1)


def shifted(padded: Array, step: tuple[int, int]) -> Array:
    """The view of an array, padded by REACH, that lies `step` away from the array itself."""
    height, width = padded.shape[0] - 2 * REACH, padded.shape[1] - 2 * REACH
    top, left = REACH + step[0], REACH + step[1]
    return padded[top : top + height, left : left + width]


@lru_cache(maxsize=8)
def stencil_for(block: Shape) -> Stencil:
    positions = np.indices(block).reshape(2, -1, 1) + np.array(TAPS).T[:, None, :]
    steps, within = np.divmod(positions, np.array(block)[:, None, None])
    found = {(int(down), int(right)) for down, right in steps.reshape(2, -1).T}
    neighbours = ((0, 0), *sorted(found - {(0, 0)}))
    owner = np.zeros(steps.shape[1:], np.intp)
    for number, (down, right) in enumerate(neighbours):
        owner[(steps[0] == down) & (steps[1] == right)] = number
    return Stencil(block, neighbours, owner, within[0] * block[1] + within[1])
