"""Earlier attacks on an on-off mark, for comparison.

Each is given the marked picture, the grid and a random generator, and never the truth.
"""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from markleak.arrays import Floats
from markleak.benchmarks.baselines.averaging import average, denoise_and_average
from markleak.benchmarks.baselines.components import fast_ica, whitened_pca
from markleak.benchmarks.baselines.correlation import Guess, whitened_correlation
from markleak.benchmarks.baselines.mixtures import gaussian_mixture, m_igls
from markleak.grid import Grid

Baseline: TypeAlias = Callable[[Floats, Grid, np.random.Generator], Guess]

BASELINES: Mapping[str, Baseline] = {
    "averaging": average,
    "denoising": denoise_and_average,
    "pca": whitened_pca,
    "fastica": fast_ica,
    "m-igls": m_igls,
    "gaussian-mixture": gaussian_mixture,
}

__all__ = ["BASELINES", "Baseline", "Guess", "whitened_correlation"]
