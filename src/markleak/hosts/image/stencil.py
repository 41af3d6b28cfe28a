"""How a prediction filter responds to a mark that repeats from block to block.

A filter's taps reach into the neighbouring blocks, which have other bits. So in block j the
residual is

    F·common + Σ_u Σ_k symbol_uk · F_u·carrier_k + noise

where u runs over the block and its neighbours, and F_u holds the taps that fall on u. Blocks that
share a filter respond alike, so everything here is a few matrix products for each filter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement, product

import numpy as np

from markleak.arrays import Array, Floats
from markleak.core.bits import BitEvidence
from markleak.core.matrices import SparseForm
from markleak.core.model import regressors
from markleak.grid import Shape
from markleak.hosts.image.prediction import REACH, TAPS, shifted

DAMPING = 0.15
"""The `damping` of `newton_terms` in all but the last step of a fit."""


@dataclass(frozen=True, eq=False)
class Stencil:
    """Index tables that say which block, and which of its samples, each tap falls on.

    Attributes
    ----------
    neighbours
        Steps (down, right) to the U blocks that a block's taps can fall on, itself first.
    owner, source
        For each sample of a block and each tap, as (d, taps): the neighbour that the tap falls
        on, and the position within that neighbour.
    """

    block: Shape
    neighbours: tuple[Shape, ...]
    owner: Array
    source: Array

    @cached_property
    def form(self) -> SparseForm:
        lags = {(a[0] - b[0], a[1] - b[1]) for a, b in product(TAPS, TAPS)}
        return SparseForm(self.block, tuple(sorted(lags)))

    @cached_property
    def ownership(self) -> Floats:
        """`owner` in one-hot form, as (d, taps, U)."""
        return np.eye(len(self.neighbours), dtype=np.float32)[self.owner]

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """Each neighbour with itself, and the pairs that some sample's taps fall on together."""
        touched = self.ownership.max(axis=1)
        first, second = np.nonzero(np.triu(touched.T @ touched))
        return first, second

    @cached_property
    def owner_pairs(self) -> Array:
        """For each (sample, tap, tap), its flat index in a (d, U, U) array."""
        count = len(self.neighbours)
        rows = np.arange(len(self.owner))[:, None] * count + self.owner
        return np.asarray(rows[:, :, None] * count + self.owner[:, None, :])

    @cached_property
    def _entry_of_taps(self) -> Array:
        flat = self.source[:, :, None] * len(self.source) + self.source[:, None, :]
        return np.asarray(np.searchsorted(self.form.entries, flat))

    def pack(self, local: Floats, samples: slice = slice(None)) -> Floats:
        """Add up the (·, taps, taps) products of some samples' taps into a part of the matrix."""
        places, size = self._entry_of_taps[samples].ravel(), len(self.form.entries)
        return np.bincount(places, local.ravel(), size).astype(np.float64, copy=False)

    def completed(self, matrix: Floats) -> Floats:
        """Fill in a (P, P, ·) normal matrix, of which the parts with a ≤ b are given."""
        for a, b in combinations_with_replacement(range(len(matrix)), 2):
            if a == b:
                # Sums made in single precision can be slightly indefinite. That must be mended
                # here, since a mix of patterns can cancel their size and leave only their errors.
                matrix[a, a, self.form.diagonal] *= 1 + 1e-5
            else:
                matrix[b, a] = self.form.transposed(matrix[a, b])
        return matrix

    def around(self, symbols: Floats, counts: Shape) -> Floats:
        """Each block's neighbours' symbols, as (n, U·K)."""
        padded = _padded(symbols.astype(np.float32), counts)
        each = [shifted(padded, step).reshape(symbols.shape) for step in self.neighbours]
        return np.hstack(each)


@lru_cache(maxsize=8)
def stencil_for(block: Shape) -> Stencil:
    positions = np.indices(block).reshape(2, -1, 1) + np.array(TAPS).T[:, None, :]
    steps, within = np.divmod(positions, np.array(block)[:, None, None])
    reached = product(*(range(each.min(), each.max() + 1) for each in steps))
    owners = {step: (steps[0] == step[0]) & (steps[1] == step[1]) for step in reached}
    neighbours = ((0, 0), *(step for step, own in owners.items() if any(step) and own.any()))
    owner = sum(number * owners[step] for number, step in enumerate(neighbours))
    return Stencil(block, neighbours, np.asarray(owner), within[0] * block[1] + within[1])


@dataclass(frozen=True, eq=False)
class FilterGroup:
    """The m blocks of a plane that share a filter.

    Attributes
    ----------
    blocks, taps
        Their numbers, and the filter.
    residuals, weights
        Their prediction errors and inverse variances, as (m, d).
    """

    stencil: Stencil
    blocks: Array | slice
    taps: Floats
    residuals: Floats
    weights: Floats


def responses(
    groups: Sequence[FilterGroup], patterns: Floats
) -> Iterator[tuple[FilterGroup, Floats, Floats]]:
    """Each group with F·common as (d,) and each F_u·carrier_k as (d, U·K), for (P, d) patterns."""
    stencil, taps = groups[0].stencil, np.array([group.taps for group in groups])
    by_tap = patterns.astype(np.float32)[:, stencil.source.T]
    by_owner = (
        stencil.ownership.swapaxes(0, 1)[..., None] * np.moveaxis(by_tap[1:], 0, -1)[:, :, None]
    )
    carriers = (taps @ by_owner.reshape(len(TAPS), -1)).reshape(len(taps), len(stencil.source), -1)
    return zip(groups, taps @ by_tap[0], carriers, strict=True)


