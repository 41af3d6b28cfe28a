"""A tile's quantised coefficients, and the host model that gives each its probability.

Every block belongs to one of a few classes, from flat to busy. In each class a coefficient is
logistic, with a scale of its own, around the mark's coefficient. The file shows only which
interval it fell in.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import expit, log_expit, logsumexp

from markleak.arrays import Array, Floats
from markleak.grid import Shape
from markleak.inference.jpeg.steps import COSINES

_CLASSES = 10
_LEAST_SCALE = 0.3
# No coefficient is less likely than this, so that none can decide a block's bit alone.
_LEAST_LOG_CHANCE = -14.0


@dataclass(frozen=True, eq=False)
class Terms:
    """The log likelihood, its slope in the key's cosines, and that slope's variance."""

    log_likelihood: float
    score: Floats
    information: Floats

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(
            self.log_likelihood + other.log_likelihood,
            self.score + other.score,
            self.information + other.information,
        )


@dataclass(frozen=True, eq=False)
class Coefficients:
    """
    Attributes
    ----------
    cosine, low, high
        The distinct intervals that occur: which cosine's each is, and its ends.
    index
        The interval of each coefficient, as (n, 63).
    usable
        Whether each block counts.
    scales, first_scales, shares
        The classes' scales as (63, classes), now and at the start, and their shares of the blocks.
    chances
        Each block's probability of a 1.
    """

    cosine: Array
    low: Floats
    high: Floats
    index: Array
    usable: Array
    scales: Floats
    first_scales: Floats
    shares: Floats
    chances: Floats

    def step(
        self, patterns: Floats, loadings: Floats, prior: Floats
    ) -> tuple["Coefficients", Terms]:
        """One round of EM for the classes, and the terms for a Newton step on the key.

        The bits add `loadings @ patterns`, as (2, 63). `prior` is each bit's log probability.
        """
        n, means = len(self.index), (loadings @ patterns).T[self.cosine, None]
        log_chance, by_mean, by_scale = _logistic_interval(
            self.low[:, None, None] - means,
            self.high[:, None, None] - means,
            self.scales[self.cosine, :, None],
        )
        ones = self.usable.repeat(63).astype(np.float32)
        seen = sparse.csr_array((ones, self.index.ravel(), 63 * np.arange(n + 1)), (n, len(means)))
        joint = (seen @ log_chance.reshape(len(means), -1)).reshape(n, -1, 2)
        joint += np.log(self.shares)[:, None] + prior.reshape(-1, 1, 2)
        marginal = logsumexp(joint, axis=(1, 2), keepdims=True)
        belief = np.exp(joint - marginal)

        counts = (seen.T @ belief.reshape(n, -1)).reshape(by_scale.shape)
        slope, curvature = np.zeros((2, *self.scales.shape))
        np.add.at(slope, self.cosine, (counts * by_scale).sum(axis=2))
        np.add.at(curvature, self.cosine, (counts * by_scale**2).sum(axis=2))
        move = (slope - np.log(self.scales / self.first_scales)) / (curvature + 1)
        fitted = replace(
            self,
            scales=np.maximum(self.scales * np.exp(move.clip(-0.5, 0.5)), _LEAST_SCALE),
            shares=(self.usable @ belief.sum(axis=2) + 1) / (self.usable.sum() + _CLASSES),
            chances=belief[:, :, 1].sum(axis=1),
        )
        weights = (self.usable[:, None, None, None] * belief[..., None] * loadings).astype(
            np.float32
        )
        slopes = by_mean.reshape(len(means), -1).astype(np.float32)[self.index]
        scores = (
            (slopes @ weights.reshape(n, -1, len(patterns))).mT.reshape(n, -1).astype(np.float64)
        )
        return fitted, Terms(float(marginal.sum()), scores.sum(axis=0), scores.T @ scores)


def coefficients_of(
    blocks: Floats, counts: Shape, steps: Floats, usable: Array, *, host_removed: bool
) -> Coefficients:
    """`blocks` is (n, 64), and lies in `counts` rows and columns."""
    values = blocks @ COSINES[1:].T
    if not host_removed:
        values = np.rint(values / steps) * steps - _from_levels(blocks.mean(axis=1).reshape(counts))
    # Finely spaced near zero, where the key matters, and coarsely further out to keep them few.
    spacing = 2.0 ** np.floor(np.log2(np.maximum(np.abs(values) / 16, 1))) / 2
    exact = (np.abs(values / steps - np.rint(values / steps)) < 1e-6) & (steps > spacing)
    halves = np.rint(2 * np.where(exact, values, np.rint(values / spacing) * spacing))
    codes, index = np.unique(63 * halves.astype(np.intp) + np.arange(63), return_inverse=True)
    cosine, centres = codes % 63, codes // 63 / 2

    by_activity = np.argsort(np.sqrt(np.abs(values)).sum(axis=1))
    classes = np.array_split(np.resize(by_activity, max(len(blocks), _CLASSES)), _CLASSES)
    spreads = np.array([np.abs(values[members]).mean(axis=0) for members in classes]).T
    scales = _LEAST_SCALE + steps[:, None] / 20 + (0 if host_removed else 1 / np.log(4)) * spreads
    ends = (centres - steps[cosine] / 2, centres + steps[cosine] / 2)
    even = (np.full(_CLASSES, 1 / _CLASSES), np.full(len(blocks), 0.5))
    return Coefficients(cosine, *ends, index.reshape(-1, 63), usable, scales, scales, *even)


def _from_levels(levels: Floats) -> Floats:
    """The coefficients of a smooth surface through the levels of each block and its neighbours.

    Without this, a sky that brightens towards the horizon would pass for part of the key.
    """
    padded = np.pad(levels, 1, mode="edge")
    before = np.stack([padded[:-2, 1:-1].ravel(), padded[1:-1, :-2].ravel()], axis=1)
    after = np.stack([padded[2:, 1:-1].ravel(), padded[1:-1, 2:].ravel()], axis=1)
    slopes, bends = (after - before) / 2, (after + before) / 2 - levels.reshape(-1, 1)
    places = (np.indices((8, 8)).reshape(2, -1) - 3.5) / 8
    return np.asarray(slopes @ (places @ COSINES[1:].T) + bends @ (places**2 @ COSINES[1:].T))


def _logistic_interval(low: Floats, high: Floats, scale: Floats) -> tuple[Floats, Floats, Floats]:
    """The log probability of an interval, and its slopes in the mean and in the log scale."""
    a, b = low / scale, high / scale
    log_chance = log_expit(b) + log_expit(-a) + np.log1p(-np.exp(a - b))
    by_mean = (expit(a) - expit(-b)) / scale
    by_scale = a * expit(a) - b * expit(-b) - (b - a) / np.expm1(np.minimum(b - a, 50))
    trusted = expit(log_chance - _LEAST_LOG_CHANCE)
    return np.logaddexp(log_chance, _LEAST_LOG_CHANCE), trusted * by_mean, trusted * by_scale
