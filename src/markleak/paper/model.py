"""The data and the hyperparameters of one run, and the updates that both solutions share.

Every vector and matrix here is in whitened coordinates, where the blocks sum to zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from markleak.arrays import Array, Floats
from markleak.errors import InputError
from markleak.paper.algebra import cholesky, inverse, log_det
from markleak.paper.blocks import BitSums, Piece, scatter, sum_known_bits, whiten_shards
from markleak.paper.prior import Prior, as_mean, as_scale
from markleak.paper.settings import Settings
from markleak.paper.whitening import Basis, Moments
from markleak.parallel.shards import Shards

_USUAL_DWR = 30.0
_PRINTED_PRECISION = np.float32
# Standard errors by which the overall level may differ from the mean sample.
_LEVEL_REACH = 5


@dataclass(frozen=True, eq=False)
class NormalInverseWishart:
    """C ~ IW(dof, scale), and a vector ~ N(mean, C / weight)."""

    mean: Floats
    weight: float
    dof: float
    scale: Floats

    @cached_property
    def root(self) -> Floats:
        return cholesky(self.scale)

    @cached_property
    def log_det(self) -> float:
        """ln |scale|."""
        return log_det(self.root)

    @cached_property
    def precision(self) -> Floats:
        """⟨C⁻¹⟩."""
        return self.dof * inverse(self.root)

    @property
    def log_det_covariance(self) -> float:
        """ln |⟨C⁻¹⟩⁻¹|."""
        return self.log_det - len(self.mean) * float(np.log(self.dof))


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """
    Attributes
    ----------
    scatter
        Σ zᵢzᵢ′.
    host_prior, key_prior, rate_prior
        (7), (8) and (9).
    known
        The sums of a known message, which then stand in for the update of the bits.
    """

    pieces: Shards[Piece]
    basis: Basis
    n: int
    scatter: Floats
    host_prior: NormalInverseWishart
    key_prior: NormalInverseWishart
    rate_prior: tuple[float, float]
    exact: bool
    known: BitSums | None

    @property
    def d(self) -> int:
        return len(self.scatter)

    @property
    def first_bits(self) -> BitSums:
        """The paper gives no start: every bit is one half, with w = m = m₀."""
        return self.known or BitSums(self.n / 2, np.zeros(self.d))


def build_model(shards: Shards[Array], settings: Settings) -> Model:
    moments = shards.total(Moments.of)
    moments.require_enough()
    if settings.host_removed:
        basis, level = Basis.of(moments, 0.0), 0.0
    else:
        basis = Basis.of(moments, float(moments.mean.mean()))
        level = _overall_level(moments, basis)
    prior, bits = settings.prior or Prior(), settings.known_bits
    if bits is not None and len(bits) != moments.n:
        raise InputError(f"{len(bits)} known bits for {moments.n} blocks: give one for each block")
    dwr = 0.0 if settings.host_removed else _USUAL_DWR if settings.dwr is None else settings.dwr
    host_prior, key_prior = _whitened_priors(prior, basis, level, dwr)
    # Without a host the blocks have no noise, and as printed every bit would then be 0.
    exact = settings.exact or settings.host_removed
    # The exact updates have no costly product to speed up, and promise a bound that never falls,
    # so they keep double precision.
    pieces = whiten_shards(shards, basis, np.float64 if exact else _PRINTED_PRECISION)
    return Model(
        pieces=pieces,
        basis=basis,
        n=moments.n,
        # Summed afresh: whitening `moments.scatter` would blow up its rounding errors.
        scatter=pieces.total(scatter),
        host_prior=host_prior,
        key_prior=key_prior,
        rate_prior=(float(prior.ones or moments.n / 2), float(prior.zeros or moments.n / 2)),
        exact=exact,
        known=None if bits is None else sum_known_bits(shards, basis, bits),
    )


def _overall_level(moments: Moments, basis: Basis) -> float:
    """The one number to take from every sample, so that the host has the paper's level of zero.

    (w, b, μ) and (−w, 1 − b, μ + w) fit equally well. Only m₀ tells them apart, and only once the
    level is gone. Where the host's variances differ widely, the mere sampling error of the mean
    sample can put m₀ many deviations away from any block. So the level moves within that error,
    to the posterior mode for a whitened m₀ of about unit length.
    """
    d, plain = len(moments.mean), float(moments.mean.mean())
    error = np.sqrt(max(moments.scatter.sum(), 0)) / (d * moments.n)
    step, m_0 = error * basis.forward.sum(axis=0), (moments.mean - plain) @ basis.forward
    shift = np.clip(step @ m_0 / (step @ step + 1 / d), -_LEVEL_REACH, _LEVEL_REACH)
    return plain + float(error * shift)


def _whitened_priors(
    prior: Prior, basis: Basis, level: float, dwr: float
) -> tuple[NormalInverseWishart, NormalInverseWishart]:
    d = len(basis.centre)
    omega_0 = float(prior.degrees_of_freedom or d + 1)
    if omega_0 <= d - 1:
        raise InputError(
            f"the prior's degrees_of_freedom must be above {d - 1} for blocks of {d} samples"
        )
    mu_0, m_0 = basis.centre, basis.centre - level
    if prior.host_mean is not None:
        mu_0 = as_mean("host_mean", prior.host_mean, d)
    if prior.key_mean is not None:
        m_0 = as_mean("key_mean", prior.key_mean, d)
    sigma_0: Floats = np.eye(d)
    if prior.host_scale is not None:
        sigma_0 = basis.whiten_covariance(as_scale("host_scale", prior.host_scale, d))
    v_0 = sigma_0 / 10 ** (dwr / 10)
    if prior.key_scale is not None:
        v_0 = basis.whiten_covariance(as_scale("key_scale", prior.key_scale, d))
    return (
        NormalInverseWishart((mu_0 - basis.centre) @ basis.forward, 1, omega_0, sigma_0),
        NormalInverseWishart(m_0 @ basis.forward, 1, omega_0, v_0),
    )


def host_posterior(
    model: Model, bits: BitSums, w: Floats, w_covariance: Floats | None = None
) -> NormalInverseWishart:
    """{μ, Σ}: (11) to (14) with the hosts of (27), or (29) to (32) given the covariance of w.

    The scatter of xᵢ = zᵢ − bᵢw follows from the sums, with no pass over the blocks.
    """
    prior, n = model.host_prior, model.n
    mu = (prior.mean - bits.ones * w) / (n + 1)
    cross = bits.ones / 2 * w - bits.total
    left = np.array([w, cross, prior.mean, -(n + 1) * mu])
    right = np.array([cross, w, prior.mean, mu])
    scale = prior.scale + model.scatter + left.T @ right
    if w_covariance is not None:
        scale += bits.ones * w_covariance
    return NormalInverseWishart(mu, n + 1, prior.dof + n, scale)


def key_posterior(
    bits: BitSums, mu: Floats, host_precision: Floats, m: Floats, key_precision: Floats
) -> tuple[Floats, Floats]:
    """w: (15) to (18), or (33) to (35), as the Cholesky factor of V_w⁻¹, and V_w⁻¹ m_w."""
    root = cholesky(key_precision + bits.ones * host_precision)
    return root, key_precision @ m + host_precision @ (bits.total - bits.ones * mu)


def rate_posterior(model: Model, bits: BitSums) -> tuple[float, float]:
    """π: (21) to (23), or (37) to (39)."""
    a, b = model.rate_prior
    return a + bits.ones, b + (model.n - bits.ones)


def key_law_posterior(
    model: Model, w: Floats, w_covariance: Floats | None = None
) -> NormalInverseWishart:
    """{m, V}: (24) to (26), or (40) to (42). As printed, (41) leaves out the covariance of w."""
    prior = model.key_prior
    step = w - prior.mean
    scale = prior.scale + np.outer(step / 2, step)
    if w_covariance is not None:
        scale += w_covariance
    return NormalInverseWishart((prior.mean + w) / 2, 2, prior.dof + 1, scale)
