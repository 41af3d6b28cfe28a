"""Checks that a video file is whole. FFmpeg takes most cuts for the end of the film."""

import zlib
from pathlib import Path
from typing import BinaryIO

_MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"moof", b"free", b"skip", b"wide")
_MINOR_BOXES = (b"uuid", b"meta", b"pdin", b"sidx", b"styp", b"mfra")
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_UNSTATED = (0, 2**32 - 1)


def check_whole(path: Path) -> None:
    """Raise EOFError if the file is shorter than it says. One written to a pipe may not say."""
    with path.open("rb") as file:
        start, present = file.read(1024), file.seek(0, 2)
        if start.startswith(b"\x1a\x45\xdf\xa3"):
            stated = _matroska_length(file)
        elif start.startswith(b"RIFF"):
            stated = _avi_length(file)
        elif start[4:8] in _MP4_BOXES:
            stated = _mp4_length(file)
        else:
            stated = _transport_length(start, present)
    if stated > present:
        raise EOFError(f"{present:,} of {stated:,} bytes are there")


def passes_checksum(packet: bytes) -> bool:
    """Whether an FFV1 packet carries checksums that hold.

    Each slice ends in its CRC-32, so the whole leaves no remainder. zlib's bit order is reversed.
    """
    ones = 2**32 - 1
    return zlib.crc32(packet.translate(_REVERSED_BITS), ones) == ones


def _transport_length(start: bytes, present: int) -> int:
    """A transport stream is a whole number of packets, each with a G at the same place."""
    for size, sync in ((188, 0), (192, 4)):
        if start[sync::size].startswith(b"GGG"):
            return present + -present % size
    return 0


def _matroska_length(file: BinaryIO) -> int:
    """The end of the second element: the first is the header, and the second holds all else."""
    end = 0
    for _ in range(2):
        file.seek(end + 4)
        field = file.read(8)
        if not field:
            return end + 5
        width = 9 - field[0].bit_length()
        unknown = 2 ** (7 * width) - 1
        size = int.from_bytes(field[:width]) & unknown
        if size == unknown:
            return 0
        end += 4 + width + size
    return end


def _avi_length(file: BinaryIO) -> int:
    end = file.seek(0)
    while (header := file.read(8)).startswith(b"RIFF"):
        size = int.from_bytes(header[4:], "little")
        if size in _UNSTATED:
            break
        end = file.seek(end + 8 + size)
    return end


def _mp4_length(file: BinaryIO) -> int:
    end = file.seek(0)
    while (header := file.read(16))[4:8] in _MP4_BOXES or header[4:8] in _MINOR_BOXES:
        size = int.from_bytes(header[:4])
        size = int.from_bytes(header[8:]) if size == 1 else size
        if size < 8:  # It runs to the end of the file.
            break
        end = file.seek(end + size)
    return end
