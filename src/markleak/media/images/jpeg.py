"""JPEG: 8 bits through Pillow, and the rare deeper ones through imagecodecs."""

import struct
from collections.abc import Iterable, Iterator
from io import BytesIO
from typing import BinaryIO

from PIL.JpegImagePlugin import JpegImageFile

from markleak.limits import check_pixels
from markleak.media.frame import Frame
from markleak.media.images.page import Page, usable_dpi
from markleak.media.images.pillow import to_frame, to_image
from markleak.media.ndarrays import picture_frame
from markleak.media.orientation import exif_block, exif_orientation

QUALITY = 95

_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_LOSSLESS_MARKER, _EXIF_MARKER = 0xC3, 0xE1


def read(file: BinaryIO, name: str) -> Iterator[Page]:
    """The main picture only: any others in the file are previews or gain maps."""
    orientation = 1
    for marker, content in _segments(file):
        if marker == _EXIF_MARKER and content.startswith(b"Exif"):
            orientation = exif_orientation(content)
    bits, height, width, channels = struct.unpack_from(">BHHB", content)
    check_pixels(name, height, width)
    lossy = marker != _LOSSLESS_MARKER
    file.seek(0)
    if bits != 8:
        yield Page(
            lambda: _deep_frame(file, bits), orientation, lossy=lossy, lossless_suffix=".tiff"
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


def write(pages: Iterable[tuple[Frame, Page]], file: BinaryIO) -> None:
    ((frame, page),) = pages
    exif = exif_block(page.orientation)
    encoded = BytesIO()  # Given a real file, Pillow does not notice a write that falls short.
    to_image(frame).save(
        encoded,
        "JPEG",
        quality=QUALITY,
        subsampling="4:4:4",
        icc_profile=page.profile,
        exif=exif and b"Exif\0\0" + exif,
        dpi=page.dpi or (0, 0),
    )
    file.write(encoded.getbuffer())


def _segments(file: BinaryIO) -> Iterator[tuple[int, bytes]]:
    """Each marker and its content, ending with the frame header."""
    file.seek(2)
    previous = marker = 0
    while byte := file.read(1):
        previous, marker = marker, byte[0]
        if previous == 0xFF and 0xC0 <= marker < 0xFF:
            yield marker, file.read(max(0, int.from_bytes(file.read(2)) - 2))
            if marker in _FRAME_MARKERS:
                return
    raise EOFError("it holds no picture")


def _deep_frame(file: BinaryIO, bits: int) -> Frame:
    from imagecodecs import jpeg8_decode

    data = file.read()
    if b"\xff\xd9" not in data[data.rfind(b"\xff\xda") :]:
        raise EOFError("its end is missing")
    samples = jpeg8_decode(data)
    return picture_frame(samples, (0, 2**bits - 1), inks=samples.shape[2:] == (4,))
