"""Drawings of one attack: the fit behind it, and the bits over the image or waveform.

Each `draw_` function fills the axes that it is given. Bit probabilities are (n_blocks,).
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator, PercentFormatter

from markleak.arrays import Floats
from markleak.estimate import Estimate, Evidence, expected_errors
from markleak.grid import Grid, Shape
from markleak.media import Frame
from markleak.report.page import legend_above
from markleak.report.style import BLUE, DIVERGING, GREY, INK, RULE, VERMILION, canvas, render
from markleak.report.text import percent
from markleak.scoring import Score
from markleak.secret import Secret

TABLE_BLOCKS = 64

_PREVIEW_SIDE = 800
_ENVELOPE_POINTS = 600
_MOST_DOTS = 20_000


def draw_evidence(axes: Axes, evidence: Evidence) -> None:
    """Draw the evidence for a pattern and for a message, against the threshold."""
    values = [evidence.pattern, evidence.message]
    # Minus infinity stands for no evidence at all, and gets no bar.
    shown = np.nan_to_num(values, neginf=0).clip(-1e9, 1e9)
    colours = [VERMILION if value >= Evidence.DECISIVE else GREY for value in values]
    axes.bar(["A repeated\npattern", "A switching\nmessage"], shown, 0.45, color=colours)
    for place, value in enumerate(shown):
        number = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.1f}"
        axes.annotate(
            number if values[place] > -np.inf else "none",
            (place, value),
            (0, 3 if value >= 0 else -11),
            textcoords="offset points",
            ha="center",
        )
    axes.axhline(Evidence.DECISIVE, color=INK, linewidth=1, linestyle="--", label="Decisive")
    axes.set_yscale("symlog", linthresh=10)
    axes.set(ylabel="Evidence (log₁₀ odds)", xlim=(-0.6, 1.6))
    axes.set_ylim(min(4 * shown.min(), -10) if shown.min() < 0 else 0, max(4 * shown.max(), 10))
    axes.grid(False, axis="x")
    legend_above(axes)


def draw_convergence(axes: Axes, estimate: Estimate) -> None:
    """Draw the chains, the lower bound or the key's change, whichever the method has."""
    if "key" in estimate.draws:
        for chain in estimate.draws["key"]:
            norms = np.linalg.norm(chain.reshape(len(chain), -1), axis=1)
            axes.plot(norms, linewidth=0.6, alpha=0.8, rasterized=True)
        axes.set(xlabel="Draw", ylabel="Norm of the key")
        return
    values = estimate.elbo if len(estimate.elbo) else estimate.trace
    axes.plot(np.arange(1, len(values) + 1), values, marker="o" if len(values) <= 40 else "")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if len(estimate.elbo):
        axes.set(xlabel="Iteration", ylabel="Lower bound (nats)")
        return
    axes.set(xlabel="Round", ylabel="Relative change in the key")
    if np.any(values > 0):
        axes.set_yscale("log", nonpositive="mask")


