"""Where the grid starts, given the size of its blocks.

Blocks of a grid that is only roughly right still carry most of one true block's bit. Regressing
the surroundings on those bits shows the key, and its edges show where the true block lies. An
on-off mark that is too weak to show its edges is placed by likelihood, in `alignment.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from markleak.arrays import Floats
from markleak.core.fit import Fit
from markleak.core.starts import principal_axes
from markleak.grid import Grid, Shape
from markleak.hosts.image.model import ImageHostModel
from markleak.hosts.image.prediction import response
from markleak.search.image.periods import WhitenedImage

# A host varies as much along one grid as another, so the origin stays unless clearly beaten.
_CLEARLY = 1.1
# A move must gain this many noise variances for each row and column of the block.
_LEAST_GAIN = 2.0
_MOST_MOVES = 3
# Of the square of a standard normal variable.
_MEDIAN_SQUARE = 0.455
_OWN = np.eye(9)[4]


@dataclass(frozen=True, eq=False)
class _OffsetGuess:
    """A grid, its weighted blocks as (rows, columns, d) for each view, and a direction in them."""

    grid: Grid
    blocks: list[Floats]
    direction: Floats
    power: Floats
    excess: float


def likely_offset(views: Sequence[WhitenedImage], block: Shape) -> Shape:
    """The offset that the blocks' leading principal component points to, before any fit."""
    halves = dict.fromkeys(product(*((0, side // 2) for side in block)))
    guesses = [_guess(views, Grid(block, offset)) for offset in halves]
    usable = [guess for guess in guesses if guess is not None]
    if not usable:
        return (0, 0)
    guess: _OffsetGuess | None = max(
        usable, key=lambda each: each.excess * (1 if any(each.grid.offset) else _CLEARLY)
    )
    offset: Shape = (0, 0)
    taps = max(views, key=lambda view: view.weights.sum()).taps
    for _ in range(_MOST_MOVES):
        if guess is None:
            break
        offset = _best_rectangle(_surroundings(guess, taps), guess.grid, leakage=0.03)
        if offset == guess.grid.offset:
            break
        guess = _guess(views, Grid(block, offset))
    return offset


def fitted_offset(fit: Fit[ImageHostModel], grid: Grid) -> Shape:
    """The offset that a fit points to. On the right grid, no residual follows a neighbour's bit."""
    cells, information = np.zeros((2, 9, grid.size))
    for part in fit.parts:
        model, symbols = part.host.models[0], part.symbols[:, 0].reshape(part.host.counts)
        amplitudes = symbols - symbols.mean()
        left = model.unexplained(fit.mark.patterns[0], part.symbols)[0]
        cells += _around(amplitudes, model.scores(left))
        precision = model.weights.copy()
        for group in model.groups:
            precision[group.blocks] *= group.taps @ group.taps
        information += _around(amplitudes**2, precision)
    cells = cells / (information + 1e-12) + np.outer(_OWN, fit.mark.carriers[0, 0])
    return _best_rectangle(_window(cells, grid.block), grid, leakage=0.003)


def _guess(views: Sequence[WhitenedImage], grid: Grid) -> _OffsetGuess | None:
    cut = [(grid.seen_from(view.origin), view) for view in views]
    weights = np.concatenate([local.rows(view.weights) for local, view in cut])
    if len(weights) < 4 or not weights.any():
        return None
    rows = weights * np.concatenate([local.rows(view.residuals) for local, view in cut])
    mean = rows.sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-12)
    rows -= weights * mean
    direction = principal_axes(rows)[1][0]
    power = np.einsum("ij,ij->j", rows, rows)
    excess = float(np.sum((rows @ direction) ** 2) - power @ direction**2) / len(rows)
    counts = [local.counts(view.residuals.shape) for local, view in cut]
    parts = np.split(rows, np.cumsum(np.prod(counts, axis=1))[:-1])
    blocks = [part.reshape(*shape, grid.size) for part, shape in zip(parts, counts, strict=True)]
    return _OffsetGuess(grid, blocks, direction, power, excess)


def _best_rectangle(pattern: Floats, grid: Grid, leakage: float) -> Shape:
    """The offset of the rectangle that holds most of a pattern, three blocks wide and high.

    The origin wins a close call, and `grid` a closer one. `leakage` is the share of the key's
    energy that may have leaked to where it does not belong.
    """
    block, energy = grid.block, pattern**2
    running = np.pad(energy.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))
    running = running[block[0] :] - running[: -block[0]]
    inside = running[:, block[1] :] - running[:, : -block[1]]
    noise = float(np.median(energy)) / _MEDIAN_SQUARE + leakage * inside.max() / grid.size
    down, right = (
        (np.arange(count) + start) % side
        for count, start, side in zip(inside.shape, grid.offset, block, strict=True)
    )
    lead = _LEAST_GAIN * sum(block) * noise
    inside[block] += lead / 2 * any(grid.offset)
    inside += lead * np.outer(down == 0, right == 0)
    row, column = np.unravel_index(inside.argmax(), inside.shape)
    return int(down[row]), int(right[column])


def _surroundings(guess: _OffsetGuess, taps: Floats) -> Floats:
    """The pattern that goes with the blocks' amplitudes."""
    cells = sum(_around(blocks @ guess.direction, blocks) for blocks in guess.blocks)
    # Each sample is part of its own block's amplitude, which says nothing of the mark.
    filtered = _window(cells - np.outer(_OWN, guess.direction * guess.power), guess.grid.block)
    # Undo the prediction filter, which smears the key down and to the right.
    gain = response(taps, filtered.shape)
    noise = np.median(filtered**2) / _MEDIAN_SQUARE / (np.mean(filtered**2) + 1e-30)
    ridge = np.clip(noise, 1e-4, 0.02) * float(taps @ taps)
    pattern = fft.ifft2(fft.fft2(filtered) * gain.conj() / (np.abs(gain) ** 2 + ridge)).real
    return np.asarray(pattern - np.median(pattern))


def _around(amplitudes: Floats, blocks: Floats) -> Floats:
    """Σ amplitude × block, for the nine blocks around each amplitude's own, as (9, d)."""
    rows, columns = amplitudes.shape
    padded = np.pad(amplitudes, 1)
    seen_from = [
        padded[down : down + rows, right : right + columns].ravel()
        for down, right in product((2, 1, 0), repeat=2)
    ]
    return np.array(seen_from) @ blocks.reshape(rows * columns, blocks.shape[-1])


def _window(cells: Floats, block: Shape) -> Floats:
    return Grid.at_origin(block).join(cells, (3 * block[0], 3 * block[1]))
