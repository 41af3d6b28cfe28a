"""Attacks that sort the blocks into two classes."""

import warnings

import numpy as np

from markleak.arrays import Floats
from markleak.benchmarks.baselines.correlation import Guess, from_source, whitened
from markleak.grid import Grid

_RESTARTS = 20
_MAX_ITER = 200


def m_igls(picture: Floats, grid: Grid, rng: np.random.Generator) -> Guess:
    """Iterative generalised least squares (Li and others, 2012), as the best of 20 restarts.

    Centring turns an on-off mark into the antipodal one that the method expects.
    """
    blocks = grid.rows(picture)
    white = whitened(blocks)
    signs = rng.choice([-1.0, 1.0], (_RESTARTS, len(blocks)))
    moving = np.arange(_RESTARTS)
    for _ in range(_MAX_ITER):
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


def gaussian_mixture(picture: Floats, grid: Grid, rng: np.random.Generator) -> Guess:
    """scikit-learn's mixture of two Gaussians with a tied covariance.

    The blocks are whitened, since its k-means start would otherwise split dark from bright.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    blocks = grid.rows(picture)
    white = whitened(blocks)
    model = GaussianMixture(
        2, covariance_type="tied", n_init=5, random_state=int(rng.integers(2**32))
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        chance = model.fit(white).predict_proba(white)[:, 1]
    return from_source(chance, chance > 0.5, blocks)
