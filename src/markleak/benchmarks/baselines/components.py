"""Attacks that split the blocks into components and keep the most two-peaked one.

They follow Cayre, Fontaine and Furon (2005).
"""

import warnings

import numpy as np

from markleak.arrays import Floats
from markleak.benchmarks.baselines.correlation import Guess, from_source, whitened, whitener
from markleak.grid import Grid


def whitened_pca(picture: Floats, grid: Grid, rng: np.random.Generator) -> Guess:
    """Principal components, after whitening by the covariance of blocks cut off the grid.

    The blocks' own covariance would make every direction alike. Off the grid the host is the
    same and the key is spread thin, so the key's direction stands out.
    """
    blocks = grid.rows(picture)
    steps = range(1, min(grid.block))
    shifted = [grid.rows(picture[step:, step:]) for step in steps]
    white = (blocks - blocks.mean(axis=0)) @ whitener(np.concatenate(shifted))
    return _most_two_peaked(white @ whitener(white), blocks)


def fast_ica(picture: Floats, grid: Grid, rng: np.random.Generator) -> Guess:
    """scikit-learn's FastICA, with as many components as a block has samples.

    Its defaults are drawn to a photograph's edges. One component at a time, under the bounded
    contrast function, finds the mark more often.
    """
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    blocks = grid.rows(picture)
    model = FastICA(
        algorithm="deflation", fun="exp", whiten=False, random_state=int(rng.integers(2**32))
    )
    with warnings.catch_warnings():
        # The host's nearly Gaussian components never settle, and need not.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return _most_two_peaked(model.fit_transform(whitened(blocks)), blocks)


def _most_two_peaked(sources: Floats, blocks: Floats) -> Guess:
    """Choose among sources of unit variance by their mean magnitude.

    It is 1 for two sharp peaks and 0.8 for a Gaussian. Unlike kurtosis, a few edges cannot sway it.
    """
    source = sources[:, np.abs(sources).mean(axis=0).argmax()]
    return from_source(source, source > 0, blocks)
