"""The host model of large blocks: small cosines at every place, each with its local variance.

The usual model fits its filters to each picture, so its normal matrix needs an entry for every
pair of nearby samples. Here the filters are fixed and only their weights adapt. The matrix is then
a few images that add up over any number of files, and a block can be a whole picture.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, Self

import numpy as np

from markleak.arrays import Array, Floats
from markleak.core.bits import BitEvidence
from markleak.core.equations import NormalEquations
from markleak.core.iterative import SubbandForm
from markleak.core.model import Calibration, HostModel, Mark, regressors
from markleak.grid import Grid, Shape
from markleak.hosts.calibrations import LARGE_BLOCKS
from markleak.hosts.image.stencil import DAMPING
from markleak.hosts.image.tile import Plane, Tile
from markleak.masks import mask_gains

# Numbers in a normal matrix, up to which it may have eight bands, and three.
_EIGHT_BANDS, _THREE_BANDS = 2**22, 2**26
# Samples that are filtered together, and products of patterns that are held together.
_BATCH, _MOST_PRODUCTS = 2**16, 2**22
# What the model of small blocks can hold: for one carrier, and for all the patterns of several.
_MOST_SAMPLES, _MOST_UNKNOWNS = 4096, 5200


def is_large(block: Shape, carriers: int) -> bool:
    """Whether a mark has too many unknowns for the model of small blocks."""
    size = prod(block)
    return size > _MOST_SAMPLES if carriers == 1 else (1 + carriers) * size > _MOST_UNKNOWNS


def form_for(block: Shape, carriers: int, *, host_removed: bool = False) -> SubbandForm:
    """The richest bank of filters whose normal matrix has room."""
    numbers = (1 + carriers) ** 2 * prod(block)
    if host_removed or min(block) < 3:
        return SubbandForm(block, 1)
    if 8 * numbers <= _EIGHT_BANDS:
        return SubbandForm(block, 3)
    return SubbandForm(block, 2, joined=3 * numbers > _THREE_BANDS)


@dataclass(frozen=True, eq=False)
class BlockStack:
    """Blocks from any number of pictures. Arrays are (planes, n, height, width).

    Attributes
    ----------
    floor
        For each block, as (planes, n, 1, 1), the least variance that a band can have.
    seen
        The share of a mark that each sample would show. None where all show it whole.
    level, scale
        As for a `Plane`, with the shape of `floor`. A known host's `level` has that of `samples`.
    gain
        The factor on the mark at each sample, where it is given.
    share
        How much each block counts, with the shape of `floor`, if some repeat the same scene.
    """

    samples: Floats
    floor: Floats
    level: Floats
    scale: Floats
    seen: Floats | None = None
    gain: Floats | None = None
    share: Floats | None = None
    host_removed: bool = False

    @classmethod
    def of(cls, tile: Tile, block: Shape) -> "BlockStack":
        """The blocks of a tile that lies in whole blocks."""
        grid, first = Grid.at_origin(block), tile.planes[0]
        count = prod(grid.counts(tile.shape))

        def split(values: Sequence[Floats | float]) -> Floats:
            if all(np.ndim(each) == 0 for each in values):
                return np.array(values, np.float32).reshape(-1, 1, 1, 1).repeat(count, axis=1)
            images = (np.broadcast_to(np.asarray(each, np.float32), tile.shape) for each in values)
            return np.array([grid.split(image) for image in images])

        shown = [_shown(plane) for plane in tile.planes]
        gains = [plane.gain for plane in tile.planes if plane.gain is not None]
        return cls(
            samples=split([plane.samples for plane in tile.planes]),
            floor=split([plane.floor + plane.noise for plane in tile.planes]),
            level=split([plane.level for plane in tile.planes]),
            scale=split([plane.scale for plane in tile.planes]),
            seen=split(shown) if any(map(np.ndim, shown)) else None,
            gain=split(gains) if gains else None,
            host_removed=first.host_removed,
        )

    @classmethod
    def joined(cls, stacks: Sequence["BlockStack"]) -> "BlockStack":
        seen = None
        if any(each.seen is not None for each in stacks):
            ones = [np.ones_like(s.samples) if s.seen is None else s.seen for s in stacks]
            seen = np.concatenate(ones, axis=1)
        names = ("samples", "floor", "level", "scale")
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(s, name) for s in stacks], 1) for name in names
        }
        return replace(stacks[0], seen=seen, **arrays)

    def __len__(self) -> int:
        return int(self.samples.shape[1])

    @property
    def block(self) -> Shape:
        return self.samples.shape[2:]

    def cut(self, blocks: slice | Array, window: tuple[slice, ...] = ()) -> "BlockStack":
        """Some of the blocks, or a copy of the same window of each."""

        def part(values: Floats) -> Floats:
            spatial = bool(window) and values.shape[2:] == self.block
            return values[:, blocks, *window].copy() if spatial else values[:, blocks]

        arrays = {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **{name: part(values) for name, values in arrays.items()})  # type: ignore[arg-type]

    def padded(self, block: Shape, *, hidden: bool = False) -> "BlockStack":
        """Filled up to a larger block with samples that are not seen. `hidden` hides them all."""
        if block == self.block and not hidden:
            return self
        widths = [(0, 0), (0, 0), *((0, side) for side in np.subtract(block, self.block))]
        seen = np.ones_like(self.samples) if self.seen is None else self.seen
        return replace(
            self,
            samples=np.pad(self.samples, widths, mode="edge"),
            level=np.pad(self.level, widths) if self.level.shape[2:] == self.block else self.level,
            seen=np.pad(seen * np.float32(not hidden), widths),
        )

    def counted(self, shares: Floats | float) -> "BlockStack":
        """With a `share` for all blocks, or one for each."""
        each = np.reshape(shares, (-1, 1, 1)).astype(np.float32)
        return replace(self, share=np.broadcast_to(each, self.floor.shape))

    def host_levels(self, mark: Floats | float = 0.0) -> Floats:
        """The host in true levels of 255, given the expected mark."""
        rest = 0 * self.samples if self.host_removed else self.samples - mark
        return np.asarray((rest + self.level) * self.scale, np.float32)


def _shown(plane: Plane) -> Floats | float:
    shown: Floats | float = 1.0 if plane.clipped is None else 1 - np.abs(plane.clipped).clip(max=1)
    return shown if plane.visible is None else (shown * plane.visible).astype(np.float32)


@dataclass(frozen=True, eq=False)
class LargeBlockHostModel(HostModel):
    """Blocks that are each an image of their own, fitted around the mark `expected`."""

    stack: BlockStack
    form: SubbandForm
    grid_counts: Shape
    expected: Mark | None = None
    symbols: Floats | None = None

    reading_rounds = 1

    @classmethod
    def rough(cls, tile: Tile, block: Shape, carriers: int = 1) -> "LargeBlockHostModel":
        """The model for a tile whose mark, with that many carriers, is not known yet."""
        model = cls.of(BlockStack.of(tile, block), carriers)
        return replace(model, grid_counts=Grid.at_origin(block).counts(tile.shape))

    @classmethod
    def of(cls, stack: BlockStack, carriers: int = 1) -> "LargeBlockHostModel":
        form = form_for(stack.block, carriers, host_removed=stack.host_removed)
        return cls(stack, form, (len(stack),))

    @property
    def block(self) -> Shape:
        return self.form.block

    @property
    def counts(self) -> Shape:
        return self.grid_counts

    @property
    def planes(self) -> int:
        return len(self.stack.samples)

    @property
    def calibration(self) -> Calibration:
        return LARGE_BLOCKS

    def refit(self, mark: Mark, symbols: Floats, *, quick: bool = False) -> Self:
        return replace(self, expected=mark, symbols=symbols)

    @property
    def slopes(self) -> Floats:
        """The precision times the blocks, as (planes, n, d). The core's tests cannot use them."""
        return self._terms[1]

    @cached_property
    def precisions(self) -> Floats:
        """The precision's diagonal, roughly, as (planes, n, d)."""
        form = self.form
        weights = self._terms[0].reshape(self.planes, self.n_blocks, -1, *form.places).sum(axis=2)
        diagonal = np.zeros(self.stack.samples.shape, np.float32)
        for index in form.squares:
            diagonal[index] += weights
        return diagonal.reshape(self.slopes.shape) / form.side**2

    def bit_evidence(self, mark: Mark, symbols: Floats) -> BitEvidence:
        count = mark.patterns.shape[1]
        energy = np.zeros((self.n_blocks, count, count), np.float32)
        patterns = mark.patterns.astype(np.float32)
        for weights, own in zip(self._terms[0], patterns, strict=True):
            bands = self.form.analyse(own.reshape(-1, *self.block)).reshape(count, -1)
            for places in _batches(bands.shape[1], _MOST_PRODUCTS // count**2):
                products = (bands[:, None, places] * bands[:, places]).reshape(count**2, -1)
                energy += (weights[:, places] @ products.T).reshape(energy.shape)
        linear = np.sum(self.slopes @ patterns[:, 1:].mT, axis=0) - energy[:, 0, 1:]
        return BitEvidence(self.counts, linear, energy[:, 1:, 1:])

    def normal_equations(self, mark: Mark, symbols: Floats, *, final: bool) -> NormalEquations:
        weights, form = self._terms[0], self.form
        means = regressors(symbols.astype(np.float32))
        # As for small blocks, the information that unsure bits hide is left out of the matrix.
        damping, unsure, count = np.float32(0 if final else DAMPING), 1 - means**2, means.shape[1]
        products = means[:, :, None] * means[:, None, :]
        products[:, np.arange(count), np.arange(count)] += damping * unsure
        shape = (self.planes, count, count, len(form.filters), *form.places)
        matrix = (products.reshape(len(means), -1).T @ weights).reshape(shape)
        rhs = means.T @ self.slopes
        if unsure.max() > 1e-4:
            bands = form.analyse(mark.carriers.reshape(self.planes, -1, *self.block))
            hidden = (unsure[:, 1:].T @ weights).reshape(bands.shape) * bands
            rhs[:, 1:] -= (1 - damping) * form.adjoint(hidden).reshape(mark.carriers.shape)
        return NormalEquations(form, matrix, rhs)

    @cached_property
    def _terms(self) -> tuple[Floats, Floats]:
        """The bands' weights as (planes, n, bands·places), and the slopes as (planes, n, d)."""
        size = len(self.form.filters) * prod(self.form.places)
        weights = np.empty((self.planes, self.n_blocks, size), np.float32)
        slopes = np.empty((self.planes, self.n_blocks, self.form.size), np.float32)
        for blocks in _batches(self.n_blocks, _BATCH // self.form.size):
            for whole, part in zip((weights, slopes), self._fitted(blocks), strict=True):
                whole[:, blocks] = part.reshape(*part.shape[:2], -1)
        return weights, slopes

    def _fitted(self, blocks: slice) -> tuple[Floats, Floats]:
        stack, form, mark = self.stack.cut(blocks), self.form, self.expected
        plain, gain = np.zeros_like(stack.samples), stack.gain
        if mark is not None and self.symbols is not None:
            plain = mark.in_blocks(self.symbols[blocks].astype(np.float32)).reshape(plain.shape)
            if gain is None and mark.mask is not None:
                gain = mask_gains(stack.host_levels(), mark.mask)
                gain = mask_gains(stack.host_levels(gain * plain), mark.mask)
        left = form.analyse(stack.samples - (plain if gain is None else gain * plain))
        strength = None if gain is None else _in_squares(gain**2, form)[:, :, None]
        weights = _local_mean(left**2)
        if stack.host_removed and mark is None:
            # All the variance is the mark's own, so it must not yet favour any sample.
            weights[...] = weights.mean()
        weights += stack.floor[:, :, None]
        np.divide(np.float32(1 / form.overlap), weights, out=weights)
        if stack.share is not None:
            weights *= stack.share[:, :, None]
        if stack.seen is not None:
            # Clipping flattens the host, and its quiet must not pass for a clear view of the key.
            weights *= _local_mean(_in_squares(stack.seen, form))[:, :, None] ** 8
        if gain is None or strength is None:
            bands = left if mark is None else form.analyse(stack.samples)
            return weights, form.adjoint(weights * bands)
        # The matrix takes the gain as level over a square. The slope at this mark stays exact.
        slopes = gain * form.adjoint(weights * left)
        weights *= strength
        return weights, slopes + form.adjoint(weights * form.analyse(plain))


def _batches(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + max(1, size)) for start in range(0, count, max(1, size)))


def _in_squares(images: Floats, form: SubbandForm) -> Floats:
    """The mean over each of the form's squares."""
    return np.asarray(sum(images[index] for index in form.squares) / np.float32(form.side**2))


def _local_mean(images: Floats) -> Floats:
    """A bell of deviation one sample, over the last two axes."""
    total = np.pad(images, [(0, 0)] * (images.ndim - 2) + [(2, 2)] * 2, mode="symmetric")
    for _ in range(4):
        total = total[..., 1:, :] + total[..., :-1, :]
        total = total[..., 1:] + total[..., :-1]
    return total * np.float32(1 / 256)
