"""Image files, their pages and their animations: reading them, and fitting frames to a format.

Each format has a function `read_FORMAT(file, name)`, which yields `Page`s, and most have a
`write_FORMAT(pages, file)`, in the module for its library.
"""

from collections.abc import Container, Iterator
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from markleak.arrays import Array
from markleak.errors import warn
from markleak.limits import reading
from markleak.media.frame import TURNS, Frame, as_stored, upright
from markleak.media.images.page import Page
from markleak.media.ndarrays import stacked
from markleak.media.source import Destination, FileSource, Source, warn_of_loss


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageSource(FileSource):
    """An image file, with one frame for each page or step of an animation."""

    format: str

    def frames(self) -> Iterator[Frame]:
        for page in self.pages():
            with reading(self.name, self.format.upper()):
                frame = page.decode()
            yield upright(frame, page.orientation)

    def pages(self) -> Iterator[Page]:
        """Describe each page without decoding it."""
        return _pages(self.path, self.name, self.format)


def open_image(path: Path, name: str, format: str) -> ImageSource:
    """Recognise an image file from its first page's header."""
    first = next(_pages(path, name, format))
    return ImageSource(
        name=name,
        path=path,
        medium="image",
        format=format,
        lossy=first.lossy,
        lossless_suffix=first.lossless_suffix,
    )


def _pages(path: Path, name: str, format: str) -> Iterator[Page]:
    read = _codec("read", format)
    with reading(name, format.upper()), path.open("rb") as file:
        yield from read(file, name)


def _codec(action: str, format: str) -> Any:
    """Import a format's "read" or "write" by name, so that a file loads no other library."""
    module = format if format in ("png", "pnm", "tiff") else "pillow"
    return getattr(import_module(f"{__name__}.{module}"), f"{action}_{format}")


# Writing: which format holds which samples, and what is done where one cannot.


@dataclass(frozen=True)
class _ImageFormat:
    """What a format holds: `maxima` are its unsigned ranges, and `types` its other samples."""

    title: str
    codec: str
    layouts: tuple[str, ...] = ("grey", "rgb")
    maxima: Container[int] = (255,)
    types: Container[str] = ()
    alpha: bool = False
    profile: bool = True
    pages: bool = False
    longest_side: int = 2**31 - 1
    options: dict[str, str] = field(default_factory=dict)


_ANY_TYPE = [f"{kind}{size}" for kind in "uif" for size in (1, 2, 4, 8)]
_JPEG = _ImageFormat("JPEG", "jpeg", ("grey", "rgb", "cmyk"), longest_side=65500)
_TIFF = _ImageFormat(
    "TIFF",
    "tiff",
    ("grey", "rgb", "cmyk"),
    [2**bits - 1 for bits in range(1, 17)],
    _ANY_TYPE,
    alpha=True,
    pages=True,
)
_PNM = _ImageFormat("PNM", "pnm", maxima=range(1, 2**16), profile=False, pages=True)
_FORMATS = {
    ".png": _ImageFormat(
        "PNG", "png", maxima=(1, 3, 15, 255, 65535), alpha=True, longest_side=10**6
    ),
    ".tiff": _TIFF,
    ".tif": _TIFF,
    ".webp": _ImageFormat("WebP", "webp", ("rgb",), alpha=True, longest_side=16383),
    ".bmp": _ImageFormat("BMP", "bmp", alpha=True),
    ".pnm": _PNM,
    ".pgm": replace(_PNM, title="PGM", layouts=("grey",)),
    ".ppm": replace(_PNM, title="PPM", layouts=("rgb",)),
    ".pbm": replace(_PNM, title="PBM", layouts=("grey",), maxima=(1,), options={"kind": "pbm"}),
    ".pam": replace(_PNM, title="PAM", alpha=True, options={"kind": "pam"}),
    ".pfm": replace(_PNM, title="PFM", maxima=(), types=("f4",), options={"kind": "pfm"}),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
}


def write_image(frames: Iterator[Frame], to: Destination, like: Source) -> None:
    """Write frames in the format that the suffix names, and warn with any loss."""
    if to.suffix not in _FORMATS:
        raise to.wrong_suffix("an image", [*_FORMATS, ".npy"])
    format = _FORMATS[to.suffix]
    pages = _prepared(frames, format, to, like)
    kept = list(pages) if format is _JPEG else []
    with to.path.open("wb") as file:
        _codec("write", format.codec)(kept or pages, file, **format.options)
    for frame, _ in kept:
        (stored,) = (page.decode() for page in open_image(to.path, to.name, "jpeg").pages())
        lossless = ".tiff" if frame.layout == "cmyk" else ".png"
        warn_of_loss(to.name, "JPEG", stacked(frame), stacked(stored), lossless)


