"""Large tiles worth a test, from products of samples that lie one tile apart.

A few large tiles make no sharp lines in a spectrum, and tiles with opposite bits cancel in an
autocorrelation. So the products are added up in small cells, and it is their squares that count.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from markleak.arrays import Floats
from markleak.grid import Shape
from markleak.search.image.periods import WhitenedImage

SHORTEST_SIDE, LONGEST_SIDE = 16, 256
_CELL, _STRIP = 64, 1024
# In deviations. One cell of a fence or a brick wall must not speak for the picture.
_LARGEST = 3.5
_LEAST_SCORE = 7.0
# A Gaussian's deviation over its median size.
_MAD = 1.48
# The multiples of a period show as much as it does, and its divisors at most half as much.
_AS_STRONG = 0.65


def likely_tile(views: Sequence[WhitenedImage]) -> Shape | None:
    """The smallest tile that repeats, with 0 for a side along which none does. None if neither."""
    images = [view.residuals * view.weights for view in views]
    sides = (_period([image.T for image in images]), _period(images))
    return sides if any(sides) else None


def _period(images: Sequence[Floats]) -> int:
    """Along the rows."""
    cells = [cell for image in images for cell in _lag_scores(image)]
    if not cells:
        return 0
    scores = np.concatenate(cells)[:, SHORTEST_SIDE:]
    counts = np.sum(scores != 0, axis=0)
    if np.count_nonzero(counts) < 8:
        return 0
    squares = np.minimum(scores**2, _LARGEST**2).sum(axis=0) / np.maximum(counts, 1)
    usual = float(np.median(squares[counts > 0]))
    excess = (squares / usual - 1) * (counts > 0)
    standard = excess * np.sqrt(counts / 2)
    # Frames with one key all repeat its chance products, so the lags may scatter more than noise.
    scatter = max(1.0, _MAD * float(np.median(np.abs(standard[counts > 0]))))
    clear = standard > _LEAST_SCORE * scatter
    if not clear.any():
        return 0
    # The cap must not level the difference between a period and its divisor.
    strength = np.abs(scores).sum(axis=0) / np.maximum(counts, 1)
    strength = strength**2 - np.median(strength[counts > 0]) ** 2
    first = int(np.argmax(clear & (strength >= _AS_STRONG * strength[clear].max())))
    # A peak has skirts, which are wide for a smooth key, and any of them may be the clear lag.
    near = np.arange(max(first - 2, 0), min(first + 4, len(strength)))
    return SHORTEST_SIDE + int(near[strength[near].argmax()])


def _lag_scores(image: Floats) -> list[Floats]:
    """For bands of rows, each cell's sum of products at each lag in deviations, as (·, lags)."""
    scores = []
    for top in range(0, image.shape[0] - _CELL // 2 + 1, _CELL):
        for left in range(0, image.shape[1] - SHORTEST_SIDE, _STRIP):
            band = image[top : top + _CELL, left : left + _STRIP + LONGEST_SIDE]
            totals, variances = (_by_lag(each) for each in (band, band**2))
            scores.append(totals / np.sqrt(variances + np.float32(1e-20)))
    return scores


def _by_lag(band: Floats) -> Floats:
    """Σ band[y, x]·band[y, x + lag] over each cell, as (cells, lags)."""
    cells = -(-min(band.shape[1], _STRIP) // _CELL)
    padded = np.zeros((len(band), cells * _CELL + LONGEST_SIDE), np.float32)
    padded[:, : band.shape[1]] = band
    sums = []
    for left in range(0, cells * _CELL, _CELL):
        products = padded[:, left : left + _CELL].T @ padded[:, left : left + _CELL + LONGEST_SIDE]
        down, along = products.strides
        diagonals = as_strided(products, (_CELL, LONGEST_SIDE + 1), (down + along, along))
        sums.append(diagonals.sum(axis=0))
    return np.array(sums)