def bit_evidence(
    planes: Sequence[Sequence[FilterGroup]], patterns: Floats, counts: Shape
) -> BitEvidence:
    """Gather the terms of every plane's groups onto the blocks whose symbols they hold."""
    stencil, count, n = planes[0][0].stencil, patterns.shape[1] - 1, counts[0] * counts[1]
    steps, (first, second) = stencil.neighbours, stencil.pairs
    linear = np.zeros((n, len(steps) * count), np.float32)
    quadratic = np.zeros((n, len(first) * count**2), np.float32)
    for groups, own in zip(planes, patterns, strict=True):
        for group, common, carriers in responses(groups, own):
            each = carriers.reshape(len(common), -1, count)
            products = (each[:, first, :, None] * each[:, second, None, :]).reshape(len(common), -1)
            linear[group.blocks] += (group.weights * (group.residuals - common)) @ carriers
            quadratic[group.blocks] += group.weights @ products

    matched = _padded(np.zeros((n, count), np.float32), counts)
    for step, terms in zip(steps, np.split(linear, len(steps), axis=1), strict=True):
        shifted(matched, step)[...] += terms.reshape(*counts, count)
    # With the grid's axes last, each sum runs along whole rows of blocks.
    overlaps: dict[Shape, Floats] = {}
    by_pair = np.ascontiguousarray(quadratic.T).reshape(len(first), count, count, *counts)
    for here, there, terms in zip(first, second, by_pair, strict=True):
        both = [(here, there, terms), (there, here, terms.swapaxes(0, 1))]
        for a, b, each in both[: 1 + (here != there)]:
            apart = (steps[b][0] - steps[a][0], steps[b][1] - steps[a][1])
            if apart not in overlaps:
                overlaps[apart] = np.zeros((count, count, *matched.shape[:2]), np.float32)
            _on_last_axes(overlaps[apart], steps[a])[...] += each
    couplings = {
        step: np.moveaxis(_on_last_axes(each, (0, 0)).reshape(count, count, n), -1, 0)
        for step, each in overlaps.items()
    }
    energy = couplings.pop((0, 0))
    return BitEvidence(counts, shifted(matched, (0, 0)).reshape(n, count), energy, couplings)


def newton_terms(
    groups: Sequence[FilterGroup], patterns: Floats, around: Floats, damping: float
) -> tuple[Floats, Floats]:
    """One plane's log likelihood with the bits summed out: its curvature, and its (P, d) slope.

    Plain EM counts an unsure bit as if it had been seen, so it creeps, and its intervals are too
    narrow. The information that is missing is the variance of the score (Louis, "Finding the
    observed information matrix when using the EM algorithm", JRSS B, 1982), which on average is
    what the symbols' variance adds to the normal matrix. `damping` is the share of that to put
    back: 0 gives Newton's step, and 1 gives EM's.
    """
    stencil, count = groups[0].stencil, len(patterns) - 1
    size, owner = len(stencil.owner), stencil.owner
    moments, slopes = [], np.zeros((1 + count, *owner.shape), np.float32)
    for group, common, carriers in responses(groups, patterns):
        symbols = around[group.blocks]
        means = regressors(symbols)
        products, diagonal = means[:, :, None] * means[:, None, :], np.arange(means.shape[1])
        products[:, diagonal, diagonal] += np.float32(damping) * (1 - means**2)
        moments.append(np.tensordot(group.weights, products, (0, 0)))
        weighted = group.weights * (group.residuals - common - symbols @ carriers.T)
        by_owner = weighted.T @ symbols - carriers * (group.weights.T @ (1 - symbols**2))
        by_tap = by_owner.reshape(size, -1, count)[np.arange(size)[:, None], owner]
        slopes[0] += np.outer(weighted.sum(axis=0), group.taps)
        slopes[1:] += np.moveaxis(by_tap, -1, 0) * group.taps
    slope = np.array([np.bincount(stencil.source.ravel(), s.ravel()) for s in slopes], float)
    return _curvature(stencil, np.array([g.taps for g in groups]), np.array(moments), count), slope


def _curvature(stencil: Stencil, taps: Floats, moments: Floats, count: int) -> Floats:
    """Spread the groups' (·, d, 1 + U·K, 1 + U·K) moments over the pairs of taps they multiply."""
    outer = taps[:, :, None] * taps[:, None, :]
    matrix = np.empty((1 + count, 1 + count, len(stencil.form.entries)))
    for a, b in combinations_with_replacement(range(1 + count), 2):
        if not b:
            local = np.tensordot(moments[:, :, 0, 0], outer, (0, 0))
        elif not a:
            signed = np.take_along_axis(moments[:, :, 0, b::count], stencil.owner[None], axis=2)
            local = taps.T @ (signed * taps[:, None]).swapaxes(0, 1)
        else:
            pairs = zip(moments[:, :, a::count, b::count], outer, strict=True)
            local = np.asarray(sum(each.take(stencil.owner_pairs) * pair for each, pair in pairs))
        matrix[a, b] = stencil.pack(local)
    return stencil.completed(matrix)


def _on_last_axes(padded: Floats, step: Shape) -> Floats:
    """`shifted`, for an array whose last two axes are the padded ones."""
    return shifted(padded.T, step[::-1]).T


def _padded(values: Floats, counts: Shape) -> Floats:
    """(n, K) values on their grid, with a margin of REACH blocks of zeros."""
    padded = np.zeros((counts[0] + 2 * REACH, counts[1] + 2 * REACH, values.shape[1]), values.dtype)
    shifted(padded, (0, 0))[...] = values.reshape(*counts, -1)
    return padded