def draw_image(axes: Axes, frame: Frame) -> None:
    """Draw a frame in grey, on axes that count its own pixels."""
    height, width = frame.planes[0].shape
    step = -(-max(height, width) // _PREVIEW_SIDE)
    colours = frame.planes[:1] if frame.layout == "yuv" else frame.colours()
    grey = np.mean([colour[::step, ::step] for colour in colours], axis=0, dtype=np.float64)
    axes.imshow(grey, cmap="gray", extent=(0, width, height, 0))
    axes.grid(False)
    axes.set(xlabel="Column (pixels)", ylabel="Row (pixels)")


def tint_blocks(axes: Axes, frame: Frame, grid: Grid, shape: Shape, probability: Floats) -> None:
    """Tint a drawn image's blocks by their bits. `shape` is that of the marked plane."""
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    rows, columns = grid.covered(shape)
    down, across = np.divide(frame.planes[0].shape, shape)
    extent = (across * columns.start, across * columns.stop, down * rows.stop, down * rows.start)
    tints = DIVERGING(probability.reshape(grid.counts(shape)))
    axes.imshow(tints, alpha=0.7, extent=extent, interpolation="nearest")
    axes.set(**limits)


def draw_bit_map(axes: Axes, frame: Frame, grid: Grid, shape: Shape, probability: Floats) -> None:
    """Draw a frame with its blocks tinted, and a colour bar."""
    draw_image(axes, frame)
    tint_blocks(axes, frame, grid, shape, probability)
    _bit_scale(axes, wide=shape[1] > 1.25 * shape[0])


def draw_bit_table(axes: Axes, probability: Floats, unit: str) -> None:
    """Draw the first rows of (blocks, K) probabilities, with a column for each block."""
    shown = probability[:TABLE_BLOCKS].T
    extent = (0.5, shown.shape[1] + 0.5, len(shown) + 0.5, 0.5)
    axes.imshow(DIVERGING(shown), extent=extent, aspect="auto", interpolation="nearest")
    axes.grid(False)
    axes.set(xlabel=unit, ylabel="Carrier")
    for ticks in (axes.xaxis, axes.yaxis):
        ticks.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _bit_scale(axes, wide=True)


def _bit_scale(axes: Axes, *, wide: bool) -> None:
    axes.figure.colorbar(
        ScalarMappable(Normalize(0, 1), DIVERGING),
        ax=axes,
        location="bottom" if wide else "right",
        shrink=0.7,
        ticks=[0, 0.5, 1],
        label="Probability that the bit is 1",
    )


def draw_waveform(axes: Axes, frame: Frame, sample_rate: float | None) -> None:
    """Draw the envelope of the first audio channel."""
    samples = frame.planes[0]
    starts = np.arange(0, len(samples), -(-len(samples) // _ENVELOPE_POINTS))
    reach = np.maximum.reduceat(samples, starts).astype(float)
    reach -= np.minimum.reduceat(samples, starts)
    reach /= 2.2 * reach.max() or 1
    axes.fill_between(
        starts / (sample_rate or 1), 0.5 - reach, 0.5 + reach, color=RULE, linewidth=0
    )
    axes.set(
        xlabel="Time (s)" if sample_rate else "Sample", xlim=(0, len(samples) / (sample_rate or 1))
    )
    axes.set(ylabel="Waveform", yticks=[], ylim=(-0.05, 1.05))
    axes.grid(False)


def draw_bit_track(
    axes: Axes, frame: Frame, sample_rate: float | None, grid: Grid, probability: Floats
) -> None:
    """Draw a dot for each block of audio, at the probability that its bit is 1."""
    draw_waveform(axes, frame, sample_rate)
    shown = np.arange(0, len(probability), max(1, len(probability) // _MOST_DOTS))
    middles = (grid.offset[0] + (shown + 0.5) * grid.size) / (sample_rate or 1)
    axes.plot(middles, probability[shown], "o", color=BLUE, markersize=2, rasterized=True)
    axes.set(ylabel="Probability that the bit is 1", yticks=[0, 0.5, 1])


def draw_certainty(axes: Axes, probability: Floats) -> None:
    """Draw a histogram of the bits' probabilities."""
    counts, edges = np.histogram(probability, bins=20, range=(0, 1))
    middles = (edges[:-1] + edges[1:]) / 2
    shares = counts / probability.size
    axes.bar(middles, shares, 0.045, color=DIVERGING(middles), edgecolor=GREY, linewidth=0.5)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlabel="Probability that the bit is 1", ylabel="Share of the bits", xlim=(0, 1))
    axes.grid(False, axis="x")


def draw_errors_by_frame(axes: Axes, probability: Floats) -> None:
    """Draw each frame's expected bit errors, from probabilities of shape (frames, ...)."""
    errors = [expected_errors(frame) for frame in probability]
    axes.plot(np.arange(1, len(errors) + 1), errors, marker="o" if len(errors) <= 40 else "")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="Frame", ylabel="Expected bit errors", ylim=(0, 1.2 * max(*errors, 0.01)))


def demo_figure(
    frame: Frame, secret: Secret, estimate: Estimate, score: Score, message: str | None
) -> bytes:
    """The demo at a glance, as a PNG: the marked image, the true key, the estimate, the bits."""
    reach = float(np.abs(secret.key).max())
    read = "no text could be read" if message is None else f"“{message}”"
    exact = ", exact once rounded" * score.exact
    words = (
        ("All that the attack saw", f"marked at a PSNR of {secret.psnr:.0f} dB"),
        ("The secret key", f"from −{reach:g} (blue) to +{reach:g} grey levels"),
        ("The key that it inferred", f"key error {score.key_error:.3f}{exact}"),
        ("The bits that it read", f"{percent(score.bit_error_rate)} wrong: {read}"),
    )
    with canvas(10, 2.95) as figure:
        seen, true, found, bits = panels = figure.subplots(1, 4)
        draw_image(seen, frame)
        draw_image(bits, frame)
        for axes, key in ((true, secret.key), (found, estimate.key)):
            axes.imshow(key, cmap=DIVERGING, vmin=-reach, vmax=reach, interpolation="nearest")
        if estimate.verdict == "message":
            grid = Grid(estimate.block, estimate.offset)
            tint_blocks(bits, frame, grid, frame.planes[0].shape, estimate.bit_probability)
        for axes, (title, caption) in zip(panels, words, strict=True):
            axes.set(xticks=[], yticks=[], ylabel="", frame_on=False)
            axes.set_title(title, fontsize=11.5)
            axes.set_xlabel(caption, color=GREY, loc="left")
        return render(figure, dpi=150)
