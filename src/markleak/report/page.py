"""One HTML file that needs nothing else: its style and figures are inside it."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Literal, TypeAlias

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.axes import Axes
from PIL import Image

from markleak.arrays import Array
from markleak.report import text
from markleak.report.style import canvas, render
from markleak.version import __version__

Tone = Literal["found", "partly", "nothing", "unknown"]

# A phone shows a figure of this width, in inches, at about its natural size.
_WIDTH, _HEIGHT = 3.7, 2.8


@dataclass(frozen=True)
class TableCell:
    """A table's cell, with a line of small print. A tone makes it a coloured label."""

    text: str
    note: str = ""
    tone: Tone | None = None


Table: TypeAlias = list[dict[str, TableCell]]
"""Each row maps a column's name to its cell."""


@dataclass(frozen=True)
class FigurePanel:
    """One figure, with the words that go above and below it."""

    title: str
    caption: str
    uri: str


@dataclass(frozen=True)
class PageFinding:
    """What a page says first. The tone sets its colour, and `facts` are (value, meaning)."""

    tone: Tone
    headline: str
    sentences: tuple[str, ...]
    facts: tuple[tuple[str, str], ...] = ()


def panel(
    title: str, caption: str, draw: Callable[[Axes], None], *, height: float = _HEIGHT
) -> FigurePanel:
    """Draw one figure, as an SVG that a page can hold."""
    with canvas(_WIDTH, height) as figure:
        draw(figure.subplots())
        content = base64.b64encode(render(figure, "svg", dpi=200)).decode()
    return FigurePanel(title, caption, f"data:image/svg+xml;base64,{content}")


def picture_panel(title: str, caption: str, pixels: Array) -> FigurePanel:
    """Show 8-bit grey or RGB pixels as they are."""
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "PNG")
    content = base64.b64encode(file.getvalue()).decode()
    return FigurePanel(title, caption, f"data:image/png;base64,{content}")


def legend_above(axes: Axes, columns: int = 2) -> None:
    """Put the legend where no data can be, whatever the results."""
    axes.figure.legend(
        *axes.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=columns,
        columnspacing=1.2,
        handletextpad=0.5,
    )


def render_page(template: str, **context: object) -> bytes:
    """Fill a template. Every value is escaped, and its control characters are spelt out."""
    page = _templates().get_template(template).render(version=__version__, **context)
    return page.encode()


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("markleak.report"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"counted": text.counted, "listed": text.listed, "percent": text.percent}
    return environment


def _shown(value: object) -> object:
    return value if isinstance(value, Markup) else text.printable(str(value))
