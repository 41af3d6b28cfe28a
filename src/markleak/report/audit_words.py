"""An audit's finding, and its answer to each of a designer's questions, in plain words."""

from collections.abc import Iterator, Sequence

from markleak.auditing.distortions import UNDISTORTED
from markleak.auditing.results import READABLE, Audit, AuditSummary, Leak, SecurityLevel
from markleak.report.audit_names import (
    LEAK_TONES,
    blocks_needed,
    capital,
    decibels,
    defence_name,
    material_needed,
)
from markleak.report.page import Finding
from markleak.report.text import listed, percent

# By whether removal works, and whether forgery does.
_ABILITIES = {
    (True, True): "can erase the message, and forge a new one that the true decoder accepts",
    (True, False): "can erase the message, but a forged one was not accepted",
    (False, True): "can forge a message that the true decoder accepts, but did not erase this one",
    (False, False): "could neither erase the message nor forge one",
}


def audit_finding(audit: Audit) -> Finding:
    if audit.outside is not None:
        why = "markleak attacks marks that add the same pattern to block after block."
        sentences = (f"{why} This embedder does not.", audit.outside, "No attack was run.")
        return Finding("partly", "This embedder is outside what markleak can judge", sentences)
    if audit.focus is None:
        lost = (
            f"At {_strengths(audit, audit.strengths)} the key is smaller than one step of these "
            "files' samples, so the saved files hold no mark. Audit lower DWRs, or hosts with "
            "more bits."
        )
        return Finding("partly", "The mark rounds away at every strength that was tried", (lost,))
    outcome = audit.outcome
    leak = audit.summary(audit.focus).leak
    tone = LEAK_TONES["not found"] if outcome == "not found" and leak == "not found" else "partly"
    return Finding(
        "found" if outcome == "leaks" else tone,
        _headline(audit),
        (_leak_by_strength(audit), use_answer(audit), defence_answer(audit)),
        tuple(_facts(audit, audit.focus)),
    )


def _headline(audit: Audit) -> str:
    readable = [each for each in audit.strengths if each.readable]
    if not readable:
        return "Even the key holder cannot read this watermark at the strengths tried"
    if audit.outcome == "leaks":
        if len(audit.settings.dwrs) == 1:
            return f"This watermark leaks its key at {_strengths(audit, readable)}"
        return "This watermark leaks its key at every readable strength tried"
    if not _leaking(audit.strengths, "leaks"):
        if _leaking(audit.strengths, "partly"):
            return "This watermark leaks part of its key"
        return "The attack did not find this watermark's key"
    if audit.outcome == "partly":
        return "This watermark leaks all or part of its key at every readable strength tried"
    return "This watermark leaks its key at some strengths, but not at every readable one"


def strength_answer(audit: Audit) -> str:
    """Is any strength both readable and safe?"""
    readable = [each for each in audit.strengths if each.readable]
    if not readable:
        return "No: the mark cannot be read at any of them. Try lower DWRs, or larger blocks."
    if hidden := _leaking(readable, "not found"):
        return (
            f"Perhaps. At {_strengths(audit, hidden)} the mark can be read, and the attack did not "
            "find the key. More files under the same key may yet give it away."
        )
    how = "the key" if audit.outcome == "leaks" else "at least part of the key"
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
    files = "files" if len(audit.hosts) > 1 else "file"
    answer = f"From the marked {files} alone, the attack {', and '.join(clauses)}."
    readable = [each for each in audit.strengths if each.readable]
    if len(readable) == len(audit.strengths):
        return answer
    if readable:
        where = _strengths(audit, readable).replace("every strength from ", "")
        return f"{answer} The key holder can read the mark only at {where}."
    return f"{answer} The key holder misreads over {percent(READABLE)} of the bits at each."


def exposure_answer(audit: Audit) -> str:
    """How much must an attacker see?"""
    assert audit.focus is not None
    rough, close = audit.levels("blind", audit.focus)
    at = f"At {decibels(audit.focus)}"
    if rough.basis == "not reached":
        return (
            f"{at}, all {audit.n_blocks:,} blocks did not give a blind attacker the key, and the "
            "estimate was not improving enough to say how many would."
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
    """What does the leak allow?"""
    assert audit.focus is not None
    at, found = f"At {decibels(audit.focus)}", audit.summary(audit.focus)
    if not found.readable:
        return f"{at} the key holder cannot read the mark even before an attack."
    removes = not found.reads("removal_bit_error_rate")
    forges = found.reads("forgery_bit_error_rate")
    return f"{at} the attacker {_ABILITIES[removes, forges]}."


def distortion_answer(audit: Audit) -> str:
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
    """What would help?"""
    others = [each for each in audit.defences if each.defence != audit.settings.defence]

    def named(summaries: Sequence[AuditSummary]) -> str:
        names = [defence_name(audit, each.defence) for each in summaries]
        return listed([name.replace("no defence", "the plain mark") for name in names])

    hidden = _leaking(others, "not found")
    leaks, partly = _leaking(others, "leaks"), _leaking(others, "partly")
    groups = (
        ([each for each in hidden if each.readable], "gave the attack nothing and stayed readable"),
        (
            [each for each in hidden if not each.readable],
            "gave the attack nothing but was unreadable",
        ),
        (partly, "leaked part of the key"),
        (leaks, "leaked the key"),
    )
    sentences = [f"{named(group)} {verb}." for group, verb in groups if group]
    if not sentences:
        return "No defence could be embedded in these hosts; results.csv says why."
    return " ".join(["At equal distortion,", sentences[0], *map(capital, sentences[1:])])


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
