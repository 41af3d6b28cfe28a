"""Earlier attacks on an on-off mark, for comparison.

Each takes the marked (height, width) image, the grid and a random generator, and never the truth.
Blocks are (n, d) throughout, and a key is (d,).
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from markleak.arrays import Array, Bits, Floats
from markleak.attacking.averaging import wiener_residual
from markleak.grid import Grid

# As a share of the total variance. It keeps a singular covariance invertible.
_RIDGE = 1e-10

_IGLS_RESTARTS = 20
_IGLS_MAX_ITER = 200


@dataclass(frozen=True, eq=False)
class BaselineEstimate:
    """A (d,) key and (n,) bits, with no measure of their uncertainty."""

    key: Floats
    bits: Bits


def average(image: Floats, grid: Grid, rng: np.random.Generator) -> BaselineEstimate:
    """Take the key as twice the mean block, less the overall level."""
    blocks = grid.rows(image)
    key = doubled_mean(blocks)
    return BaselineEstimate(key, whitened_correlation(blocks, key, blocks))


def denoise_and_average(image: Floats, grid: Grid, rng: np.random.Generator) -> BaselineEstimate:
    """Take the key from the mean block of what a local Wiener filter sees as noise."""
    blocks = grid.rows(image)
    key = sized(grid.rows(wiener_residual(image)).mean(axis=0), blocks)
    return BaselineEstimate(key, whitened_correlation(blocks, key, blocks))


def whitened_pca(image: Floats, grid: Grid, rng: np.random.Generator) -> BaselineEstimate:
    """Take the most two-peaked principal component, after Cayre, Fontaine and Furon (2005).

    The blocks are whitened by the covariance of blocks cut off the grid, since their own would make
    every direction alike. Off the grid the host is the same and the key is spread thin, so the
    key's direction stands out.
    """
    blocks = grid.rows(image)
    steps = range(1, min(grid.block))
    shifted = [grid.rows(image[step:, step:]) for step in steps]
    white = (blocks - blocks.mean(axis=0)) @ whitener(np.concatenate(shifted))
    return _most_two_peaked(white @ whitener(white), blocks)


def fast_ica(image: Floats, grid: Grid, rng: np.random.Generator) -> BaselineEstimate:
    """Take the most two-peaked independent component, after Cayre, Fontaine and Furon (2005).

    This is scikit-learn's FastICA, with as many components as a block has samples. Its defaults are
    drawn to a photograph's edges. One component at a time, under the bounded contrast function,
    finds the mark more often.
    """
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    blocks = grid.rows(image)
    model = FastICA(
        algorithm="deflation", fun="exp", whiten=False, random_state=int(rng.integers(2**32))
    )
    # The host's nearly Gaussian components never settle, and need not.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return _most_two_peaked(model.fit_transform(whitened(blocks)), blocks)


def m_igls(image: Floats, grid: Grid, rng: np.random.Generator) -> BaselineEstimate:
    """Iterative generalised least squares (Li and others, 2012), as the best of 20 restarts.

    Centring turns an on-off mark into the antipodal one that the method expects.
    """
    blocks = grid.rows(image)
    white = whitened(blocks)
    signs = rng.choice([-1.0, 1.0], (_IGLS_RESTARTS, len(blocks)))
    moving = np.arange(_IGLS_RESTARTS)
    for _ in range(_IGLS_MAX_ITER):
        keys = signs[moving] @ white
        fresh = np.where(keys @ white.T > 0, 1.0, -1.0)
        changed = (fresh != signs[moving]).any(axis=1)
        signs[moving] = fresh
        moving = moving[changed]
        if not moving.size:
            break
    # The residual of a fit is the whitened blocks' energy less that of its key.
    best = signs[np.linalg.norm(signs @ white, axis=1).argmax()]
    return from_source(best, best > 0, blocks)


def gaussian_mixture(image: Floats, grid: Grid, rng: np.random.Generator) -> BaselineEstimate:
    """Sort the blocks with scikit-learn's mixture of two Gaussians with a tied covariance.

    The blocks are whitened, since its k-means start would otherwise split dark from bright.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    blocks = grid.rows(image)
    white = whitened(blocks)
    model = GaussianMixture(
        2, covariance_type="tied", n_init=5, random_state=int(rng.integers(2**32))
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        probability = model.fit(white).predict_proba(white)[:, 1]
    return from_source(probability, probability > 0.5, blocks)


Baseline: TypeAlias = Callable[[Floats, Grid, np.random.Generator], BaselineEstimate]

BASELINES: Mapping[str, Baseline] = {
    "averaging": average,
    "denoising": denoise_and_average,
    "pca": whitened_pca,
    "fastica": fast_ica,
    "m-igls": m_igls,
    "gaussian-mixture": gaussian_mixture,
}


def whitener(blocks: Floats) -> Floats:
    """The (d, d) matrix that takes blocks to their principal components, at unit variance."""
    variances, axes = np.linalg.eigh(np.cov(blocks, rowvar=False))
    floor = _RIDGE * variances.sum() or 1.0
    matrix: Floats = axes / np.sqrt(np.maximum(variances, floor))
    return matrix


def whitened(blocks: Floats) -> Floats:
    """Blocks with a mean of zero and the identity as their covariance."""
    white: Floats = (blocks - blocks.mean(axis=0)) @ whitener(blocks)
    return white


def whitened_correlation(blocks: Floats, key: Floats, host: Floats) -> Bits:
    """The textbook decoder: correlation with `key`, whitened by the covariance of `host`.

    With equally likely bits the mean score lies midway between the two classes, even where
    compression has weakened the mark.
    """
    matrix = whitener(host)
    scores = blocks @ (matrix @ (key @ matrix))
    bits: Bits = (scores > scores.mean()).astype(np.uint8)
    return bits


def doubled_mean(blocks: Floats) -> Floats:
    """Twice the mean block, less the overall level: the key, if half of the blocks carry it."""
    key: Floats = 2 * (blocks.mean(axis=0) - blocks.mean())
    return key


def sized(direction: Floats, blocks: Floats) -> Floats:
    """The multiple of a direction that best explains the mean block, in the whitened metric.

    That settles a key's sign and scale without the truth, and shrinks a wrong direction towards
    zero. The direction's own level is dropped, because the host's brightness swamps it.
    """
    direction, matrix = direction - float(direction.mean()), whitener(blocks)
    white = direction @ matrix
    if not white.any():
        return direction
    key: Floats = direction * (white @ (doubled_mean(blocks) @ matrix)) / (white @ white)
    return key


def from_source(source: Array, ones: Array, blocks: Floats) -> BaselineEstimate:
    """The guess from one value for each block that follows the bits, up to a sign and a scale."""
    direction = (source - source.mean()) @ blocks
    key = sized(direction, blocks)
    return BaselineEstimate(key, (ones if key @ direction >= 0 else ~ones).astype(np.uint8))


def _most_two_peaked(sources: Floats, blocks: Floats) -> BaselineEstimate:
    """Choose among sources of unit variance by their mean magnitude.

    It is 1 for two sharp peaks and 0.8 for a Gaussian. Unlike kurtosis, a few edges cannot sway it.
    """
    source = sources[:, np.abs(sources).mean(axis=0).argmax()]
    return from_source(source, source > 0, blocks)
