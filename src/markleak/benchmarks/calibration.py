"""Expected errors against real ones, with the constants refitted on other media."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import isnan, nan
from pathlib import Path
from statistics import NormalDist, fmean
from tempfile import TemporaryDirectory

import numpy as np

from markleak.arrays import Array, Floats
from markleak.attacking.media import run_attack
from markleak.benchmarks.calibration_files import CalibrationHost
from markleak.benchmarks.cases import unwarned
from markleak.benchmarks.catalogue import CALIBRATION_CASES
from markleak.core.model import AttackOptions
from markleak.errors import InputError, warn
from markleak.estimate import Estimate, has_bits
from markleak.hosts.calibrations import REFITTED
from markleak.media import Source
from markleak.secret import Secret
from markleak.types import Progress, silent

LEVEL = 0.95
# An expected bit error rate holds if the real one is at most this many times it, or this far over.
_FACTOR, _MARGIN = 2.0, 0.03
# A constant is refitted among these multiples of the one in use.
_MULTIPLES = np.append(0, np.geomspace(1 / 16, 16, 281))


@dataclass(frozen=True, kw_only=True)
class CalibrationRow:
    """One attack. What it withholds is NaN, and bits on a wrong grid count as guesses."""

    case: str
    host: str
    scheme: str
    verdict: str
    doubts: str
    bit_error_rate: float = nan
    expected_bit_error_rate: float = nan
    coverage: float = nan

    @property
    def holds(self) -> bool:
        expected = self.expected_bit_error_rate
        return self.bit_error_rate <= max(_FACTOR * expected, expected + _MARGIN)


@dataclass(frozen=True, eq=False)
class KeyErrors:
    """A key's errors and its stated variances, each as (d,), over the key's own mean square."""

    errors: Floats
    variances: Floats

    def coverage(self, level: float = LEVEL) -> float:
        """The share of the true key's samples that the intervals hold."""
        reach = NormalDist().inv_cdf(0.5 + level / 2) * np.sqrt(self.variances)
        return float(np.mean(np.abs(self.errors) <= reach + 1e-9))

    def under(self, constant: str, value: float) -> "KeyErrors":
        """With the variances that another value of a constant would give, to first order.

        An overdispersion multiplies them, and the square of a lasting error is added to them.
        """
        in_use = REFITTED[constant]
        if constant.endswith("overdispersion"):
            return replace(self, variances=self.variances * value / in_use)
        return replace(self, variances=np.maximum(self.variances - in_use**2, 0) + value**2)


@dataclass(frozen=True, eq=False)
class CalibrationTrial:
    """A row, with the key's errors, and each bit's stated chance of error and its outcome."""

    row: CalibrationRow
    bits: tuple[Floats, Array] | None = None
    key: KeyErrors | None = None


@dataclass(frozen=True)
class RefittedConstant:
    """The least value at which a case's intervals hold their key 95% of the time."""

    name: str
    case: str
    trials: int
    in_use: float
    refitted: float


@dataclass(frozen=True, kw_only=True)
class CalibrationSummary:
    """One case over all hosts.

    Attributes
    ----------
    messages, figures, within
        How many trials gave a message, how many of those an expected bit error rate, and how many
        of those rates hold. The rates' means are over the second.
    keys, intervals
        How many found a mark, and how many of those gave intervals. Coverage is over the second.
    """

    case: str
    trials: int
    messages: int
    figures: int
    within: int
    bit_error_rate: float
    expected_bit_error_rate: float
    keys: int
    intervals: int
    coverage: float
    refitted_coverage: float


def measure(
    sources: Sequence[Source],
    others: Sequence[Source],
    cases: Sequence[str],
    seed: int,
    progress: Progress = silent,
) -> tuple[list[RefittedConstant], list[CalibrationTrial]]:
    """The constants as refitted on the `others`, and the trials of `sources` under those in use."""
    hosts, fitting = ([CalibrationHost.read(each) for each in some] for some in (sources, others))
    seen = {host.digest for host in fitting}
    if both := next((host.name for host in hosts if host.digest in seen), None):
        raise InputError(f"{both} is in both sets: check on media that the fit has not seen")
    if not any(host.suits(CALIBRATION_CASES[case]) for host, case in product(hosts, cases)):
        raise InputError("none of these media suits the chosen cases: give others")
    fitted = [case for case in cases if CALIBRATION_CASES[case].constant]
    constants = refit(list(_trials(fitting, fitted, seed, "Refitting", progress)))
    return constants, list(_trials(hosts, cases, seed, "Checking", progress))


