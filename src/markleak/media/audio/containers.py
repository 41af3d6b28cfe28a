"""Checks that a sound file is whole. libsndfile gives the start of a cut-off one without a word."""

import mmap
import struct
from typing import Literal

from markleak.errors import InputError
from markleak.media.audio import mp3

# Programs that write to a pipe cannot know the length, and state about 2**31 or 2**32 instead.
_PLACEHOLDER_SIZES = (range(0x7EFF0000, 0x80010000), range(0xFFFF0000, 2**32))
_OGG_FIRST_PAGE, _OGG_LAST_PAGE = 2, 4


def checked(descriptor: int, name: str) -> bytes | None:
    """Raise EOFError for a cut-off file. Give a mended copy of one that would be read short."""
    with mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ) as data:
        start = mp3.after_tags(data)
        signature = data[start : start + 4]
        if signature in (b"RIFF", b"RF64", b"RIFX", b"FORM"):
            return _check_chunks(data, start)
        if signature == b"OggS":
            _check_ogg(data, start, name)
        elif signature != b"fLaC":  # FLAC states its length, which reading confirms.
            return mp3.checked(data, start)
        return None


def _check_chunks(data: mmap.mmap, start: int) -> bytes | None:
    """WAV and AIFF."""
    order: Literal["little", "big"] = "little" if data[start + 3] in b"F4" else "big"
    position, long_size, long_field = start + 12, 0, 0
    while True:
        if position + 8 > len(data):
            raise EOFError("it ends before its samples")
        kind = data[position : position + 4]
        size = int.from_bytes(data[position + 4 : position + 8], order)
        position += 8
        if kind == b"ds64":
            long_field = position + 8
            long_size = int.from_bytes(data[long_field : long_field + 8], order)
        elif kind in (b"data", b"SSND"):
            break
        # Chunks are padded to an even size, except by some writers.
        position += size + (size % 2 and data[position + size : position + size + 1] < b"A")
    present = len(data) - position
    if long_field and not long_size:
        return data[:long_field] + present.to_bytes(8, order) + data[long_field + 8 :]
    if size == 0 and present and not data[position : position + 4].isalnum():
        return data[: position - 4] + min(present, 2**32 - 1).to_bytes(4, order) + data[position:]
    streamed = not long_size and any(size in sizes for sizes in _PLACEHOLDER_SIZES)
    if not streamed and (long_size or size) > present:
        raise EOFError(f"{present:,} of {long_size or size:,} bytes of samples are there")
    return None


def _check_ogg(data: mmap.mmap, position: int, name: str) -> None:
    flags = 0
    while data[position : position + 4] == b"OggS" and position + 27 <= len(data):
        ended = flags & _OGG_LAST_PAGE
        flags, segments = struct.unpack_from("5xB20xB", data, position)
        if ended and flags & _OGG_FIRST_PAGE:
            raise InputError(f"{name} is a chain of several recordings: save each by itself")
        position += 27 + segments + sum(data[position + 27 : position + 27 + segments])
    if position > len(data) or not flags & _OGG_LAST_PAGE:
        raise EOFError("its last page is missing")
