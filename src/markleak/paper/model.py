"""The data and the hyperparameters of one run, and the updates that both solutions share.

Block i is yᵢ = xᵢ + bᵢw, with a host xᵢ ~ N(μ, Σ), a key w ~ N(m, V) and a bit that is 1 with
probability π. In the code {μ, Σ} is `host`, {m, V} is `key_hyper` and π is `p_one`. There are n
blocks of d samples. Every vector is (d,) and every matrix (d, d), in whitened coordinates, where
the blocks sum to zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from markleak.arrays import Array, Floats
from markleak.errors import InputError
from markleak.estimate import Estimate, Evidence
from markleak.paper.algebra import cholesky, inverse, log_det
from markleak.paper.blocks import BitSums, WhitenedShard, scatter, sum_known_bits, whiten_shards
from markleak.paper.settings import PaperSettings, Prior, as_mean, as_scale
from markleak.paper.whitening import Moments, WhiteningBasis
from markleak.parallel.shards import Shards
from markleak.types import Method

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
    def factor(self) -> Floats:
        return cholesky(self.scale)

    @cached_property
    def log_det(self) -> float:
        """ln |scale|."""
        return log_det(self.factor)

    @cached_property
    def precision(self) -> Floats:
        """⟨C⁻¹⟩."""
        return self.dof * inverse(self.factor)

    @property
    def log_det_covariance(self) -> float:
        """ln |⟨C⁻¹⟩⁻¹|."""
        return self.log_det - len(self.mean) * float(np.log(self.dof))


@dataclass(frozen=True, eq=False, kw_only=True)
class PaperModel:
    """The whitened blocks with their priors: all that stays fixed during a run.

    Attributes
    ----------
    scatter
        Σ zᵢzᵢ′.
    host_prior, key_prior, p_one_prior
        (7), (8) and (9).
    known
        The sums of a known message, which then stand in for the update of the bits.
    """

    pieces: Shards[WhitenedShard]
    basis: WhiteningBasis
    n: int
    scatter: Floats
    host_prior: NormalInverseWishart
    key_prior: NormalInverseWishart
    p_one_prior: tuple[float, float]
    exact: bool
    known: BitSums | None

    @property
    def d(self) -> int:
        return len(self.scatter)

    @property
    def first_bits(self) -> BitSums:
        """The sums to start from. The paper gives none: every bit is one half, with w = m = m₀."""
        return self.known or BitSums(self.n / 2, np.zeros(self.d))


def build_model(shards: Shards[Array], settings: PaperSettings) -> PaperModel:
    """Whiten the blocks, and fill in the hyperparameters that the settings leave open."""
    moments = shards.total(Moments.of)
    moments.require_enough()
    if settings.host_removed:
        basis, level = WhiteningBasis.of(moments, 0.0), 0.0
    else:
        basis = WhiteningBasis.of(moments, float(moments.mean.mean()))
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
    return PaperModel(
        pieces=pieces,
        basis=basis,
        n=moments.n,
        # Summed afresh: whitening `moments.scatter` would blow up its rounding errors.
        scatter=pieces.total(scatter),
        host_prior=host_prior,
        key_prior=key_prior,
        p_one_prior=(float(prior.ones or moments.n / 2), float(prior.zeros or moments.n / 2)),
        exact=exact,
        known=None if bits is None else sum_known_bits(shards, basis, bits),
    )


def _overall_level(moments: Moments, basis: WhiteningBasis) -> float:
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
    prior: Prior, basis: WhiteningBasis, level: float, dwr: float
) -> tuple[NormalInverseWishart, NormalInverseWishart]:
    """The priors (7) of {μ, Σ} and (8) of {m, V}, in whitened coordinates."""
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
    model: PaperModel, bits: BitSums, w: Floats, w_covariance: Floats | None = None
) -> NormalInverseWishart:
    """Update {μ, Σ} by (11) to (14) with the hosts of (27), or by (29) to (32) given cov(w).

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
    """Update w by (15) to (18), or (33) to (35).

    Returns the Cholesky factor of V_w⁻¹, and the right-hand side V_w⁻¹ m_w.
    """
    factor = cholesky(key_precision + bits.ones * host_precision)
    return factor, key_precision @ m + host_precision @ (bits.total - bits.ones * mu)


def p_one_posterior(model: PaperModel, bits: BitSums) -> tuple[float, float]:
    """Update π by (21) to (23), or (37) to (39), as the two counts of a Beta distribution."""
    a, b = model.p_one_prior
    return a + bits.ones, b + (model.n - bits.ones)


def key_hyper_posterior(
    model: PaperModel, w: Floats, w_covariance: Floats | None = None
) -> NormalInverseWishart:
    """Update {m, V} by (24) to (26), or (40) to (42). As printed, (41) leaves out cov(w)."""
    prior = model.key_prior
    step = w - prior.mean
    scale = prior.scale + np.outer(step / 2, step)
    if w_covariance is not None:
        scale += w_covariance
    return NormalInverseWishart((prior.mean + w) / 2, 2, prior.dof + 1, scale)


def estimate_without_verdict(
    method: Method, key: Floats, key_sd: Floats, bit_probability: Floats
) -> Estimate:
    """An estimate with a flat key and no verdict: the paper's model fits a key to any data."""
    return Estimate(
        key=key,
        key_zero=np.zeros_like(key),
        key_sd=key_sd,
        bit_probability=bit_probability.astype(np.float64),
        verdict="none",
        evidence=Evidence(0.0, 0.0),
        scheme="on-off",
        method=method,
        block=key.shape,
        offset=(0,),
        converged=False,
    )
