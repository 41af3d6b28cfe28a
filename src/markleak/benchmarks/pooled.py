"""The earlier attack on several carriers in pictures or recordings, for comparison.

It is told the grid, and never the truth. Patterns are (K, d), at whatever scale results.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from markleak.arrays import Floats
from markleak.attacking.averaging import wiener_residual
from markleak.grid import Grid

# Narrow windows suit white carriers, and wide ones smooth carriers.
_WINDOWS = (3, 5, 9)
_ICA_RESTARTS = 3


def pca_fastica(
    files: Sequence[Floats], grid: Grid, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The common pattern, as (d,), and `count` carriers, after Cayre, Fontaine and Furon (2005).

    The leading principal components of the Wiener residuals' blocks span the carriers, and FastICA
    turns them into bits. The patterns are then the least squares fit to those bits. Of several
    windows and starts, the one with the most two-peaked sources is kept.
    """
    tries = (_separated(files, grid, window, count, rng) for window in _WINDOWS)
    sources, blocks, weights = max(tries, key=lambda each: _peakedness(each[0]))
    design = np.column_stack([np.ones(len(blocks)), np.sign(sources)])
    patterns = np.linalg.lstsq(design * weights, blocks * weights)[0]
    return patterns[0], patterns[1:]


def _separated(
    files: Sequence[Floats], grid: Grid, window: int, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """The (n, count) sources, the residuals' (n, d) blocks, and their (n, 1) weights."""
    from sklearn.decomposition import PCA, FastICA
    from sklearn.exceptions import ConvergenceWarning

    blocks = np.concatenate([grid.split(wiener_residual(file, window)) for file in files])
    white = _flattened(blocks - blocks.mean(axis=0)).reshape(len(blocks), -1)
    # At unit length, a few busy blocks cannot make a component of their own.
    lengths = np.linalg.norm(white, axis=1, keepdims=True)
    weights = 1 / np.maximum(lengths, 0.1 * lengths.mean() or 1)
    seeds = rng.integers(2**32, size=_ICA_RESTARTS).tolist()
    # The default solver is too rough where the carriers barely stand out.
    pca = PCA(count, svd_solver="arpack", random_state=seeds[0])
    components = pca.fit_transform(white * weights)
    if count > 1:
        # Bits of ±1 have one length. Left unequal, lengths draw FastICA to the clearest blocks.
        components /= np.linalg.norm(components, axis=1, keepdims=True) + 1e-12
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        tries = [FastICA(random_state=seed).fit_transform(components) for seed in seeds]
    return max(tries, key=_peakedness), blocks.reshape(white.shape), weights


def _peakedness(sources: Floats) -> float:
    """At unit variance, the mean magnitude is 1 for two sharp peaks and 0.8 for a Gaussian."""
    return float(np.abs(sources).mean())


def _flattened(blocks: Floats) -> Floats:
    """The DCT of (n, *block) blocks with their smooth spectrum divided out, so no band leads."""
    cosines = fft.dctn(blocks, axes=tuple(range(1, blocks.ndim)), norm="ortho")
    power = ndimage.uniform_filter(np.mean(cosines**2, axis=0), 3)
    flat: Floats = cosines / np.sqrt(power + (1e-6 * power.mean() or 1))
    return flat
