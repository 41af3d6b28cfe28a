"""TIFF through tifffile, which keeps every depth and every page."""

import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from math import prod
from typing import Any, BinaryIO

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffFile, TiffPage, TiffWriter

from markleak.arrays import Array
from markleak.errors import InputError
from markleak.limits import check_pixels, check_unpacked
from markleak.media.frame import TURNS, Frame
from markleak.media.images.page import (
    ORIENTATION_TAG,
    Page,
    grey_if_colourless,
    quiet_decoders,
    usable_dpi,
)
from markleak.media.ndarrays import picture_frame, sample_limits, stacked

_COLOURS: dict[int, int] = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}
_BYTES_AT_ONCE = 2**24
# The tags that lay out a page's samples: those with one integer, and those with a list of them.
_SCALAR_TAGS = {254, 256, 257, 259, 262, 266, 277, 278, 284, 317, 322, 323, 32997, 32998}
_LIST_TAGS = {258, 273, 279, 324, 325, 338, 339, 530}
_INTEGER_TYPES = (3, 4, 16)
_MOST_TAGS = 4096  # tifffile refuses a page with more.

_Directory = list[tuple[int, ...]]
"""The code, type and count of each of a page's tags."""


def read_tiff(file: BinaryIO, name: str) -> Iterator[Page]:
    """Yield each page that is neither a thumbnail nor a mask."""
    directories = _directories(file)
    with _explaining_bad_tags(directories):
        for page in _image_pages(file, name, len(directories)):
            for layer in range(page.imagedepth):
                described = _describe(page, layer, file, name)
                yield replace(described, decode=_explaining_bad_tags(directories)(described.decode))


def _directories(file: BinaryIO) -> list[_Directory]:
    """Follow the chain of pages to its end. tifffile would give the pages before any break."""
    start = file.read(4)
    order, big = "<" if start.startswith(b"II") else ">", b"+" in start

    def take(fields: str) -> tuple[int, ...]:
        return struct.unpack(order + fields, file.read(struct.calcsize(order + fields)))

    link, length, entry = ("Q", "Q", "HHQ8x") if big else ("I", "H", "HHI4x")
    found: dict[int, _Directory] = {}
    file.seek(8 if big else 4)
    with suppress(struct.error):
        while (position := take(link)[0]) and position not in found:
            file.seek(position)
            found[position] = [take(entry) for _ in range(min(take(length)[0], _MOST_TAGS))]
        if not position:
            return list(found.values())
    raise EOFError("a page is missing")


@contextmanager
def _explaining_bad_tags(directories: list[_Directory]) -> Iterator[None]:
    """Report a TypeError as damage if a tag accounts for it. tifffile trusts each tag's type."""
    try:
        yield
    except TypeError as error:
        for tag, kind, count in chain.from_iterable(directories):
            miscounted = count != 1 if tag in _SCALAR_TAGS else count == 0
            if tag in _SCALAR_TAGS | _LIST_TAGS and (miscounted or kind not in _INTEGER_TYPES):
                raise ValueError(f"its tag {tag} has the wrong type or length") from error
        raise


def _image_pages(file: BinaryIO, name: str, count: int) -> list[TiffPage]:
    """Open the file's `count` pages, and return those that are images, once all are checked."""
    file.seek(0)
    with quiet_decoders():
        tiff = TiffFile(file, name="image.tiff")
        every = [tiff.pages[index].aspage() for index in range(len(tiff.pages))]
    if len(every) < count:
        raise EOFError("a page is missing")
    if not every:
        raise EOFError("it has no pages")
    if every[0].is_reduced and every[0].subifds:
        raise InputError(f"{name} looks like a camera's raw file: export it as TIFF or PNG")
    pages = [page for page in every if not (page.is_reduced or page.is_mask)] or every[:1]
    for page in pages:
        _check(page, name, tiff.filehandle.size)
    return pages


def write_tiff(pages: Iterable[tuple[Frame, Page]], file: BinaryIO) -> None:
    with TiffWriter(file) as tiff:
        for frame, page in pages:
            samples = stacked(frame)
            alpha = EXTRASAMPLE.ASSOCALPHA if page.premultiplied else EXTRASAMPLE.UNASSALPHA
            extras = [] if frame.alpha is None else [alpha]
            if page.spare:
                spare = page.spare().astype(samples.dtype)
                samples = np.dstack([samples, spare])
                extras += [EXTRASAMPLE.UNSPECIFIED] * spare.shape[2]
            bits = frame.bit_depth
            packing: dict[str, Any] = {"compression": "zlib"}
            if samples.dtype.kind == "u" and bits < 16 and bits != 8:
                packing = {"bitspersample": bits}
            tiff.write(
                samples,
                photometric={"grey": "minisblack", "rgb": "rgb", "cmyk": "separated"}[frame.layout],
                planarconfig="contig" if samples.ndim == 3 else None,
                extrasamples=extras,
                iccprofile=page.profile or None,
                resolution=page.dpi,
                extratags=[(ORIENTATION_TAG, "H", 1, page.orientation, False)],
                metadata=None,
                software="markleak",
                **packing,
            )


