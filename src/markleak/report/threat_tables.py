"""The threats' tables and lists: what was tried, each strength, the study and the baseline."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from markleak.auditing.findings import (
    KNOWLEDGE,
    PLAIN_MEAN,
    Family,
    SchemeProfile,
    Threat,
    ThreatAudit,
    Trial,
    interval,
)
from markleak.auditing.results import Audit
from markleak.grid import Shape, describe_shape
from markleak.report.page import Table, TableCell
from markleak.report.text import capital, counted, decibels, percent, rounded
from markleak.report.threat_text import STATUS_TONES, knows, score, short_answer, span
from markleak.report.threat_verdicts import ThreatVerdict, verdict, was_attacked

_FAMILIES: dict[Family, str] = {
    "pattern": "A pattern that different hosts share, at least in part",
    "spectrum": "A pattern that the spectra of different hosts share, at least in part",
    "quantiser": "A quantiser",
    "host-dependent": "Different in each host, with no fixed pattern or quantiser found",
}
_ATTACKS = {
    "adaptive, in blocks": "Fits a pattern that repeats, under a model of the host.",
    "adaptive, whole file": "Fits patterns as large as the file, under a model of the host.",
    "adaptive, in the spectrum": "Fits a pattern that repeats in the spectrum.",
    "whole spectrum": "Fits patterns to the spectrum of the whole file.",
    "quantiser's comb": "Finds the values onto which a feature is moved.",
    "own key": "Runs the scheme's code with a key of the attacker's.",
    "overwriting": "Embeds the inverse bits with a key of the attacker's.",
    PLAIN_MEAN: "Averages the files, with no model of the host.",
}


def tried_table(found: ThreatAudit) -> Table:
    """A line for each attack and knowledge, with how far it got with each threat."""
    lines: dict[tuple[str, str], list[Trial]] = {}
    attacks = list(dict.fromkeys(trial.attack for trial in found.trials))

    def place(trial: Trial) -> tuple[int, int]:
        return attacks.index(trial.attack), KNOWLEDGE.index(trial.knowledge) if trial.files else -1

    for trial in sorted(found.trials, key=place):
        knowledge = trial.knowledge if knows(found, trial) else "the code alone" * (not trial.files)
        lines.setdefault((trial.attack, knowledge), []).append(trial)
    return [
        {"Attack": TableCell(capital(attack), knowledge)}
        | {capital(t): _tried_cell(found, trials, t) for t in found.threats}
        | {"Notes": TableCell("", _notes(trials))}
        for (attack, knowledge), trials in lines.items()
    ]


def attack_glossary(found: ThreatAudit) -> dict[str, str]:
    attacks = dict.fromkeys(trial.attack for trial in found.trials)
    return {capital(name): _ATTACKS[name] for name in attacks if name in _ATTACKS}


def _tried_cell(found: ThreatAudit, trials: Sequence[Trial], threat: Threat) -> TableCell:
    judged = verdict(replace(found, trials=trials), threat)
    if judged.trial is None:
        if judged.tried:
            return TableCell("no estimate", f"up to {counted(judged.most_files, 'file')}")
        return TableCell("not run" if judged.cut_short else "–")
    files = counted(judged.trial.files, "file").replace(" ", "\N{NO-BREAK SPACE}")
    note = f"{percent(judged.trial.success or 0)}, {files}"
    if judged.status == "not found":
        return TableCell("failed", note)
    if judged.status == "fragile":
        return TableCell("not counted", note)
    # Among many lines, one may beat its control by luck. The threat's own verdict sets the limit.
    if verdict(found, threat).status not in ("achieved", judged.status):
        return TableCell("not achieved", note)
    return TableCell(judged.status, note, STATUS_TONES[judged.status])


def _notes(trials: Sequence[Trial]) -> str:
    files: dict[str, set[int]] = {}
    for trial in trials:
        if trial.note:
            files.setdefault(trial.note, set()).add(trial.files)
    return " ".join(
        f"{capital(note)} ({''.join(f'{n}, ' for n in sorted(counts)[:-1])}"
        f"{counted(max(counts), 'file')})."
        for note, counts in files.items()
    )


def threat_strength_table(audit: Audit) -> Table:
    threats = audit.threat_audits[0].threats
    return [
        {
            "Strength": TableCell(f"{found.strength:g}"),
            "PSNR": TableCell(decibels(round(found.baseline.psnr, 1)) if found.baseline else "–"),
            "Outcome": TableCell(found.outcome),
        }
        | {
            capital(t): _strength_cell(verdict(found, t)) if was_attacked(found) else TableCell("–")
            for t in threats
        }
        for found in audit.threat_audits
    ]


def _strength_cell(judged: ThreatVerdict) -> TableCell:
    note = score(judged.trial) if judged.trial and judged.status != "fragile" else ""
    return TableCell(short_answer(judged), note, STATUS_TONES[judged.status])


def study_details(found: ThreatAudit, profile: SchemeProfile) -> Iterator[tuple[str, str]]:
    if not profile.key_matters:
        yield "Key", "It makes no difference to the mark"
    elif profile.scrambles:
        yield "Key", "It scrambles the payload: a wrong key reads the same bits from every file"
    else:
        yield "Key", "Two keys mark a host differently"
    if profile.guesses:
        chance = span(*interval(profile.guesses_read / profile.guesses, profile.guesses))
        read = f"{profile.guesses_read} of {profile.guesses} read the mark"
        yield "Guessed keys", f"{read}, so the chance that one works is {chance} (95% interval)"
    yield "Family", _FAMILIES[profile.family]
    samples, spectrum = (round(each, 2) + 0 for each in (profile.in_samples, profile.in_spectrum))
    likeness = f"A correlation of {samples:.2f} in the samples, and {spectrum:.2f} in the spectrum"
    yield "One key's marks in two hosts", likeness
    if profile.feature:
        step = f", in steps of {profile.step:.3g}" if profile.step else ""
        yield "Quantised feature", f"{capital(profile.feature)}{step}"
    block = block_name(profile.block) if profile.block else "None was found"
    if profile.offset and any(profile.offset):
        block += f", at an offset of {', '.join(map(str, profile.offset))}"
    yield (
        "Block",
        block + (f", with {counted(profile.carriers, 'carrier')}" if profile.carriers else ""),
    )
    yield "Channel", profile.channel
    yield "Mask", "The mark's size follows the host" if profile.masked else "None was found"
    rate = found.format.rate
    low, high = (rounded(edge * (rate or 1)) for edge in profile.band)
    yield "Band", f"80% of its power lies from {low} to {high} {'Hz' if rate else 'cycles a pixel'}"
    if profile.linear is not None:
        yield (
            "Bits",
            f"The mark is {'not ' * (not profile.linear)}a sum of one pattern for each bit",
        )
    if profile.public_layout is not None:
        public = "Public: each bit lies in the same samples under any key"
        yield "Layout", public if profile.public_layout else "No public one was found"


def baseline_details(found: ThreatAudit) -> Iterator[tuple[str, str]]:
    if (baseline := found.baseline) is None:
        return
    bits = found.payload_bits
    yield "Payload", counted(bits, "bit") if bits else "None: the mark is present or absent"
    results = (
        f"{percent(baseline.genuine)} in marked files, {percent(baseline.unmarked)} in unmarked"
    )
    yield "Bits right, with no attack" if bits else "Detections, with no attack", results
    if baseline.threshold is not None:
        yield "The detector's threshold", f"{baseline.threshold:.3g}"
    yield "The mark's PSNR", decibels(round(baseline.psnr, 1))
    if controls := [f"{name} {percent(each)}" for name, each in baseline.controls.items()]:
        fragile = ", so the mark is fragile" * baseline.fragile
        yield "Removal by ordinary distortion", capital(", ".join(controls)) + fragile


def material_details(audit: Audit, found: ThreatAudit) -> Iterator[tuple[str, str]]:
    if found.baseline:
        yield (
            "Hosts for the threats",
            f"{found.own + found.scored + found.files}, each of {found.format}: "
            f"{found.files} for the "
            f"attacker to see marked, {found.own} for studying the scheme and choosing among "
            f"attacks, and {found.scored} for scoring",
        )
        yield "Calls to the scheme", f"{sum(each.calls for each in audit.threat_audits):,}"
    if notes := dict.fromkeys(note for each in audit.threat_audits for note in each.notes):
        yield "Notes", " ".join(notes)


def block_name(block: Shape) -> str:
    return describe_shape(block) if len(block) > 1 else counted(block[0], "sample")
