"""The look of every figure. Nothing here touches pyplot, or outlives its `with` block."""

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Literal

import matplotlib
import matplotlib.style
from cycler import cycler
from matplotlib import font_manager, ticker
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.text import Text

from markleak.report.text import printable

# The palette of Okabe and Ito, which stays distinct under each kind of colour blindness.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY = "#CC79A7", "#56B4E9"
INK, GREY, RULE = "#1c2430", "#5d6775", "#dde1e7"

COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
DIVERGING = LinearSegmentedColormap.from_list("markleak", [BLUE, "#f7f7f7", VERMILION])

_WIDE_COVERAGE_FONTS = (
    "Noto Sans CJK SC",
    "Noto Sans CJK JP",
    "PingFang SC",
    "Hiragino Sans GB",
    "Microsoft YaHei",
    "WenQuanYi Zen Hei",
    "Droid Sans Fallback",
    "Arial Unicode MS",
)
_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "text.color": INK,
    "text.parse_math": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    # Not bold: Matplotlib logs a complaint for each fallback font that has one weight only.
    "axes.titleweight": "normal",
    "axes.titlelocation": "left",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": RULE,
    "grid.linewidth": 0.6,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "lines.linewidth": 1.6,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "markleak",
}

# Matplotlib's settings are shared by all threads.
_DRAWING = threading.RLock()


@contextmanager
def canvas(width: float, height: float) -> Iterator[Figure]:
    """A figure of this size in inches. Draw it and `render` it inside the block."""
    settings = _SETTINGS | {"font.family": [*_fonts(), "sans-serif"]}
    with _DRAWING, matplotlib.style.context(["default", settings]):
        yield Figure((width, height), layout="constrained")


def render(figure: Figure, form: Literal["png", "svg"] = "png", *, dpi: int = 160) -> bytes:
    """The figure as a file's content, which is the same each time."""
    _write_log_ticks_plainly(figure)
    for label in figure.findobj(Text):
        lines = [printable(line) for line in label.get_text().split("\n")]
        # In SVG the reader's own fonts draw the text.
        label.set_text("\n".join(lines if form == "svg" else map(_drawable, lines)))
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        metadata = dict.fromkeys(("Date", "Creator", "Type", "Format")) if form == "svg" else None
        figure.savefig(content, format=form, dpi=dpi, metadata=metadata)
    return content.getvalue()


def _write_log_ticks_plainly(figure: Figure) -> None:
    """Matplotlib labels logarithmic axes in mathtext, which is switched off."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if isinstance(axis.get_major_formatter(), ticker.LogFormatter):
            low, high = sorted(axis.get_view_interval())
            if axis.get_scale() == "log" and high < 100 * low:
                axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(ticker.FuncFormatter(_plain_number))
        if isinstance(axis.get_minor_formatter(), ticker.LogFormatter):
            axis.set_minor_formatter(ticker.NullFormatter())


def _plain_number(value: float, _position: int | None = None) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e12:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"


@cache
def _fonts() -> tuple[str, ...]:
    installed = set(font_manager.get_font_names())
    return ("DejaVu Sans", *(name for name in _WIDE_COVERAGE_FONTS if name in installed))


@cache
def _glyphs() -> frozenset[int]:
    wanted = [font_manager.FontProperties(family=[name]) for name in _fonts()]
    files = [font_manager.findfont(font) for font in wanted]
    return frozenset(code for file in files for code in font_manager.get_font(file).get_charmap())


def _drawable(text: str) -> str:
    """Spell out the characters that no installed font has, since boxes all look alike."""
    return "".join(
        char if ord(char) in _glyphs() else char.encode("unicode_escape").decode() for char in text
    )
