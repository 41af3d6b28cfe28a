"""Drawings of an estimated key, and of the fit behind it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from markleak.arrays import Floats
from markleak.estimate import Estimate, Evidence
from markleak.report.style import BLUE, DIVERGING, GREY, INK, SKY, VERMILION

BAND_SAMPLES = 64


def draw_key(axes: Axes, key: Floats) -> None:
    """The whole key: a waveform for audio, or a tile, with one for each colour side by side."""
    if key.ndim == 1:
        axes.plot(key, color=BLUE, linewidth=0.5, rasterized=True)
        axes.set(xlabel="Sample in the block", ylabel="Added to the sample", xlim=(0, len(key) - 1))
        return
    tile, width = key, key.shape[1]
    if key.ndim == 3:
        spaced = np.pad(key, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        tile = np.hstack(list(np.moveaxis(spaced, 2, 0)))[:, :-1]
    reach = float(np.abs(key).max()) or 1.0
    image = axes.imshow(tile, cmap=DIVERGING, vmin=-reach, vmax=reach, interpolation="nearest")
    axes.grid(False)
    axes.set(xlabel="Column", ylabel="Row")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 4, 10]))
    if key.ndim == 3:
        axes.set_xticks(np.arange(3) * (width + 1) + (width - 1) / 2, ["red", "green", "blue"])
        axes.set_xlabel("Colour")
    wide = tile.shape[1] > 1.5 * tile.shape[0]
    bar = axes.figure.colorbar(image, location="bottom" if wide else "right", shrink=0.85)
    bar.set_label("Added to the pixel")


def draw_band(axes: Axes, estimate: Estimate, truth: Floats | None) -> None:
    """The first samples of the key, each with its 95% interval."""
    mean, low, high = map(_first_samples, (estimate.key, *estimate.key_interval()))
    places = np.arange(len(mean))
    edges = np.arange(len(mean) + 1) - 0.5
    axes.stairs(high, edges, baseline=low, fill=True, color=SKY, alpha=0.6, label="95% band")
    axes.plot(places, mean, "o", color=BLUE, markersize=1.7, label="Estimate", zorder=3)
    if truth is not None:
        ring: dict[str, Any] = {
            "color": VERMILION,
            "mfc": "none",
            "markersize": 3.8,
            "markeredgewidth": 0.6,
        }
        axes.plot(places, _first_samples(truth), "o", label="True key", **ring)
    axes.use_sticky_edges = False
    axes.margins(0.01, 0.06)
    axes.set(xlabel="Sample of the key", ylabel="Added to the sample")


def draw_evidence(axes: Axes, evidence: Evidence) -> None:
    values = [evidence.pattern, evidence.message]
    shown = np.clip(np.nan_to_num(values), -1e9, 1e9)
    colours = [VERMILION if value >= Evidence.DECISIVE else GREY for value in values]
    axes.bar(["A repeated\npattern", "A switching\nmessage"], shown, 0.45, color=colours)
    for place, value in enumerate(shown):
        axes.annotate(
            f"{value:,.0f}" if abs(value) >= 100 else f"{value:.1f}",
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


def draw_convergence(axes: Axes, estimate: Estimate) -> None:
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


def _first_samples(key: Floats) -> Floats:
    """Row by row, and colour by colour."""
    return (np.moveaxis(key, 2, 0) if key.ndim == 3 else key).ravel()[:BAND_SAMPLES]
