"""A Student-t host: one covariance, whose scale each block sets for itself."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln, logit

from markleak.arrays import Array, Floats
from markleak.paper.whitening import project

# Degrees of freedom to choose from. The last is a Gaussian in all but name.
_TAILS = np.array([2, 3, 5, 8, 16, 40, 200, 1e5])


@dataclass(frozen=True, eq=False)
class Host:
    """The covariance's axes and deviations, and the share of each variance that is its floor."""

    axes: Floats
    spread: Floats
    floored: Floats

    def whiten(self, vectors: Floats) -> Floats:
        return vectors @ (self.axes / self.spread)


@dataclass(frozen=True, eq=False)
class Assignment:
    """For each block, the chance of a 1, and its weight in each state: chance times precision."""

    chance: Floats
    weights: Floats


def fit_host(y: Floats, weights: Floats, centres: Floats, floor: float) -> Host:
    """The weighted scatter about the two centres. Dividing by the weight, not n, is quicker EM."""
    scaled = y * np.sqrt(weights.sum(axis=1, keepdims=True))
    cross = (weights.T @ y - weights.sum(axis=0)[:, None] * centres / 2).T @ centres
    variances, axes = np.linalg.eigh((scaled.T @ scaled - cross - cross.T) / weights.sum())
    variances = variances.clip(min=0) + floor
    return Host(axes, np.sqrt(variances), floor / variances)


def distances(y: Floats, host: Host, centres: Floats) -> tuple[Floats, Floats]:
    """Each block's squared distance from each centre, and the part along the line between them."""
    z = project(y, centres[0], host.axes / host.spread, np.float64)
    step = host.whiten(centres[1] - centres[0])
    length = np.linalg.norm(step)
    along = z @ (step / (length or 1))
    # The floor acts as noise in every block, so that no flat block gains a boundless weight.
    across = (np.einsum("ij,ij->i", z, z) - along**2).clip(min=0) + host.floored.sum()
    both = along[:, None] - [0, length]
    return across[:, None] + both**2, both


def assign(squares: Floats, d: int, rate: float, known: Array | None) -> Assignment:
    """The E step, from squared distances in `d` dimensions and the share of bits that are 1."""
    nearest = squares.min(axis=1) if known is None else np.where(known, *squares.T[::-1])
    likelihoods = [
        gammaln((nu + d) / 2)
        - gammaln(nu / 2)
        - d / 2 * np.log(nu)
        - (nu + d) / 2 * np.log1p(nearest / nu).mean()
        for nu in _TAILS
    ]
    nu = _TAILS[np.argmax(likelihoods)]
    precisions = (nu + d) / (nu + squares)
    odds = logit(rate) + (nu + d) / 2 * np.log(precisions[:, 1] / precisions[:, 0])
    chance = expit(odds) if known is None else known.astype(np.float64)
    return Assignment(chance, precisions * np.column_stack([1 - chance, chance]))
