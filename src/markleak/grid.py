"""The grid that cuts a picture or a recording into whole blocks."""

from dataclasses import dataclass
from math import prod
from numbers import Integral
from typing import TypeAlias

from markleak.arrays import Array
from markleak.errors import InputError

Shape: TypeAlias = tuple[int, ...]
Period: TypeAlias = tuple[float, ...]
ShapeLike: TypeAlias = int | str | tuple[int, ...] | list[int]

USUAL_BLOCK: Shape = (8, 8)
"""What `embed` marks pictures in, and what a search tries even if nothing points to it."""
USUAL_AUDIO_BLOCK: Shape = (1024,)


def parse_shape(value: ShapeLike, axes: int, *, name: str = "block", least: int = 1) -> Shape:
    """Read `8`, `"8x16"` or `(8, 16)` as a size along each of `axes` axes."""
    parts: list[object]
    if isinstance(value, str):
        words = value.lower().replace("×", "x").replace(",", "x").split("x")
        parts = [int(word) if word.strip().isdecimal() else word for word in words]
    else:
        parts = list(value) if isinstance(value, tuple | list) else [value]
    sizes = [int(part) for part in parts if isinstance(part, Integral)]
    if len(sizes) != len(parts) or len(sizes) not in (1, axes) or min(sizes) < least:
        example = "1024" if axes == 1 else "8 or 8x16"
        raise InputError(
            f"the {name} {value!r} is not usable: give whole numbers from {least} up, "
            f"such as {example}"
        )
    return tuple(sizes * (axes // len(sizes)))


def describe_shape(shape: Shape) -> str:
    return "×".join(str(size) for size in shape)


@dataclass(frozen=True)
class Grid:
    """Blocks of one shape, side by side, the first of which starts at `offset`.

    The grid covers an array's leading axes. Any further axis, such as colour, rides along.
    """

    block: Shape
    offset: Shape

    @classmethod
    def at_origin(cls, block: Shape) -> "Grid":
        return cls(block, (0,) * len(block))

    @property
    def size(self) -> int:
        """Samples in one block."""
        return prod(self.block)

    def seen_from(self, corner: Shape) -> "Grid":
        """The same grid, for a piece of the array that starts at `corner`."""
        axes = zip(self.offset, corner, self.block, strict=True)
        return Grid(self.block, tuple(max(to - at, (to - at) % side) for to, at, side in axes))

    def counts(self, shape: Shape) -> Shape:
        """Whole blocks along each axis."""
        return tuple(
            max(0, (length - start) // side)
            for length, start, side in zip(shape, self.offset, self.block, strict=False)
        )

    def covered(self, shape: Shape) -> tuple[slice, ...]:
        """The index of the samples that lie in whole blocks."""
        return tuple(
            slice(start, start + count * side)
            for start, count, side in zip(self.offset, self.counts(shape), self.block, strict=True)
        )

    def split(self, samples: Array) -> Array:
        """Cut samples into an array of shape (n, *block, ...), row by row."""
        counts, rest = self.counts(samples.shape), samples.shape[len(self.block) :]
        paired = [size for pair in zip(counts, self.block, strict=True) for size in pair]
        cut = samples[self.covered(samples.shape)].reshape(*paired, *rest)
        if len(self.block) == 2:
            cut = _rows_swapped(cut)
        return cut.reshape(prod(counts), *self.block, *rest)

    def rows(self, samples: Array) -> Array:
        """Cut one plane into an (n, d) array, with a block in each row."""
        return self.split(samples).reshape(-1, self.size)

    def join(self, blocks: Array, shape: Shape) -> Array:
        """Undo `split` or `rows`: the samples at `covered(shape)`."""
        counts, rest = self.counts(shape), blocks.shape[1 + len(self.block) :]
        cut = blocks.reshape(*counts, *self.block, *rest)
        if len(self.block) == 2:
            cut = _rows_swapped(cut)
        sides = [count * side for count, side in zip(counts, self.block, strict=True)]
        return cut.reshape(*sides, *rest)


def _rows_swapped(cut: Array) -> Array:
    """Swap axes 1 and 2. Moving each of a block's rows as one item is three times as quick."""
    if cut.ndim > 4 or min(cut.shape) < 2 or cut.strides[3] != cut.itemsize:
        return cut.swapaxes(1, 2)
    items = cut.view(f"V{cut.shape[3] * cut.itemsize}")
    return items.swapaxes(1, 2).copy().view(cut.dtype)
