"""Every baseline beside markleak's methods, on the same marked files."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from math import nan
from statistics import fmean
from typing import cast

import numpy as np

import markleak
from markleak.benchmarks.baselines import BASELINES, Guess
from markleak.benchmarks.catalogue import CONDITIONS
from markleak.benchmarks.specimens import GRID, Specimen, specimens, unwarned
from markleak.media import Source
from markleak.parallel.threads import one_thread
from markleak.types import Method, Progress, silent


@dataclass(frozen=True)
class Result:
    """One method on one photograph, or the mean over several. A key holder has no key error."""

    condition: str
    method: str
    bit_error_rate: float
    key_error: float
    cpu_seconds: float


def compare(
    sources: Sequence[Source],
    methods: Sequence[str],
    conditions: Sequence[str],
    seed: int,
    progress: Progress = silent,
) -> list[tuple[str, Result]]:
    """Each photograph's name with each of its results."""
    results: list[tuple[str, Result]] = []
    chosen = {name: CONDITIONS[name] for name in conditions}
    for photograph, condition, specimen in specimens(sources, chosen, seed, progress):
        for method in methods:
            if len(results) < len(methods):
                # Once without the clock, so that the time leaves out imports.
                run(method, specimen, chosen[condition].dwr, seed)
            began = time.process_time()
            guess = run(method, specimen, chosen[condition].dwr, seed)
            seconds = time.process_time() - began
            results.append(
                (photograph, Result(condition, method, *errors(guess, specimen), seconds))
            )
    return results


@unwarned()
def run(method: str, specimen: Specimen, dwr: float | None, seed: int) -> Guess:
    """Every method is told the grid and the scheme, and the paper's two are told the DWR."""
    if method in BASELINES:
        with one_thread():
            return BASELINES[method](specimen.received(), GRID, np.random.default_rng(seed))
    if method == "key-holder":
        return Guess(np.empty(0), specimen.textbook_bits())
    if method == "decode":
        return Guess(np.empty(0), markleak.decode(specimen.path, specimen.truth))
    if method in ("vb", "gibbs"):
        blocks = GRID.rows(specimen.received())
        estimate = markleak.attack_blocks(blocks, method=cast(Method, method), dwr=dwr, rng=seed)
    else:
        estimate = markleak.attack(
            specimen.path,
            block=GRID.block,
            offset=GRID.offset,
            scheme="on-off",
            known_bits=specimen.truth.bits if method == "known-message" else None,
            known_host=specimen.host if method == "known-host" else None,
        )
    return Guess(estimate.key.ravel(), estimate.bits)


def errors(guess: Guess, specimen: Specimen) -> tuple[float, float]:
    """The bit error rate and the key error, with no second try at the other sign."""
    key = specimen.truth.key.ravel()
    key_error = np.linalg.norm(guess.key - key) / np.linalg.norm(key) if guess.key.size else nan
    return specimen.bit_error_rate(guess.bits), float(key_error)


def means(results: Sequence[Result]) -> list[Result]:
    """For each condition and method, the mean over the photographs."""
    groups: dict[tuple[str, str], list[Result]] = {}
    for result in results:
        groups.setdefault((result.condition, result.method), []).append(result)
    return [
        Result(
            *labels,
            bit_error_rate=fmean(each.bit_error_rate for each in group),
            key_error=fmean(each.key_error for each in group),
            cpu_seconds=fmean(each.cpu_seconds for each in group),
        )
        for labels, group in groups.items()
    ]
