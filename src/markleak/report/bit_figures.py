"""Drawings of the bits' probabilities, over the picture or along the recording."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator, PercentFormatter

from markleak.arrays import Floats
from markleak.grid import Grid, Shape
from markleak.media import Frame
from markleak.report.style import BLUE, DIVERGING, GREY, RULE

_PREVIEW_SIDE = 800
_ENVELOPE_POINTS = 600
_MOST_DOTS = 20_000


def draw_picture(axes: Axes, frame: Frame) -> None:
    """A frame in grey, on axes that count its own pixels."""
    height, width = frame.planes[0].shape
    step = -(-max(height, width) // _PREVIEW_SIDE)
    colours = frame.planes[:1] if frame.layout == "yuv" else frame.colours()
    grey = np.mean([colour[::step, ::step] for colour in colours], axis=0, dtype=np.float64)
    axes.imshow(grey, cmap="gray", extent=(0, width, height, 0))
    axes.grid(False)
    axes.set(xlabel="Column (pixels)", ylabel="Row (pixels)")


def tint_blocks(axes: Axes, frame: Frame, grid: Grid, shape: Shape, probability: Floats) -> None:
    """Tint a drawn picture's blocks by their bits. `shape` is that of the marked plane."""
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    rows, columns = grid.covered(shape)
    down, across = np.divide(frame.planes[0].shape, shape)
    extent = (across * columns.start, across * columns.stop, down * rows.stop, down * rows.start)
    tints = DIVERGING(probability.reshape(grid.counts(shape)))
    axes.imshow(tints, alpha=0.7, extent=extent, interpolation="nearest")
    axes.set(**limits)


def draw_bit_map(axes: Axes, frame: Frame, grid: Grid, shape: Shape, probability: Floats) -> None:
    draw_picture(axes, frame)
    tint_blocks(axes, frame, grid, shape, probability)
    wide = shape[1] > 1.25 * shape[0]
    axes.figure.colorbar(
        ScalarMappable(Normalize(0, 1), DIVERGING),
        ax=axes,
        location="bottom" if wide else "right",
        shrink=0.7,
        ticks=[0, 0.5, 1],
        label="Probability that the bit is 1",
    )


def draw_recording(axes: Axes, frame: Frame, rate: float | None) -> None:
    """The loudness of a recording, from its quietest to its loudest."""
    samples = frame.planes[0]
    starts = np.arange(0, len(samples), -(-len(samples) // _ENVELOPE_POINTS))
    reach = np.maximum.reduceat(samples, starts).astype(float)
    reach -= np.minimum.reduceat(samples, starts)
    reach /= 2.2 * reach.max() or 1
    axes.fill_between(starts / (rate or 1), 0.5 - reach, 0.5 + reach, color=RULE, linewidth=0)
    axes.set(xlabel="Time (s)" if rate else "Sample", xlim=(0, len(samples) / (rate or 1)))
    axes.set(ylabel="Waveform", yticks=[], ylim=(-0.05, 1.05))
    axes.grid(False)


def draw_bit_track(
    axes: Axes, frame: Frame, rate: float | None, grid: Grid, probability: Floats
) -> None:
    """A dot for each block of a recording, at the probability that its bit is 1."""
    draw_recording(axes, frame, rate)
    shown = np.arange(0, len(probability), max(1, len(probability) // _MOST_DOTS))
    middles = (grid.offset[0] + (shown + 0.5) * grid.size) / (rate or 1)
    axes.plot(middles, probability[shown], "o", color=BLUE, markersize=2, rasterized=True)
    axes.set(ylabel="Probability that the bit is 1", yticks=[0, 0.5, 1])


def draw_certainty(axes: Axes, probability: Floats) -> None:
    counts, edges = np.histogram(probability, bins=20, range=(0, 1))
    middles = (edges[:-1] + edges[1:]) / 2
    shares = counts / len(probability)
    axes.bar(middles, shares, 0.045, color=DIVERGING(middles), edgecolor=GREY, linewidth=0.5)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlabel="Probability that the bit is 1", ylabel="Share of the blocks", xlim=(0, 1))
    axes.grid(False, axis="x")


def draw_doubt_by_frame(axes: Axes, probability: Floats) -> None:
    """The expected bit errors of each frame, from probabilities of shape (frames, ...)."""
    doubt = [expected_errors(frame) for frame in probability]
    axes.plot(np.arange(1, len(doubt) + 1), doubt, marker="o" if len(doubt) <= 40 else "")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="Frame", ylabel="Expected bit errors", ylim=(0, 1.2 * max(*doubt, 0.01)))


def expected_errors(probability: Floats) -> float:
    return float(np.minimum(probability, 1 - probability).mean())
