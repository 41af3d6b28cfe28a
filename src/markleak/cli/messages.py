"""Marks and attacks' results, as text for a reader and as JSON for a script.

This imports NumPy, so a command imports it only once it runs.
"""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from math import isfinite, isnan, nan
from pathlib import Path

import numpy as np

from markleak.arrays import Bits
from markleak.cli import terminal
from markleak.estimate import Estimate, Evidence, expected_errors, has_bits, tables_by_file
from markleak.grid import Shape, describe_shape
from markleak.marking.messages import read_message
from markleak.report.attack_words import (
    bit_errors_in_words,
    cause_in_words,
    doubts_in_words,
    key_error_in_words,
    period_in_words,
)
from markleak.report.text import PLACEMENT_WORDS, counted, listed, percent
from markleak.scoring import Score
from markleak.secret import Secret

_BITS_SHOWN = 48


def describe_blocks(mark: Secret | Estimate, count: int) -> str:
    """Describe a grid, as in "4,096 of 8×8, starting at row 3, column 5"."""
    text = f"{count:,} of {describe_shape(mark.block)}" + " samples" * (len(mark.block) == 1)
    if mark.placement != "tiled":
        whole = "recording" if len(mark.block) == 1 else "picture or frame"
        return f"{text}, one for each {whole}, {PLACEMENT_WORDS[mark.placement]}"
    if not any(mark.offset):
        return text
    axes = ("sample",) if len(mark.block) == 1 else ("row", "column")
    start = ", ".join(f"{axis} {place}" for axis, place in zip(axes, mark.offset, strict=True))
    return f"{text}, starting at {start}"


def describe_scheme(mark: Secret | Estimate) -> str:
    text: str = mark.scheme
    if isinstance(mark, Secret) and mark.defence != "none":
        text += f", with the defence {mark.defence}"
        text += " (on raw samples, against its own assumption)" * (mark.defence == "natural")
    if mark.gain == "texture":
        return f"{text}, scaled by a mask that follows the texture"
    return text if mark.gain == "none" else f"{text}, scaled by each block's {mark.gain} level"


def describe_message(text: str | None) -> str:
    return "no text found" if text is None else f'"{text}"'


def digits(bits: Bits) -> str:
    """Spell bits as a string of 0 and 1: block by block, and within a block carrier by carrier."""
    return (bits + ord("0")).tobytes().decode()


def first_digits(bits: Bits) -> str:
    return digits(bits.ravel()[:_BITS_SHOWN]) + "..." * (bits.size > _BITS_SHOWN)


# An attack's result.

_VERDICTS = {
    "message": "A repeated pattern switches from block to block: its key and bits are estimated.",
    "pattern": "A pattern repeats, with no sign of switching. It may be a constant mark, a very "
    "weak one, or the device's own.",
    "none": "No repeated pattern was found. That is no proof that the input is unmarked, or that "
    "its scheme is secure.",
}
_AMBIGUITIES = {
    "antipodal": "The key may have the opposite sign, and then every bit is flipped too.",
    "two-pattern": "The two patterns may be exchanged, and then every bit is flipped too.",
}
_UNSEPARATED = (
    "Several patterns switch from block to block. Their span is estimated, which allows removal, "
    "but they could not be separated, so no bits can be read."
)
_LARGEST_KEY_SHOWN = 16


@dataclass(frozen=True)
class _FileResult:
    name: str
    n_blocks: int
    mark_found: bool
    offset: Shape
    bits: Bits
    expected_bit_error_rate: float
    message: str | None


def _file_results(estimate: Estimate) -> Iterator[_FileResult]:
    withheld = isnan(estimate.expected_bit_error_rate)
    for span, probability in zip(estimate.files, tables_by_file(estimate), strict=True):
        errors = expected_errors(probability) if span.n_blocks else 0.0
        yield _FileResult(
            span.name,
            span.n_blocks,
            bool(span.mark_found),
            span.offset,
            (probability > 0.5).astype(np.uint8),
            nan if withheld else errors,
            read_message(probability) if has_bits(estimate) and span.mark_found else None,
        )


def as_json(estimate: Estimate, scores: Score | None) -> dict[str, object]:
    """Return the JSON fields of an attack's result.

    What the verdict does not support is null: the bits without "message", the key with "none".
    Carriers that are not separated have no bits either, nor has a file without the mark. An
    expected error is null where a doubt withholds it.
    """
    has_key, read = estimate.verdict != "none", has_bits(estimate)
    files = list(_file_results(estimate))
    texts = {file.message for file in files} - {None}
    unread = {"bits": None, "expected_bit_error_rate": None}
    plain = "verdict evidence method scheme block offset channel gain domain n_blocks converged"
    return {
        **{name: getattr(estimate, name) for name in plain.split()},
        "carriers": len(estimate.carriers) if has_key else 0,
        "separated": estimate.separated if has_key else None,
        "placement": estimate.placement if has_key else None,
        "period": estimate.period or None,
        "doubts": estimate.doubts,
        "cause": estimate.cause,
        "diagnostics": estimate.diagnostics,
        "expected_bit_error_rate": estimate.expected_bit_error_rate if read else None,
        "expected_key_error": estimate.expected_key_error if has_key else None,
        "message": texts.pop() if len(texts) == 1 else None,
        **(asdict(scores) if scores else {}),
        "key": estimate.key if has_key else None,
        "key_zero": estimate.key_zero if has_key and estimate.key_zero.any() else None,
        "files": [
            vars(file) | ({"bits": digits(file.bits)} if read and file.mark_found else unread)
            for file in files
        ],
    }


