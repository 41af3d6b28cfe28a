"""One host as it is marked, attacked and forged, and the true mark beside the learned one."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from markleak.arrays import Array, Floats
from markleak.auditing.findings import Exhibit, ThreatAudit, Trial
from markleak.auditing.parts import SampleFormat
from markleak.grid import describe_shape
from markleak.report.page import FigurePanel, legend_above, panel, picture_panel
from markleak.report.style import BLUE, DIVERGING, VERMILION
from markleak.report.text import counted, decibels
from markleak.report.threat_verdicts import Status, verdict

_NOUNS = {"remove": "Removal", "copy": "Copy", "forge": "Forgery"}
_RESULTS: dict[Status, str] = {
    "achieved": "achieved",
    "in part": "in part",
    "inconclusive": "inconclusive",
    "fragile": "the mark is fragile",
}
# So much of a mark can be made out: pixels on a side, and samples of sound.
_CLOSE_UP, _EXCERPT = 48, 120
_ENVELOPE_POINTS, _SOUND_HEIGHT = 240, 1.8


def sample_panels(found: ThreatAudit, exhibit: Exhibit) -> Iterator[FigurePanel]:
    format = found.format
    host = format.real(exhibit.host)

    def shown(title: str, samples: Array, caption: str) -> FigurePanel:
        real = format.real(samples)
        if error := float(np.mean((real - host) ** 2)):
            caption += f" PSNR {decibels(round(format.psnr(error), 1))}."
        if format.medium != "audio":
            return picture_panel(title, caption, _pixels(real, host, format))
        draw = partial(_draw_sound, samples=real, host=host, format=format)
        return panel(title, caption, draw, height=_SOUND_HEIGHT)

    yield shown("Host", exhibit.host, "No attack learned from it.")
    yield shown("Marked", exhibit.marked, "By the scheme, with your key.")
    for trial, samples in ((exhibit.removal, exhibit.attacked), (exhibit.forgery, exhibit.forged)):
        if trial is not None and samples is not None:
            title = f"{_NOUNS[trial.threat]}: {_result(found, trial)}"
            yield shown(title, samples, f"By {_way(trial)}.")


def mark_panels(found: ThreatAudit, exhibit: Exhibit) -> Iterator[FigurePanel]:
    """Both marks on one scale, in the channel where the true one is strongest."""
    true, learned, trial = exhibit.true_mark, exhibit.learned_mark, exhibit.forgery
    marks = {"The true mark": (true, "What the scheme adds to this host.")}
    if learned is not None and trial is not None:
        sizes = float(np.linalg.norm(true) * np.linalg.norm(learned))
        likeness = round(float(np.vdot(true, learned)) / sizes, 2) + 0 if sizes else 0
        result = _result(found, trial)
        title = "The learned mark" if trial.achieved else f"The attacker's attempt: {result}"
        words = f"By {_way(trial)}. Its correlation with the true mark is {likeness:.2f}."
        marks[title] = learned, words
    channel = int(np.argmax(np.sum(true.reshape(-1, true.shape[-1]) ** 2, axis=0)))
    window = _strongest_window(true[..., channel], _EXCERPT if true.ndim == 2 else _CLOSE_UP)
    parts = [mark[..., channel][window] for mark, _ in marks.values()]
    reach = float(np.abs(parts).max()) or 1.0
    # A few large values in a failed attempt must not wash out the true mark.
    usual = float(np.quantile(np.abs(parts[0]), 0.99)) or reach
    for (title, (_, caption)), part in zip(marks.items(), parts, strict=True):
        if found.format.medium == "audio":
            draw = partial(_draw_excerpt, mark=part, reach=reach, format=found.format)
            caption += f" An excerpt of {counted(len(part), 'sample')}."
            yield panel(title, caption, draw, height=_SOUND_HEIGHT)
        else:
            pixels = DIVERGING(np.clip(0.5 + 0.4 * part / usual, 0, 1), bytes=True)[..., :3]
            caption += f" A close-up of {describe_shape(part.shape[::-1])}."
            yield picture_panel(title, caption, pixels)


def _result(found: ThreatAudit, trial: Trial) -> str:
    return _RESULTS.get(verdict(found, trial.threat).status, "failed")


def _way(trial: Trial) -> str:
    return f"“{trial.attack}” from {counted(trial.files, 'file')}"


def _strongest_window(mark: Floats, side: int) -> tuple[slice, ...]:
    """A masked or sparse mark may be absent from any fixed place."""
    sides = [min(side, length) for length in mark.shape]
    counts = [length // each for length, each in zip(mark.shape, sides, strict=True)]
    windows = (
        tuple(slice(i * each, (i + 1) * each) for i, each in zip(place, sides, strict=True))
        for place in np.ndindex(*counts)
    )
    return max(windows, key=lambda window: float(np.sum(mark[window] ** 2)))


def _pixels(samples: Floats, host: Floats, format: SampleFormat) -> Array:
    """Deeper pictures seldom fill their type, so they are stretched to the host's range."""
    low, high = (0, 255) if format.limits == (0, 255) else (host.min(), host.max())
    levels = np.clip((samples - low) / ((high - low) or 1), 0, 1)
    levels = levels if format.channels == 3 else levels.mean(axis=-1)
    return np.rint(255 * levels).astype(np.uint8)


def _draw_sound(axes: Axes, samples: Floats, host: Floats, format: SampleFormat) -> None:
    starts = np.unique(np.linspace(0, len(host), _ENVELOPE_POINTS, endpoint=False).astype(int))
    seconds, level = starts / (format.rate or 1), host.mean()
    layers = (("Sound", samples - level, BLUE), ("Change from the host", samples - host, VERMILION))
    for label, values, colour in layers:
        if values.any() or label == "Sound":
            low = np.minimum.reduceat(values.min(axis=1), starts)
            high = np.maximum.reduceat(values.max(axis=1), starts)
            axes.fill_between(seconds, low, high, color=colour, linewidth=0.4, label=label)
    reach = 1.15 * float(np.abs(host - level).max()) or 1.0
    axes.set(xlabel="Seconds", ylim=(-reach, reach), yticks=[], xmargin=0)
    axes.spines["left"].set_visible(False)
    legend_above(axes)


def _draw_excerpt(axes: Axes, mark: Floats, reach: float, format: SampleFormat) -> None:
    axes.plot(1000 * np.arange(len(mark)) / (format.rate or 1), mark, color=VERMILION, lw=1.1)
    axes.set(xlabel="Milliseconds", ylim=(-1.1 * reach, 1.1 * reach), xmargin=0)