def _check(page: TiffPage, name: str, file_size: int) -> None:
    check_pixels(name, page.imagelength, page.imagewidth)
    if page.dtype is None or 0 in page.shaped:
        raise ValueError("a page has no usable samples")
    check_unpacked(name, max(page.nbytes, prod(page.chunks) * page.dtype.itemsize))
    if page.photometric not in _COLOURS or page.dtype.kind == "c":
        space = getattr(page.photometric, "name", page.photometric)
        raise InputError(
            f"{name} holds {page.dtype} samples in the colour space {space}, which markleak does "
            "not read: save it as grey, RGB or CMYK"
        )
    bits = int(np.max(page.bitspersample))
    if page.dtype.kind != "f" and 16 < bits < 32:  # Libraries disagree on the order of their bytes.
        raise InputError(f"{name} holds {bits}-bit integers: save it with 16 or 32 bits")
    segments = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    if len(segments) < prod(page.chunked) or page.samplesperpixel < _COLOURS[page.photometric]:
        raise ValueError("a page has fewer samples than its header states")
    if (needed := max(start + size for start, size in segments)) > file_size:
        raise EOFError(f"{file_size:,} of {needed:,} bytes are there")


def _describe(page: TiffPage, layer: int, file: BinaryIO, name: str) -> Page:
    colours = _COLOURS[page.photometric]
    extras = range(colours, page.samplesperpixel)
    # An extra sample that the file does not explain at all is alpha by custom.
    roles = dict(zip(extras, page.extrasamples or [EXTRASAMPLE.UNASSALPHA], strict=False))
    alpha = [channel for channel, role in roles.items() if role != EXTRASAMPLE.UNSPECIFIED][:1]
    spare = [channel for channel in extras if channel not in alpha]
    turn = page.tags.valueof(ORIENTATION_TAG, 1)
    profile = page.tags.valueof("InterColorProfile")
    per_inch = _UNITS_PER_INCH.get(page.resolutionunit, 0)
    described = Page(
        partial(_decode, page, layer, alpha, name),
        int(turn) if isinstance(turn, int) and turn in TURNS else 1,
        profile=profile if isinstance(profile, bytes) else b"",
        dpi=usable_dpi(*(per_inch * value for value in page.resolution)),
        lossy=page.compression in _JPEG,
        lossless_suffix=".tiff",
        premultiplied=any(roles[channel] == EXTRASAMPLE.ASSOCALPHA for channel in alpha),
        spare=(lambda: _samples(page, layer)[..., spare]) if spare else None,
    )
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression not in _JPEG:
        return replace(described, decode=partial(_decode_ycbcr, file, page.index), orientation=1)
    return described


def _samples(page: TiffPage, layer: int) -> Array:
    """Decode (height, width, channels), whether the channels are interleaved or in planes."""
    with quiet_decoders():
        stored = page.asarray(squeeze=False, maxworkers=1, buffersize=_BYTES_AT_ONCE)[:, layer]
    samples = stored[0] if len(stored) == 1 else np.moveaxis(stored[..., 0], 0, -1)
    return samples.view(np.uint8) if samples.dtype == bool else samples


def _decode(page: TiffPage, layer: int, alpha: list[int], name: str) -> Frame:
    samples = _samples(page, layer)
    colours = samples[..., : _COLOURS[page.photometric]]
    opacity = samples[..., alpha[0]] if alpha else None
    bits = int(np.max(page.bitspersample))
    if samples.dtype.kind == "u" and bits < 32:
        limits: tuple[int, int] | None = (0, 2**bits - 1)
    else:
        limits = sample_limits(colours if opacity is None else samples, name)
    if page.photometric == PHOTOMETRIC.PALETTE and limits:
        palette = _palette(page)
        white = np.iinfo(palette.dtype).max
        if opacity is not None:
            opacity = np.rint(opacity * (white / limits[1])).astype(palette.dtype)
        frame = grey_if_colourless(picture_frame(palette[colours[..., 0]], (0, white)))
    else:
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            colours = (sum(limits) if limits else 1) - colours
        frame = picture_frame(colours, limits, inks=page.photometric == PHOTOMETRIC.SEPARATED)
    return replace(frame, alpha=opacity)


def _palette(page: TiffPage) -> Array:
    """Return the palette as (entries, 3), in 8 bits if its 16-bit entries were only widened."""
    palette = np.asarray(page.colormap, np.uint16).T
    for factor in (257, 256, 1):
        if not (palette % factor).any() and palette.max() // factor < 256:
            return (palette // factor).astype(np.uint8)
    return palette


def _decode_ycbcr(file: BinaryIO, index: int) -> Frame:
    """Decode YCbCr with Pillow, upright. tifffile neither converts nor upsamples it."""
    from PIL.TiffImagePlugin import TiffImageFile

    from markleak.media.images.pillow import to_frame

    with TiffImageFile(file.name) as image:
        image.seek(index)
        image.load()
        return to_frame(image, "RGB")
