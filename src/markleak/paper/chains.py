"""Gibbs chains, each of which can run anywhere, and the estimate that they give together."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from markleak.arrays import Array, Floats, Seed
from markleak.errors import MarkleakWarning
from markleak.estimate import Estimate
from markleak.marking.keys import generator
from markleak.paper import diagnostics, gibbs
from markleak.paper.model import build_model
from markleak.paper.result import relative_change, unjudged
from markleak.paper.settings import Settings
from markleak.parallel.shards import Shards
from markleak.parallel.threads import one_thread
from markleak.types import Progress, silent

_TRACE_POINTS = 50


@dataclass(frozen=True, eq=False)
class Chain:
    """Each variable's draws after burn-in, in the samples' units, and each bit's mean chance."""

    draws: dict[str, Floats]
    bit_probability: Floats


def run_gibbs(
    shards: Shards[Array], settings: Settings, rng: Seed = None, progress: Progress = silent
) -> Estimate:
    """Run the chains one after another. The caller gives the verdict."""
    seeds = chain_seeds(rng, settings.chains)
    return combine_chains(run_chains(shards, settings, seeds, progress))


def run_chains(
    shards: Shards[Array], settings: Settings, seeds: Sequence[int], progress: Progress = silent
) -> list[Chain]:
    sweeps = settings.burn_in + settings.draws
    chains: list[Chain] = []

    def overall(stage: str, done: int, total: int | None) -> None:
        progress(stage, len(chains) * sweeps + done, len(seeds) * sweeps)

    for seed in seeds:
        chains.append(_run_chain(shards, settings, seed, overall))
    return chains


def chain_seeds(rng: Seed, chains: int) -> list[int]:
    return [int(seed) for seed in generator(rng).integers(2**63, size=chains)]


def _run_chain(shards: Shards[Array], settings: Settings, seed: int, progress: Progress) -> Chain:
    rng = np.random.default_rng(seed)
    sweeps = settings.burn_in + settings.draws
    with one_thread():
        model = build_model(shards, settings)
        state = gibbs.start(model)
        vectors, numbers = np.empty((3, settings.draws, model.d)), np.empty((3, settings.draws))
        chances = np.zeros(model.n)
        for draw in range(-settings.burn_in, settings.draws):
            state = gibbs.sweep(model, state, rng)
            if draw >= 0:
                vectors[:, draw] = state.w, state.host.mean, state.key_law.mean
                numbers[:, draw] = state.rate, state.host.log_det, state.key_law.log_det
                known = settings.known_bits
                chances += np.concatenate(state.chances) if known is None else known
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
    return Chain(draws, chances / settings.draws)


def combine_chains(chains: Sequence[Chain]) -> Estimate:
    """Pool the chains, and warn if the key and the bit rate have not been sampled well."""
    draws = {name: np.stack([chain.draws[name] for chain in chains]) for name in chains[0].draws}
    key = draws["key"]
    figures = diagnostics.summarise(np.dstack([key, draws["bit_rate"]]))
    complaint = diagnostics.complaint(figures)
    if complaint:
        warnings.warn(complaint, MarkleakWarning, stacklevel=2)
    bit_probability = np.mean([chain.bit_probability for chain in chains], axis=0)
    return replace(
        unjudged("gibbs", key.mean(axis=(0, 1)), key.std(axis=(0, 1)), bit_probability),
        converged=complaint is None,
        trace=_settling(key.mean(axis=0)),
        draws=draws,
        diagnostics=figures,
    )


def _settling(keys: Floats) -> Floats:
    """The relative change in the running mean of the key, at evenly spaced draws."""
    means = keys.cumsum(axis=0) / np.arange(1, len(keys) + 1)[:, None]
    marks = means[:: max(1, len(keys) // _TRACE_POINTS)]
    return np.array([relative_change(old, new) for old, new in pairwise(marks)])
