"""One plane's Gaussian posterior over its mark, given the sums and a prior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from markleak.arrays import Floats
from markleak.inference.picture import large
from markleak.inference.picture.mark import Mark
from markleak.inference.picture.stencil import Stencil

# Above this many samples in a block, sparse methods are the quicker ones.
_MOST_DENSE = 300
# Above this many, a full covariance is too costly.
MOST_FOR_COVARIANCE = 1024


@dataclass(frozen=True)
class MarkPrior:
    """swing ~ N(0, swing_sd²·I), and centre ~ N(tie·swing, centre_sd²·I)."""

    tie: float
    swing_sd: float
    centre_sd: float

    @property
    def loadings(self) -> Floats:
        """The map from independent standard normal patterns to (centre, swing)."""
        both = np.array([[self.tie * self.swing_sd, self.centre_sd], [self.swing_sd, 0.0]])
        return both[:, both.any(axis=0)]


@dataclass(frozen=True, eq=False)
class System:
    """The normal equations  (I + L′NL)·z = L′b  for the standard normal patterns z."""

    stencil: Stencil
    normal: Floats
    target: Floats
    prior: MarkPrior

    @cached_property
    def mark(self) -> Mark:
        """The posterior mean."""
        centre, swing = self.prior.loadings @ self._mean.reshape(-1, self.stencil.size)
        return Mark(centre, swing)

    @property
    def log_evidence(self) -> float:
        """The log of the marginal likelihood, over that of no mark at all."""
        if self.stencil.size <= _MOST_DENSE:
            diagonal = self._root.diagonal()
        else:
            diagonal = large.banded_root(self.stencil, self._precision)[0][0]
        return float(self._pull @ self._mean / 2 - np.log(diagonal).sum())

    def covariance(self, shares: tuple[float, float]) -> Floats:
        """The posterior covariance of  shares[0]·centre + shares[1]·swing."""
        mix = np.kron(np.array(shares) @ self.prior.loadings, np.eye(self.stencil.size))
        half: Floats = linalg.solve_triangular(self._root, mix.T, lower=True, check_finite=False)
        return half.T @ half

    def sampled_variance(self, shares: tuple[float, float]) -> Floats:
        """The diagonal of `covariance`, to a few percent and for a block of any size."""
        draws = large.draw(self.stencil, self._precision)
        patterns = np.tensordot(np.array(shares) @ self.prior.loadings, draws, 1)
        return np.asarray(np.mean(patterns**2, axis=1))

    @cached_property
    def _pull(self) -> Floats:
        return (self.prior.loadings.T @ self.target).ravel()

    @cached_property
    def _mean(self) -> Floats:
        if self.stencil.size > _MOST_DENSE:
            return large.solve(self.stencil, self._precision, self._pull)
        return np.asarray(linalg.cho_solve((self._root, True), self._pull, check_finite=False))

    @cached_property
    def _root(self) -> Floats:
        matrix = np.block([[self.stencil.dense(each) for each in row] for row in self._precision])
        return np.asarray(linalg.cholesky(matrix, True, overwrite_a=True, check_finite=False))

    @cached_property
    def _precision(self) -> Floats:
        """I + L′NL, as (patterns, patterns, packed entries)."""
        centres, mixed, swings = self.normal
        parts = np.array([[centres, mixed], [self.stencil.transposed(mixed), swings]])
        loadings = self.prior.loadings
        packed: Floats = np.einsum("ia,ijk,jb->abk", loadings, parts, loadings)
        for component in range(len(packed)):
            packed[component, component] += self.stencil.identity
            # The sums are made in single precision, which can leave them slightly indefinite.
            packed[component, component] *= 1 + 1e-5 * self.stencil.identity
        return packed
