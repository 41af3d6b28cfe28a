"""The choice among rival grids, and whether the data leave it in doubt."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from markleak.arrays import Floats

CREDIBLE = 0.95
"""The level of the key's intervals. On a grid that is less probable they could not keep it."""


@dataclass(frozen=True, eq=False)
class Rivals:
    """The posterior over hypotheses of which just one is true, as (m,) `probabilities`."""

    probabilities: Floats

    @classmethod
    def weigh(
        cls, log_likelihoods: ArrayLike, log_prior: ArrayLike = 0.0, overdispersion: float = 1.0
    ) -> "Rivals":
        """From m log likelihoods of the same samples, and a log prior, each up to a constant.

        `overdispersion` is how many times over the model counts the information in the samples.
        """
        tempered = np.ravel(log_likelihoods).astype(float) / overdispersion
        return cls(softmax(tempered + np.ravel(log_prior)))

    @property
    def best(self) -> int:
        """The index of the most probable. The first wins a tie."""
        return int(self.probabilities.argmax())

    @property
    def in_doubt(self) -> bool:
        return bool(self.probabilities.max() < CREDIBLE)
