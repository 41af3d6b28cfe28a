"""Variational Bayes of section 4.2: the factors, their updates and the lower bound."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from math import log, pi

import numpy as np
from scipy.special import betaln, digamma, multigammaln

from markleak.arrays import Array, Floats
from markleak.estimate import Estimate
from markleak.paper.algebra import inverse, log_det, relative_change
from markleak.paper.blocks import (
    BitRule,
    BitSums,
    exact_rule,
    expect_bits,
    printed_rule,
    probabilities,
)
from markleak.paper.model import (
    NormalInverseWishart,
    PaperModel,
    build_model,
    estimate_without_verdict,
    host_posterior,
    key_hyper_posterior,
    key_posterior,
    p_one_posterior,
)
from markleak.paper.settings import PaperSettings
from markleak.parallel.shards import Shards
from markleak.parallel.threads import one_thread
from markleak.types import Progress, silent

MAX_ITER = 500
TOL = 1e-4


@dataclass(frozen=True, eq=False)
class KeyFactor:
    """q(w): a Gaussian, with the log determinant of its covariance."""

    mean: Floats
    covariance: Floats
    log_det: float


@dataclass(frozen=True, eq=False, kw_only=True)
class VariationalFactors:
    """q(μ, Σ) q(w) q(b) q(π) q(m, V). The bits are held as their rule and their sums."""

    host: NormalInverseWishart
    key: KeyFactor
    rule: BitRule
    bits: BitSums
    p_one: tuple[float, float]
    key_hyper: NormalInverseWishart


def run_vb(shards: Shards[Array], settings: PaperSettings, progress: Progress = silent) -> Estimate:
    """Estimate the key and bits of (n, d) blocks. The caller gives the verdict.

    It iterates until the key's relative change is under `tol`.
    """
    max_iter = settings.max_iter or MAX_ITER
    tol = TOL if settings.tol is None else settings.tol
    elbo, trace = [], []
    with one_thread():
        model = build_model(shards, settings)
        backward = model.basis.backward
        q = start(model)
        key = q.key.mean @ backward
        for done in range(1, max_iter + 1):
            q = iterate(model, q)
            previous, key = key, q.key.mean @ backward
            elbo.append(lower_bound(model, q))
            trace.append(relative_change(previous, key))
            progress("Variational Bayes", done, max_iter if tol == 0 else None)
            # The first round leaves w at m₀ while the bits take their first values.
            if done > 1 and trace[-1] < tol:
                break
        bits: Array | None = settings.known_bits
        if bits is None:
            bits = np.concatenate(model.pieces.gather(partial(probabilities, q.rule)))
        key_sd = np.sqrt((backward * (q.key.covariance @ backward)).sum(axis=0))
    return replace(
        estimate_without_verdict("vb", key, key_sd, bits),
        converged=len(trace) > 1 and trace[-1] < (tol or TOL),
        elbo=np.array(elbo),
        trace=np.array(trace),
    )


def start(model: PaperModel) -> VariationalFactors:
    """The first factors: w = m₀ with no variance, and the others updated given that."""
    w, bits = model.key_prior.mean, model.first_bits
    return VariationalFactors(
        host=host_posterior(model, bits, w),
        key=KeyFactor(w, np.zeros((model.d, model.d)), -np.inf),
        rule=BitRule(0.0, np.zeros(model.d)),
        bits=bits,
        p_one=p_one_posterior(model, bits),
        key_hyper=key_hyper_posterior(model, w),
    )


def iterate(model: PaperModel, q: VariationalFactors) -> VariationalFactors:
    """Update each factor once, in the paper's cycle: w, b, π, {m, V}, {μ, Σ}."""
    key = update_key(q)
    rule = bit_rule(q, key, exact=model.exact)
    bits = model.known or model.pieces.total(partial(expect_bits, rule))
    return VariationalFactors(
        key=key,
        rule=rule,
        bits=bits,
        p_one=p_one_posterior(model, bits),
        key_hyper=key_hyper_posterior(model, key.mean, key.covariance if model.exact else None),
        host=host_posterior(model, bits, key.mean, key.covariance),
    )


def update_key(q: VariationalFactors) -> KeyFactor:
    """Update q(w) by (33) to (35). The sum in (34) is Σ⟨bᵢ⟩."""
    factor, rhs = key_posterior(
        q.bits, q.host.mean, q.host.precision, q.key_hyper.mean, q.key_hyper.precision
    )
    covariance = inverse(factor)
    return KeyFactor(covariance @ rhs, covariance, -log_det(factor))


def bit_rule(q: VariationalFactors, key: KeyFactor, *, exact: bool) -> BitRule:
    """Update q(b) by (36) as printed, or by what (28) gives."""
    odds = float(digamma(q.p_one[0]) - digamma(q.p_one[1]))
    host, law = q.host, q.key_hyper
    if exact:
        key_uncertainty = float(np.vdot(host.precision, key.covariance))
        return exact_rule(odds - key_uncertainty / 2, host.mean, host.precision, key.mean)
    return printed_rule(
        odds, host.mean, host.precision, law.mean, law.precision, law.log_det_covariance
    )


def lower_bound(model: PaperModel, q: VariationalFactors) -> float:
    """The lower bound on ln p(y), with all its constants, for the blocks in their own units.

    q(μ, Σ) and q(π) must be up to date. docs/model.md derives it.
    """
    host = _log_evidence(model.host_prior, q.host) - model.n * model.basis.log_det / 2
    bits = betaln(*q.p_one) - betaln(*model.p_one_prior) + q.bits.entropy
    key_entropy = (model.d * (1 + log(2 * pi)) + q.key.log_det) / 2
    # As printed, (41) is not the best q(m, V), and pays for what it leaves out.
    best = key_hyper_posterior(model, q.key.mean, q.key.covariance)
    shortfall = np.vdot(q.key_hyper.precision, best.scale - q.key_hyper.scale) / 2
    key = _log_evidence(model.key_prior, q.key_hyper) - shortfall + key_entropy
    return float(host + bits + key)


def _log_evidence(prior: NormalInverseWishart, posterior: NormalInverseWishart) -> float:
    """The ratio of normalisers that is left when a Gaussian's mean and covariance integrate out."""
    d, count = len(prior.mean), posterior.dof - prior.dof
    return _log_normaliser(posterior) - _log_normaliser(prior) - count * d / 2 * log(pi)


def _log_normaliser(law: NormalInverseWishart) -> float:
    d = len(law.mean)
    return _log_gamma(law.dof / 2, d) - law.dof / 2 * law.log_det - d / 2 * log(law.weight)


@lru_cache(maxsize=16)
def _log_gamma(a: float, d: int) -> float:
    return float(multigammaln(a, d))
