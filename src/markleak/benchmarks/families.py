"""The adaptive attack on each family of marks, beside its aim and the baselines."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from math import nan
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from zlib import crc32

import numpy as np
from scipy.optimize import linear_sum_assignment
from skimage.transform import downscale_local_mean

from markleak.arrays import Floats
from markleak.attacking.averaging import plain_mean, wiener_mean
from markleak.attacking.media import run_attack
from markleak.benchmarks.cases import save_image, unwarned
from markleak.benchmarks.catalogue import FamilyCase
from markleak.benchmarks.marks import MARKS, FamilyMark
from markleak.benchmarks.pooled import pca_fastica
from markleak.benchmarks.supply import HostSupply, TrialHosts
from markleak.core.model import AttackOptions
from markleak.decoding.removal import restore_array
from markleak.decoding.spectrum.decoder import in_spectrum
from markleak.errors import InputError
from markleak.estimate import Estimate
from markleak.grid import Grid, Shape, describe_shape
from markleak.marking.embedding import decibels
from markleak.media import Source, open_source
from markleak.parallel.threads import one_thread
from markleak.types import Progress, silent

# In deviations. A detector that fires above it raises one false alarm in a thousand.
THRESHOLD = 3.1


@dataclass(frozen=True, kw_only=True)
class FamilyScores:
    """The figures of one attack, or their means. What does not apply to a case is NaN.

    Attributes
    ----------
    right
        Whether the verdict, the block and the count of carriers are all right. A mark in the
        spectrum need only be found.
    correlation, plain_mean, wiener, narrow_wiener, pca_fastica
        The mean correlation with the true patterns: the attack's, and then the baselines'.
    bit_error_rate
        One half unless the attack is right.
    host_score, marked_score, removed_score
        The matched detector's mean score of the hosts, the marked files, and those after removal.
    host_alarms, marked_alarms, removed_alarms
        The share of those files on which it fires.
    removal_gain
        How many decibels closer to the hosts the files are after removal.
    """

    right: float = nan
    correlation: float = nan
    plain_mean: float = nan
    wiener: float = nan
    narrow_wiener: float = nan
    pca_fastica: float = nan
    bit_error_rate: float = nan
    expected_bit_error_rate: float = nan
    host_score: float = nan
    marked_score: float = nan
    removed_score: float = nan
    host_alarms: float = nan
    marked_alarms: float = nan
    removed_alarms: float = nan
    removal_gain: float = nan
    cpu_seconds: float = nan


@dataclass(frozen=True, kw_only=True)
class FamilyRow(FamilyScores):
    """One attack, and what it reported."""

    case: str
    hosts: str
    files: int
    verdict: str
    scheme: str
    block: str
    carriers: int
    gain: str
    expected_key_error: float


@dataclass(frozen=True, kw_only=True)
class FamilySummary(FamilyScores):
    """One case at one number of files: means, counts of verdicts, and the aims, if it has any."""

    case: str
    files: int
    trials: int
    message: int
    pattern: int
    none: int
    right_aim: float | None
    correlation_aim: float | None
    met: bool | None


def measure(
    sources: Sequence[Source],
    cases: Mapping[str, FamilyCase],
    seed: int,
    progress: Progress = silent,
) -> tuple[list[FamilyRow], list[str]]:
    """Run each trial of each case. Return the rows, and a note on each shortage of media."""
    supply = HostSupply.read(sources)
    rows: list[FamilyRow] = []
    notes = []
    for done, (name, case) in enumerate(cases.items()):
        progress("Measuring", done, len(cases))
        rng = np.random.default_rng([seed, crc32(name.encode())])
        trials = supply.trials(case, rng)
        if not trials:
            notes.append(f"{name} was left out: it needs {_needs(case)}.")
        elif trials[0].reused:
            notes.append(
                f"{name} had too few crops: {trials[0].reused} of its {len(trials[0].samples)} "
                "hosts are flips or transposes of the others."
            )
        for hosts in trials:
            try:
                rows += _trial(name, case, hosts, rng)
            except InputError as error:
                # One odd host must not end a long run.
                notes.append(f"{name} lost its trial on {hosts.name}: {error}.")
    if not rows:
        raise InputError(f"nothing could be measured. {notes[0]}")
    return rows, notes


def _needs(case: FamilyCase) -> str:
    if case.side is None:
        length = f"{case.samples:,} samples" if case.samples else f"{case.seconds:g} s"
        return f"a recording of {length} or more"
    size, count = f"{case.side}×{case.side}", max(case.files, case.rival_files)
    if count == 1:
        return f"a photograph of {size} or more"
    return f"enough photographs for {count} crops of {size}"


def _trial(
    name: str, case: FamilyCase, hosts: TrialHosts, rng: np.random.Generator
) -> Iterator[FamilyRow]:
    """Mark and save the hosts, and attack each group of `case.files`, and then all together."""
    bare = [each.astype(np.float64) for each in hosts.samples]
    mark = MARKS[case.mark](bare, case, rng) if case.mark else FamilyMark(bare)
    groups: list[slice] = [
        slice(start, start + case.files) for start in range(0, len(bare), case.files)
    ]
    if len(groups) > 1:
        groups.append(slice(len(bare)))
    with TemporaryDirectory(prefix="markleak-") as folder:
        sources = [
            open_source(_save(each, hosts.rate, Path(folder) / f"{number:03}", case.jpeg))
            for number, each in enumerate(mark.marked)
        ]
        for group in groups:
            began = time.process_time()
            with unwarned():
                estimate = run_attack(sources[group], AttackOptions(domain=case.domain))
            row = FamilyRow(
                case=name,
                hosts=hosts.name,
                files=len(sources[group]),
                verdict=estimate.verdict,
                scheme=estimate.scheme,
                block=describe_shape(estimate.block),
                carriers=len(estimate.carriers),
                gain=estimate.gain,
                expected_key_error=estimate.expected_key_error,
                cpu_seconds=time.process_time() - began,
            )
            if mark.detector:
                row = _with_removal(row, estimate, mark, sources, bare)
            elif case.mark:
                row = _with_baselines(judged(row, estimate, mark), mark, sources[group], rng)
            yield row


def _save(samples: Floats, rate: int, stem: Path, jpeg: int | None) -> Path:
    if samples.ndim == 2:
        return save_image(np.rint(samples).clip(0, 255).astype(np.uint8), stem, jpeg)
    import soundfile

    sound = np.rint(samples).clip(-(2**15), 2**15 - 1).astype(np.int16)
    soundfile.write(path := stem.with_suffix(".wav"), sound, rate)
    return path


def _samples(source: Source) -> Floats:
    return next(source.frames()).planes[0].astype(np.float64)


def judged(row: FamilyRow, estimate: Estimate, mark: FamilyMark) -> FamilyRow:
    """Score an estimate. A miss counts as no correlation, so no mean leaves it out."""
    block, pair = mark.patterns.shape[1:], mark.scheme == "two-pattern"
    verdict, count = ("pattern", 1) if mark.bits is None else ("message", mark.bits.shape[1])
    right = (estimate.verdict, estimate.block, len(estimate.carriers)) == (verdict, block, count)
    found = np.stack([estimate.key, estimate.key_zero]) if pair else estimate.carriers
    seen = estimate.verdict != "none"
    correlation = matched(_laid_on(block, found, estimate.offset), mark) if seen else 0.0
    row = replace(row, right=float(right), correlation=correlation)
    if mark.bits is None:
        return row
    bit_error_rate = 0.5
    if right and estimate.carrier_bits.shape == mark.bits.shape:
        errors = np.mean(estimate.carrier_bits[:, :, None] != mark.bits[:, None], axis=0)
        errors = np.minimum(errors, 1 - errors)
        bit_error_rate = float(errors[linear_sum_assignment(errors)].mean())
    expected = estimate.expected_bit_error_rate
    return replace(row, bit_error_rate=bit_error_rate, expected_bit_error_rate=expected)


def _laid_on(block: Shape, patterns: Floats, offset: Shape) -> Floats:
    """What (K, ...) patterns, repeated from `offset`, put on the true first block."""
    for axis, (length, start) in enumerate(zip(block, offset, strict=True), start=1):
        patterns = patterns.take(np.arange(length) - start, axis, mode="wrap")
    return patterns


def matched(found: Floats, mark: FamilyMark) -> float:
    """The true patterns' mean cosine with found ones, paired off in the best way.

    A true pattern without a partner scores 0. Only an antipodal carrier may have either sign.
    """
    found, true = (each.reshape(len(each), -1) for each in (found, mark.patterns))
    lengths = np.outer(np.linalg.norm(found, axis=1), np.linalg.norm(true, axis=1))
    cosines = found @ true.T / np.where(lengths > 0, lengths, 1)
    if mark.scheme == "antipodal":
        cosines = np.abs(cosines)
    return float(cosines[linear_sum_assignment(cosines, maximize=True)].sum() / len(true))


def _with_baselines(
    row: FamilyRow, mark: FamilyMark, sources: Sequence[Source], rng: np.random.Generator
) -> FamilyRow:
    """A mean suits a pattern that never changes, and components suit those that switch."""
    files, grid = [_samples(each) for each in sources], Grid.at_origin(mark.patterns.shape[1:])
    if mark.bits is None:
        return replace(
            row,
            plain_mean=matched(plain_mean(files, grid)[None], mark),
            wiener=matched(wiener_mean(files, grid)[None], mark),
            narrow_wiener=matched(wiener_mean(files, grid, window=3)[None], mark),
        )
    count = mark.bits.shape[1]
    if mark.cell > 1:
        # The baseline is told the band that holds the mark, and works there.
        files = [downscale_local_mean(each, mark.cell) for each in files]
        mark = replace(mark, patterns=mark.patterns[:, :: mark.cell, :: mark.cell])
        grid = Grid.at_origin(mark.patterns.shape[1:])
    with one_thread():
        common, found = pca_fastica(files, grid, count, rng)
    if mark.scheme == "two-pattern":
        found = common + np.concatenate([found, -found])
    return replace(row, pca_fastica=matched(found, mark))


@unwarned()
def _with_removal(
    row: FamilyRow,
    estimate: Estimate,
    mark: FamilyMark,
    sources: Sequence[Source],
    hosts: Sequence[Floats],
) -> FamilyRow:
    assert mark.detector
    marked = [_samples(each) for each in sources]
    removed = [restore_array(each, estimate, in_spectrum).astype(np.float64) for each in sources]
    scores = np.array([list(map(mark.detector, files)) for files in (hosts, marked, removed)])
    means, alarms = scores.mean(axis=1).tolist(), (scores > THRESHOLD).mean(axis=1).tolist()
    before, after = (float(np.sum(np.subtract(each, hosts) ** 2)) for each in (marked, removed))
    return replace(
        row,
        right=float(estimate.verdict != "none"),
        host_score=means[0],
        marked_score=means[1],
        removed_score=means[2],
        host_alarms=alarms[0],
        marked_alarms=alarms[1],
        removed_alarms=alarms[2],
        removal_gain=decibels(before, after),
    )


def summarise(rows: Sequence[FamilyRow], cases: Mapping[str, FamilyCase]) -> list[FamilySummary]:
    """One summary for each case, and another for all of its `rival_files` together."""
    groups: dict[tuple[str, int], list[FamilyRow]] = {}
    for row in rows:
        groups.setdefault((row.case, row.files), []).append(row)
    summaries = []
    for (name, files), group in groups.items():
        case, verdicts = cases[name], [row.verdict for row in group]
        aim = case.correlation
        if case.rival_files > files:
            aim = fmean(row.wiener for row in groups[name, case.rival_files])
        summary = FamilySummary(
            case=name,
            files=files,
            trials=len(group),
            message=verdicts.count("message"),
            pattern=verdicts.count("pattern"),
            none=verdicts.count("none"),
            right_aim=case.right,
            correlation_aim=aim,
            met=None,
            **{f.name: fmean(getattr(row, f.name) for row in group) for f in fields(FamilyScores)},
        )
        summaries.append(replace(summary, met=_met(summary, case)))
    return summaries


def _met(summary: FamilySummary, case: FamilyCase) -> bool | None:
    if case.mark is None:
        return summary.none == summary.trials
    if case.domain == "spectrum":
        silenced = summary.removed_alarms <= summary.host_alarms < summary.marked_alarms
        return summary.right == 1 and silenced
    pairs = ((summary.right, summary.right_aim), (summary.correlation, summary.correlation_aim))
    reached = [figure >= aim for figure, aim in pairs if aim is not None]
    return all(reached) if reached else None
