"""Drawings of an audit. A point is the median over the keys, and its band or bar their range."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from itertools import groupby
from math import isfinite, sqrt

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from markleak.arrays import Floats
from markleak.auditing.results import (
    ATTACKS,
    LEAKED,
    READABLE,
    TARGETS,
    Audit,
    AuditSummary,
    MedianRange,
    median_ranges,
)
from markleak.report.audit_text import ATTACK_NAMES, defence_name
from markleak.report.page import legend_above
from markleak.report.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RULE, SKY, VERMILION
from markleak.report.text import capital
from markleak.types import Defence

# Wherever they appear, the key holder is blue and the blind attacker vermilion.
_HOLDER, _ATTACKER = (BLUE, "o"), (VERMILION, "s")
_OTHERS = ((GREEN, "^"), (PURPLE, "D"))
_USES = {
    "holder_bit_error_rate": ("As marked", _HOLDER),
    "removal_bit_error_rate": ("After removal", _ATTACKER),
    "forgery_bit_error_rate": ("Forged", _OTHERS[0]),
}
# The key error of an estimate that has the correlation of a leak, at its best scale.
_LEAKED_ERROR = sqrt(1 - LEAKED**2)
# Each defence keeps its look in both figures, and in every audit.
_DEFENCES: dict[Defence, tuple[str | None, tuple[str, str]]] = {
    "none": (None, (INK, "o")),
    "improved": ("Improved", (VERMILION, "s")),
    "natural": ("Natural, raw", (SKY, "v")),
    "natural-whitened": ("Natural, whitened", (BLUE, "^")),
    "circular": ("Circular", (ORANGE, "P")),
    "key-per-block": ("Key per block", (GREEN, "D")),
    "key-per-file": ("Key per file", (PURPLE, "X")),
}
_MOST_TICKS = 9


def draw_key_error(axes: Axes, audit: Audit) -> None:
    _curve(axes, _by_dwr(audit, "key_error"), "Blind attack", _ATTACKER)
    lost = [each.dwr for each in audit.strengths if each.keys and not each.readable]
    reach = min(np.diff(audit.settings.dwrs), default=2.0) / 2
    for number, dwr in enumerate(lost):
        label = None if number else "Key holder cannot read"
        axes.axvspan(dwr - reach, dwr + reach, color=RULE, alpha=0.6, linewidth=0, label=label)
    _dwr_axis(axes, audit)
    _key_error_axis(axes)
    legend_above(axes)


def draw_bit_errors(axes: Axes, audit: Audit) -> None:
    _curve(axes, _by_dwr(audit, "bit_error_rate"), "Blind attack", _ATTACKER)
    _curve(axes, _by_dwr(audit, "holder_bit_error_rate"), "Key holder", _HOLDER)
    _dwr_axis(axes, audit)
    _bit_error_axis(axes, "Bit errors")
    legend_above(axes, 3)


def draw_learning_curves(axes: Axes, audit: Audit, dwr: float) -> None:
    """Draw the key error against the blocks seen, for each attacker."""
    for attack, look in zip(ATTACKS, (_ATTACKER, *_OTHERS), strict=True):
        rows = sorted(audit.exposure(attack, dwr), key=lambda row: row.n_blocks_asked or 0)
        sizes = groupby(rows, lambda row: float(row.n_blocks_asked or 0))
        points = {size: median_ranges(list(group)).get("key_error") for size, group in sizes}
        _curve(axes, points, ATTACK_NAMES[attack], look)
    axes.set(xscale="log", xlabel="Blocks seen")
    _key_error_axis(axes)
    legend_above(axes)


def draw_security(axes: Axes, audit: Audit) -> None:
    """Draw the blind attacker's security level against the DWR."""
    levels = [each for each in audit.security_levels if each.attack == "blind"]
    # The second is drawn smaller, so that the first still shows where they coincide.
    looks = ((*_ATTACKER, 7), (*_OTHERS[1], 3.5))
    for target, (colour, marker, size) in zip(TARGETS, looks, strict=True):
        at_target = [each for each in levels if each.correlation == target]
        dwrs = [each.dwr for each in at_target]
        blocks = np.array([each.blocks if isfinite(each.blocks) else np.nan for each in at_target])
        guessed = np.array([each.basis == "extrapolated" for each in at_target])
        axes.plot(dwrs, blocks, color=colour, linestyle="--", linewidth=1)
        measured = np.where(guessed, np.nan, blocks)
        label = f"Correlation {target:g}"
        axes.plot(dwrs, measured, f"{marker}-", color=colour, ms=size, lw=size / 3, label=label)
        beyond = np.where(guessed, blocks, np.nan)
        axes.plot(dwrs, beyond, marker, color=colour, ms=size, mfc="white")
    axes.axhline(
        audit.blocks_attacked, color=GREY, linewidth=1, linestyle=":", label="All that was seen"
    )
    if any(each.basis == "extrapolated" for each in levels):
        axes.plot([], [], "s--", color=GREY, mfc="white", linewidth=1, label="Extrapolated")
    _dwr_axis(axes, audit)
    axes.set(yscale="log", ylabel="Blocks needed")
    legend_above(axes)


def draw_uses(axes: Axes, audit: Audit) -> None:
    """Draw the key holder's bit errors against the DWR: as marked, after removal, and forged."""
    for measure, (label, look) in _USES.items():
        _curve(axes, _by_dwr(audit, measure), label, look)
    _dwr_axis(axes, audit)
    _bit_error_axis(axes, "Key holder's bit errors")
    legend_above(axes)