def show(estimate: Estimate, scores: Score | None, outputs: Mapping[str, Path | None]) -> None:
    """Print the verdict, the key, each file's bits, any scores, and where the outputs went."""
    terminal.say(f"Verdict: {estimate.verdict}", bold=True)
    meaning = _VERDICTS[estimate.verdict] if estimate.separated else _UNSEPARATED
    if cause := cause_in_words(estimate):
        meaning = f"A pattern repeats. {cause}"
    for paragraph in (meaning, *doubts_in_words(estimate)):
        terminal.say_wrapped(paragraph)
    terminal.say()
    files = list(_file_results(estimate)) if has_bits(estimate) else []
    terminal.print_facts(_facts(estimate, files))
    if estimate.verdict != "none":
        _show_key(estimate)
    if len(files) > 1:
        _show_files(files, estimate.offset)
    if scores:
        _show_scores(scores, several=len(estimate.carriers) > 1)
    if any(outputs.values()):
        terminal.heading("Saved")
        terminal.print_facts((name.capitalize(), path) for name, path in outputs.items())


def _facts(estimate: Estimate, files: list[_FileResult]) -> Iterator[tuple[str, object]]:
    yield "Evidence of a pattern", _strength(estimate.evidence.pattern)
    yield "Evidence of a message", _strength(estimate.evidence.message)
    if estimate.verdict == "none":
        return
    yield "Scheme", describe_scheme(estimate)
    yield "Blocks", describe_blocks(estimate, estimate.n_blocks)
    if estimate.period:
        yield "Period", period_in_words(estimate)
    if estimate.verdict == "message" or len(estimate.carriers) > 1:
        yield "Carriers", f"{len(estimate.carriers)}" + ", not separated" * (not estimate.separated)
    if estimate.domain == "spectrum":
        yield "Domain", "spectrum: the key adds to the log magnitude of each block's DFT"
    yield "Channel", estimate.channel
    yield "Method", f"{estimate.method}, {'' if estimate.converged else 'not '}converged"
    if {"r_hat", "ess"} <= estimate.diagnostics.keys():
        yield "R-hat", f"at most {estimate.diagnostics['r_hat']:.3f}"
        yield "Effective sample size", f"at least {estimate.diagnostics['ess']:,.0f}"
    caveat = " (vb is overconfident on real media)" * (estimate.method == "vb")
    caveat += " (of the subspace, and of no single carrier)" * (not estimate.separated)
    yield "Expected key error", key_error_in_words(estimate.expected_key_error) + caveat
    if not files and (bare := [span.name for span in estimate.files if not span.mark_found]):
        yield "Files without it", listed(bare)
    if files:
        yield "Expected bit error rate", bit_errors_in_words(estimate.expected_bit_error_rate)
    if len(files) == 1:
        yield "Bits", first_digits(files[0].bits)
        yield "Message", describe_message(files[0].message)


def _strength(log_ratio: float) -> str:
    """Put a log₁₀ likelihood ratio into words."""
    if not log_ratio >= 1:
        return "none"
    decisive = log_ratio >= Evidence.DECISIVE
    word = "overwhelming" if log_ratio >= 20 else "strong" if decisive else "too weak to trust"
    return f"{word}, at 10^{log_ratio:.0f} to 1" if isfinite(log_ratio) else word


def _show_key(estimate: Estimate) -> None:
    if not estimate.separated:
        return
    several = len(estimate.carriers) > 1
    if estimate.key.ndim == 2 and max(estimate.block) <= _LARGEST_KEY_SHOWN:
        terminal.heading("Strongest carrier" if several else "Key")
        decimals = int(np.clip(2 - np.log10(np.abs(estimate.key).max() or 1), 0, 9))
        terminal.print_numbers([f"{value:z.{decimals}f}" for value in row] for row in estimate.key)
    if several:
        signs = ", and each may have the opposite sign" * (estimate.scheme in _AMBIGUITIES)
        terminal.say(f"  The carriers may be in another order{signs}.")
    elif estimate.scheme in _AMBIGUITIES:
        terminal.say(f"  {_AMBIGUITIES[estimate.scheme]}")


def _show_files(files: list[_FileResult], offset: Shape) -> None:
    """Offsets get a column only where some file has one of its own."""
    moved = any(file.mark_found and file.offset != offset for file in files)

    def row(file: _FileResult) -> tuple[str, ...]:
        start, errors, content = "–", "–", "no mark found"
        if file.mark_found:
            start = ",".join(map(str, file.offset))
            errors = bit_errors_in_words(file.expected_bit_error_rate)
            content = describe_message(file.message) if file.message else first_digits(file.bits)
        return (file.name, f"{file.n_blocks:,}", *[start] * moved, errors, content)

    terminal.heading("Files")
    header = ("File", "Blocks", *["Offset"] * moved, "Expected errors", "Text, or first bits")
    terminal.print_table(header, map(row, files))


def _show_scores(scores: Score, *, several: bool) -> None:
    def shown(value: float, text: str) -> str | None:
        return None if isnan(value) else text

    terminal.heading("Against the secret")
    rate, error = scores.bit_error_rate, scores.key_error
    overlap = shown(scores.subspace_overlap, f"{scores.subspace_overlap:.4f}")
    terminal.print_facts(
        [
            ("Subspace overlap", overlap if several else None),
            ("Bit error rate", shown(rate, f"{percent(rate)} of {counted(scores.n_bits, 'bit')}")),
            ("Key error", shown(error, f"{error:.3f}")),
            ("Key correlation", shown(scores.key_correlation, f"{scores.key_correlation:.4f}")),
            ("Within 95% intervals", shown(scores.coverage, percent(scores.coverage))),
            ("Rounded estimate", "equals the key" if scores.exact else None),
        ]
    )
    for note in scores.notes:
        terminal.say(f"  {note}")
