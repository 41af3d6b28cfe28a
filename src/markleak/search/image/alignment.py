"""The likelihood of every offset of an on-off mark that is too weak to show its edges.

The mean block gives such a key on any grid, only rolled. What tells the true grid is that its
blocks have all of the key or none. A block's matched filter is a box sum of the scores times the
tiled key, so one moving sum serves all the offsets.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from markleak.arrays import Floats
from markleak.grid import Grid, Shape
from markleak.hosts.image.prediction import REACH, TAPS, Predictor, response
from markleak.search.image.periods import WhitenedImage

# Two samples share a prediction error only if they are this near along each axis.
_LAGS = np.arange(-2 * REACH, 2 * REACH + 1)
_TINY = 1e-30


def offset_log_likelihoods(
    views: Sequence[WhitenedImage],
    grid: Grid,
    mean: Floats,
    p_one: float,
    symbols: Sequence[Floats] | None,
) -> Floats:
    """For each offset, the nats for switching against a constant mark, shaped like a block.

    `mean` is the (d,) mean block on `grid`. The sum over thousands of blocks turns on how much
    noise passes each rolled key, which a host model misjudges by more than the offsets differ. So
    it is measured, on what is left of each view once its (rows, columns) soft `symbols` on `grid`
    are taken out. With None the model is trusted, as it must be where noise is not stationary.
    """
    key = np.roll(mean.reshape(grid.block) / p_one, grid.offset, axis=(0, 1))
    overlaps = _overlaps_within_blocks(key)
    scores = [_centred_scores(view, grid.block) for view in views]
    energies = [np.tensordot(_filter_autocorrelation(view.taps), overlaps) for view in views]
    dispersion = np.ones(grid.block)
    if symbols is not None:
        carrier = mean.reshape(grid.block) / (2 * p_one)
        noises = (
            own - _scores_of_mark(view, grid, np.kron(its - (2 * p_one - 1), carrier))
            for view, own, its in zip(views, scores, symbols, strict=True)
        )
        measured = np.tensordot(sum(map(_autocorrelation, noises)), overlaps)
        pairs = zip(views, energies, strict=True)
        modelled = sum(view.weights.sum(dtype=float) * each for view, each in pairs)
        np.divide(measured, modelled + _TINY, out=dispersion, where=measured > 0)

    total = np.zeros(grid.block)
    for view, own, energy in zip(views, scores, energies, strict=True):
        # How the key's energy is spread over a block hardly depends on where it is cut.
        spread = fft.ifft2(fft.fft2(key) * response(view.taps, grid.block)).real ** 2
        spread /= spread.sum() + _TINY
        matched = _block_sums(own * _tiled(key, view.origin, own.shape), grid.block)
        seen = _block_sums(view.weights * _tiled(spread, view.origin, own.shape), grid.block)
        corner = tuple(np.subtract(view.origin, grid.block) + 1)
        matched *= _tiled(1 / dispersion, corner, matched.shape)
        seen *= _tiled(energy / dispersion, corner, seen.shape)
        one, zero = (
            np.float32(np.log(chance)) + amount * matched - amount**2 / 2 * seen
            for chance, amount in ((p_one, 1 - p_one), (1 - p_one, -p_one))
        )
        either = np.maximum(one, zero) + np.log1p(np.exp(-np.abs(one - zero)))
        total += _folded(either, corner, grid.block)
    return total


def _centred_scores(view: WhitenedImage, block: Shape) -> Floats:
    """The log likelihood's slope in each sample, once the mean block is out."""
    weighted = view.weights * view.residuals
    mean = _folded(weighted, (0, 0), block) / (_folded(view.weights, (0, 0), block) + _TINY)
    weighted -= view.weights * _tiled(mean, (0, 0), weighted.shape)
    return _predictor(view).adjoint(weighted)


def _scores_of_mark(view: WhitenedImage, grid: Grid, mark: Floats) -> Floats:
    """What an image that starts at the view's first whole block adds to the scores."""
    image, predictor = np.zeros_like(view.residuals), _predictor(view)
    top, left = grid.seen_from(view.origin).offset
    covered = image[top : top + mark.shape[0], left : left + mark.shape[1]]
    covered[...] = mark[: covered.shape[0], : covered.shape[1]]
    return predictor.adjoint(view.weights * predictor.residuals(image))


def _predictor(view: WhitenedImage) -> Predictor:
    return Predictor(view.taps[None], np.zeros((1, 1), np.intp))


def _overlaps_within_blocks(key: Floats) -> Floats:
    """The autocorrelation of the block that each offset cuts from a tiled key.

    It is shaped (lags, lags, *block), so its product with a noise's autocorrelation gives the
    variance of each offset's matched filter.
    """
    down, across = map(_in_one_block, key.shape)
    rows, columns = ((np.arange(side) + _LAGS[:, None]) % side for side in key.shape)
    products = key * key[rows[:, None, :, None], columns[None, :, None, :]]
    return np.asarray(down[:, None] @ products @ across.mT)


def _in_one_block(side: int) -> Floats:
    """Whether samples x and x + lag lie in the same block, as (lags, offsets, x)."""
    reached = (np.arange(side) - np.arange(side)[:, None]) % side + _LAGS[:, None, None]
    return np.asarray((reached >= 0) & (reached < side), float)


def _autocorrelation(image: Floats) -> Floats:
    """Σ image[x]·image[x + lag], as (lags, lags)."""
    size = [fft.next_fast_len(side + 2 * REACH, real=True) for side in image.shape]
    circular = fft.irfft2(np.abs(fft.rfft2(image, size)) ** 2, size)
    return np.asarray(circular[np.ix_(_LAGS, _LAGS)], float)


def _filter_autocorrelation(taps: Floats) -> Floats:
    kernel = np.zeros((2 * REACH + 1,) * 2)
    kernel[tuple(REACH + np.array(TAPS).T)] = taps
    return _autocorrelation(kernel)


def _block_sums(image: Floats, block: Shape) -> Floats:
    """The sum over a block at every place, the first of which just covers the first sample.

    Blocks that hang over the edge count too, so that every offset is judged on the same samples.
    """
    padded = np.pad(image, [(side - 1, 0) for side in block])
    origin = [-(side // 2) for side in block]
    means: Floats = ndimage.uniform_filter(padded, block, mode="constant", origin=origin)
    return means * (block[0] * block[1])


def _tiled(pattern: Floats, corner: Shape, shape: Shape) -> Floats:
    """A pattern that repeats from the frame's origin, over an image that starts at `corner`."""
    rolled = np.roll(pattern.astype(np.float32), np.negative(corner), axis=(0, 1))
    return np.tile(rolled, np.floor_divide(shape, pattern.shape) + 1)[: shape[0], : shape[1]]


def _folded(image: Floats, corner: Shape, block: Shape) -> Floats:
    """The transpose of `_tiled`: the sum of the samples at each place in a block."""
    padded = np.pad(image, [(0, -n % side) for n, side in zip(image.shape, block, strict=True)])
    rows = padded.reshape(-1, block[0], padded.shape[1]).sum(axis=0, dtype=float)
    folded: Floats = rows.reshape(block[0], -1, block[1]).sum(axis=1)
    return np.roll(folded, corner, axis=(0, 1))