def draw_distorted_uses(axes: Axes, audit: Audit) -> None:
    for place, (measure, (label, look)) in enumerate(_USES.items()):
        _dots(axes, audit.distortions, measure, label, look, (place - 1) * 0.2)
    _distortion_axis(axes, audit)
    legend_above(axes)


def draw_defence_leaks(axes: Axes, audit: Audit) -> None:
    for place, each in enumerate(audit.defences):
        words, spread = defence_name(audit, each.defence), each.measures.get("key_correlation")
        if overlap := each.measures.get("subspace_overlap"):
            words += ", its subspace"
            spread = MedianRange(*np.sqrt(np.clip(astuple(overlap), 0, 1)))
        words += ", in the attacked file" * (each.defence == "key-per-file")
        if spread is not None:
            (median, reach), (colour, _) = _with_reach([spread]), _DEFENCES[each.defence][1]
            axes.barh(place, median, 0.24, color=colour, xerr=reach, ecolor=GREY, capsize=2)
        value = f"{spread.median:.3f}" if spread else "not run"
        axes.text(0.015, place - 0.26, f"{capital(words)}: {value}", fontsize="small")
    axes.set(xlim=(0, 1.02), ylim=(len(audit.defences) - 0.6, -0.85), yticks=[])
    axes.set(xlabel="Correlation of the estimate with the key", ylabel="Defence")
    axes.grid(False)


def draw_defence_robustness(axes: Axes, audit: Audit, dwr: float) -> None:
    count = len(audit.defences)
    for place, each in enumerate(audit.defences):
        after = [audit.summary(dwr, other.distortion, each.defence) for other in audit.distortions]
        label, look = _DEFENCES[each.defence]
        label = label or capital(defence_name(audit, each.defence))
        shift = 0.75 * ((place + 0.5) / count - 0.5)
        _dots(axes, after, "holder_bit_error_rate", label, look, shift)
    _distortion_axis(axes, audit)
    for edge in range(1, len(audit.distortions)):
        axes.axvline(edge - 0.5, color=RULE, linewidth=0.8)
    legend_above(axes)


def _by_dwr(audit: Audit, measure: str) -> dict[float, MedianRange | None]:
    return {each.dwr: each.measures.get(measure) for each in audit.strengths}


def _curve(
    axes: Axes, points: Mapping[float, MedianRange | None], label: str, look: tuple[str, str]
) -> None:
    found = {place: spread for place, spread in points.items() if spread is not None}
    if not found:
        return
    (colour, marker), places = look, list(found)
    median, (below, above) = _with_reach(list(found.values()))
    if look in _OTHERS:
        # These often run along another curve, which should stay visible.
        axes.plot(places, median, f"{marker}--", color=colour, label=label, linewidth=1.1, ms=3.5)
        return
    axes.plot(places, median, color=colour, marker=marker, label=label)
    if len(found) == 1:
        axes.vlines(places, median - below, median + above, color=colour, linewidth=1)
    axes.fill_between(places, median - below, median + above, color=colour, alpha=0.16, linewidth=0)


def _dots(
    axes: Axes,
    summaries: Sequence[AuditSummary],
    measure: str,
    label: str,
    look: tuple[str, str],
    shift: float,
) -> None:
    found = {
        i: each.measures[measure] for i, each in enumerate(summaries) if measure in each.measures
    }
    if found:
        median, reach = _with_reach(list(found.values()))
        places = np.add(list(found), shift)
        axes.plot(places, median, look[1], color=look[0], label=label)
        axes.vlines(places, median - reach[0], median + reach[1], color=look[0], linewidth=1)


def _with_reach(found: Sequence[MedianRange]) -> tuple[Floats, Floats]:
    """The medians, and how far the ranges reach below and above them."""
    median, low, high = np.array([(each.median, each.low, each.high) for each in found]).T
    return median, np.array([median - low, high - median])


def _dwr_axis(axes: Axes, audit: Audit) -> None:
    dwrs = audit.settings.dwrs
    margin = 0.06 * (dwrs[-1] - dwrs[0]) or 1
    axes.set(xlabel="DWR (dB): higher is fainter", xlim=(dwrs[0] - margin, dwrs[-1] + margin))
    if len(dwrs) <= _MOST_TICKS:
        axes.set_xticks(dwrs, [f"{dwr:g}" for dwr in dwrs])


def _distortion_axis(axes: Axes, audit: Audit) -> None:
    labels = [capital(each.distortion).replace(" ", "\n", 1) for each in audit.distortions]
    axes.set_xticks(range(len(labels)), labels)
    axes.set(xlabel="Distortion", xlim=(-0.5, len(labels) - 0.5))
    axes.grid(False, axis="x")
    _bit_error_axis(axes, "Key holder's bit errors")


def _key_error_axis(axes: Axes) -> None:
    axes.axhline(_LEAKED_ERROR, color=GREY, linewidth=1, linestyle=":", label="Leaks below")
    axes.set(ylabel="Key error", ylim=(-0.04, min(max(1.05, axes.get_ylim()[1]), 2)))


def _bit_error_axis(axes: Axes, label: str) -> None:
    axes.axhline(READABLE, color=GREY, linewidth=1, linestyle=":", label="Readable below")
    axes.set(ylabel=label, ylim=(-0.02, max(0.54, axes.get_ylim()[1])))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
