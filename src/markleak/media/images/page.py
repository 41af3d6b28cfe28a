"""What the image formats have in common: a page's details, and its EXIF orientation."""

import logging
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np

from markleak.arrays import Array
from markleak.media.frame import TURNS, Frame

METRES_PER_INCH = 0.0254
ORIENTATION_TAG = 274


@dataclass(frozen=True)
class Page:
    """One image of a file, and all that a copy needs in order to display alike.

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
    """Return a resolution if every format can store it. Files often hold zero or nonsense."""
    return (float(across), float(down)) if 1 <= across < 2**16 and 1 <= down < 2**16 else None


def grey_if_colourless(frame: Frame) -> Frame:
    """Reduce a palette's colours to one plane, if they are all grey."""
    first, *others = frame.planes
    if all(np.array_equal(first, other) for other in others):
        return replace(frame, planes=(first,), layout="grey")
    return frame


_quiet = ContextVar("quiet", default=False)


@contextmanager
def quiet_decoders() -> Iterator[None]:
    """Keep what the decoders log on this thread from reaching the terminal."""
    for library in ("imagecodecs", "tifffile"):
        logging.getLogger(library).addFilter(_is_audible)
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def _is_audible(record: logging.LogRecord) -> bool:
    return not _quiet.get()


def exif_orientation(exif: bytes) -> int:
    """Read the orientation in an EXIF block. Like viewers, take a damaged block as upright."""
    exif = exif.removeprefix(b"Exif\0\0")
    order = "<" if exif.startswith(b"II") else ">"
    try:
        (start,) = struct.unpack_from(order + "I", exif, 4)
        (entries,) = struct.unpack_from(order + "H", exif, start)
        for at in range(start + 2, start + 2 + 12 * entries, 12):
            tag, kind = struct.unpack_from(order + "HH", exif, at)
            if tag == ORIENTATION_TAG:
                (value,) = struct.unpack_from(order + ("I" if kind == 4 else "H"), exif, at + 8)
                return int(value) if value in TURNS else 1
    except struct.error:
        pass
    return 1


def exif_block(orientation: int) -> bytes:
    """Make an EXIF block with this one tag, or nothing for an upright image."""
    if orientation == 1:
        return b""
    return struct.pack(">2sHIHHHIHHI", b"MM", 42, 8, 1, ORIENTATION_TAG, 3, 1, orientation, 0, 0)
