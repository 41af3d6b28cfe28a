"""The eight EXIF orientations, between the stored order of pixels and the upright one."""

import struct
from dataclasses import replace

from markleak.arrays import Array
from markleak.media.frame import Frame

TAG = 274

# Whether to transpose, and then the step along rows and along columns, to stand upright.
TURNS = {
    1: (False, 1, 1),
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def upright(frame: Frame, orientation: int) -> Frame:
    """Views of a stored frame as a viewer shows it."""
    transpose, down, across = TURNS[orientation]

    def turn(plane: Array) -> Array:
        return (plane.T if transpose else plane)[::down, ::across]

    alpha = None if frame.alpha is None else turn(frame.alpha)
    return replace(frame, planes=tuple(map(turn, frame.planes)), alpha=alpha)


def as_stored(frame: Frame, orientation: int) -> Frame:
    """Undo `upright`. All but the two quarter turns undo themselves."""
    return upright(frame, {6: 8, 8: 6}.get(orientation, orientation))


def exif_orientation(exif: bytes) -> int:
    """The orientation in an EXIF block. Like viewers, take a damaged block as upright."""
    exif = exif.removeprefix(b"Exif\0\0")
    order = "<" if exif.startswith(b"II") else ">"
    try:
        (start,) = struct.unpack_from(order + "I", exif, 4)
        (entries,) = struct.unpack_from(order + "H", exif, start)
        for at in range(start + 2, start + 2 + 12 * entries, 12):
            tag, kind = struct.unpack_from(order + "HH", exif, at)
            if tag == TAG:
                (value,) = struct.unpack_from(order + ("I" if kind == 4 else "H"), exif, at + 8)
                return int(value) if value in TURNS else 1
    except struct.error:
        pass
    return 1


def exif_block(orientation: int) -> bytes:
    """An EXIF block with this one tag, or nothing for an upright picture."""
    if orientation == 1:
        return b""
    return struct.pack(">2sHIHHHIHHI", b"MM", 42, 8, 1, TAG, 3, 1, orientation, 0, 0)
