"""The curve of an attack's success against the files that it learned from."""

from collections.abc import Sequence
from itertools import pairwise

from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from markleak.auditing.findings import ACHIEVED, Trial
from markleak.report.page import legend_above
from markleak.report.style import BLUE, GREY, INK, VERMILION
from markleak.report.threat_verdicts import ThreatVerdict, curve

_MOST_LABELS = 9
# The two series stand a little apart, so that their intervals do not hide each other.
_APART = 0.09


def draw_success(axes: Axes, judged: ThreatVerdict) -> None:
    """Counts of files mostly double, so they are evenly spaced, which leaves room for 0."""
    found = judged.found
    doubling = (2**power for power in range(found.files.bit_length()) if 2**power < found.files)
    counts = sorted({0, *doubling, found.files, *(trial.files for trial in found.trials)})
    best, mean = (curve(found, judged.threat, plain_mean=each) for each in (False, True))
    shift = _APART * bool(best and mean)
    _series(axes, best, counts, -shift, "Best attack", VERMILION, "s")
    _series(axes, mean, counts, shift, "Plain mean", BLUE, "o")
    if best:
        places = [counts.index(trial.files) - shift for trial in best]
        controls = [trial.control or 0 for trial in best]
        axes.plot(places, controls, "x", color=GREY, ms=4, label="Its control", zorder=1.9)
    if judged.trial and judged.status == "achieved":
        place = counts.index(judged.trial.files) + (shift if judged.trial in mean else -shift)
        success = judged.trial.success or 0
        axes.plot(place, success, "o", ms=11, mfc="none", mec=INK, mew=1, label="Achieved")
    axes.axhline(ACHIEVED, color=GREY, linewidth=1, linestyle=":")
    axes.text(1.01, ACHIEVED, "bar", color=GREY, va="center", transform=axes.get_yaxis_transform())
    every = -(-len(counts) // _MOST_LABELS)
    ticks = range((len(counts) - 1) % every, len(counts), every)
    axes.set_xticks(ticks, [f"{counts[tick]:,}" for tick in ticks])
    axes.set(xlim=(-0.4, len(counts) - 0.6), ylim=(-0.05, 1.07))
    axes.set(xlabel="Marked files seen", ylabel="Success")
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.grid(False, axis="x")
    legend_above(axes)


def _series(
    axes: Axes,
    trials: Sequence[Trial],
    counts: Sequence[int],
    shift: float,
    label: str,
    colour: str,
    marker: str,
) -> None:
    if not trials:
        return
    places = [counts.index(trial.files) + shift for trial in trials]
    successes = [trial.success or 0 for trial in trials]
    axes.plot(places, successes, marker, color=colour, label=label)
    lows, highs = ([getattr(trial, end) or 0 for trial in trials] for end in ("low", "high"))
    axes.vlines(places, lows, highs, color=colour, linewidth=1, alpha=0.6)
    # A line across a count that was skipped would pass for a measurement of it.
    for (left, first), (right, second) in pairwise(zip(places, trials, strict=True)):
        if first.files and round(right - left) == 1:
            axes.plot([left, right], [first.success or 0, second.success or 0], color=colour)
