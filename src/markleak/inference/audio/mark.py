"""What is believed of a mark: each block carries its gain times a mix of one or two patterns."""

from dataclasses import dataclass

import numpy as np

from markleak.arrays import Floats
from markleak.inference.loadings import LOADINGS
from markleak.types import Gain, Scheme


@dataclass(frozen=True, eq=False, kw_only=True)
class Mark:
    """
    Attributes
    ----------
    patterns
        Posterior means, as (patterns, block).
    error_lags
        The autocovariance of each pattern's error, as (patterns, order + 1).
    scale, rate
        The prior variance of a pattern's samples, and the prior probability of a 1.
    """

    scheme: Scheme
    gain: Gain
    patterns: Floats
    error_lags: Floats
    scale: float
    rate: float

    @property
    def block(self) -> int:
        return int(self.patterns.shape[1])

    @property
    def order(self) -> int:
        return int(self.error_lags.shape[1]) - 1

    @property
    def has_a_steady_level(self) -> bool:
        """Whether a level added to its patterns would reach every block, whatever its bit."""
        return self.scheme in ("constant", "two-pattern")

    @property
    def keys(self) -> Floats:
        """What bit 0 and bit 1 add, as (2, block)."""
        return LOADINGS[self.scheme] @ self.patterns


@dataclass(frozen=True, eq=False)
class Blocks:
    """For each block, the probability that its bit is 1, and its gain."""

    probability: Floats
    gains: Floats

    def amplitudes(self, scheme: Scheme, power: int = 1) -> Floats:
        """The expected power of each pattern's amplitude in each block, as (patterns, blocks)."""
        zero, one = LOADINGS[scheme][..., None] ** power
        return np.asarray((zero + (one - zero) * self.probability) * self.gains**power)

    def signal(self, mark: Mark) -> Floats:
        """The expected mark, sample by sample."""
        return np.asarray(np.dot(self.amplitudes(mark.scheme).T, mark.patterns).ravel())


def bit_rate(probability: Floats) -> float:
    """The share of ones, under a weak Beta(2, 2) prior."""
    return float((probability.sum() + 2) / (len(probability) + 4))
