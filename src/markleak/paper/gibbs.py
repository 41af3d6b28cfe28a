"""The state of the Gibbs sampler, and one sweep over it (section 4.1)."""

from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from math import log, sqrt
from operator import add

import numpy as np

from markleak.arrays import Array, Floats
from markleak.paper.algebra import log_det, solve
from markleak.paper.bits import BitRule, exact_rule, printed_rule
from markleak.paper.blocks import BitSums, draw_bits
from markleak.paper.model import (
    Model,
    NormalInverseWishart,
    host_posterior,
    key_law_posterior,
    key_posterior,
    rate_posterior,
)

# A Beta draw can round to 0 or 1, where the odds have no logarithm.
_EDGE = 1e-15


@dataclass(frozen=True, eq=False)
class Normal:
    """One value of {μ, Σ} or of {m, V}. `log_det` is that of the covariance."""

    mean: Floats
    precision: Floats
    log_det: float


@dataclass(frozen=True, eq=False, kw_only=True)
class State:
    """One value of every variable. The bits are held as their sums and their probabilities."""

    host: Normal
    w: Floats
    bits: BitSums
    chances: list[Floats]
    rate: float
    key_law: Normal


def start(model: Model) -> State:
    w, bits = model.key_prior.mean, model.first_bits
    host, law = host_posterior(model, bits, w), key_law_posterior(model, w)
    return State(
        host=Normal(host.mean, host.precision, host.log_det_covariance),
        w=w,
        bits=bits,
        chances=[],
        rate=model.rate_prior[0] / sum(model.rate_prior),
        key_law=Normal(law.mean, law.precision, law.log_det_covariance),
    )


def sweep(model: Model, state: State, rng: np.random.Generator) -> State:
    """Draw each variable once, in the paper's order: {μ, Σ}, w, b, π, {m, V}."""
    host = draw_normal(host_posterior(model, state.bits, state.w), rng)
    w = draw_key(state.bits, host, state.key_law, rng)
    bits, chances = state.bits, state.chances
    if model.known is None:
        rule = bit_rule(state.rate, host, w, state.key_law, exact=model.exact)
        drawn = model.pieces.gather(partial(draw_bits, rule, int(rng.integers(2**63))))
        bits = reduce(add, (sums for sums, _ in drawn))
        chances = [chance for _, chance in drawn]
    rate = min(max(rng.beta(*rate_posterior(model, bits)), _EDGE), 1 - _EDGE)
    key_law = draw_normal(key_law_posterior(model, w), rng)
    return State(host=host, w=w, bits=bits, chances=chances, rate=rate, key_law=key_law)


def draw_normal(law: NormalInverseWishart, rng: np.random.Generator) -> Normal:
    """(11) or (24). With scale = L L′ and a Bartlett factor A, the precision is L′⁻¹ A A′ L⁻¹."""
    d = len(law.mean)
    bartlett = np.zeros((d, d))
    bartlett[_below_diagonal(d)] = rng.standard_normal(d * (d - 1) // 2)
    np.fill_diagonal(bartlett, np.sqrt(2 * rng.standard_gamma((law.dof - np.arange(d)) / 2)))
    half = solve(law.root, bartlett, transposed=True)
    noise = law.root @ solve(bartlett, rng.standard_normal(d), transposed=True)
    return Normal(
        law.mean + noise / sqrt(law.weight), half @ half.T, law.log_det - log_det(bartlett)
    )


def draw_key(bits: BitSums, host: Normal, key_law: Normal, rng: np.random.Generator) -> Floats:
    """(15)."""
    root, pull = key_posterior(bits, host.mean, host.precision, key_law.mean, key_law.precision)
    return solve(root, solve(root, pull) + rng.standard_normal(len(pull)), transposed=True)


def bit_rule(rate: float, host: Normal, w: Floats, key_law: Normal, *, exact: bool) -> BitRule:
    """(20) as printed, or the full conditional."""
    odds = log(rate / (1 - rate))
    if exact:
        return exact_rule(odds, host.mean, host.precision, w)
    return printed_rule(
        odds, host.mean, host.precision, key_law.mean, key_law.precision, key_law.log_det
    )


@lru_cache(maxsize=4)
def _below_diagonal(d: int) -> Array:
    return np.tri(d, k=-1, dtype=bool)
