"""Checks that an audio or video file is whole, from the structure of its container.

libsndfile and FFmpeg take most cuts for the end of the recording, and raise no error.
"""

import mmap
import re
import struct
import zlib
from pathlib import Path
from typing import BinaryIO, Literal

from markleak.errors import InputError

# Programs that write to a pipe cannot know the length, and state about 2**31 or 2**32 instead.
_PLACEHOLDER_SIZES = (range(0x7EFF0000, 0x80010000), range(0xFFFF0000, 2**32))
_OGG_FIRST_PAGE, _OGG_LAST_PAGE = 2, 4


def check_audio(descriptor: int, name: str) -> bytes | None:
    """Raise EOFError for a cut-off file. Return a mended copy of one that would be read short."""
    with mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ) as data:
        start = _after_tags(data)
        signature = data[start : start + 4]
        if signature in (b"RIFF", b"RF64", b"RIFX", b"FORM"):
            return _check_chunks(data, start)
        if signature == b"OggS":
            _check_ogg(data, start, name)
        elif signature != b"fLaC":  # FLAC states its length, which reading confirms.
            return _check_mp3(data, start)
        return None


def _check_chunks(data: mmap.mmap, start: int) -> bytes | None:
    """Check a WAV or AIFF file's stated length, and mend one that states none."""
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


# MP3, whose frames are counted, since the file need not state its length.

_KILOBITS = {
    # By whether it is MPEG-1, and by layer.
    (True, 2): (0, 32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 0),
    (True, 3): (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0),
    (False, 2): (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
    (False, 3): (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0),
}
_RATES = {3: (44100, 48000, 32000), 2: (22050, 24000, 16000), 0: (11025, 12000, 8000)}
_SYNC = re.compile(rb"\xff[\xe2-\xfd]")
_COUNT_TAG = re.compile(rb"(?:Xing|Info)\0\0\0[\x01\x03\x05\x07\x09\x0b\x0d\x0f](....)", re.DOTALL)


def _after_tags(data: mmap.mmap, position: int = 0) -> int:
    """Return the position after any ID3v2 tags."""
    while data[position : position + 3] == b"ID3":
        digits = data[position + 6 : position + 10]
        position += 10 + sum((digit & 127) << 7 * place for place, digit in enumerate(digits[::-1]))
    return position


def _check_mp3(data: mmap.mmap, start: int) -> bytes | None:
    """Raise if frames are cut or lost. Give a copy of the frames, with their count, if needed.

    Without a count, libsndfile guesses the length from the first frame's size and stops there.
    """
    first = position = find_mp3_frames(data, start)
    if first == len(data):
        raise EOFError("it holds no MP3 frames")
    sizes = []
    while size := _frame_size(data[position : position + 4]):
        sizes.append(size)
        position = _after_tags(data, position + size)
        if data[position : position + 3] == b"TAG":  # Between files that were joined.
            position = _after_tags(data, min(position + 128, len(data)))
    if position > len(data) or data[position:][:4] in (b"\xff", data[first : first + 2]):
        raise EOFError("its last frame is incomplete")
    if find_mp3_frames(data, position) < len(data):
        raise ValueError(f"the frame at byte {position:,} is broken")
    # The decoder complains of anything round the frames but plain tags.
    frames_only = (
        None if first == start and len(data) - position in (0, 128) else data[first:position]
    )
    if tag := _COUNT_TAG.search(data[first : first + 48]):
        stated = int.from_bytes(tag[1])
        if len(sizes) < stated:
            raise EOFError(f"{len(sizes):,} of {stated:,} frames are there")
        if len(sizes) <= stated + 2:
            return frames_only
        first += sizes.pop(0)
    elif max(sizes) - min(sizes) <= 1 or data[first + 1] & 6 != 2:  # Constant rate, or layer II.
        return frames_only
    return _count_frame(data[first : first + 4], len(sizes)) + data[first:position]


def _frame_size(header: bytes) -> int:
    """Count the bytes of the frame with this header: 0 if it is not of layer II or III."""
    if len(header) < 4 or not _SYNC.match(header):
        return 0
    version, layer, rate = header[1] >> 3 & 3, 4 - (header[1] >> 1 & 3), header[2] >> 2 & 3
    if version not in _RATES or layer not in (2, 3) or rate == 3:
        return 0
    samples = 1152 if version == 3 or layer == 2 else 576
    size = 125 * samples * _KILOBITS[version == 3, layer][header[2] >> 4] // _RATES[version][rate]
    return size and size + (header[2] >> 1 & 1)


def find_mp3_frames(data: mmap.mmap | bytes, start: int = 0) -> int:
    """Find three frames in a row, which chance bytes in a tag do not form; or else the end."""
    while (start := data.find(b"\xff", start)) >= 0:
        position, frames = start, 0
        while frames < 3 and (size := _frame_size(data[position : position + 4])):
            position, frames = position + size, frames + 1
        if frames == 3 or (frames and position == len(data)):
            return start
        start += 1
    return len(data)


def _count_frame(like: bytes, frames: int) -> bytes:
    """Make a silent frame with a Xing tag that states the number of frames after it."""
    header = bytes([0xFF, like[1] | 1, 0x90 | like[2] & 0x0C, like[3]])
    mpeg1, mono = like[1] >> 3 & 3 == 3, like[3] >> 6 == 3
    side_info = (17 if mono else 32) if mpeg1 else (9 if mono else 17)
    frame = header + bytes(side_info) + b"Xing\0\0\0\1" + frames.to_bytes(4)
    return frame.ljust(_frame_size(header), b"\0")


# Video.

_MP4_BOXES = (b"ftyp", b"moov", b"mdat", b"moof", b"free", b"skip", b"wide")
_MINOR_BOXES = (b"uuid", b"meta", b"pdin", b"sidx", b"styp", b"mfra")
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_UNSTATED = (0, 2**32 - 1)


def check_video(path: Path) -> None:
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


def passes_ffv1_checksum(packet: bytes) -> bool:
    """Whether an FFV1 packet carries checksums that hold.

    Each slice ends in its CRC-32, so the whole leaves no remainder. zlib's bit order is reversed.
    """
    ones = 2**32 - 1
    return zlib.crc32(packet.translate(_REVERSED_BITS), ones) == ones


def _transport_length(start: bytes, present: int) -> int:
    """Round a transport stream's length up to whole packets, which each start with a G."""
    for size, sync in ((188, 0), (192, 4)):
        if start[sync::size].startswith(b"GGG"):
            return present + -present % size
    return 0


def _matroska_length(file: BinaryIO) -> int:
    """Find the end of the second element, which holds everything but the header."""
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
