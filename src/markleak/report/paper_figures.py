"""The paper's Figures 4 to 10, drawn from a finished reproduction."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import PurePath

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from markleak.benchmarks.reproduction import (
    ADAPTIVE,
    DWR,
    GIBBS,
    PRINTED,
    PUBLISHED,
    VB,
    PaperCase,
    PaperTrial,
    Reproduction,
)
from markleak.report.style import BLUE, GREY, INK, SKY, VERMILION, canvas, render

_WIDTH = 9.0
_HOSTS_IN_FIGURE = 6
_LONGEST_NAME = 24
_CORNER = 128
_LABELS = {GIBBS: "Gibbs", VB: "VB", ADAPTIVE: "Adaptive"}


def figure_names(photographs: int) -> list[str]:
    """The files for this many photographs, which go six to a figure."""
    pages = range(1, -(-photographs // _HOSTS_IN_FIGURE) + 1)
    paged = (f"{name}{f'-{page}' * (page > 1)}" for page in pages for name in _OF_PHOTOGRAPHS)
    return [f"figure-{name}.png" for name in (*_OF_SYNTHETIC, *paged)]


def draw_figures(run: Reproduction) -> dict[str, bytes]:
    """Each figure's PNG content, by its file name."""
    drawings = [partial(draw, run, run.synthetic) for draw in _OF_SYNTHETIC.values()]
    for first in range(0, len(run.photographs), _HOSTS_IN_FIGURE):
        cases = run.photographs[first : first + _HOSTS_IN_FIGURE]
        drawings += [partial(draw, run, cases) for draw in _OF_PHOTOGRAPHS.values()]
    images = []
    for draw in drawings:
        with canvas(_WIDTH, 1) as figure:
            draw(figure)
            images.append(render(figure, dpi=130))
    return dict(zip(figure_names(len(run.photographs)), images, strict=True))


def _synthetic_host(run: Reproduction, cases: Sequence[PaperCase], figure: Figure) -> None:
    case, title = cases[0], f"Figure 4. A corner of a synthetic host, and its mark at {DWR} dB"
    parts = {"Host": case.host, "Marked less host": case.mark(DWR)}
    for axes, (name, blocks) in zip(_panels(figure, title, 2, 2, 3.8), parts.items(), strict=True):
        reach = np.quantile(np.abs(blocks), 0.995)
        corner = case.image(blocks)[:_CORNER, :_CORNER]
        image = axes.imshow(corner, "gray", vmin=-reach, vmax=reach, interpolation="nearest")
        figure.colorbar(image, shrink=0.8, label="Sample value")
        axes.set(title=name, xlabel="Column", ylabel="Row")
        axes.grid(False)


def _synthetic_results(run: Reproduction, cases: Sequence[PaperCase], figure: Figure) -> None:
    panels = _panels(figure, f"Figure 5. The first synthetic host at {DWR} dB", 4, 2, 2.2)
    for solver, above, below in zip(PRINTED, panels[:2], panels[2:], strict=True):
        trial = run.at(cases[0], solver)
        slips = trial.case.bits.astype(int) - trial.estimate.bits
        wrong = np.flatnonzero(slips)
        above.axhline(0, color=GREY, linewidth=0.8)
        above.vlines(wrong, 0, slips[wrong], color=VERMILION, linewidth=0.8)
        above.set(xlim=(0, len(slips)), ylim=(-1.1, 1.1), yticks=[-1, 0, 1])
        above.set(xlabel="Block", ylabel="Bit less its estimate")
        above.set_title(f"{_LABELS[solver]}: {len(wrong):,} of {len(slips):,} bits wrong")
        _draw_key(below, trial, _LABELS[solver])
    _share_heights(panels[2:])
    _legend(figure, panels[-1])


def _synthetic_spread(run: Reproduction, cases: Sequence[PaperCase], figure: Figure) -> None:
    title = f"Figure 5 over {len(cases)} synthetic hosts at {DWR} dB"
    panels = _panels(figure, title, 2, 2, 3.0)
    offsets = np.linspace(-0.22, 0.22, len(cases))
    for place, solver in enumerate(_LABELS):
        scores = [run.at(case, solver).score for case in cases]
        errors = np.array([(each.bit_error_rate, each.key_error) for each in scores])
        for column, axes in enumerate(panels):
            values = errors[:, column]
            axes.plot(place + offsets, values, "o", color=BLUE, alpha=0.6, label="One host")
            axes.hlines(np.median(values), place - 0.3, place + 0.3, color=INK, label="Median")
            if solver in PUBLISHED:
                published = PUBLISHED[solver][column]
                axes.plot(place + 0.38, published, "<", color=VERMILION, ms=7, label="The paper")
    for axes, name in zip(panels, ("Bit error rate", "Key error"), strict=True):
        axes.set_xticks(range(len(_LABELS)), list(_LABELS.values()))
        axes.set_ylabel(name)
        axes.grid(False, axis="x")
    panels[1].set_ylim(bottom=0)
    _legend(figure, panels[0])


