"""An audit in words and tables, for the page and the terminal.

First come the finding and the answers to a designer's questions, then the tables, whose rows map
a column's name to its cell, and then what they all call things.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import isfinite

from markleak.auditing.distortions import UNDISTORTED
from markleak.auditing.results import (
    ATTACKS,
    READABLE,
    AttackerKnowledge,
    Audit,
    AuditSummary,
    Leak,
    SecurityLevel,
)
from markleak.report.page import PageFinding, Table, TableCell, Tone
from markleak.report.text import capital, counted, decibels, listed, percent, rounded
from markleak.report.threat_text import threat_finding, why_not_tried
from markleak.report.threat_verdicts import too_few, verdicts
from markleak.types import Defence

# By whether removal works, and whether forgery does.
_ABILITIES = {
    (True, True): "can erase the message, and forge a new one that the true decoder accepts",
    (True, False): "can erase the message, but a forged one was not accepted",
    (False, True): "can forge a message that the true decoder accepts, but did not erase this one",
    (False, False): "could neither erase the message nor forge one",
}

# For each measure, its column's heading and its format.
_COLUMNS: dict[str, tuple[str, Callable[[float], str]]] = {
    "key_error": ("Key error", "{:.3f}".format),
    "key_correlation": ("Key correlation", "{:.3f}".format),
    "bit_error_rate": ("Attacker's errors", percent),
    "holder_bit_error_rate": ("Holder's errors", percent),
    "removal_bit_error_rate": ("After removal", percent),
    "forgery_bit_error_rate": ("In a forgery", percent),
    "psnr": ("PSNR", "{:.1f}".format),
    "ssim": ("SSIM", "{:.3f}".format),
}
_ERRORS = ("bit_error_rate", "holder_bit_error_rate")

ATTACK_NAMES: dict[AttackerKnowledge, str] = {
    "blind": "Blind",
    "known-message": "Known message",
    "known-host": "Known host",
}
LEAK_NAMES: dict[Leak, str] = {
    "leaks": "leaks",
    "partly": "leaks in part",
    "not found": "not found",
}
LEAK_TONES: dict[Leak, Tone] = {"leaks": "found", "partly": "partly", "not found": "nothing"}
_DEFENCE_NAMES: dict[Defence, str] = {
    "none": "no defence",
    "improved": "improved spread spectrum",
    "natural": "natural on raw samples",
    "natural-whitened": "natural, whitened",
    "circular": "circular watermarking",
    "key-per-block": "a key per block",
    "key-per-file": "a key per file",
}
# In a sentence there is room for more.
_DEFENCE_PHRASES: dict[Defence, str] = {
    "natural": "natural watermarking on raw samples (against its own assumption)",
    "natural-whitened": "whitened natural watermarking",
}
# For a defence that has no one key: what its correlation is with.
_AT_STAKE: dict[Defence, str] = {"circular": "subspace", "key-per-file": "file's key"}
_WORKED = ("failed", "worked with some keys", "worked")
_DEFENCE_NOTES: dict[Defence, str] = {
    "natural": "against its own assumption",
    "circular": "two bits in each block",
    "key-per-file": "one file attacked, another forged",
}


def audit_finding(audit: Audit) -> PageFinding:
    """What the page and the terminal say first. Whatever decides the outcome gives the headline."""
    found = audit.worst
    if found is None:
        return key_finding(audit)
    threats = threat_finding(audit)
    if audit.settings.watermarker:
        return threats
    key = key_finding(audit)
    if found.baseline is None:
        return replace(key, sentences=(*key.sentences, why_not_tried(found)))
    if audit.outside is not None:
        return replace(threats, sentences=(*threats.sentences, " ".join(key.sentences)))
    if audit.focus is None or not verdicts(audit):
        parts = f"On parts of {found.format}, the decoder could not read the mark"
        unread = f"{parts}, so the four threats were not tried."
        return replace(key, sentences=(*key.sentences, unread))
    # The key's own section has the rest of its finding.
    of_key = key.sentences[0]
    if not audit.summary(audit.focus).readable:
        of_key += " That is for a bit in each block: the threats' repeated payload can be read."
    sentences = (*threats.sentences, of_key)
    if found.outcome == "leaks" or found.outcome == audit.outcome != audit.key_outcome:
        return replace(threats, sentences=sentences)
    little = audit.outcome == "not found" and too_few(found)
    headline = key.headline + ", and there was too little material for the four threats" * little
    tone = threats.tone if key.tone == "nothing" else key.tone
    return PageFinding(tone, headline, (of_key, *threats.sentences))


def key_finding(audit: Audit) -> PageFinding:
    """What the measurements of the key come to, for a built-in mark or an embedder."""
    if audit.outside is not None and audit.worst and audit.worst.baseline:
        why = "The key was not measured, since the mark is not one pattern in block after block."
        return PageFinding("partly", "The key was not measured", (why, audit.outside))
    if audit.outside is not None:
        why = "markleak attacks marks that add the same pattern to block after block."
        sentences = (f"{why} This embedder does not.", audit.outside, "No attack was run.")
        return PageFinding("partly", "This embedder is outside what markleak can judge", sentences)
    if audit.focus is None:
        lost = (
            f"At {_strengths(audit, audit.strengths)} the key is smaller than one step of these "
            "files' samples, so the saved files hold no mark. Audit lower DWRs, or hosts with "
            "more bits."
        )
        return PageFinding(
            "partly", "The mark rounds away at every strength that was tried", (lost,)
        )
    outcome = audit.key_outcome
    leak = audit.summary(audit.focus).leak
    tone = LEAK_TONES["not found"] if outcome == "not found" and leak == "not found" else "partly"
    return PageFinding(
        "found" if outcome == "leaks" else tone,
        _headline(audit),
        (_leak_by_strength(audit), use_answer(audit), defence_answer(audit)),
        tuple(_facts(audit, audit.focus)),
    )


def _headline(audit: Audit) -> str:
    readable = [each for each in audit.strengths if each.readable]
    if not readable:
        return "Even the key holder cannot read this watermark at the strengths tried"
    if audit.key_outcome == "leaks":
        if len(audit.settings.dwrs) == 1:
            return f"This watermark leaks its key at {_strengths(audit, readable)}"
        return "This watermark leaks its key at every readable strength tried"
    if not _leaking(audit.strengths, "leaks"):
        if _leaking(audit.strengths, "partly"):
            return "This watermark leaks part of its key"
        return "The attack did not find this watermark's key"
    if audit.key_outcome == "partly":
        return "This watermark leaks all or part of its key at every readable strength tried"
    return "This watermark leaks its key at some strengths, but not at every readable one"


def strength_answer(audit: Audit) -> str:
    """Answer: Is any strength both readable and safe?"""
    readable = [each for each in audit.strengths if each.readable]
    if not readable:
        return "No: the mark cannot be read at any of them. Try lower DWRs, or larger blocks."
    hidden = _leaking(readable, "not found")
    if audit.worst and audit.worst.outcome in ("leaks", "partly"):
        if [each.dwr for each in hidden] == [audit.focus]:
            return (
                f"No. At {_strengths(audit, hidden)} this attack did not find the key, but the "
                "four threats show a leak there."
            )
        hidden = [each for each in hidden if each.dwr != audit.focus]
    if hidden:
        return (
            f"Perhaps. At {_strengths(audit, hidden)} the mark can be read, and the attack did not "
            "find the key. More files under the same key may yet give it away."
        )
    how = "the key" if audit.key_outcome == "leaks" else "at least part of the key"
    return f"No. Wherever the key holder can read the mark, the attacker gets {how}."


def _leak_by_strength(audit: Audit) -> str:
    leaks, partly, missed = (
        _leaking(audit.strengths, leak) for leak in ("leaks", "partly", "not found")
    )
    clauses = [
        f"{verb} at {_strengths(audit, group)}"
        for verb, group in (
            ("recovered the key", leaks),
            ("part of it" if leaks else "recovered part of the key", partly),
            ("found nothing", missed),
        )
        if group
    ]
    files = "files" if audit.blocks_attacked > audit.hosts[0].n_blocks else "file"
    answer = f"From the marked {files} alone, the attack {', and '.join(clauses)}."
    if audit.settings.defence in _AT_STAKE:
        answer += f" “The key” here is only the {_AT_STAKE[audit.settings.defence]}."
    readable = [each for each in audit.strengths if each.readable]
    if len(readable) == len(audit.strengths):
        return answer
    if readable:
        where = _strengths(audit, readable).replace("every strength from ", "")
        return f"{answer} The key holder can read the mark only at {where}."
    return f"{answer} The key holder misreads over {percent(READABLE)} of the bits at each."


def security_answer(audit: Audit) -> str:
    """Answer: How much must an attacker see?"""
    assert audit.focus is not None
    rough, close = audit.levels("blind", audit.focus)
    at = f"At {decibels(audit.focus)}"
    if rough.basis == "not reached":
        return (
            f"{at}, all {audit.blocks_attacked:,} blocks did not give a blind attacker the key, "
            "and the estimate was not improving enough to say how many would."
        )
    # Where both targets take the same material, only the higher is worth saying.
    reached = {
        f"{blocks_needed(level)}{_aside(audit, level)}": level.correlation
        for level in (rough, close)
        if level.basis != "not reached"
    }
    parts = [f"{correlation:g} from {material}" for material, correlation in reached.items()]
    return f"{at}, a blind attacker gets a key correlation of {', and '.join(parts)}."


def use_answer(audit: Audit) -> str:
    """Answer: What does the leak allow?"""
    assert audit.focus is not None
    at, found = f"At {decibels(audit.focus)}", audit.summary(audit.focus)
    if not found.readable:
        return f"{at} the key holder cannot read the mark even before an attack."
    removes = not found.reads("removal_bit_error_rate")
    forges = found.reads("forgery_bit_error_rate")
    if not (judged := verdicts(audit)):
        return f"{at} the attacker {_ABILITIES[removes, forges]}."
    answer = f"{at}, this one estimate of the key {_ABILITIES[removes, forges]}."
    achieved = {each.threat for each in judged if each.status == "achieved"}
    if (removes, forges) == ("remove" in achieved, "forge" in achieved):
        return answer
    return (
        f"{answer} The four threats differ from this because they are another test: of more "
        "attacks, on parts with a short repeated payload, and counted only where they clearly beat "
        "a control."
    )


def distortion_answer(audit: Audit) -> str:
    """Say after which distortions the key still leaks, and the mark can still be read."""
    distorted = [each for each in audit.distortions if each.distortion != UNDISTORTED]
    leaking = [each.distortion for each in _leaking(distorted, "leaks")]
    unreadable = [each.distortion for each in distorted if not each.readable]
    partly = [each.distortion for each in _leaking(distorted, "partly")]
    ways = [
        f"{how}after {listed(each)}" for how, each in (("", leaking), ("in part ", partly)) if each
    ]
    leak = f"leaks {', and '.join(ways)}" if ways else "was not found after any distortion"
    read = f"cannot read the mark after {listed(unreadable)}"
    return f"The key {leak}. The key holder {read if unreadable else 'reads the mark after each'}."


def defence_answer(audit: Audit) -> str:
    """Answer: What would help?"""
    others = [each for each in audit.defences if each.defence != audit.settings.defence]
    measured = [each for each in others if each.leak is not None]
    if not measured:
        return "No defence could be embedded in these hosts; results.csv says why."
    hidden = _leaking(measured, "not found")
    one_key = [each for each in measured if each.defence not in _AT_STAKE]
    groups = (
        (_leaking(one_key, "leaks"), "recovered the key of"),
        (_leaking(one_key, "partly"), "recovered part of the key of"),
    )
    found = [f"the attack {verb} {_named(audit, group)}." for group, verb in groups if group]
    if hidden:
        tried = counted(min(each.keys for each in hidden), "key")
        found.append(f"with {tried} tried, the attack failed on {_named(audit, hidden)}.")
    found += [_partial_answer(audit, e) for e in measured if e not in (*one_key, *hidden)]
    if unreadable := [each for each in measured if not each.readable]:
        found.append(f"the key holder could not read {_named(audit, unreadable)}.")
    psnrs = [each.measures["psnr"].median for each in audit.defences if "psnr" in each.measures]
    gap = max(psnrs, default=0) - min(psnrs, default=0)
    level = f"At PSNRs up to {decibels(round(gap, 1))} apart,"
    level = "At equal distortion," if gap < 1 else level
    return " ".join([level, found[0], *map(capital, found[1:])])


def _partial_answer(audit: Audit, summary: AuditSummary) -> str:
    """What a defence gave away that is not meant to hide everything, and what that allowed."""
    what = "its subspace" if summary.defence == "circular" else "the attacked file's key"
    part = "part of " * (summary.leak == "partly")
    answer = f"{_named(audit, [summary])} gave away {part}{what}"
    if not summary.readable:
        return f"{answer}."
    erased, forged = (summary.measures[f"{use}_bit_error_rate"] for use in ("removal", "forgery"))
    removal = _WORKED[(erased.low > READABLE) + (erased.high > READABLE)]
    forgery = _WORKED[(forged.low <= READABLE) + (forged.high <= READABLE)]
    where = " on another file" * (summary.defence == "key-per-file")
    return f"{answer}: removal {removal}, and a forgery{where} {forgery}."


def _named(audit: Audit, summaries: Sequence[AuditSummary]) -> str:
    names = [defence_phrase(audit, each.defence) for each in summaries]
    return listed([name.replace("no defence", "the plain mark") for name in names], len(names))


def _facts(audit: Audit, dwr: float) -> Iterator[tuple[str, str]]:
    measures = {name: each.median for name, each in audit.summary(dwr).measures.items()}
    level, at = audit.levels("blind", dwr)[0], f"at {decibels(dwr)}"
    yield f"{measures['key_correlation']:.3f}", f"correlation with the true key {at}; 1 is perfect"
    if level.basis != "not reached":
        yield capital(blocks_needed(level)), f"give a correlation of 0.9{_aside(audit, level)}"
    before, after = (percent(measures[f"{when}_bit_error_rate"]) for when in ("holder", "removal"))
    yield after, f"bit errors for the key holder after removal; {before} before"
    yield (
        percent(measures["forgery_bit_error_rate"]),
        "bit errors in a forged message; 50% is chance",
    )


def _aside(audit: Audit, level: SecurityLevel) -> str:
    notes = [material_needed(audit, level), "extrapolated" * (level.basis == "extrapolated")]
    # Of an even number of keys the level is the easier middle one's, but a curve is their mean.
    if audit.settings.keys % 2 == 0 and level.most > level.blocks:
        hardest = f"took {rounded(level.most)}" if isfinite(level.most) else "did not get there"
        notes.append(f"but the hardest of {audit.settings.keys} keys {hardest}")
    return f" ({', '.join(filter(None, notes))})" if any(notes) else ""


def _leaking(summaries: Sequence[AuditSummary], leak: Leak) -> list[AuditSummary]:
    return [each for each in summaries if each.leak == leak]


def _strengths(audit: Audit, summaries: Sequence[AuditSummary]) -> str:
    *first, last = (each.dwr for each in summaries)
    if len(first) > 1:
        tried = sum(first[0] <= dwr <= last for dwr in audit.settings.dwrs)
        if tried == len(summaries) or len(first) > 5:
            many = "every strength" if tried == len(summaries) else f"{len(summaries)} strengths"
            return f"{many} from {first[0]:g} to {decibels(last)}"
    return listed([*(f"{dwr:g}" for dwr in first), decibels(last)])


def strength_table(audit: Audit) -> Table:
    rows = []
    for each in audit.strengths:
        reached = each.measures.get("dwr_reached")
        moved = reached is not None and abs(reached.median - each.dwr) >= 0.5
        note = f"{reached.median:.1f} reached" if reached and moved else ""
        row = {"DWR": TableCell(decibels(each.dwr), note), "Key": _leak_cell(each, "rounds away")}
        ssim = ["ssim"] * (len(audit.settings.block) == 2)
        rows.append(row | _cells(each, "key_error", *_ERRORS, "psnr", *ssim))
    return rows


def security_table(audit: Audit) -> Table:
    return [
        {"Attack": TableCell(f"{ATTACK_NAMES[attack]}, {decibels(dwr)}")}
        | {f"Correlation of {each.correlation:g}": _level_cell(audit, each) for each in levels}
        for attack in ATTACKS
        for dwr in audit.settings.dwrs
        if (levels := audit.levels(attack, dwr))
    ]


def distortion_table(audit: Audit) -> Table:
    return [
        {"Marked file": TableCell(distortion_name(each.distortion)), "Key": _leak_cell(each)}
        | _cells(each, "key_error", *_ERRORS, "removal_bit_error_rate", "forgery_bit_error_rate")
        for each in audit.distortions
    ]


def defence_table(audit: Audit) -> Table:
    rows = []
    for each in audit.defences:
        notes = ["the audited mark" * (each.defence == audit.settings.defence)]
        notes.append(_DEFENCE_NOTES.get(each.defence, ""))
        name = TableCell(capital(defence_name(audit, each.defence)), "; ".join(filter(None, notes)))
        uses = ("removal_bit_error_rate", "forgery_bit_error_rate")
        cells = _cells(each, *_ERRORS, *uses, "psnr")
        rows.append({"Defence": name, "Key": _leak_cell(each)} | cells)
    return rows


def _leak_cell(summary: AuditSummary, otherwise: str = "not run") -> TableCell:
    if summary.leak is None:
        return TableCell(otherwise)
    if summary.leak != "not found" and summary.defence in _AT_STAKE:
        return TableCell(f"{_AT_STAKE[summary.defence]} {LEAK_NAMES[summary.leak]}", tone="partly")
    return TableCell(LEAK_NAMES[summary.leak], tone=LEAK_TONES[summary.leak])


def _cells(summary: AuditSummary, *measures: str) -> dict[str, TableCell]:
    return {_COLUMNS[measure][0]: _range_cell(summary, measure) for measure in measures}


def _range_cell(summary: AuditSummary, measure: str) -> TableCell:
    if (spread := summary.measures.get(measure)) is None:
        return TableCell("–")
    middle, low, high = map(_COLUMNS[measure][1], (spread.median, spread.low, spread.high))
    middle += "\N{NO-BREAK SPACE}dB" * (measure == "psnr")
    middle += ", unreadable" * (measure == "holder_bit_error_rate" and not summary.readable)
    return TableCell(middle, "" if low == high else f"{low}–\N{WORD JOINER}{high}")


def _level_cell(audit: Audit, level: SecurityLevel) -> TableCell:
    if level.basis == "not reached":
        return TableCell("not reached", f"from all {audit.blocks_attacked:,} blocks")
    notes = [material_needed(audit, level)]
    if level.fewest != level.most:
        most = rounded(level.most) if isfinite(level.most) else "more than were seen"
        notes.append(f"{rounded(level.fewest)} to {most} over the keys")
    basis = ", extrapolated" * (level.basis == "extrapolated")
    return TableCell(blocks_needed(level) + basis, "; ".join(filter(None, notes)))


def defence_name(audit: Audit, defence: Defence) -> str:
    if defence == "none" and audit.settings.embedder:
        return "your embedder"
    return _DEFENCE_NAMES[defence]


def defence_phrase(audit: Audit, defence: Defence) -> str:
    return _DEFENCE_PHRASES.get(defence) or defence_name(audit, defence)


def distortion_name(distortion: str) -> str:
    return "Undistorted" if distortion == "none" else capital(distortion)


def blocks_needed(level: SecurityLevel) -> str:
    """A security level to two digits, since it varies more than that from key to key."""
    if not isfinite(level.blocks):
        return "not reached"
    if level.basis == "at most":
        return f"at most {counted(int(level.blocks), 'block')}"
    return f"{rounded(level.blocks)} blocks"


def material_needed(audit: Audit, level: SecurityLevel) -> str | None:
    """A security level in seconds, frames or pictures, where it can be given so."""
    if not isfinite(level.blocks):
        return None
    if level.seconds is not None:
        return f"{rounded(level.seconds)}\N{NO-BREAK SPACE}s"
    if level.pictures is None:
        return None
    noun = "frame" if audit.hosts[0].source.medium == "video" else "picture"
    if level.pictures < 0.95:
        return f"{percent(level.pictures)} of a {noun}"
    count = rounded(level.pictures)
    return f"{count} {noun}{'s' * (count != '1')}"


def plain(text: str) -> str:
    """Replace the page's unbreakable spaces, for the terminal or JSON."""
    return text.replace("\N{NO-BREAK SPACE}", " ")
