"""Every baseline beside markleak's methods, on the same marked files."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from math import nan
from statistics import fmean
from typing import cast

import numpy as np

from markleak.attacking.blocks import run_attack_on_blocks
from markleak.attacking.media import run_attack
from markleak.benchmarks.baselines import BASELINES, BaselineEstimate
from markleak.benchmarks.cases import GRID, BenchmarkFile, benchmark_files, unwarned
from markleak.benchmarks.catalogue import CONDITIONS
from markleak.core.model import AttackOptions
from markleak.decoding.decoder import read_bits
from markleak.media import Source, open_source
from markleak.paper import PaperSettings
from markleak.parallel.threads import one_thread
from markleak.types import Method, Progress, silent


@dataclass(frozen=True)
class ComparisonRow:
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
) -> list[tuple[str, ComparisonRow]]:
    """Run each method in each condition, and return each photograph's name with each row."""
    results: list[tuple[str, ComparisonRow]] = []
    chosen = {name: CONDITIONS[name] for name in conditions}
    for photograph, condition, file in benchmark_files(sources, chosen, seed, progress):
        for method in methods:
            if len(results) < len(methods):
                # Once without the clock, so that the time leaves out imports.
                run_method(method, file, chosen[condition].dwr, seed)
            began = time.process_time()
            guess = run_method(method, file, chosen[condition].dwr, seed)
            seconds = time.process_time() - began
            results.append(
                (photograph, ComparisonRow(condition, method, *error_rates(guess, file), seconds))
            )
    return results


@unwarned()
def run_method(method: str, file: BenchmarkFile, dwr: float | None, seed: int) -> BaselineEstimate:
    """Run one method. Each is told the grid and the scheme, and the paper's two also the DWR."""
    if method in BASELINES:
        with one_thread():
            return BASELINES[method](file.received(), GRID, np.random.default_rng(seed))
    if method == "key-holder":
        return BaselineEstimate(np.empty(0), file.textbook_bits())
    if method == "decode":
        return BaselineEstimate(np.empty(0), read_bits(open_source(file.path), file.truth).bits)
    if method in ("vb", "gibbs"):
        blocks = GRID.rows(file.received())
        estimate = run_attack_on_blocks(
            blocks, cast(Method, method), PaperSettings(dwr=dwr), rng=seed
        )
    else:
        bits = file.truth.bits if method == "known-message" else None
        options = AttackOptions(block=GRID.block, offset=GRID.offset, scheme="on-off", bits=bits)
        hosts = [open_source(file.host)] if method == "known-host" else None
        estimate = run_attack([open_source(file.path)], options, hosts)
    return BaselineEstimate(estimate.key.ravel(), estimate.bits)


def error_rates(guess: BaselineEstimate, file: BenchmarkFile) -> tuple[float, float]:
    """The bit error rate and the key error, with no second try at the other sign."""
    key = file.truth.key.ravel()
    key_error = np.linalg.norm(guess.key - key) / np.linalg.norm(key) if guess.key.size else nan
    return file.bit_error_rate(guess.bits), float(key_error)


def means(results: Sequence[ComparisonRow]) -> list[ComparisonRow]:
    """For each condition and method, the mean over the photographs."""
    groups: dict[tuple[str, str], list[ComparisonRow]] = {}
    for result in results:
        groups.setdefault((result.condition, result.method), []).append(result)
    return [
        ComparisonRow(
            *labels,
            bit_error_rate=fmean(each.bit_error_rate for each in group),
            key_error=fmean(each.key_error for each in group),
            cpu_seconds=fmean(each.cpu_seconds for each in group),
        )
        for labels, group in groups.items()
    ]
