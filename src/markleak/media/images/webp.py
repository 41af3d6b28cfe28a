"""WebP, lossy or lossless when read, and always lossless when written."""

import struct
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from markleak.limits import check_pixels
from markleak.media.frame import Frame
from markleak.media.images.page import Page
from markleak.media.ndarrays import picture_frame
from markleak.media.orientation import exif_block, exif_orientation


def read(file: BinaryIO, name: str) -> Iterator[Page]:
    chunks = _chunks(file)
    check_pixels(name, *_size(chunks))

    def decode() -> Frame:
        # Pillow would hold four copies of a large picture.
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
        from PIL.WebPImagePlugin import WebPImageFile

        from markleak.media.images.pillow import animation

        image = WebPImageFile(file)
        yield from animation(image, name, page, image.info["loop"])
    else:
        yield page


def write(pages: Iterable[tuple[Frame, Page]], file: BinaryIO) -> None:
    from markleak.media.images.pillow import to_image

    ((frame, page),) = pages
    exif = exif_block(page.orientation)
    # Without `exact`, the colours under transparent pixels are thrown away.
    to_image(frame).save(
        file, "WEBP", lossless=True, exact=True, icc_profile=page.profile, exif=exif
    )


def _size(chunks: dict[bytes, bytes]) -> tuple[int, int]:
    if canvas := chunks.get(b"VP8X"):
        return int.from_bytes(canvas[7:10], "little") + 1, int.from_bytes(canvas[4:7], "little") + 1
    if lossless := chunks.get(b"VP8L"):
        (fields,) = struct.unpack_from("<xI", lossless)
        return (fields >> 14 & 0x3FFF) + 1, (fields & 0x3FFF) + 1
    width, height = struct.unpack_from("<6xHH", chunks.get(b"VP8 ", b""))
    return height & 0x3FFF, width & 0x3FFF


def _chunks(file: BinaryIO) -> dict[bytes, bytes]:
    """The first chunk of each type: whole if it is a profile or EXIF, or else its start."""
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
