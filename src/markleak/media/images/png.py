"""PNG. libpng does the pixels, because Pillow would cut 16-bit colour to 8 bits."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from io import BytesIO
from itertools import count
from typing import BinaryIO

import numpy as np
from imagecodecs import png_decode, png_encode

from markleak.errors import InputError
from markleak.limits import check_pixels
from markleak.media.frame import Frame
from markleak.media.images.page import (
    METRES_PER_INCH,
    Page,
    exif_block,
    exif_orientation,
    grey_if_colourless,
    quiet_decoders,
    usable_dpi,
)
from markleak.media.ndarrays import picture_frame, stacked

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_HEADER = struct.Struct(">IIBB3x")
_GREY, _PALETTE = 0, 3
_COLOUR_CHUNKS = (b"cHRM", b"cICP", b"gAMA", b"sRGB")
_DETAIL_CHUNKS = (b"IHDR", b"acTL", b"eXIf", b"iCCP", b"pHYs", b"tRNS", *_COLOUR_CHUNKS)
_LARGEST_PROFILE = 2**26


def read_png(file: BinaryIO, name: str) -> Iterator[Page]:
    chunks = {}
    for kind, size in _walk(file):
        if kind in _DETAIL_CHUNKS:
            content = file.read(size)
            if file.read(4) == _checksum(kind, content):
                chunks[kind] = content
        if kind == b"IHDR":
            if kind not in chunks:
                raise ValueError("its header fails its checksum")
            width, height, bits, colour_type = _HEADER.unpack(chunks[kind])
            check_pixels(name, height, width)
    if b"IHDR" not in chunks:
        raise ValueError("it has no header")
    shallow_with_alpha = colour_type == _GREY and bits < 8 and b"tRNS" in chunks
    file.seek(0)
    page = Page(
        lambda: _decode(file.read(), bits, colour_type),
        exif_orientation(chunks.get(b"eXIf", b"")),
        profile=_profile(chunks.get(b"iCCP", b"")),
        dpi=_dpi(chunks.get(b"pHYs", b"")),
        lossless_suffix=".tiff" if shallow_with_alpha else ".png",
        png_colour=tuple((kind, chunks[kind]) for kind in _COLOUR_CHUNKS if kind in chunks),
    )
    if b"acTL" not in chunks:
        yield page
    elif bits == 16:
        raise InputError(f"{name} is a 16-bit animation: save its frames as a TIFF or a video")
    else:
        from PIL.PngImagePlugin import PngImageFile

        from markleak.media.images.pillow import animation

        yield from animation(PngImageFile(file), name, page, int.from_bytes(chunks[b"acTL"][4:]))


def write_png(pages: Iterable[tuple[Frame, Page]], file: BinaryIO) -> None:
    """Write one image, or an animation in which each step replaces the whole image."""
    steps = [(*_encode(frame), page) for frame, page in pages]
    header, _, first = steps[0]
    chunks = [(b"IHDR", header), *_details(first)]
    if len(steps) > 1:
        chunks.append((b"acTL", struct.pack(">II", len(steps), first.plays)))
    sequence = (number.to_bytes(4) for number in count())
    for index, (_, pixels, page) in enumerate(steps):
        if len(steps) > 1:
            delay = min(round(1000 * (page.seconds or 0)), 2**16 - 1)
            control = header[:8] + struct.pack(">8xHH2x", delay, 1000)
            chunks.append((b"fcTL", next(sequence) + control))
        chunks.append((b"fdAT", next(sequence) + pixels) if index else (b"IDAT", pixels))
    file.write(_SIGNATURE)
    for kind, content in [*chunks, (b"IEND", b"")]:
        file.writelines([len(content).to_bytes(4), kind, content, _checksum(kind, content)])


def _decode(data: bytes, bits: int, colour_type: int) -> Frame:
    with quiet_decoders():
        samples = png_decode(data)
    if colour_type == _PALETTE:
        return grey_if_colourless(picture_frame(samples, (0, 255)))
    if bits < 8:
        samples >>= 8 - bits  # libpng stretches these to 8 bits.
    return picture_frame(samples, (0, 2**bits - 1))


def _encode(frame: Frame) -> tuple[bytes, bytes]:
    """Return the contents of the header chunk and of the pixel data."""
    samples, bits = stacked(frame), frame.bit_depth
    if bits < 8:
        height, width = samples.shape
        digits = np.unpackbits(samples[..., None], axis=-1)[..., -bits:]
        unfiltered = np.pad(np.packbits(digits.reshape(height, -1), axis=1), ((0, 0), (1, 0)))
        return _HEADER.pack(width, height, bits, _GREY), zlib.compress(unfiltered.tobytes())
    encoded = BytesIO(png_encode(samples))
    header, *rest = ((kind, encoded.read(size)) for kind, size in _walk(encoded))
    return header[1], b"".join(content for kind, content in rest if kind == b"IDAT")


def _details(page: Page) -> Iterator[tuple[bytes, bytes]]:
    yield from page.png_colour
    if page.profile:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(page.profile)
    if page.dpi:
        per_metre = (round(dpi / METRES_PER_INCH) for dpi in page.dpi)
        yield b"pHYs", struct.pack(">IIB", *per_metre, 1)
    if exif := exif_block(page.orientation):
        yield b"eXIf", exif


def _walk(file: BinaryIO) -> Iterator[tuple[bytes, int]]:
    """Yield each chunk's type and size, with the file at the start of its content."""
    end, position, kind = file.seek(0, 2), len(_SIGNATURE), b""
    while kind != b"IEND":
        file.seek(position)
        start = file.read(8)
        size, kind = int.from_bytes(start[:4]), start[4:]
        position += 12 + size
        if position > end:
            raise EOFError("its end is missing")
        yield kind, size


def _checksum(kind: bytes, content: bytes) -> bytes:
    return zlib.crc32(content, zlib.crc32(kind)).to_bytes(4)


def _profile(content: bytes) -> bytes:
    with suppress(zlib.error):
        return zlib.decompressobj().decompress(content.partition(b"\0")[2][1:], _LARGEST_PROFILE)
    return b""


def _dpi(content: bytes) -> tuple[float, float] | None:
    if content[8:] != b"\1":
        return None
    across, down = struct.unpack(">IIx", content)
    return usable_dpi(across * METRES_PER_INCH, down * METRES_PER_INCH)
