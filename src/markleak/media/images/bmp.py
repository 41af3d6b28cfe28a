"""BMP. Pillow's writer would drop alpha and the colour profile, so this one is written out."""

import struct
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np
from PIL.BmpImagePlugin import BmpImageFile

from markleak.limits import check_pixels
from markleak.media.frame import Frame
from markleak.media.images.page import METRES_PER_INCH, Page, usable_dpi
from markleak.media.images.pillow import to_frame

_FILE_HEADER = struct.Struct("<2sI4xI")
_V5_HEADER = struct.Struct("<IiiHHIIiiI4x4I4s48xIII4x")
_EMBEDDED_PROFILE, _SRGB = b"DEBM", b"BGRs"
_BGRA_MASKS = (0xFF0000, 0xFF00, 0xFF, 0xFF000000)
_GREY_PALETTE = b"".join(bytes([level, level, level, 0]) for level in range(256))


def read(file: BinaryIO, name: str) -> Iterator[Page]:
    profile = _profile(file)
    file.seek(0)
    image = BmpImageFile(file)
    check_pixels(name, image.height, image.width)
    dpi = usable_dpi(*image.info.get("dpi", (0, 0)))
    yield Page(lambda: to_frame(image), profile=profile, dpi=dpi)


def write(pages: Iterable[tuple[Frame, Page]], file: BinaryIO) -> None:
    ((frame, page),) = pages
    channels = [*frame.planes[::-1], *([] if frame.alpha is None else [frame.alpha])]
    height, width = channels[0].shape
    rows = np.stack(channels, axis=-1)[::-1].reshape(height, -1)
    rows = np.pad(rows, ((0, 0), (0, -rows.shape[1] % 4)))
    palette = _GREY_PALETTE if frame.layout == "grey" else b""
    start = _FILE_HEADER.size + _V5_HEADER.size + len(palette)
    end = start + rows.size
    bit_fields, masks = (0, (0,) * 4) if frame.alpha is None else (3, _BGRA_MASKS)
    per_metre = [round(dpi / METRES_PER_INCH) for dpi in page.dpi or (0, 0)]
    shape = (width, height, 1, 8 * len(channels), bit_fields, rows.size)
    perceptual = 4
    colour = (_SRGB, perceptual, 0, 0)
    if page.profile:
        colour = (_EMBEDDED_PROFILE, perceptual, end - _FILE_HEADER.size, len(page.profile))
    file.write(_FILE_HEADER.pack(b"BM", end + len(page.profile), start))
    file.write(
        _V5_HEADER.pack(_V5_HEADER.size, *shape, *per_metre, len(palette) // 4, *masks, *colour)
    )
    file.writelines([palette, np.ascontiguousarray(rows).data, page.profile])


def _profile(file: BinaryIO) -> bytes:
    file.seek(_FILE_HEADER.size)
    header = file.read(_V5_HEADER.size).ljust(_V5_HEADER.size, b"\0")
    size, *_, space, _, start, length = _V5_HEADER.unpack(header)
    if size != _V5_HEADER.size or space != _EMBEDDED_PROFILE:
        return b""
    file.seek(_FILE_HEADER.size + start)
    return file.read()[:length]