def _prepared(
    frames: Iterator[Frame], format: _ImageFormat, to: Destination, like: Source
) -> Iterator[tuple[Frame, Page]]:
    """Yield each frame in a form that the format holds, with its page's details from `like`."""
    originals = like.pages() if isinstance(like, ImageSource) else iter(())
    same_format = isinstance(like, ImageSource) and like.format == format.codec
    for index, frame in enumerate(frames):
        page = next(originals, None) or Page(lambda: frame)  # noqa: B023
        if index and not (format.pages or (format.codec == "png" and page.seconds is not None)):
            better = ".tiff" if page.seconds is None else ".png"
            raise to.refusal(f"there are several pages, which need {better}")
        if same_format:
            frame = as_stored(frame, page.orientation)
        else:
            # Viewers differ in which formats' tags they obey, but all show upright pixels upright.
            dpi = page.dpi[::-1] if page.dpi and TURNS[page.orientation][0] else page.dpi
            page = replace(page, orientation=1, dpi=dpi)
        fitted = _with_depth(_with_channels(frame, page, format, to), format, to)
        yield fitted, _with_details(page, fitted.layout == frame.layout, format, to, like)


def _with_channels(frame: Frame, page: Page, format: _ImageFormat, to: Destination) -> Frame:
    """Fit a frame's colours and alpha to the format, or refuse it."""
    if max(frame.planes[0].shape) > format.longest_side:
        raise to.refusal(
            f"{format.title} holds at most {format.longest_side} pixels a side: use .tiff"
        )
    if frame.alpha is not None:
        opaque = frame.alpha.min() >= (frame.limits[1] if frame.limits else 1)
        if not opaque and page.premultiplied and format is not _TIFF:
            raise to.refusal(f"{format.title} cannot hold premultiplied alpha: save as .tiff")
        if not format.alpha:
            if not opaque:
                raise to.refusal(f"{format.title} cannot hold transparency: save as .png or .tiff")
            frame = replace(frame, alpha=None)
    grey_fits = "grey" in format.layouts and (format.codec != "bmp" or frame.alpha is None)
    if frame.layout == "grey" and not grey_fits:
        frame = replace(frame, planes=frame.planes * 3, layout="rgb")
    if frame.layout not in format.layouts:
        raise to.refusal(f"{format.title} cannot hold {frame.layout.upper()}: save as .tiff")
    return frame


def _with_depth(frame: Frame, format: _ImageFormat, to: Destination) -> Frame:
    """Fit a frame's sample range to the format, stretching it if need be, or refuse it."""
    dtype = frame.planes[0].dtype
    if dtype.str[1:] in format.types and (dtype.kind != "u" or dtype.itemsize > 2):
        return frame
    if frame.limits is None or frame.limits[0] != 0:
        better = ".tiff" if dtype.str[1:] in _ANY_TYPE else ".npy"
        raise to.refusal(f"{format.title} cannot hold these {dtype} samples: save as {better}")
    maximum = frame.limits[1]
    plain_grey = frame.layout == "grey" and frame.alpha is None
    exact = maximum in format.maxima and (format.codec != "png" or maximum >= 255 or plain_grey)
    wider = (white for white in (255, 65535) if white >= maximum and white in format.maxima)
    white = maximum if exact else next(wider, 0)
    if not white:
        raise to.refusal(
            f"{format.title} cannot hold {maximum.bit_length()}-bit samples: save as .tiff"
        )
    if not exact:
        _warn(
            to, f"has its samples stretched from 0..{maximum} to 0..{white}, to fit {format.title}"
        )

    def convert(plane: Array) -> Array:
        plane = plane if exact else np.rint(plane * (white / maximum))
        return plane.astype(np.min_scalar_type(white), copy=False)

    return replace(frame.mapped(convert), limits=(0, white))


def _with_details(
    page: Page, same_layout: bool, format: _ImageFormat, to: Destination, like: Source
) -> Page:
    """Drop a profile or extra channels that the format cannot hold, with a warning."""
    suits = same_layout or page.profile[16:20] == b"RGB "
    if page.profile and not (format.profile and suits):
        _warn(to, f"lacks the colour profile, which {format.title} cannot hold; .tiff keeps it")
        page = replace(page, profile=b"")
    if page.spare and format is not _TIFF:
        _warn(to, f"lacks the extra channels, which {format.title} cannot hold; .tiff keeps them")
    elif page.spare:
        with reading(like.name, "TIFF"):
            spare = page.spare()
        page = replace(page, spare=lambda: spare)
    return page


def _warn(to: Destination, change: str) -> None:
    warn(f"{to.name} {change}")
