"""The lower bound on ln p(y), with all of its constants. docs/model.md derives it."""

from functools import lru_cache
from math import log, pi

import numpy as np
from scipy.special import betaln, multigammaln

from markleak.paper.factors import Factors
from markleak.paper.model import Model, NormalInverseWishart, key_law_posterior


def lower_bound(model: Model, q: Factors) -> float:
    """The bound for the blocks in their own units, where q(μ, Σ) and q(π) are up to date."""
    host = _log_evidence(model.host_prior, q.host) - model.n * model.basis.log_det / 2
    bits = betaln(*q.rate) - betaln(*model.rate_prior) + q.bits.entropy
    key_entropy = (model.d * (1 + log(2 * pi)) + q.key.log_det) / 2
    # As printed, (41) is not the best q(m, V), and pays for what it leaves out.
    best = key_law_posterior(model, q.key.mean, q.key.covariance)
    shortfall = np.vdot(q.key_law.precision, best.scale - q.key_law.scale) / 2
    key = _log_evidence(model.key_prior, q.key_law) - shortfall + key_entropy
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
