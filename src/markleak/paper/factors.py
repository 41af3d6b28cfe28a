"""The factors of the variational posterior, and one round of their updates (section 4.2)."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import digamma

from markleak.arrays import Floats
from markleak.paper.algebra import inverse, log_det
from markleak.paper.bits import BitRule, exact_rule, printed_rule
from markleak.paper.blocks import BitSums, expect_bits
from markleak.paper.model import (
    Model,
    NormalInverseWishart,
    host_posterior,
    key_law_posterior,
    key_posterior,
    rate_posterior,
)


@dataclass(frozen=True, eq=False)
class Gaussian:
    mean: Floats
    covariance: Floats
    log_det: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Factors:
    """q(μ, Σ) q(w) q(b) q(π) q(m, V). The bits are held as their rule and their sums."""

    host: NormalInverseWishart
    key: Gaussian
    rule: BitRule
    bits: BitSums
    rate: tuple[float, float]
    key_law: NormalInverseWishart


def start(model: Model) -> Factors:
    w, bits = model.key_prior.mean, model.first_bits
    return Factors(
        host=host_posterior(model, bits, w),
        key=Gaussian(w, np.zeros((model.d, model.d)), -np.inf),
        rule=BitRule(0.0, np.zeros(model.d)),
        bits=bits,
        rate=rate_posterior(model, bits),
        key_law=key_law_posterior(model, w),
    )


def iterate(model: Model, q: Factors) -> Factors:
    """Update each factor once, in the paper's cycle: w, b, π, {m, V}, {μ, Σ}."""
    key = update_key(q)
    rule = bit_rule(q, key, exact=model.exact)
    bits = model.known or model.pieces.total(partial(expect_bits, rule))
    return Factors(
        key=key,
        rule=rule,
        bits=bits,
        rate=rate_posterior(model, bits),
        key_law=key_law_posterior(model, key.mean, key.covariance if model.exact else None),
        host=host_posterior(model, bits, key.mean, key.covariance),
    )


def update_key(q: Factors) -> Gaussian:
    """(33) to (35). The sum in (34) is Σ⟨bᵢ⟩."""
    root, pull = key_posterior(
        q.bits, q.host.mean, q.host.precision, q.key_law.mean, q.key_law.precision
    )
    covariance = inverse(root)
    return Gaussian(covariance @ pull, covariance, -log_det(root))


def bit_rule(q: Factors, key: Gaussian, *, exact: bool) -> BitRule:
    """(36) as printed, or what (28) gives."""
    odds = float(digamma(q.rate[0]) - digamma(q.rate[1]))
    host, law = q.host, q.key_law
    if exact:
        doubt = float(np.vdot(host.precision, key.covariance))
        return exact_rule(odds - doubt / 2, host.mean, host.precision, key.mean)
    return printed_rule(
        odds, host.mean, host.precision, law.mean, law.precision, law.log_det_covariance
    )
