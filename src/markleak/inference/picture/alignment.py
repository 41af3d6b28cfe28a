"""Where the grid of an on-off mark starts.

The mean block gives this key on any grid, only rolled. So each offset can be judged by its
likelihood, which works for marks far too weak to show their edges.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from markleak.arrays import Floats
from markleak.grid import Grid, Shape
from markleak.inference.picture.stencil import REACH, TAPS, shifted
from markleak.inference.picture.whitened import Whitened

# The origin wins unless it is behind by this many nats, and by this share of the gain.
_LEAD, _LEAD_SHARE = 5.0, 0.004


def aligned_offset(views: Sequence[Whitened], grid: Grid, mean: Floats, rate: float) -> Shape:
    """Climb from the grid on which the mean block is `mean`, in ever smaller steps."""
    pictures = [_centred(view, grid) for view in views]
    key = mean.reshape(grid.block) / rate

    @cache
    def gain(offset: Shape) -> float:
        rolled = np.roll(key, np.subtract(grid.offset, offset), axis=(0, 1))
        moved = Grid(grid.block, offset)
        pairs = zip(pictures, views, strict=True)
        total = sum(_gain(each, view, moved, rolled, rate) for each, view in pairs)
        return total if any(offset) else total + _LEAD + _LEAD_SHARE * abs(total)

    best = grid.offset
    for share in (1 / 2, 1 / 4, 1 / 8, 0):
        strides = [max(1, round(side * share)) for side in grid.block]
        while True:
            steps = product(*((0, stride, -stride) for stride in strides))
            around = [np.add(best, step) % grid.block for step in steps]
            before, best = best, max((tuple(each.tolist()) for each in around), key=gain)
            if best == before:
                break
    return max(best, (0, 0), key=gain)


def _centred(view: Whitened, grid: Grid) -> Floats:
    """The weighted errors less their mean block, and the weights, with a margin of zeros."""
    height, width = view.errors.shape
    folds = Grid.at_origin(grid.block)
    weights = folds.split(view.weights).sum(axis=0)
    mean = folds.split(view.weights * view.errors).sum(axis=0) / (weights + np.float32(1e-12))
    repeats = (-(-height // grid.block[0]), -(-width // grid.block[1]))
    errors = view.errors - np.tile(mean, repeats)[:height, :width]
    # Blocks that hang over the edge count too, so that every offset is judged on the same samples.
    margins = [(0, 0), *((side + REACH,) * 2 for side in grid.block)]
    return np.pad(np.array([view.weights * errors, view.weights]), margins)


def _gain(pictures: Floats, view: Whitened, grid: Grid, key: Floats, rate: float) -> float:
    """The log likelihood ratio of blocks that have the key or not, against all having the mean."""
    padded = np.pad(key, 2 * REACH)
    response = sum(tap * shifted(padded, step) for tap, step in zip(view.taps, TAPS, strict=True))
    response = np.asarray(response, np.float32)
    (top, left), (height, width) = grid.seen_from(view.origin).offset, grid.block
    patches = sliding_window_view(pictures, response.shape, (1, 2))[:, top::height, left::width]
    field = np.einsum("ijkl,kl->ij", patches[0, :, :, REACH:], response[REACH:])
    energy = np.einsum("ijkl,kl->ij", patches[1, :, :, REACH:], response[REACH:] ** 2)
    one, zero = (
        np.log(chance) + amount * field - amount**2 * energy / 2
        for chance, amount in ((rate, 1 - rate), (1 - rate, -rate))
    )
    return float(np.logaddexp(one, zero).sum(dtype=np.float64))