def refit(trials: Sequence[CalibrationTrial]) -> list[RefittedConstant]:
    """The constant of each case that has one, and has trials with intervals."""
    constants = []
    for name, case in CALIBRATION_CASES.items():
        keys = [trial.key for trial in trials if trial.row.case == name and trial.key]
        if (constant := case.constant) and keys:
            values = REFITTED[constant] * _MULTIPLES
            held = (v for v in values if _coverage(keys, constant, v) >= LEVEL)
            value = float(next(held, nan))
            constants.append(RefittedConstant(constant, name, len(keys), REFITTED[constant], value))
    return constants


def summarise(
    trials: Sequence[CalibrationTrial], constants: Sequence[RefittedConstant]
) -> list[CalibrationSummary]:
    """One summary for each case that has trials."""
    summaries, refitted = [], {each.case: each for each in constants if not isnan(each.refitted)}
    for case in CALIBRATION_CASES:
        if not (own := [trial for trial in trials if trial.row.case == case]):
            continue
        figures = [trial.row for trial in own if not isnan(trial.row.expected_bit_error_rate)]
        keys, new = [trial.key for trial in own if trial.key], refitted.get(case)
        summary = CalibrationSummary(
            case=case,
            trials=len(own),
            messages=sum(trial.row.verdict == "message" for trial in own),
            figures=len(figures),
            within=sum(row.holds for row in figures),
            bit_error_rate=fmean([row.bit_error_rate for row in figures] or [nan]),
            expected_bit_error_rate=fmean([r.expected_bit_error_rate for r in figures] or [nan]),
            keys=sum(trial.row.verdict != "none" for trial in own),
            intervals=len(keys),
            coverage=fmean([key.coverage() for key in keys] or [nan]),
            refitted_coverage=_coverage(keys, new.name, new.refitted) if new and keys else nan,
        )
        summaries.append(summary)
    return summaries


def _coverage(keys: Sequence[KeyErrors], constant: str, value: float) -> float:
    return fmean(key.under(constant, value).coverage() for key in keys)


def _trials(
    hosts: Sequence[CalibrationHost], cases: Sequence[str], seed: int, stage: str, tell: Progress
) -> Iterator[CalibrationTrial]:
    """Attack each host under each case that suits it, told the block, and the channel in colour."""
    jobs = [pair for pair in product(hosts, cases) if pair[0].suits(CALIBRATION_CASES[pair[1]])]
    with TemporaryDirectory(prefix="markleak-") as folder:
        for done, (host, name) in enumerate(jobs):
            tell(stage, done, len(jobs))
            case = CALIBRATION_CASES[name]
            try:
                with unwarned():
                    file, secret = host.marked(case, seed, Path(folder))
                    channel = secret.channel if case.host in ("colour", "video") else "auto"
                    estimate = run_attack(
                        [file], AttackOptions(block=secret.block, channel=channel)
                    )
            except InputError as error:
                # One dark picture must not end a long run.
                warn(f"left out of {name}: {error}")
                continue
            yield compared(name, host.name, estimate, secret)


def compared(case: str, host: str, estimate: Estimate, secret: Secret) -> CalibrationTrial:
    """What an estimate of a mark with one carrier claims, against what is true of its first."""
    row = CalibrationRow(
        case=case,
        host=host,
        scheme=secret.scheme,
        verdict=estimate.verdict,
        doubts=" ".join(estimate.doubts),
    )
    if estimate.verdict == "none":
        return CalibrationTrial(row)
    flipped = secret.scheme == "antipodal" and np.vdot(estimate.key, secret.key) < 0
    bits, key = None, None
    if has_bits(estimate) and not isnan(expected := estimate.expected_bit_error_rate):
        row = replace(row, bit_error_rate=0.5, expected_bit_error_rate=expected)
        if (estimate.offset, estimate.n_blocks) == (secret.offset, len(secret.bits)):
            wrong = (estimate.bits != secret.bits) != flipped
            bits = np.minimum(estimate.bit_probability, 1 - estimate.bit_probability), wrong
            row = replace(row, bit_error_rate=float(wrong.mean()))
    if not isnan(estimate.expected_key_error):
        found, true = estimate.key.ravel(), (-1 if flipped else 1) * secret.key.ravel()
        size = float(np.sqrt(np.mean(found**2))) or 1.0
        # A gain leaves the key's size open.
        if (secret.gain, estimate.gain) != ("none", "none"):
            true = true * size / np.sqrt(np.mean(true**2))
        key = KeyErrors((found - true) / size, (estimate.key_sd.ravel() / size) ** 2)
        row = replace(row, coverage=key.coverage())
    return CalibrationTrial(row, bits, key)
