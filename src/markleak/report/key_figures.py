"""Drawings of what an attack found of a mark: its key, its carriers and its mask.

Each `draw_` function fills the axes that it is given.
"""

from math import ceil, sqrt
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from markleak.arrays import Floats
from markleak.estimate import Estimate
from markleak.masks import FEATURES, mask_gains
from markleak.report.page import legend_above
from markleak.report.style import BLUE, DIVERGING, SKY, VERMILION
from markleak.types import DomainName

BAND_SAMPLES = 64
CORNER_SIDE = 32
RUN_SAMPLES = 128

_LONGEST_SIDE = 256
_MOST_POINTS = 4096
_FEWEST_IN_BIN = 50
_MOST_LABELS = 4


def reduction(key: Floats) -> int:
    """How many samples along each side `draw_key` takes together, so that the page stays small."""
    return ceil(len(key) / _MOST_POINTS if key.ndim == 1 else max(key.shape[:2]) / _LONGEST_SIDE)


def draw_key(axes: Axes, key: Floats, domain: DomainName = "samples") -> None:
    """Draw the whole key: a curve for audio, or a tile for each colour."""
    if key.ndim == 1:
        _draw_curve(axes, key, domain)
        return
    (height, width), step = key.shape[:2], reduction(key)
    tile = np.fft.fftshift(key, (0, 1)) if domain == "spectrum" else key
    for axis, side in enumerate((height, width)):
        starts = np.arange(0, side, step)
        sizes = np.diff(starts, append=side).reshape(-1, *(1,) * (key.ndim - axis - 1))
        tile = np.add.reduceat(tile, starts, axis) / sizes
    extent = np.array([-0.5, width - 0.5, height - 0.5, -0.5])
    axes.set(xlabel="Column", ylabel="Row")
    for ticks in (axes.xaxis, axes.yaxis):
        ticks.set_major_locator(MaxNLocator(5, integer=domain == "samples", steps=[1, 2, 4, 5, 10]))
    if domain == "spectrum":
        sides = np.repeat([width, height], 2)
        extent = (extent - sides // 2) / sides
        axes.set(xlabel="Cycles per pixel, across", ylabel="Cycles per pixel, down")
    if key.ndim == 3:
        tile, span = _side_by_side(np.moveaxis(tile, 2, 0), 3), extent[1] - extent[0]
        extent[1] += 2 * span
        axes.set_xticks(extent[0] + span * (np.arange(3) + 0.5), ["red", "green", "blue"])
        axes.set_xlabel("Colour")
    # Frequencies span the same range along both axes, whatever the block's shape.
    aspect = "auto" if domain == "spectrum" else "equal"
    _show(axes, tile, _added(domain, "pixel"), extent=tuple(extent), aspect=aspect)


def _draw_curve(axes: Axes, key: Floats, domain: DomainName) -> None:
    places, step = np.arange(len(key), dtype=float), reduction(key)
    axes.set(xlabel="Sample in the block", ylabel=_added(domain, "sample"))
    if domain == "spectrum":
        places = np.fft.rfftfreq(len(key))
        key = key[: len(places)]
        axes.set_xlabel("Frequency (cycles per sample)")
    if step == 1:
        axes.plot(places, key, color=BLUE, linewidth=0.5, rasterized=True)
    else:
        starts = np.arange(0, len(key), step)
        low, high = np.minimum.reduceat(key, starts), np.maximum.reduceat(key, starts)
        axes.fill_between(places[starts], low, high, color=BLUE, linewidth=0.4, rasterized=True)
    axes.set_xlim(0, places[-1])
    axes.xaxis.set_major_locator(MaxNLocator(5))


def draw_delays(axes: Axes, estimate: Estimate) -> None:
    """Draw the cepstra of a key in the spectrum of sound, as far as they have any size."""
    keys = {"Bit 1": estimate.key, "Bit 0": estimate.key_zero}
    (length,), shown = estimate.block, 1 + (estimate.scheme == "two-pattern")
    cepstra = 2 * np.fft.ifft(list(keys.values())[:shown]).real[:, : length // 2]
    sizes = np.abs(cepstra)
    for label, cepstrum, colour in zip(keys, cepstra, (BLUE, VERMILION), strict=False):
        lags = np.flatnonzero(np.abs(cepstrum) >= sizes.max() / 50)
        axes.vlines(lags, 0, cepstrum[lags], colour, linewidth=1.2, label=label, rasterized=True)
        if len(lags) and np.count_nonzero(np.abs(cepstrum) > sizes.max() / 2) <= _MOST_LABELS:
            lag = int(np.abs(cepstrum).argmax())
            axes.annotate(f" {lag}", (lag, cepstrum[lag]), color=colour, va="center")
    axes.axhline(0, color="0.5", linewidth=0.5)
    axes.set(xlabel="Delay (samples)", ylabel="Amplitude", xlim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(5))
    if shown > 1:
        legend_above(axes)


def draw_carriers(axes: Axes, carriers: Floats, domain: DomainName = "samples") -> None:
    """Draw the start of each of (K, ...) carriers: a row for audio, or a tile in reading order."""
    if carriers.ndim == 2:
        shown = carriers[:, :RUN_SAMPLES]
        extent = (-0.5, shown.shape[1] - 0.5, len(shown) + 0.5, 0.5)
        _show(axes, shown, _added(domain, "sample"), extent=extent, aspect="auto")
        axes.set(xlabel="Sample in the block" if domain == "samples" else "Bin", ylabel="Carrier")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
        return
    tiles = carriers[:, :CORNER_SIDE, :CORNER_SIDE]
    tiles = tiles.mean(axis=3) if tiles.ndim == 4 else tiles
    _show(axes, _side_by_side(tiles, ceil(sqrt(len(tiles)))), _added(domain, "pixel"))
    axes.set_axis_off()


def _side_by_side(tiles: Floats, columns: int) -> Floats:
    """(n, height, width) tiles in rows of so many, with blank lines between them."""
    gap = ceil(max(tiles.shape[1:]) / 16)
    widths = ((0, -len(tiles) % columns), (0, gap), (0, gap))
    spaced = np.pad(tiles, widths, constant_values=np.nan)
    return np.block([list(spaced[at : at + columns]) for at in range(0, len(spaced), columns)])[
        :-gap, :-gap
    ]


def _show(axes: Axes, values: Floats, label: str, **options: Any) -> None:
    reach = float(np.nanmax(np.abs(values))) or 1.0
    image = axes.imshow(
        values, cmap=DIVERGING, vmin=-reach, vmax=reach, interpolation="nearest", **options
    )
    axes.grid(False)
    wide = values.shape[1] > 1.5 * values.shape[0] and options.get("aspect") != "auto"
    axes.figure.colorbar(image, location="bottom" if wide else "right", shrink=0.85, label=label)


def _added(domain: DomainName, sample: str) -> str:
    return f"Added to the {'log magnitude' if domain == 'spectrum' else sample}"


def draw_band(axes: Axes, estimate: Estimate, truth: Floats | None) -> None:
    """Draw the first samples of the key, or those round a spectrum's peak, with 95% intervals."""
    mean, low, high = map(_in_order, (estimate.key, *estimate.key_interval()))
    peak = int(np.abs(mean).argmax()) if estimate.domain == "spectrum" else 0
    start = max(0, min(peak - BAND_SAMPLES // 2, len(mean) - BAND_SAMPLES))
    places = np.arange(start, min(start + BAND_SAMPLES, len(mean)))
    mean, low, high = mean[places], low[places], high[places]
    edges = np.append(places, places[-1] + 1) - 0.5
    if not np.isnan(high).any():
        axes.stairs(high, edges, baseline=low, fill=True, color=SKY, alpha=0.6, label="95% band")
    axes.plot(places, mean, "o", color=BLUE, markersize=1.7, label="Estimate", zorder=3)
    if truth is not None:
        ring: dict[str, Any] = {
            "color": VERMILION,
            "mfc": "none",
            "markersize": 3.8,
            "markeredgewidth": 0.6,
        }
        axes.plot(places, _in_order(truth)[places], "o", label="True key", **ring)
    axes.use_sticky_edges = False
    axes.margins(0.01, 0.06)
    if start:
        axes.xaxis.set_major_locator(MaxNLocator(4))
    unit = "Frequency bin" if estimate.domain == "spectrum" else "Sample"
    axes.set(xlabel=f"{unit} of the key", ylabel=_added(estimate.domain, "sample"))
    legend_above(axes, 3)


def _in_order(key: Floats) -> Floats:
    """Row by row, and colour by colour."""
    return (np.moveaxis(key, 2, 0) if key.ndim == 3 else key).ravel()


def draw_mask(axes: Axes, picture: Floats, mask: Floats, truth: Floats | None) -> None:
    """Draw the gain against local activity, as a mask gives it on a picture in levels of 255.

    A mask's features overlap, so its rows mean little one by one.
    """
    from scipy.ndimage import uniform_filter

    variance = uniform_filter(picture**2, 7) - uniform_filter(picture, 7) ** 2
    deviation = np.sqrt(variance.clip(min=0)).ravel()
    count = min(24, max(1, deviation.size // _FEWEST_IN_BIN))
    bins = np.array_split(np.argsort(deviation), count)
    middles = [np.median(deviation[each]) for each in bins]

    def spread(table: Floats) -> Floats:
        gains = mask_gains(picture, table).ravel()
        gains = gains / np.exp(np.log(gains).mean())
        return np.transpose([np.quantile(gains[each], (0.1, 0.5, 0.9)) for each in bins])

    low, middle, high = spread(mask)
    axes.fill_between(middles, low, high, color=SKY, alpha=0.6, linewidth=0, label="80% of pixels")
    axes.plot(middles, middle, color=BLUE, label="Learned")
    if truth is not None:
        axes.plot(middles, spread(truth)[1], "--", color=VERMILION, label="True")
    axes.set(xlabel="Deviation of the 7×7 pixels around (levels)", ylabel="Relative gain")
    axes.set(xlim=(0, None), ylim=(0, None))
    legend_above(axes, 3)


def gains_by_level(mask: Floats) -> Floats:
    """The factor that a mask gives to evenly spaced levels from 0 to 255, around one."""
    row = mask[FEATURES.index("level")]
    return np.asarray(np.exp(row - row.mean()))


def draw_mask_by_level(axes: Axes, mask: Floats) -> None:
    """Draw how the gain follows brightness, at equal activity."""
    gains = gains_by_level(mask)
    axes.plot(np.linspace(0, 255, len(gains)), gains, marker="o")
    axes.set(xlabel="Level", ylabel="Relative gain", xlim=(0, 255), ylim=(0, 1.1 * gains.max()))
