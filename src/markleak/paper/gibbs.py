"""The Gibbs sampler of section 4.1: one sweep, whole chains, and the estimate that they give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial, reduce
from itertools import pairwise
from math import log, sqrt
from operator import add

import numpy as np

from markleak.arrays import Array, Floats, Seed, generator
from markleak.errors import warn
from markleak.estimate import Estimate
from markleak.paper import diagnostics
from markleak.paper.algebra import log_det, relative_change, solve
from markleak.paper.blocks import BitRule, BitSums, draw_bits, exact_rule, printed_rule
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

# A Beta draw can round to 0 or 1, where the odds have no logarithm.
_EDGE = 1e-15

_TRACE_POINTS = 50


@dataclass(frozen=True, eq=False)
class NormalDraw:
    """One value of {μ, Σ} or of {m, V}. `log_det` is that of the covariance."""

    mean: Floats
    precision: Floats
    log_det: float


@dataclass(frozen=True, eq=False, kw_only=True)
class GibbsState:
    """One value of every variable. The bits are held as their sums and their probabilities."""

    host: NormalDraw
    w: Floats
    bits: BitSums
    bit_probability: list[Floats]
    p_one: float
    key_hyper: NormalDraw


@dataclass(frozen=True, eq=False)
class Chain:
    """One chain after burn-in, in the samples' units.

    Each variable's draws are (draws,) or (draws, d), and the bits' mean probabilities (n,).
    """

    draws: dict[str, Floats]
    bit_probability: Floats


def run_gibbs(
    shards: Shards[Array], settings: PaperSettings, rng: Seed = None, progress: Progress = silent
) -> Estimate:
    """Estimate the key and bits of (n, d) blocks by sampling. The caller gives the verdict."""
    seeds = chain_seeds(rng, settings.chains)
    return combine_chains(run_chains(shards, settings, seeds, progress))


def start(model: PaperModel) -> GibbsState:
    """The first state: w = m₀, and the other variables at their expected values given that."""
    w, bits = model.key_prior.mean, model.first_bits
    host, law = host_posterior(model, bits, w), key_hyper_posterior(model, w)
    return GibbsState(
        host=NormalDraw(host.mean, host.precision, host.log_det_covariance),
        w=w,
        bits=bits,
        bit_probability=[],
        p_one=model.p_one_prior[0] / sum(model.p_one_prior),
        key_hyper=NormalDraw(law.mean, law.precision, law.log_det_covariance),
    )


def sweep(model: PaperModel, state: GibbsState, rng: np.random.Generator) -> GibbsState:
    """Draw each variable once, in the paper's order: {μ, Σ}, w, b, π, {m, V}."""
    host = draw_normal(host_posterior(model, state.bits, state.w), rng)
    w = draw_key(state.bits, host, state.key_hyper, rng)
    bits, bit_probability = state.bits, state.bit_probability
    if model.known is None:
        rule = bit_rule(state.p_one, host, w, state.key_hyper, exact=model.exact)
        drawn = model.pieces.gather(partial(draw_bits, rule, int(rng.integers(2**63))))
        bits = reduce(add, (sums for sums, _ in drawn))
        bit_probability = [probability for _, probability in drawn]
    p_one = min(max(rng.beta(*p_one_posterior(model, bits)), _EDGE), 1 - _EDGE)
    key_hyper = draw_normal(key_hyper_posterior(model, w), rng)
    return GibbsState(
        host=host, w=w, bits=bits, bit_probability=bit_probability, p_one=p_one, key_hyper=key_hyper
    )


