"""The blocks as the search and the verdict see them: whitened, and without their own levels.

Sky and ground are two states of a block's level, so the level is no evidence of a mark.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import helmert

from markleak.arrays import Floats
from markleak.paper.whitening import Moments, project


@dataclass(frozen=True, eq=False)
class Survey:
    """
    Attributes
    ----------
    z, energy
        The centred blocks, along the axes on which they vary, widest last; their squared lengths.
    mean
        The mean block along the same directions.
    t_squared, size
        Hotelling's statistic for that mean, over all of `size` directions.
    """

    z: Floats
    energy: Floats
    mean: Floats
    t_squared: float
    size: int

    @classmethod
    def of(cls, blocks: Floats, *, keep_level: bool) -> Self:
        moments = Moments.of(blocks)
        moments.require_enough()
        d = blocks.shape[1]
        contrasts = np.eye(d) if keep_level else helmert(d).T
        variances, axes = np.linalg.eigh(contrasts.T @ moments.scatter @ contrasts / moments.n)
        floor = moments.rounding
        forward = contrasts @ axes / np.sqrt(np.maximum(variances, floor))
        mean, varies = moments.mean @ forward, variances > floor
        z = project(blocks, moments.mean, forward[:, varies], np.float64)
        energy = np.einsum("ij,ij->i", z, z)
        return cls(z, energy, mean[varies], float(moments.n * mean @ mean), len(mean))
