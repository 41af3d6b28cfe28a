"""The adaptive attack with nothing told, on plain, clipped, faint, unmarked and cropped files."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isnan, nan
from statistics import fmean

import numpy as np

from markleak.attacking.media import run_attack
from markleak.benchmarks.cases import BenchmarkFile, benchmark_files, unwarned
from markleak.benchmarks.catalogue import CASES
from markleak.core.model import AttackOptions
from markleak.decoding.removal import restore_array
from markleak.estimate import Estimate
from markleak.grid import describe_shape
from markleak.marking.embedding import decibels
from markleak.media import Source, open_source
from markleak.scoring import score
from markleak.types import Progress, silent


@dataclass(frozen=True, kw_only=True)
class AccuracyRow:
    """One attack. An unmarked file has only the fields without a default.

    Attributes
    ----------
    right_grid
        Whether the mark was found with its block and offset.
    holder_bit_error_rate
        That of the key holder's whitened correlation.
    removal_gain
        How many decibels closer to the host the file is after removal with the estimate.
    """

    case: str
    photograph: str
    verdict: str
    scheme: str
    block: str
    offset: str
    pattern_evidence: float
    message_evidence: float
    cpu_seconds: float
    right_grid: bool | None = None
    key_error: float = nan
    expected_key_error: float = nan
    exact: bool | None = None
    coverage: float = nan
    bit_error_rate: float = nan
    expected_bit_error_rate: float = nan
    holder_bit_error_rate: float = nan
    removal_gain: float = nan


@dataclass(frozen=True, kw_only=True)
class AccuracySummary:
    """One case over all photographs: counts of them, and means unless the name says otherwise."""

    case: str
    photographs: int
    message: int
    pattern: int
    none: int
    right_grid: int | None = None
    key_error: float = nan
    exact: int | None = None
    coverage: float = nan
    least_coverage: float = nan
    bit_error_rate: float = nan
    bit_errors_over_holder: float = nan
    removal_gain: float = nan
    least_removal_gain: float = nan


def measure(
    sources: Sequence[Source], cases: Sequence[str], seed: int, progress: Progress = silent
) -> list[AccuracyRow]:
    """Attack each case of each photograph, told only the scheme of a floating-point mark."""
    rows = []
    chosen = {name: CASES[name] for name in cases}
    for photograph, name, file in benchmark_files(sources, chosen, seed, progress):
        case, began = chosen[name], time.process_time()
        with unwarned():
            options = AttackOptions(scheme=case.scheme if case.floating else "auto")
            found = run_attack([open_source(file.path)], options)
        rows.append(judged(name, photograph, found, file, time.process_time() - began))
    return rows


def judged(
    case: str, photograph: str, estimate: Estimate, file: BenchmarkFile, seconds: float
) -> AccuracyRow:
    """Score an estimate. A miss counts as a zero key and guessed bits, so no mean leaves it out."""
    row = AccuracyRow(
        case=case,
        photograph=photograph,
        verdict=estimate.verdict,
        scheme=estimate.scheme,
        block=describe_shape(estimate.block),
        offset=" ".join(map(str, estimate.offset)),
        pattern_evidence=estimate.evidence.pattern,
        message_evidence=estimate.evidence.message,
        cpu_seconds=seconds,
    )
    if file.secret is None:
        return row
    secret, found = file.truth, estimate.verdict != "none"
    scores = score(estimate, secret)
    right_grid = found and (estimate.block, estimate.offset) == (secret.block, secret.offset)
    return replace(
        row,
        right_grid=right_grid,
        key_error=float(np.nan_to_num(scores.key_error, nan=1)),
        expected_key_error=estimate.expected_key_error,
        exact=scores.exact if file.host.dtype.kind != "f" else None,
        coverage=nan
        if isnan(estimate.expected_key_error)
        else float(np.nan_to_num(scores.coverage)),
        bit_error_rate=scores.bit_error_rate if right_grid else 0.5,
        expected_bit_error_rate=estimate.expected_bit_error_rate,
        holder_bit_error_rate=file.bit_error_rate(file.textbook_bits()),
        removal_gain=_removal_gain(estimate, file) if found else 0.0,
    )


@unwarned()
def _removal_gain(estimate: Estimate, file: BenchmarkFile) -> float:
    host = file.host.astype(np.float64)
    before = np.sum((file.received() - host) ** 2)
    after = np.sum((restore_array(open_source(file.path), estimate) - host) ** 2)
    return decibels(float(before), float(after))


def summarise(rows: Sequence[AccuracyRow]) -> list[AccuracySummary]:
    """One summary for each case."""
    cases = dict.fromkeys(row.case for row in rows)
    return [_summary([row for row in rows if row.case == case]) for case in cases]


def _summary(rows: Sequence[AccuracyRow]) -> AccuracySummary:
    verdicts = [row.verdict for row in rows]
    summary = AccuracySummary(
        case=rows[0].case,
        photographs=len(rows),
        message=verdicts.count("message"),
        pattern=verdicts.count("pattern"),
        none=verdicts.count("none"),
    )
    if rows[0].right_grid is None:
        return summary
    bit_error_rate = fmean(row.bit_error_rate for row in rows)
    coverages = [row.coverage for row in rows if not isnan(row.coverage)] or [nan]
    holder = fmean(row.holder_bit_error_rate for row in rows)
    return replace(
        summary,
        right_grid=sum(bool(row.right_grid) for row in rows),
        key_error=fmean(row.key_error for row in rows),
        exact=None if rows[0].exact is None else sum(bool(row.exact) for row in rows),
        coverage=fmean(coverages),
        least_coverage=min(coverages),
        bit_error_rate=bit_error_rate,
        bit_errors_over_holder=bit_error_rate / holder if holder else nan,
        removal_gain=fmean(row.removal_gain for row in rows),
        least_removal_gain=min(row.removal_gain for row in rows),
    )
