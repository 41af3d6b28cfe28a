"""The key's posterior under the quantiser, by Newton steps between rounds of EM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from markleak.arrays import Floats
from markleak.inference.jpeg.coefficients import Coefficients, Terms
from markleak.inference.jpeg.steps import COSINES
from markleak.inference.loadings import LOADINGS
from markleak.types import Scheme

_MOST_ROUNDS = 16
_ROUNDS_WITH_KEY_FIXED = 6
_STEP = 0.7
# On photographs the key's squared errors come out this much larger than the model says.
_OVERDISPERSION = 1.6
# The tails are not quite logistic, so no amount of data fixes the key better than this share.
_MODEL_ERROR = 0.1


@dataclass(frozen=True, eq=False)
class CosineKey:
    """
    Attributes
    ----------
    patterns, covariance
        The posterior over the patterns' cosines: as (patterns, 63), and flattened each way.
    prior_sd, rate
        The deviation of the key's prior, and the share of ones.
    redundancy
        How many times over the same host is counted.
    """

    scheme: Scheme
    patterns: Floats
    covariance: Floats
    prior_sd: float
    rate: float
    redundancy: float

    @classmethod
    def near(
        cls, scheme: Scheme, key: Floats, key_zero: Floats, rate: float, redundancy: float
    ) -> "CosineKey":
        """A start from another estimate, which quantisation will have left too small."""
        patterns = np.linalg.pinv(LOADINGS[scheme]) @ np.array([key_zero, key]) @ COSINES[1:].T
        prior_sd = max(2 * float(patterns.std()), 1.0)
        return cls(scheme, patterns, np.eye(patterns.size), prior_sd, rate, redundancy)

    def in_pixels(self) -> tuple[Floats, Floats, Floats]:
        """The key, key_zero and the key's deviation. The level is not seen, and keeps its prior."""
        key_zero, key = LOADINGS[self.scheme] @ self.patterns @ COSINES[1:]
        variance = np.einsum("ui,uv,vi->i", COSINES[1:], self.covariance[-63:, -63:], COSINES[1:])
        return key, key_zero, np.sqrt(variance + self.prior_sd**2 * (1 / 64 + _MODEL_ERROR**2))

    def step(self, tile: Coefficients, known_signs: Floats | None) -> tuple[Coefficients, Terms]:
        ones = np.array(self.rate) if known_signs is None else (1 + known_signs.ravel()) / 2
        prior = np.log(np.stack([1 - ones, ones], axis=-1, dtype=np.float64) + 1e-300)
        return tile.step(self.patterns, LOADINGS[self.scheme], prior)

    def updated(self, terms: Terms, share: float = 1.0) -> "CosineKey":
        """Go `share` of a Newton step, and learn the prior's scale by MacKay's rule."""
        inflation, flat = _OVERDISPERSION * self.redundancy, self.patterns.ravel()
        precision = terms.information / inflation + np.eye(len(flat)) / self.prior_sd**2
        covariance = np.linalg.inv(precision)
        move = share * covariance @ (terms.score / inflation - flat / self.prior_sd**2)
        flat = flat + move.clip(-self.prior_sd, self.prior_sd)
        determined = max(1.0, len(flat) - np.trace(covariance) / self.prior_sd**2)
        prior_sd = max(float(np.sqrt(flat @ flat / determined)), 0.05)
        patterns = flat.reshape(self.patterns.shape)
        return replace(self, patterns=patterns, covariance=covariance, prior_sd=prior_sd)


def fit_key(
    key: CosineKey, tiles: Sequence[Coefficients], known_signs: Sequence[Floats | None]
) -> tuple[CosineKey, float]:
    """The key and its log likelihood, once a round moves it by little against its uncertainty."""
    for done in range(_MOST_ROUNDS):
        tiles, each = zip(*map(key.step, tiles, known_signs), strict=True)
        terms = reduce(add, each)
        before, key = key, key.updated(terms, _STEP)
        moved = np.sum((key.patterns - before.patterns) ** 2)
        if done >= _ROUNDS_WITH_KEY_FIXED and moved < 0.003 * np.trace(key.covariance):
            break
    return key, terms.log_likelihood


def fit_tile(
    key: CosineKey, tile: Coefficients, known_signs: Floats | None
) -> tuple[Floats, Terms]:
    """One more tile's chances of a 1, and its terms, with the key held fixed."""
    for _ in range(_ROUNDS_WITH_KEY_FIXED):
        tile, terms = key.step(tile, known_signs)
    return tile.chances, terms
