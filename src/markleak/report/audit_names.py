"""What the audit's pages, tables and figures call things."""

from math import isfinite

from markleak.auditing.results import AttackerKnowledge, Audit, Leak, SecurityLevel
from markleak.report.page import Tone
from markleak.report.text import counted, percent, rounded
from markleak.types import Defence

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
    "natural": "natural watermarking",
    "key-per-block": "a key per block",
}


def capital(words: str) -> str:
    return words[:1].upper() + words[1:]


def decibels(dwr: float) -> str:
    return f"{dwr:g}\N{NO-BREAK SPACE}dB"


def defence_name(audit: Audit, defence: Defence) -> str:
    if defence == "none" and audit.settings.embedder:
        return "your embedder"
    return _DEFENCE_NAMES[defence]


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
    """The same in seconds, frames or pictures."""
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
