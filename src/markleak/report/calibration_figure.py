"""Reliability curves: what the attack claims, against what turns out to be true."""

from collections.abc import Iterator, Sequence
from math import isnan

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from markleak.benchmarks.calibration import CalibrationTrial
from markleak.benchmarks.catalogue import CALIBRATION_CASES, CalibrationCase
from markleak.report.style import COLOURS, GREY, canvas, render

_GROUPS = ("Lossless pictures", "JPEG", "H.264", "Lossless sound", "MP3")
_EDGES = np.array([0.01, 0.03, 0.07, 0.13, 0.2, 0.3, 0.4])
_FEWEST_BITS = 50
_LEVELS = np.array([0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.99])


def reliability_figure(trials: Sequence[CalibrationTrial]) -> bytes:
    """A PNG with a panel each for single bits, for whole files and for the key's intervals."""
    with canvas(10, 3.6) as figure:
        bits, files, keys = figure.subplots(1, 3)
        for label, colour, own in _by_group(trials):
            _draw_bits(bits, own, colour)
            rows = [each.row for each in own if not isnan(each.row.expected_bit_error_rate)]
            rates = [row.expected_bit_error_rate for row in rows]
            real = [row.bit_error_rate for row in rows]
            files.plot(rates, real, "o", color=colour, label=label, markersize=3, alpha=0.8)
            if errors := [each.key for each in own if each.key]:
                held = [np.mean([key.coverage(level) for key in errors]) for level in _LEVELS]
                keys.plot(_LEVELS, held, "o-", color=colour, markersize=3)
        bits.set(title="Each bit", xlabel="Stated chance of error", ylabel="Share that are wrong")
        files.set(title="Each file", xlabel="Expected bit errors", ylabel="Real bit errors")
        keys.set(title="The key", xlabel="Level of the interval", ylabel="Share of the key held")
        for axes, top in ((bits, 0.53), (files, 0.53), (keys, 1.02)):
            axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
            axes.set(xlim=(-top / 50, top), ylim=(-top / 50, top))
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_formatter(PercentFormatter(1, decimals=0))
        figure.legend(loc="outside upper center", ncols=len(_GROUPS), markerscale=2)
        return render(figure, dpi=110)


def _by_group(
    trials: Sequence[CalibrationTrial],
) -> Iterator[tuple[str, str, list[CalibrationTrial]]]:
    for group, colour in zip(_GROUPS, COLOURS, strict=False):
        if own := [each for each in trials if _group(CALIBRATION_CASES[each.row.case]) == group]:
            yield group, colour, own


def _group(case: CalibrationCase) -> str:
    if case.host == "sound":
        return "MP3" if case.mp3 else "Lossless sound"
    return "H.264" if case.host == "video" else "JPEG" if case.quality else "Lossless pictures"


def _draw_bits(axes: Axes, trials: Sequence[CalibrationTrial], colour: str) -> None:
    """A point for each range of stated chances that holds enough bits."""
    if not (pairs := [each.bits for each in trials if each.bits]):
        return
    chances, wrong = (np.concatenate(each) for each in zip(*pairs, strict=True))
    ranges = np.digitize(chances, _EDGES)
    full = np.flatnonzero(np.bincount(ranges) >= _FEWEST_BITS)
    stated, real = ([values[ranges == each].mean() for each in full] for values in (chances, wrong))
    axes.plot(stated, real, "o-", color=colour, markersize=3)
