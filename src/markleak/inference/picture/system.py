"""One plane's Gaussian posterior over its mark, given the sums and a prior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from markleak.arrays import Array, Floats
from markleak.inference.picture.mark import Mark
from markleak.inference.picture.stencil import Stencil

# Above this many unknowns, the banded factorisation is the quicker one.
_MOST_DENSE = 600
_DRAWS = 400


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
        factor, order = self._factor
        diagonal = factor.diagonal() if order is None else factor[0]
        return float(self._pull @ self._mean / 2 - np.log(diagonal).sum())

    def _solve(self, right: Floats) -> Floats:
        factor, order = self._factor
        if order is None:
            return np.asarray(linalg.cho_solve((factor, True), right, check_finite=False))
        solution = np.empty_like(right)
        solution[order] = linalg.cho_solve_banded((factor, True), right[order], check_finite=False)
        return solution

    def covariance(self, shares: tuple[float, float]) -> Floats:
        """The posterior covariance of  shares[0]·centre + shares[1]·swing."""
        precision = self._precision(dense=True)
        inverse = linalg.lapack.dpotri(linalg.cholesky(precision, True, overwrite_a=True), True)[0]
        inverse += np.tril(inverse, -1).T
        mix, size = np.array(shares) @ self.prior.loadings, self.stencil.size
        return np.asarray(
            np.einsum("a,aibj,b->ij", mix, inverse.reshape(2 * (len(mix), size)), mix)
        )

    def sampled_variance(self, shares: tuple[float, float]) -> Floats:
        """The diagonal of `covariance` to a few percent, for a system that is held in bands."""
        factor, order = self._factor
        # The seed is fixed because this is quadrature: the same sums must give the same answer.
        shocks = np.random.default_rng(0).standard_normal((factor.shape[1], _DRAWS))
        draws = np.empty_like(shocks)
        draws[order] = linalg.lapack.dtbtrs(factor, shocks, uplo="L", trans="T")[0]
        mix = np.array(shares) @ self.prior.loadings
        patterns = np.tensordot(mix, draws.reshape(len(mix), self.stencil.size, _DRAWS), 1)
        return np.asarray(np.mean(patterns**2, axis=1))

    @cached_property
    def _pull(self) -> Floats:
        return (self.prior.loadings.T @ self.target).ravel()

    @cached_property
    def _mean(self) -> Floats:
        return self._solve(self._pull)

    @cached_property
    def _factor(self) -> tuple[Floats, Array | None]:
        if len(self._pull) <= _MOST_DENSE:
            return linalg.cholesky(self._precision(dense=True), True, check_finite=False), None
        precision = self._precision(dense=False)
        order = reverse_cuthill_mckee(precision, symmetric_mode=True)
        lower = sparse.tril(precision[order][:, order], format="coo")
        bands = np.zeros(((lower.row - lower.col).max() + 1, len(order)))
        bands[lower.row - lower.col, lower.col] = lower.data
        return linalg.cholesky_banded(bands, overwrite_ab=True, lower=True), order

    def _precision(self, *, dense: bool) -> Array:
        unpack = self.stencil.dense if dense else self.stencil.sparse
        centres, mixed, swings = self.normal
        parts = np.array([[centres, mixed], [self.stencil.transposed(mixed), swings]])
        loadings = self.prior.loadings
        packed = np.einsum("ia,ijk,jb->abk", loadings, parts, loadings)
        for component in range(len(packed)):
            packed[component, component] += self.stencil.identity
            # The sums are made in single precision, which can leave them slightly indefinite.
            packed[component, component] *= 1 + 1e-6 * self.stencil.identity
        rows = [[unpack(each) for each in row] for row in packed]
        return np.block(rows) if dense else sparse.block_array(rows, format="csr")
