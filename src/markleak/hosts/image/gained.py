"""The terms of a mark with a gain for each sample, to which no two blocks respond alike.

`stencil` sums over the blocks that share a filter. Here each tap is weighted by the gain that it
falls on, and the sums run over all blocks, for one row of a block at a time.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
from scipy.ndimage import gaussian_filter1d

from markleak.arrays import Array, Floats
from markleak.grid import Grid
from markleak.hosts.image.prediction import REACH, TAPS, Predictor
from markleak.hosts.image.stencil import stencil_for

# Amplitudes that differ by less than about this many levels are rounded alike.
_ROUNDED_ALIKE = 0.5
_BINS_PER_WIDTH, _MOST_BINS = 4, 400
# The full variance of rounding would cost too much at low frequencies, where the host's is larger.
_SHARED_ROUNDING = 0.3 / 12


def rounding_discount(amplitudes: Floats, information: Floats, carriers: int) -> Floats:
    """The share of each sample's information that counts, once gain times key has been rounded.

    Samples with the same gain repeat one rounding error, so a wide smooth area says no more about
    the key than rounding allows, however clear it is. This is the weight of a sample in a cluster
    with a random effect. `amplitudes` is the mark's deviation in levels, and all arrays are (n, d).
    """
    bins = np.minimum(amplitudes * (_BINS_PER_WIDTH / _ROUNDED_ALIKE), _MOST_BINS).astype(np.intp)
    totals = np.bincount(bins.ravel(), information.ravel()) / information.shape[1]
    alike = _BINS_PER_WIDTH * gaussian_filter1d(totals, _BINS_PER_WIDTH / 2, mode="constant")
    # Each further carrier doubles the sums that are rounded.
    shares = 1 / (1 + alike * _SHARED_ROUNDING / 2 ** (carriers - 1))
    return np.asarray(shares.astype(np.float32).take(bins))


def gained_curvature(
    predictor: Predictor, weights: Floats, gain: Floats, symbols: Floats, grid: Grid
) -> tuple[Floats, Floats]:
    """The (P, P, ·) normal matrix of the expected symbols, and what their variance adds to it.

    `weights` is (n, d), `gain` is an image and `symbols` is (n, K). The variance ties each carrier
    only to itself, so the second result is shaped like the first but is zero off its diagonal.
    """
    tables, counts, (height, width) = stencil_for(grid.block), predictor.choice.shape, grid.block
    count, owner = symbols.shape[1], tables.owner
    around = tables.around(symbols, counts).T.reshape(-1, count, len(symbols))
    unsure = np.sqrt(np.maximum(1 - around**2, 0))
    taps, roots = predictor.filters.T[:, predictor.choice.ravel()], np.sqrt(weights.T, order="C")
    gains = _with_margins(gain, grid, above=REACH)
    down, right = np.array(TAPS).T + REACH
    pairs = list(combinations_with_replacement(range(1 + count), 2))
    seen, hidden = np.zeros((2, 1 + count, 1 + count, len(tables.form.entries)))
    for row in range(height):
        own = slice(row * width, (row + 1) * width)
        plain = gains[row + down, np.arange(width)[:, None] + right]
        plain *= taps
        plain *= roots[own, None]
        signed = [plain, *(plain * around[owner[own], k] for k in range(count))]
        for a, b in pairs:
            seen[a, b] += tables.pack(signed[a] @ signed[b].mT, own)
        together = owner[own, :, None] == owner[own, None, :]
        for k in range(count):
            varied = plain * unsure[owner[own], k]
            hidden[1 + k, 1 + k] += tables.pack(varied @ varied.mT * together, own)
    return tables.completed(seen), hidden


class Footprints:
    """The residuals that each block reaches: its own, and those up to REACH below and beside it.

    `weights` is (n, d). So are the blocks that the methods take, each as if all others were zero.
    """

    def __init__(self, predictor: Predictor, weights: Floats, grid: Grid) -> None:
        self._filters, self._block = predictor.filters, grid.block
        choice = predictor.choice.repeat(grid.block[0], axis=0).repeat(grid.block[1], axis=1)
        self._weights = _with_margins(grid.join(weights, choice.shape), grid, below=REACH)
        self._choice = _with_margins(choice, grid, below=REACH) if len(self._filters) > 1 else None

    def energies(self, blocks: Floats) -> Floats:
        """block′·Q·block, as (n,), where Q is the host's precision."""
        return np.asarray(np.einsum("yxn,yxn->n", self._weights, self._residuals(blocks) ** 2))

    def scores(self, blocks: Floats) -> Floats:
        """Q·block at each block's own samples, as (n, d)."""
        weighted = self._weights * self._residuals(blocks)
        total = sum(coefficient * weighted[window] for window, coefficient in self._taps())
        return np.reshape(total, blocks.T.shape).T

    def _residuals(self, blocks: Floats) -> Floats:
        samples = np.ascontiguousarray(blocks.T).reshape(*self._block, -1)
        total = np.zeros_like(self._weights)
        for window, coefficient in self._taps():
            total[window] += coefficient * samples
        return total

    def _taps(self) -> Iterator[tuple[tuple[slice, slice], Floats]]:
        """For each tap, the residuals that it takes a block's samples to, and its value there."""
        height, width = self._block
        for (down, right), values in zip(TAPS, self._filters.T, strict=True):
            window = slice(-down, height - down), slice(REACH - right, REACH - right + width)
            yield window, values if self._choice is None else values.take(self._choice[window])


def _with_margins(image: Array, grid: Grid, *, above: int = 0, below: int = 0) -> Array:
    """Each block with those margins and REACH on either side, as (height, width, n)."""
    padded = np.pad(image, ((above, below), (REACH, REACH)))
    shape = np.add(grid.block, (above + below, 2 * REACH))
    windows = np.lib.stride_tricks.sliding_window_view(padded, shape)
    patches = windows[:: grid.block[0], :: grid.block[1]].transpose(2, 3, 0, 1)
    return np.ascontiguousarray(patches).reshape(*shape, -1)
