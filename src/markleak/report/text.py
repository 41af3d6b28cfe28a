"""Users' text and measured numbers, as a reader should see them."""

import unicodedata
from collections.abc import Sequence

PLACEMENT_WORDS = {"corner": "anchored at the corner", "stretched": "stretched to fit"}

_REORDERING = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: str) -> str:
    """Spell out control characters, and the bytes of a file name that are not UTF-8."""
    return "".join(
        char.encode("unicode_escape").decode()
        if unicodedata.category(char) in ("Cc", "Cs") or char in _REORDERING
        else char
        for char in text
    )


def percent(share: float) -> str:
    """A share that reads as 0% or 100% only when it is."""
    if 0 < share < 0.0005:
        return "<0.1%"
    if 0.9995 <= share < 1:
        return ">99.9%"
    rough = share in (0, 1) or 0.0995 <= share < 0.99
    return f"{share:.0%}" if rough else f"{share:.1%}"


def capital(words: str) -> str:
    return words[:1].upper() + words[1:]


def decibels(dwr: float) -> str:
    return f"{dwr:g}\N{NO-BREAK SPACE}dB"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def rounded(value: float) -> str:
    """Two significant digits, written out."""
    short = float(f"{value:.2g}")
    return f"{short:,.0f}" if abs(short) >= 10 else f"{short:g}"


def listed(words: Sequence[str], most: int = 6) -> str:
    """Words joined as in a sentence: "a, b and c", or "a, b and 7 more"."""
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return " and ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))
