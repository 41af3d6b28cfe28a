"""The normal equations of the patterns, given the host model and the bits.

With M the matrix that lays the patterns along the track, they are E[M′QM] w = E[M]′Q y. Q has
only `order` diagonals each side, so the left side is banded, but for corners where a block's
first samples meet the last of the block before.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from markleak.arrays import Array, Floats
from markleak.inference.audio.host import Host
from markleak.inference.audio.mark import Blocks
from markleak.inference.audio.prediction import FRAME
from markleak.types import Scheme


@dataclass(frozen=True, eq=False)
class Equations:
    """
    Attributes
    ----------
    band
        `band[a, b, t, lag]` ties sample t of pattern a to sample (t − lag) mod block of pattern b.
        Each entry with a lag above zero also stands for its mirror image.
    right
        The right side, as (patterns, block).
    lags
        The band of each pattern as it would be without the blocks' edges.
    """

    band: Floats
    right: Floats
    lags: Floats

    def __add__(self, other: "Equations") -> "Equations":
        return Equations(self.band + other.band, self.right + other.right, self.lags + other.lags)

    def emptied(self) -> "Equations":
        """Equations of this shape for no sound at all."""
        return Equations(0 * self.band, 0 * self.right, 0 * self.lags)


def equations(
    host: Host, weighed: Floats, blocks: Blocks, scheme: Scheme, shift: int = 0
) -> Equations:
    """The equations from `weighed`, which is Q y, for blocks that start `shift` samples late."""
    means, squares = blocks.amplitudes(scheme), blocks.amplitudes(scheme, 2)
    patterns, count = means.shape
    block, order = len(weighed) // count, host.order
    inside, across = _Diagonals(host, block, block, shift), _Diagonals(host, block, order, shift)
    before = np.pad(means[:, :-1], ((0, 0), (1, 0)))
    straddles = np.arange(order)[:, None] < np.arange(order + 1)

    band = np.zeros((patterns, patterns, block, order + 1))
    for a in range(patterns):
        band[a, a] = inside.weighted(squares[a])
        for b in range(patterns):
            band[a, b, :order][straddles] = across.weighted(means[a] * before[b])[straddles]
    right = means @ _shifted(weighed, shift, len(weighed)).reshape(count, block)
    return Equations(band, right, squares @ host.block_lags(block))


class _Diagonals:
    """Sums of Q[i·block + t, i·block + t − lag] over blocks i, for each t below `width`.

    Filters and weights change only now and then, so it sums their steps and then integrates.
    """

    def __init__(self, host: Host, block: int, width: int, shift: int) -> None:
        self.filters, self.width = host.filters.taps, width
        length, reach = len(host.scales), width + host.order
        weights = _shifted(host.scales**2, shift, length + reach)
        changes = np.append(True, weights[1:] != weights[:-1])
        changes[-shift % FRAME :: FRAME] = True
        steps = sliding_window_view(changes, reach)[:length:block].copy()
        steps[:, 0] = True
        owner, time = np.divmod(np.flatnonzero(steps), reach)
        sample, later = owner * block + time, time > 0
        # Each step starts one run, and all but a block's first end another.
        samples = np.concatenate([sample, sample[later] - 1])
        self.owners = np.concatenate([owner, owner[later]])
        self.times = np.concatenate([time, time[later]])
        self.frames = np.clip((samples + shift) // FRAME, 0, len(self.filters) - 1)
        self.sizes = np.concatenate([weights[sample], -weights[sample[later] - 1]])

    def weighted(self, factors: Floats) -> Floats:
        """The sums with block i counted `factors[i]` times, as (width, order + 1)."""
        frames, taps = self.filters.shape
        reach = self.width + taps - 1
        entries = (self.sizes * factors[self.owners], (self.times, self.frames))
        steps = sparse.csr_array(entries, shape=(reach, frames))
        total = np.zeros((reach + taps, taps))
        for tap in range(taps):
            products = self.filters[:, tap, None] * self.filters[:, tap:]
            total[taps - tap : taps - tap + reach, : taps - tap] += steps @ products
        return np.cumsum(total, axis=0)[taps : taps + self.width]


def _shifted(values: Array, shift: int, length: int) -> Array:
    """`length` values from index `shift` on, with zeros beyond either end."""
    moved = np.zeros(length, values.dtype)
    kept = values[max(shift, 0) :][: length - max(-shift, 0)]
    moved[max(-shift, 0) :][: len(kept)] = kept
    return moved