def draw_normal(law: NormalInverseWishart, rng: np.random.Generator) -> NormalDraw:
    """Draw {μ, Σ} by (11), or {m, V} by (24).

    With scale = L L′ and the triangular A of Bartlett's decomposition, the precision is L′⁻¹ A A′
    L⁻¹.
    """
    d = len(law.mean)
    bartlett = np.zeros((d, d))
    bartlett[_below_diagonal(d)] = rng.standard_normal(d * (d - 1) // 2)
    np.fill_diagonal(bartlett, np.sqrt(2 * rng.standard_gamma((law.dof - np.arange(d)) / 2)))
    half = solve(law.factor, bartlett, transposed=True)
    noise = law.factor @ solve(bartlett, rng.standard_normal(d), transposed=True)
    return NormalDraw(
        law.mean + noise / sqrt(law.weight), half @ half.T, law.log_det - log_det(bartlett)
    )


def draw_key(
    bits: BitSums, host: NormalDraw, key_hyper: NormalDraw, rng: np.random.Generator
) -> Floats:
    """Draw w by (15), as (d,)."""
    factor, rhs = key_posterior(
        bits, host.mean, host.precision, key_hyper.mean, key_hyper.precision
    )
    return solve(factor, solve(factor, rhs) + rng.standard_normal(len(rhs)), transposed=True)


def bit_rule(
    p_one: float, host: NormalDraw, w: Floats, key_hyper: NormalDraw, *, exact: bool
) -> BitRule:
    """The conditional of the bits: (20) as printed, or the full one."""
    odds = log(p_one / (1 - p_one))
    if exact:
        return exact_rule(odds, host.mean, host.precision, w)
    return printed_rule(
        odds, host.mean, host.precision, key_hyper.mean, key_hyper.precision, key_hyper.log_det
    )


@lru_cache(maxsize=4)
def _below_diagonal(d: int) -> Array:
    return np.tri(d, k=-1, dtype=bool)


def chain_seeds(rng: Seed, chains: int) -> list[int]:
    """One seed for each chain, so that a chain's draws do not depend on where it runs."""
    return [int(seed) for seed in generator(rng).integers(2**63, size=chains)]


def run_chains(
    shards: Shards[Array],
    settings: PaperSettings,
    seeds: Sequence[int],
    progress: Progress = silent,
) -> list[Chain]:
    """Run a chain for each seed, one after another."""
    sweeps = settings.burn_in + settings.draws
    chains: list[Chain] = []

    def overall(stage: str, done: int, total: int | None) -> None:
        progress(stage, len(chains) * sweeps + done, len(seeds) * sweeps)

    for seed in seeds:
        chains.append(_run_chain(shards, settings, seed, overall))
    return chains


def _run_chain(
    shards: Shards[Array], settings: PaperSettings, seed: int, progress: Progress
) -> Chain:
    rng = np.random.default_rng(seed)
    sweeps = settings.burn_in + settings.draws
    with one_thread():
        model = build_model(shards, settings)
        state = start(model)
        vectors, numbers = np.empty((3, settings.draws, model.d)), np.empty((3, settings.draws))
        bit_probability = np.zeros(model.n)
        for draw in range(-settings.burn_in, settings.draws):
            state = sweep(model, state, rng)
            if draw >= 0:
                vectors[:, draw] = state.w, state.host.mean, state.key_hyper.mean
                numbers[:, draw] = state.p_one, state.host.log_det, state.key_hyper.log_det
                known = settings.known_bits
                bit_probability += np.concatenate(state.bit_probability) if known is None else known
            progress("Gibbs sampling", settings.burn_in + draw + 1, sweeps)
        w, mu, m = vectors @ model.basis.backward
    draws = {
        "key": w,
        "host_mean": mu + model.basis.centre,
        "key_mean": m,
        "bit_rate": numbers[0],
        "host_log_det": numbers[1] + model.basis.log_det,
        "key_log_det": numbers[2] + model.basis.log_det,
    }
    return Chain(draws, bit_probability / settings.draws)


def combine_chains(chains: Sequence[Chain]) -> Estimate:
    """Pool the chains, and warn if the key and the bit rate have not been sampled well."""
    draws = {name: np.stack([chain.draws[name] for chain in chains]) for name in chains[0].draws}
    key = draws["key"]
    figures = diagnostics.summarise(np.dstack([key, draws["bit_rate"]]))
    complaint = diagnostics.complaint(figures)
    if complaint:
        warn(complaint)
    bit_probability = np.mean([chain.bit_probability for chain in chains], axis=0)
    return replace(
        estimate_without_verdict(
            "gibbs", key.mean(axis=(0, 1)), key.std(axis=(0, 1)), bit_probability
        ),
        converged=complaint is None,
        trace=_running_mean_changes(key.mean(axis=0)),
        draws=draws,
        diagnostics=figures,
    )


def _running_mean_changes(keys: Floats) -> Floats:
    """The relative change in the running mean of the key, at evenly spaced draws."""
    means = keys.cumsum(axis=0) / np.arange(1, len(keys) + 1)[:, None]
    marks = means[:: max(1, len(keys) // _TRACE_POINTS)]
    return np.array([relative_change(old, new) for old, new in pairwise(marks)])
