"""The four threats in words: the headline, the sentences below it, and a card for each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil, floor

from markleak.auditing.findings import ACHIEVED, FEW_FILES, Knowledge, Threat, ThreatAudit, Trial
from markleak.auditing.results import Audit
from markleak.report.page import PageFinding, Tone
from markleak.report.text import capital, counted, decibels, listed, percent
from markleak.report.threat_verdicts import Status, ThreatVerdict, too_few, verdicts

# Nothing is green: an attack that failed is no all-clear.
STATUS_TONES: dict[Status, Tone] = {
    "achieved": "found",
    "in part": "partly",
    "inconclusive": "partly",
    "fragile": "partly",
    "not found": "unknown",
    "not run": "unknown",
    "no payload": "unknown",
}
_AIMS: dict[Threat, str] = {
    "remove": "Take the mark off a file",
    "copy": "Move it to another host",
    "read": "Tell a file's payload",
    "forge": "Write a new payload",
}
_KNOWLEDGE: dict[Knowledge, str] = {
    "same payload": "the same payload in all files",
    "unknown payloads": "unknown payloads",
    "known payloads": "known payloads",
}


@dataclass(frozen=True)
class ThreatCard:
    """One threat at a glance."""

    name: str
    aim: str
    tone: Tone
    answer: str
    sentences: tuple[str, ...]


def threat_finding(audit: Audit) -> PageFinding:
    """What the threats alone come to."""
    found, judged = audit.worst, verdicts(audit)
    assert found is not None
    if found.baseline is None:
        headline = "There was too little material to try any attack"
        if found.files:
            headline = "The four threats could not be tried"
        return PageFinding("partly", headline, (why_not_tried(found),))
    if not judged:
        headline = "The scheme's own decoder cannot read its own mark"
        return PageFinding("partly", headline, tuple(_unreadable(audit, found)))
    doubts = too_few(found) or any(
        each.cut_short or STATUS_TONES[each.status] == "partly" for each in judged
    )
    tone: Tone = "found" if found.outcome == "leaks" else "partly" if doubts else "unknown"
    return PageFinding(
        tone, capital(_headline(audit, found, judged)), tuple(_sentences(audit, found, judged))
    )


def why_not_tried(found: ThreatAudit) -> str:
    if found.files:
        return " ".join(["The four threats were not tried.", *found.notes[-1:]])
    return (
        "The four threats were not tried, since these hosts give too few distinct parts: give more "
        "or larger ones."
    )


def _headline(audit: Audit, found: ThreatAudit, judged: Sequence[ThreatVerdict]) -> str:
    if achieved := [each.trial for each in judged if each.trial and each.status == "achieved"]:
        return _where(audit, achieved) + _enough(achieved)
    if found.keyed is False:
        matters = found.profile and found.profile.key_matters
        return "other keys read this mark" if matters else "this scheme's key makes no difference"
    seen = counted(max(each.most_files for each in judged), "marked file")
    if partly := _having(judged, "in part"):
        more = ", and there was too little material to say more" * too_few(found)
        return f"an attacker can {listed(partly)} this mark in part{more}"
    if too_few(found):
        return "there was too little material to conclude anything"
    if _having(judged, "inconclusive"):
        return "an attack scored high, but too few hosts were scored to be sure of it"
    if not any(each.tried for each in judged):
        return "the limit on calls left no attack to be run"
    if any(each.cut_short for each in judged):
        return f"these attacks found no leak in {seen}, but some were cut short"
    fragile = ", but the mark is fragile" * bool(_having(judged, "fragile"))
    return f"these attacks found no leak in {seen}{fragile}"


def _where(audit: Audit, achieved: Sequence[Trial]) -> str:
    """The strength, unless the headline holds for all that were audited."""
    if not audit.settings.watermarker:
        return f"at {strength_name(audit, achieved[0].strength)}, "
    others = [(found.easiest(t.threat), t) for found in audit.threat_audits for t in achieved]
    if all(other and other.files <= trial.files for other, trial in others):
        return ""
    for found in audit.threat_audits:
        if all((own := found.easiest(t.threat)) and own.files == t.files for t in achieved):
            return f"at {strength_name(audit, found.strength)}, "
    return "at one strength or another, "


def _enough(achieved: Sequence[Trial]) -> str:
    fewest, most = min(t.files for t in achieved), max(t.files for t in achieved)
    first = listed([trial.threat for trial in achieved if trial.files == fewest])
    rest = listed([trial.threat for trial in achieved if trial.files > fewest])
    subjects = {0: "the scheme's code alone is", 1: "one marked file is"}
    words = f"{subjects.get(fewest, f'{fewest:,} marked files are')} enough to {first} this mark"
    more = f"{most:,}" if fewest else counted(most, "marked file")
    return f"{words}, and {more} to {rest} it" if rest else words


def _sentences(audit: Audit, found: ThreatAudit, judged: Sequence[ThreatVerdict]) -> Iterator[str]:
    setting = ""
    if not audit.settings.watermarker:
        payload = f", with a {found.payload_bits}-bit payload repeated over the blocks"
        setting = (
            f"The four threats are a test of their own, at {strength_name(audit, found.strength)}, "
            f"on parts of {found.format}{payload * bool(found.payload_bits)}. "
        )
    yield (
        f"{setting}The attacker had the scheme's code, but not your key. Each attack was scored on "
        f"{counted(found.scored, 'host')} that it had not learned from. Ranges are 95% intervals."
    )
    if key := _key_warning(found):
        yield key
    if len(audit.threat_audits) > 1:
        lost = [each for each in audit.threat_audits if each.outcome == "unreadable"]
        names = listed([f"{each.strength:g}" for each in lost])
        unread = f" At strength {names}, the scheme cannot read its own mark." * bool(lost)
        yield f"Each threat is shown at the strength where it went furthest.{unread}"
    if not _having(judged, "achieved") and _having(judged, "in part"):
        yield "No threat was achieved in full. More files or a better attack may get there."
    open_ = [each for each in judged if each.status not in ("achieved", "no payload")]
    if open_ and too_few(found):
        yield (
            f"The attacks had at most {counted(found.files, 'file')} to learn from, and a failure "
            f"with fewer than {FEW_FILES} shows next to nothing."
        )
    elif found.outcome == "not found":
        tried = [trial for trial in audit.trials if not trial.cut_short]
        yield (
            f"No threat was achieved in {counted(len(tried), 'trial')} of "
            f"{counted(len({trial.attack for trial in tried}), 'attack')}. That says nothing of "
            "other attacks, or of someone with more files."
        )


def _key_warning(found: ThreatAudit) -> str:
    """What is wrong with the key itself, if anything."""
    profile = found.profile
    if profile and not profile.key_matters:
        return "The key makes no difference to the mark, so whoever has the code has the secret."
    if profile and profile.guesses_read:
        return f"Of {profile.guesses} guessed keys, {profile.guesses_read} read the mark."
    return ""


def _unreadable(audit: Audit, found: ThreatAudit) -> Iterator[str]:
    assert found.baseline is not None
    genuine, unmarked = percent(found.baseline.genuine), percent(found.baseline.unmarked)
    at = f"at {strength_name(audit, found.strength)}, " if found.strength is not None else ""
    if found.payload_bits:
        result = f"it gets {genuine} of the bits right in marked files, and {unmarked} in unmarked"
    else:
        result = f"it finds the mark in {genuine} of marked files, and in {unmarked} of unmarked"
    yield capital(f"{at}with the right key and no attack, {result} ones.")
    yield "So the four threats were not tried, and nothing is known of them."
    if audit.settings.watermarker:
        yield (
            "Try a stronger mark or larger hosts. Check too that the mark outlasts rounding to the "
            "host's type, and that both functions draw the same secrets from the key."
        )


def _having(judged: Sequence[ThreatVerdict], status: Status) -> list[str]:
    return [each.threat for each in judged if each.status == status]


def threat_cards(audit: Audit) -> list[ThreatCard]:
    return [
        ThreatCard(
            capital(each.threat),
            _AIMS[each.threat],
            STATUS_TONES[each.status],
            capital(short_answer(each)),
            tuple(_card_sentences(audit, each)),
        )
        for each in verdicts(audit)
    ]


def short_answer(judged: ThreatVerdict) -> str:
    if judged.trial and judged.status == "achieved":
        return counted(judged.trial.files, "file")
    return judged.status


def _card_sentences(audit: Audit, judged: ThreatVerdict) -> Iterator[str]:
    found, trial, status = judged.found, judged.trial, judged.status
    several = len(audit.threat_audits) > 1
    at = f" at {strength_name(audit, found.strength)}" if several else ""
    if status == "no payload":
        yield f"The mark is only present or absent, so there is nothing to {judged.threat}."
        return
    if status == "fragile":
        assert found.baseline is not None
        name, success = max(found.baseline.controls.items(), key=lambda each: each[1])
        yield f"{capital(name)} alone takes it off{at}, with a success of {percent(success)}."
        yield "That takes no secret, so it is not a leak."
        return
    if status == "not found":
        attacks = counted(len({each.attack for each in judged.tried}), "attack")
        yield (
            f"Tried{at}: {attacks} in {counted(len(judged.tried), 'trial')}, with up to "
            f"{counted(judged.most_files, 'file')}."
        )
        if trial:
            yield f"The most promising scored {score(trial)}; {_control(trial)}."
    elif trial:
        files = f" from {counted(trial.files, 'file')}" if status != "achieved" else ""
        files = files if trial.files else " from the scheme's code alone"
        knowledge = f", with {_KNOWLEDGE[trial.knowledge]}" if knows(found, trial) else ""
        yield f"By the attack “{trial.attack}”{files}{at}{knowledge}."
        yield f"Success {score(trial)}; {_control(trial)}."
        yield from _meaning(judged, trial)
    if judged.cut_short and status != "achieved":
        yield f"The limit on calls left out {counted(judged.cut_short, 'trial')}."


def _meaning(judged: ThreatVerdict, trial: Trial) -> Iterator[str]:
    """What the score does and does not show."""
    if judged.status == "inconclusive":
        hosts = counted(judged.found.scored, "host")
        yield f"On {hosts}, its lead did not pass the test against chance."
    elif judged.status == "in part" and (trial.preview or 0) < ACHIEVED <= (trial.success or 0):
        yield f"It scored only {percent(trial.preview or 0)} on the hosts by which it was chosen."
    elif trial.exact is not None:
        what = "The whole payload " + ("survived" if trial.threat == "remove" else "was right")
        what = what if judged.found.payload_bits else "The detector fired"
        share = {0.0: "no file", 1.0: "every file"}.get(trial.exact)
        share = share or f"{percent(trial.exact)} of files"
        unordered = trial.threat == "read" and trial.files and trial.knowledge != "known payloads"
        yield f"{what} in {share}{', up to order and signs' * bool(unordered)}."


def knows(found: ThreatAudit, trial: Trial) -> bool:
    """Whether the trial's knowledge means anything: it has files, and they have payloads."""
    return bool(trial.files and found.payload_bits)


def score(trial: Trial) -> str:
    return f"{percent(trial.success or 0)} ({span(trial.low or 0, trial.high or 0)})"


def span(low: float, high: float) -> str:
    """An interval, rounded outwards."""
    return f"{floor(100 * low + 1e-6)}–{ceil(100 * high - 1e-6)}%"


def _control(trial: Trial) -> str:
    name = f" ({trial.control_name})" if trial.control and trial.control_name else ""
    return f"control {percent(trial.control or 0)}{name}"


def strength_name(audit: Audit, strength: float | None) -> str:
    if strength is None:
        return "its own strength"
    return (
        f"strength\N{NO-BREAK SPACE}{strength:g}"
        if audit.settings.watermarker
        else decibels(strength)
    )
