"""An audit's tables, for the page and the terminal. Each row maps a column's name to its cell."""

from collections.abc import Callable
from math import isfinite
from typing import TypeAlias

from markleak.auditing.results import ATTACKS, Audit, AuditSummary, SecurityLevel
from markleak.report import audit_names as names
from markleak.report.page import Cell
from markleak.report.text import percent, rounded

Table: TypeAlias = list[dict[str, Cell]]

_NOTHING = Cell("–")
_JOINED_DASH = "–\N{WORD JOINER}"


def strength_table(audit: Audit) -> Table:
    rows = []
    for each in audit.strengths:
        reached = each.measures.get("dwr_reached")
        moved = reached is not None and abs(reached.median - each.dwr) >= 0.5
        note = f"{reached.median:.1f} reached" if reached and moved else ""
        row = {
            "DWR": Cell(names.decibels(each.dwr), note),
            "Key": _leak(each, "rounds away"),
            "Key error": _spread(each, "key_error", "{:.3f}".format),
            "Attacker's errors": _spread(each, "bit_error_rate"),
            "Holder's errors": _holder(each),
            "PSNR": _spread(each, "psnr", "{:.1f}".format, "\N{NO-BREAK SPACE}dB"),
        }
        if len(audit.settings.block) == 2:
            row["SSIM"] = _spread(each, "ssim", "{:.3f}".format)
        rows.append(row)
    return rows


def security_table(audit: Audit) -> Table:
    return [
        {"Attack": Cell(f"{names.ATTACK_NAMES[attack]}, {names.decibels(dwr)}")}
        | {f"Correlation of {each.correlation:g}": _level(audit, each) for each in levels}
        for attack in ATTACKS
        for dwr in audit.settings.dwrs
        if (levels := audit.levels(attack, dwr))
    ]


def distortion_table(audit: Audit) -> Table:
    return [
        {
            "Marked file": Cell(names.distortion_name(each.distortion)),
            "Key": _leak(each, "not run"),
            "Key error": _spread(each, "key_error", "{:.3f}".format),
            "Attacker's errors": _spread(each, "bit_error_rate"),
            "Holder's errors": _holder(each),
            "After removal": _spread(each, "removal_bit_error_rate"),
            "In a forgery": _spread(each, "forgery_bit_error_rate"),
        }
        for each in audit.distortions
    ]


def defence_table(audit: Audit) -> Table:
    return [
        {
            "Defence": Cell(
                names.capital(names.defence_name(audit, each.defence)),
                "the audited mark" * (each.defence == audit.settings.defence),
            ),
            "Key": _leak(each, "not run"),
            "Key correlation": _spread(each, "key_correlation", "{:.3f}".format),
            "Attacker's errors": _spread(each, "bit_error_rate"),
            "Holder's errors": _holder(each),
            "PSNR": _spread(each, "psnr", "{:.1f}".format, "\N{NO-BREAK SPACE}dB"),
        }
        for each in audit.defences
    ]


def _leak(summary: AuditSummary, otherwise: str) -> Cell:
    if summary.leak is None:
        return Cell(otherwise)
    return Cell(names.LEAK_NAMES[summary.leak], tone=names.LEAK_TONES[summary.leak])


def _holder(summary: AuditSummary) -> Cell:
    lost = summary.keys and not summary.readable
    return _spread(summary, "holder_bit_error_rate", unit=", unreadable" if lost else "")


def _spread(
    summary: AuditSummary, measure: str, form: Callable[[float], str] = percent, unit: str = ""
) -> Cell:
    spread = summary.measures.get(measure)
    if spread is None:
        return _NOTHING
    low, high = form(spread.low), form(spread.high)
    return Cell(form(spread.median) + unit, "" if low == high else f"{low}{_JOINED_DASH}{high}")


def _level(audit: Audit, level: SecurityLevel) -> Cell:
    if level.basis == "not reached":
        return Cell("not reached", f"from all {audit.n_blocks:,} blocks")
    notes = [names.material_needed(audit, level)]
    if level.fewest != level.most:
        most = rounded(level.most) if isfinite(level.most) else "more than were seen"
        notes.append(f"{rounded(level.fewest)} to {most} over the keys")
    basis = ", extrapolated" * (level.basis == "extrapolated")
    return Cell(names.blocks_needed(level) + basis, "; ".join(filter(None, notes)))
