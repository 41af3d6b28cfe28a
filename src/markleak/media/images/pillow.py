"""The formats that Pillow reads without narrowing their samples: JPEG, WebP, BMP and GIF.

A file is opened with its plugin's class, so that markleak's limit on pixels applies in place of
Pillow's, which is lower and belongs to the whole process.
"""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from io import BytesIO
from typing import BinaryIO

import numpy as np
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile
from PIL.GifImagePlugin import GifImageFile
from PIL.JpegImagePlugin import JpegImageFile
from PIL.WebPImagePlugin import WebPImageFile

from markleak.limits import check_pixels
from markleak.media.frame import Frame
from markleak.media.images.page import (
    METRES_PER_INCH,
    Page,
    exif_block,
    exif_orientation,
    grey_if_colourless,
    usable_dpi,
)
from markleak.media.ndarrays import picture_frame, stacked

_PIXELS_AT_ONCE = 2**20


def to_frame(image: Image.Image, mode: str | None = None) -> Frame:
    """Decode an image as 8-bit samples, in `mode` or else in the one that suits it."""
    palette = mode is None and image.mode in ("1", "P")
    mode = mode or _plain_mode(image)
    samples = np.empty((image.height, image.width, Image.getmodebands(mode)), np.uint8)
    # In strips, because Pillow makes two more copies of whatever it hands to NumPy.
    rows = max(1, _PIXELS_AT_ONCE // image.width)
    for top in range(0, image.height, rows):
        strip = image.crop((0, top, image.width, min(top + rows, image.height)))
        samples[top : top + rows] = np.atleast_3d(np.asarray(strip.convert(mode)))
    frame = picture_frame(samples, (0, 255), inks=mode == "CMYK")
    return grey_if_colourless(frame) if palette else frame


def _to_pillow(frame: Frame) -> Image.Image:
    mode = {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}[frame.layout]
    mode += "" if frame.alpha is None else "A"
    height, width = frame.planes[0].shape
    return Image.frombytes(mode, (width, height), stacked(frame).data)


def animation(image: Image.Image, name: str, still: Page, plays: int) -> Iterator[Page]:
    """Yield each step of an animation as it is shown, with the details of `still`."""
    mode = _plain_mode(image)
    # An animated PNG may begin with an image for viewers that cannot play it.
    for index in range(bool(image.info.get("default_image")), getattr(image, "n_frames", 1)):
        image.seek(index)
        check_pixels(name, image.height, image.width)
        image.load()
        seconds = image.info.get("duration", 100) / 1000
        yield replace(still, decode=partial(to_frame, image, mode), seconds=seconds, plays=plays)


def _plain_mode(image: Image.Image) -> str:
    if image.mode == "CMYK":
        return "CMYK"
    colours = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return colours + "A" if image.has_transparency_data else colours


# JPEG: 8 bits through Pillow, and the rare deeper ones through imagecodecs.

_JPEG_QUALITY = 95

_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_LOSSLESS_MARKER, _EXIF_MARKER = 0xC3, 0xE1


def read_jpeg(file: BinaryIO, name: str) -> Iterator[Page]:
    """Yield the main image only: any others in the file are previews or gain maps."""
    orientation = 1
    for marker, content in _jpeg_segments(file):
        if marker == _EXIF_MARKER and content.startswith(b"Exif"):
            orientation = exif_orientation(content)
    bits, height, width, channels = struct.unpack_from(">BHHB", content)
    check_pixels(name, height, width)
    lossy = marker != _LOSSLESS_MARKER
    file.seek(0)
    if bits != 8:
        yield Page(
            lambda: _deep_jpeg_frame(file, bits), orientation, lossy=lossy, lossless_suffix=".tiff"
        )
        return
    image = JpegImageFile(file)

    def decode() -> Frame:
        frame = to_frame(image)
        image.close()  # Frees Pillow's copy of the pixels.
        return frame

    yield Page(
        decode,
        orientation,
        profile=image.info.get("icc_profile") or b"",
        dpi=usable_dpi(*image.info.get("dpi", (0, 0))),
        lossy=lossy,
        lossless_suffix=".tiff" if channels == 4 else ".png",
    )


def write_jpeg(pages: Iterable[tuple[Frame, Page]], file: BinaryIO) -> None:
    ((frame, page),) = pages
    exif = exif_block(page.orientation)
    encoded = BytesIO()  # Given a real file, Pillow does not notice a write that falls short.
    _to_pillow(frame).save(
        encoded,
        "JPEG",
        quality=_JPEG_QUALITY,
        subsampling="4:4:4",
        icc_profile=page.profile,
        exif=exif and b"Exif\0\0" + exif,
        dpi=page.dpi or (0, 0),
    )
    file.write(encoded.getbuffer())


def _jpeg_segments(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Yield each marker and its content, ending with the frame header."""
    file.seek(2)
    previous = marker = 0
    while byte := file.read(1):
        previous, marker = marker, byte[0]
        if previous == 0xFF and 0xC0 <= marker < 0xFF:
            yield marker, file.read(max(0, int.from_bytes(file.read(2)) - 2))
            if marker in _FRAME_MARKERS:
                return
    raise EOFError("it holds no picture")


def _deep_jpeg_frame(file: BinaryIO, bits: int) -> Frame:
    from imagecodecs import jpeg8_decode

    data = file.read()
    if b"\xff\xd9" not in data[data.rfind(b"\xff\xda") :]:
        raise EOFError("its end is missing")
    samples = jpeg8_decode(data)
    return picture_frame(samples, (0, 2**bits - 1), inks=samples.shape[2:] == (4,))


# WebP, lossy or lossless when read, and always lossless when written.


def read_webp(file: BinaryIO, name: str) -> Iterator[Page]:
    chunks = _webp_chunks(file)
    check_pixels(name, *_webp_size(chunks))

    def decode() -> Frame:
        # Pillow would hold four copies of a large image.
        from imagecodecs import webp_decode

        return picture_frame(webp_decode(file.read()), (0, 255))

    file.seek(0)
    page = Page(
        decode,
        exif_orientation(chunks.get(b"EXIF", b"")),
        profile=chunks.get(b"ICCP", b""),
        lossy=b"VP8L" not in chunks and chunks.get(b"ANMF", b"")[16:20] != b"VP8L",
    )
    if b"ANMF" in chunks:
        image = WebPImageFile(file)
        yield from animation(image, name, page, image.info["loop"])
    else:
        yield page


def write_webp(pages: Iterable[tuple[Frame, Page]], file: BinaryIO) -> None:
    ((frame, page),) = pages
    exif = exif_block(page.orientation)
    # Without `exact`, the colours under transparent pixels are thrown away.
    _to_pillow(frame).save(
        file, "WEBP", lossless=True, exact=True, icc_profile=page.profile, exif=exif
    )


def _webp_size(chunks: dict[bytes, bytes]) -> tuple[int, int]:
    if canvas := chunks.get(b"VP8X"):
        return int.from_bytes(canvas[7:10], "little") + 1, int.from_bytes(canvas[4:7], "little") + 1
    if lossless := chunks.get(b"VP8L"):
        (fields,) = struct.unpack_from("<xI", lossless)
        return (fields >> 14 & 0x3FFF) + 1, (fields & 0x3FFF) + 1
    width, height = struct.unpack_from("<6xHH", chunks.get(b"VP8 ", b""))
    return height & 0x3FFF, width & 0x3FFF


def _webp_chunks(file: BinaryIO) -> dict[bytes, bytes]:
    """Read the first chunk of each type: whole if it is a profile or EXIF, or else its start."""
    (length,) = struct.unpack("<4xI", file.read(8))
    end, position = length + 8, 12
    if file.seek(0, 2) < end:
        raise EOFError(f"{file.tell():,} of {end:,} bytes are there")
    chunks: dict[bytes, bytes] = {}
    while position + 8 <= end:
        file.seek(position)
        kind, size = struct.unpack("<4sI", file.read(8))
        chunks.setdefault(kind, file.read(min(size, end if kind in (b"ICCP", b"EXIF") else 20)))
        position += 8 + size + size % 2
    return chunks


# BMP. Pillow's writer would drop alpha and the colour profile, so this one is written out.

_BMP_HEADER = struct.Struct("<2sI4xI")
_V5_HEADER = struct.Struct("<IiiHHIIiiI4x4I4s48xIII4x")
_EMBEDDED_PROFILE, _SRGB = b"DEBM", b"BGRs"
_BGRA_MASKS = (0xFF0000, 0xFF00, 0xFF, 0xFF000000)
_GREY_PALETTE = b"".join(bytes([level, level, level, 0]) for level in range(256))


def read_bmp(file: BinaryIO, name: str) -> Iterator[Page]:
    profile = _bmp_profile(file)
    file.seek(0)
    image = BmpImageFile(file)
    check_pixels(name, image.height, image.width)
    dpi = usable_dpi(*image.info.get("dpi", (0, 0)))
    yield Page(lambda: to_frame(image), profile=profile, dpi=dpi)


def write_bmp(pages: Iterable[tuple[Frame, Page]], file: BinaryIO) -> None:
    ((frame, page),) = pages
    channels = [*frame.planes[::-1], *([] if frame.alpha is None else [frame.alpha])]
    height, width = channels[0].shape
    rows = np.stack(channels, axis=-1)[::-1].reshape(height, -1)
    rows = np.pad(rows, ((0, 0), (0, -rows.shape[1] % 4)))
    palette = _GREY_PALETTE if frame.layout == "grey" else b""
    start = _BMP_HEADER.size + _V5_HEADER.size + len(palette)
    end = start + rows.size
    bit_fields, masks = (0, (0,) * 4) if frame.alpha is None else (3, _BGRA_MASKS)
    per_metre = [round(dpi / METRES_PER_INCH) for dpi in page.dpi or (0, 0)]
    shape = (width, height, 1, 8 * len(channels), bit_fields, rows.size)
    perceptual = 4
    colour = (_SRGB, perceptual, 0, 0)
    if page.profile:
        colour = (_EMBEDDED_PROFILE, perceptual, end - _BMP_HEADER.size, len(page.profile))
    file.write(_BMP_HEADER.pack(b"BM", end + len(page.profile), start))
    file.write(
        _V5_HEADER.pack(_V5_HEADER.size, *shape, *per_metre, len(palette) // 4, *masks, *colour)
    )
    file.writelines([palette, np.ascontiguousarray(rows).data, page.profile])


def _bmp_profile(file: BinaryIO) -> bytes:
    file.seek(_BMP_HEADER.size)
    header = file.read(_V5_HEADER.size).ljust(_V5_HEADER.size, b"\0")
    size, *_, space, _, start, length = _V5_HEADER.unpack(header)
    if size != _V5_HEADER.size or space != _EMBEDDED_PROFILE:
        return b""
    file.seek(_BMP_HEADER.size + start)
    return file.read()[:length]


# GIF, which is only read: its palette could not hold a marked image.

_MOST_GIF_PADDING = 32


def read_gif(file: BinaryIO, name: str) -> Iterator[Page]:
    # Pillow takes a cut between two frames for the end.
    if b"\0;" not in file.read()[-_MOST_GIF_PADDING:]:
        raise EOFError("its end is missing")
    file.seek(0)
    image = GifImageFile(file)
    check_pixels(name, image.height, image.width)
    still = Page(lambda: to_frame(image))
    if not image.is_animated:
        yield still
        return
    repeats = image.info.get("loop")
    yield from animation(image, name, still, 1 if repeats is None else repeats and repeats + 1)
