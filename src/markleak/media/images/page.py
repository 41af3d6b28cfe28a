"""What the image formats have in common."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np

from markleak.arrays import Array
from markleak.media.frame import Frame

METRES_PER_INCH = 0.0254


@dataclass(frozen=True)
class Page:
    """One picture of a file, and all that a copy needs in order to display alike.

    Attributes
    ----------
    decode
        Gives the samples in stored order. Call it before asking the file for its next page.
    profile
        The ICC colour profile, if any.
    dpi
        Pixels per inch, across and down.
    seconds, plays
        In an animation: how long this page shows, and how often all play (0 for ever).
    premultiplied
        Whether the colours are stored multiplied by alpha.
    spare
        Gives a TIFF's channels that are neither colour nor alpha, as (height, width, channels).
    png_colour
        A PNG's chunks that describe its colours, such as gAMA, as (type, content).
    """

    decode: Callable[[], Frame]
    orientation: int = 1
    profile: bytes = b""
    dpi: tuple[float, float] | None = None
    lossy: bool = False
    lossless_suffix: str = ".png"
    seconds: float | None = None
    plays: int = 0
    premultiplied: bool = False
    spare: Callable[[], Array] | None = None
    png_colour: tuple[tuple[bytes, bytes], ...] = ()


def usable_dpi(across: float, down: float) -> tuple[float, float] | None:
    """A resolution that every format can store. Files often hold zero or nonsense."""
    return (float(across), float(down)) if 1 <= across < 2**16 and 1 <= down < 2**16 else None


def grey_if_colourless(frame: Frame) -> Frame:
    """A palette's colours as one plane, if they are all grey."""
    first, *others = frame.planes
    if all(np.array_equal(first, other) for other in others):
        return replace(frame, planes=(first,), layout="grey")
    return frame


_complaints: ContextVar[list[logging.LogRecord] | None] = ContextVar("complaints", default=None)


@contextmanager
def logged_complaints() -> Iterator[list[logging.LogRecord]]:
    """Collect what the decoders log on this thread, instead of letting it reach the terminal."""
    for library in ("imagecodecs", "tifffile"):
        logging.getLogger(library).addFilter(_collect)
    records: list[logging.LogRecord] = []
    token = _complaints.set(records)
    try:
        yield records
    finally:
        _complaints.reset(token)


def _collect(record: logging.LogRecord) -> bool:
    records = _complaints.get()
    if records is not None:
        records.append(record)
    return records is None