def _hosts(run: Reproduction, cases: Sequence[PaperCase], figure: Figure) -> None:
    panels = _panels(figure, "Figure 6. The hosts", len(cases), 3, 3.1)
    for axes, case in zip(panels, cases, strict=True):
        axes.imshow(case.image(case.host), cmap="gray")
        axes.set_title(f"{_name(case)}, {case.shape[1]}×{case.shape[0]}")
        axes.set_axis_off()


def _keys(run: Reproduction, cases: Sequence[PaperCase], figure: Figure) -> None:
    trials = [run.at(case, solver) for case in cases for solver in PRINTED]
    panels = _panels(figure, f"Figure 7. Keys and estimates at {DWR} dB", len(trials), 2, 2.2)
    for axes, trial in zip(panels, trials, strict=True):
        _draw_key(axes, trial, f"{_name(trial.case)}, {_LABELS[trial.solver]}")
    _share_heights(panels)
    _legend(figure, panels[0])


def _bounds(run: Reproduction, cases: Sequence[PaperCase], figure: Figure) -> None:
    panels = _panels(figure, f"Figure 8. VB's lower bound at {DWR} dB", len(cases), 3, 2.7)
    for axes, case in zip(panels, cases, strict=True):
        trial = run.at(case, VB)
        bound, settled = trial.estimate.elbo, trial.settled_after
        axes.plot(np.arange(1, len(bound) + 1), bound - bound[-1], color=BLUE)
        axes.set(title=_name(case), xlabel="Iteration", ylabel="Bound less its last value (nats)")
        note = f"Last value {bound[-1]:,.0f}\n".replace("-", "−")
        note += f"Key settled after {settled}" if settled else "Key still moving"
        axes.text(0.97, 0.5, note, transform=axes.transAxes, ha="right", va="center", color=GREY)


def _against_dwr(
    title: str, measure: str, run: Reproduction, cases: Sequence[PaperCase], figure: Figure
) -> None:
    panels = _panels(figure, title, len(cases), 3, 2.7)
    for axes, case in zip(panels, cases, strict=True):
        for solver, style in zip(PRINTED, ("o-", "s--"), strict=True):
            trials = run.sweep(case, solver)
            values = [getattr(each.score, measure) for each in trials]
            axes.plot([each.dwr for each in trials], values, style, ms=3, label=_LABELS[solver])
        axes.set(title=_name(case), xlabel="DWR (dB)", ylim=(0, 1.08 * axes.get_ylim()[1]))
        axes.set_ylabel(measure.replace("_", " ").capitalize())
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 5, 10]))
    _legend(figure, panels[0])


def _draw_key(axes: Axes, trial: PaperTrial, name: str) -> None:
    key, score = trial.case.key(trial.dwr), trial.score
    places = np.arange(len(key))
    band = trial.estimate.key_interval()
    axes.fill_between(places, *band, color=SKY, alpha=0.45, linewidth=0, label="95% band")
    axes.plot(places, key, color=VERMILION, linewidth=1.1, label="True key")
    axes.plot(places, trial.estimate.key, "--", color=BLUE, linewidth=1.1, label="Estimate")
    axes.set(xlabel="Sample of the key", ylabel="Added to the sample", xlim=(0, len(key) - 1))
    axes.set_title(
        f"{name}\nbit errors {score.bit_error_rate:.3f}, key error {score.key_error:.2f}, "
        f"{score.coverage:.0%} in the band",
        fontsize=9,
    )


def _panels(figure: Figure, title: str, count: int, columns: int, height: float) -> list[Axes]:
    """Size the figure for `count` panels of this height, and return them row by row."""
    rows, columns = -(-count // columns), min(columns, count)
    figure.set_size_inches(_WIDTH if columns > 1 else _WIDTH / 2, rows * height + 0.7)
    figure.suptitle(title, x=0.01, ha="left", fontsize=11)
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _share_heights(panels: Sequence[Axes]) -> None:
    for left, right in zip(panels[::2], panels[1::2], strict=True):
        right.sharey(left)
        left.autoscale(axis="y")


def _legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    distinct = dict(zip(labels, handles, strict=True))
    figure.legend(distinct.values(), distinct, loc="outside lower center", ncols=len(distinct))


def _name(case: PaperCase) -> str:
    name = PurePath(case.name).stem
    return name if len(name) <= _LONGEST_NAME else f"…{name[1 - _LONGEST_NAME :]}"


_Drawing = Callable[[Reproduction, Sequence[PaperCase], Figure], None]
_OF_SYNTHETIC: dict[str, _Drawing] = {
    "04-synthetic-host": _synthetic_host,
    "05-synthetic-results": _synthetic_results,
    "05-synthetic-spread": _synthetic_spread,
}
_OF_PHOTOGRAPHS: dict[str, _Drawing] = {
    "06-hosts": _hosts,
    "07-keys": _keys,
    "08-lower-bound": _bounds,
    "09-bit-errors": partial(_against_dwr, "Figure 9. Bit errors against DWR", "bit_error_rate"),
    "10-key-error": partial(_against_dwr, "Figure 10. Key error against DWR", "key_error"),
}
