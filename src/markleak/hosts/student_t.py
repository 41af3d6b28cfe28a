"""The host model of independent blocks: Student's t, so each block sets its own scale.

It is fitted by expectation-maximisation, with the faster update of Kent, Tyler and Vardi ("A
curious likelihood identity for the multivariate t-distribution", 1994). The model sums over a
block's states outright, so it takes a single carrier.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from scipy.special import chdtrc, gammaln

from markleak.arrays import Floats
from markleak.core.bits import BitEvidence
from markleak.core.equations import NormalEquations
from markleak.core.matrices import DenseForm
from markleak.core.model import STATES, Calibration, HostModel, Mark
from markleak.grid import Shape
from markleak.hosts.calibrations import BARE_BLOCKS

HostMean = Literal["zero", "level", "free"]
"""The host's mean block: taken away already, one level for all positions, or any pattern."""

# Degrees of freedom to choose from. The last is a Gaussian in all but name.
_TAILS = np.array([2, 3, 5, 8, 16, 40, 200, 1e5])
# The least variance of the host, as a share of the blocks' own, where they have no noise at all.
_QUIETEST = 1e-10
# How often a host that does have one level may be taken for one that has not.
_FALSE_ALARM = 0.02


@dataclass(frozen=True, eq=False)
class StudentTHostModel(HostModel):
    """Blocks with one covariance.

    Attributes
    ----------
    centred, mean
        The (n, d) blocks less their mean, and that mean.
    floor
        The variance of a sample's rounding.
    whitener, floored
        The (d, d) map to unit covariance, and the share of each axis's variance that is its floor.
    whitened, lengths
        The centred blocks after that map, and their squared lengths.
    weights
        Each block's probability times its precision, in the states 0 and 1, as (n, 2).
    """

    centred: Floats
    mean: Floats
    floor: float
    host_mean: HostMean
    whitener: Floats
    floored: Floats
    whitened: Floats
    lengths: Floats
    weights: Floats
    tails: float = _TAILS[-1]

    reading_rounds = 6

    @classmethod
    def of(cls, blocks: Floats, floor: float, host_mean: HostMean) -> "StudentTHostModel":
        """The Gaussian model of (n, d) blocks with no mark."""
        mean = blocks.mean(axis=0)
        centred, weights = blocks - mean, np.full((len(blocks), 2), 0.5)
        floor += _QUIETEST * float(centred.var() + mean.var()) + 1e-100
        fitted = _whitened(centred, weights, np.zeros((2, len(mean))), floor)
        level = 0 if host_mean == "zero" else mean.mean()
        return cls(centred, mean - level, floor, host_mean, *fitted, weights)

    def split(self, symbols: Floats) -> Self:
        """The Gaussian model of the blocks around the two states that the symbols make."""
        weights = _probabilities(symbols)
        centres = weights.T @ self.centred / weights.sum(axis=0)[:, None].clip(min=1e-300)
        return replace(self._around(centres, weights), tails=_TAILS[-1])

    @property
    def block(self) -> Shape:
        return self.mean.shape

    @property
    def counts(self) -> Shape:
        return (len(self.centred),)

    @property
    def calibration(self) -> Calibration:
        return BARE_BLOCKS

    def refit(self, mark: Mark, symbols: Floats, *, quick: bool = False) -> Self:
        weights = _probabilities(symbols) * self._precisions(mark)
        model = self._around(replace(self, weights=weights)._centres(mark), weights)
        nearest, d = model._distances(mark).min(axis=1), len(self.mean)
        shapes = gammaln((_TAILS + d) / 2) - gammaln(_TAILS / 2) - d / 2 * np.log(_TAILS)
        fits = shapes - (_TAILS + d) / 2 * np.log1p(nearest / _TAILS[:, None]).mean(axis=1)
        return replace(model, tails=_TAILS[np.argmax(fits)])

    def bit_evidence(self, mark: Mark, symbols: Floats) -> BitEvidence:
        precisions = self._precisions(mark)
        linear = (self.tails + len(self.mean)) / 4 * np.diff(np.log(precisions))
        energy = precisions.mean(axis=1) * np.sum((mark.carriers[0] @ self.whitener) ** 2)
        return BitEvidence(self.counts, linear, energy[:, None, None])

    def normal_equations(self, mark: Mark, symbols: Floats, *, final: bool) -> NormalEquations:
        weights, d = _probabilities(symbols) * self._precisions(mark), len(self.mean)
        counts, centres = weights.sum(axis=0), self._centres(mark) @ self.whitener
        slope = STATES.T @ (weights.T @ self.whitened - counts[:, None] * centres)
        by_state = np.kron(np.diag(counts), np.eye(d))
        if final:
            by_state = self._observed_information(centres, symbols[:, 0], weights, mark)
        to_states = np.kron(STATES, np.eye(d))
        matrix, flat = to_states.T @ by_state @ to_states, slope.ravel()
        # The host's mean has a flat prior, and takes up whatever it can of the common pattern.
        if (free := np.vstack([self._mean_axes(), 0 * self._mean_axes()])).size:
            taken = matrix @ free @ np.linalg.pinv(free.T @ matrix @ free, hermitian=True)
            matrix, flat = matrix - taken @ free.T @ matrix, flat - taken @ free.T @ flat
        parts = matrix.reshape(2, d, 2, d).swapaxes(1, 2)
        curvature, slope = self.whitener @ parts @ self.whitener.T, flat.reshape(2, d)
        form = DenseForm(self.block)
        return NormalEquations.around(
            mark.patterns, form, curvature[None], (slope @ self.whitener.T)[None]
        )

    def has_one_level(self, mix: Floats) -> bool:
        """Whether the blocks allow the host one level. The states' sum by `mix` must hold no key.

        A sky's gradient shows along a few axes and a sensor's pattern along all, so both the
        worst axis and their sum are tested.
        """
        counts, level = self.weights.sum(axis=0).clip(min=1e-300), self._mean_axes()
        mean = (mix / counts) @ (self.weights.T @ self.whitened) + self.mean @ self.whitener
        squares = (mean - level @ (mean @ level)) ** 2 / (mix**2 @ (1 / counts))
        d = len(squares)
        return bool(min(d * chdtrc(1, squares.max()), chdtrc(d, squares.sum())) > _FALSE_ALARM / 2)

    def _around(self, centres: Floats, weights: Floats) -> Self:
        whitener, floored, whitened, lengths = _whitened(self.centred, weights, centres, self.floor)
        return replace(
            self,
            whitener=whitener,
            floored=floored,
            whitened=whitened,
            lengths=lengths,
            weights=weights,
        )

    def _mean_axes(self) -> Floats:
        """Orthonormal whitened directions that the host's mean can take, as (d, ·)."""
        d = len(self.mean)
        if self.host_mean != "level":
            return np.eye(d, d * (self.host_mean == "free"))
        level = self.whitener.sum(axis=0)
        return np.asarray(level / np.linalg.norm(level))[:, None]

    @cached_property
    def _weighted_means(self) -> tuple[Floats, Floats]:
        """Of the centred blocks, and of the two states' shares."""
        shares = self.weights / self.weights.sum()
        return (shares @ np.ones(2)) @ self.centred, np.ones(len(shares)) @ shares

    def _centres(self, mark: Mark) -> Floats:
        """Where the two states lie among the centred blocks, with the host's mean fitted."""
        centres: Floats = STATES @ mark.patterns[0] - self.mean
        if self.host_mean == "zero":
            return centres
        left = self._weighted_means[0] - self._weighted_means[1] @ centres
        if self.host_mean == "level":
            level = self.whitener.sum(axis=0)
            left = left @ self.whitener @ level / (level @ level)
        return np.asarray(centres + left)

    def _distances(self, mark: Mark) -> Floats:
        """Each block's squared distance from each state, as (n, 2)."""
        centres = self._centres(mark) @ self.whitener
        squares = (
            self.lengths - (2 * centres) @ self.whitened.T + np.sum(centres**2, axis=1)[:, None]
        )
        # The floor acts as noise in every block, so that no flat block gains a boundless weight.
        return np.asarray(squares.clip(min=0) + self.floored.sum()).T

    def _precisions(self, mark: Mark) -> Floats:
        """Each block's expected precision in each state, as (n, 2)."""
        if self.tails == _TAILS[-1] and not mark.patterns.any():
            return np.ones((len(self.centred), 2))
        return (self.tails + len(self.mean)) / (self.tails + self._distances(mark))

    def _observed_information(
        self, centres: Floats, symbols: Floats, weights: Floats, mark: Mark
    ) -> Floats:
        """The (2d, 2d) information on the whitened centres, when all else is unknown too.

        EM treats soft bits as if they were seen, and intervals made that way are far too narrow.
        This is Fisher's information from each block's score, less what the nuisances take up.
        """
        n, d = self.centred.shape
        axis = (centres[1] - centres[0]) / (np.linalg.norm(centres[1] - centres[0]) or 1)
        along = (self.whitened @ axis)[:, None] - centres @ axis
        # Across the axis, a turn of the covariance can stand in for a shift of the centres.
        size = np.sqrt(np.vecdot(_probabilities(symbols[:, None]), self._distances(mark)) / d)
        scores, turn = size[:, None] * weights, size * (weights * along).sum(axis=1)
        rounding, shared = self.floored @ axis**2, turn @ scores
        power = turn @ turn + rounding * np.sum(scores**2)
        across = scores.T @ scores - np.outer(shared, shared) / (power or 1)
        # Along it, so can the variance and the share of ones.
        stretch = (weights * along**2).sum(axis=1) - 1
        lengthwise = _after_nuisances(weights * along, stretch, symbols - symbols.mean())
        lengthwise += np.diag(weights.sum(axis=0)) * rounding
        line = np.outer(axis, axis)
        information = np.kron(across, np.eye(d) - line) + np.kron(lengthwise, line)
        # The covariance was fitted to the same blocks.
        return np.asarray(information * (n - d) / n)


def _probabilities(symbols: Floats) -> Floats:
    """Of the states 0 and 1, as (n, 2). Stored by column, sums over the two are quick."""
    return np.asarray((1 + STATES[:, 1:] * symbols[:, 0]) / 2).T


def _whitened(
    centred: Floats, weights: Floats, centres: Floats, floor: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """The model's fields from `whitener` to `lengths`, by the scatter about the centres."""
    scaled = centred * np.sqrt(weights.sum(axis=1, keepdims=True))
    cross = (weights.T @ centred - weights.sum(axis=0)[:, None] * centres / 2).T @ centres
    variances, axes = np.linalg.eigh((scaled.T @ scaled - cross - cross.T) / weights.sum())
    variances = variances.clip(min=0) + floor
    whitener = axes / np.sqrt(variances)
    whitened = centred @ whitener
    return whitener, floor / variances, whitened, np.vecdot(whitened, whitened)


def _after_nuisances(scores: Floats, *nuisances: Floats) -> Floats:
    others = np.column_stack(nuisances)
    left: Floats = scores - others @ np.linalg.lstsq(others, scores)[0]
    return left.T @ left
