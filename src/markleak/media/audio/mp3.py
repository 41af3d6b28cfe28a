"""The frames of an MP3, counted, since the file need not state its length."""

import mmap
import re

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


def after_tags(data: mmap.mmap, position: int = 0) -> int:
    """The position after any ID3v2 tags."""
    while data[position : position + 3] == b"ID3":
        digits = data[position + 6 : position + 10]
        position += 10 + sum((digit & 127) << 7 * place for place, digit in enumerate(digits[::-1]))
    return position


def checked(data: mmap.mmap, start: int) -> bytes | None:
    """Raise if frames are cut or lost. Give a copy of the frames, with their count, if needed.

    Without a count, libsndfile guesses the length from the first frame's size and stops there.
    """
    first = position = next_run(data, start)
    if first == len(data):
        raise EOFError("it holds no MP3 frames")
    sizes = []
    while size := _frame_size(data[position : position + 4]):
        sizes.append(size)
        position = after_tags(data, position + size)
        if data[position : position + 3] == b"TAG":  # Between files that were joined.
            position = after_tags(data, min(position + 128, len(data)))
    if position > len(data) or data[position:][:4] in (b"\xff", data[first : first + 2]):
        raise EOFError("its last frame is incomplete")
    if next_run(data, position) < len(data):
        raise ValueError(f"the frame at byte {position:,} is broken")
    # The decoder complains of anything round the frames but plain tags.
    bare = None if first == start and len(data) - position in (0, 128) else data[first:position]
    if tag := _COUNT_TAG.search(data[first : first + 48]):
        stated = int.from_bytes(tag[1])
        if len(sizes) < stated:
            raise EOFError(f"{len(sizes):,} of {stated:,} frames are there")
        if len(sizes) <= stated + 2:
            return bare
        first += sizes.pop(0)
    elif max(sizes) - min(sizes) <= 1 or data[first + 1] & 6 != 2:  # Constant rate, or layer II.
        return bare
    return _count_frame(data[first : first + 4], len(sizes)) + data[first:position]


def _frame_size(header: bytes) -> int:
    """Bytes in the frame with this header, or 0 if it is no header of layer II or III."""
    if len(header) < 4 or not _SYNC.match(header):
        return 0
    version, layer, rate = header[1] >> 3 & 3, 4 - (header[1] >> 1 & 3), header[2] >> 2 & 3
    if version not in _RATES or layer not in (2, 3) or rate == 3:
        return 0
    samples = 1152 if version == 3 or layer == 2 else 576
    size = 125 * samples * _KILOBITS[version == 3, layer][header[2] >> 4] // _RATES[version][rate]
    return size and size + (header[2] >> 1 & 1)


def next_run(data: mmap.mmap | bytes, start: int = 0) -> int:
    """Where three frames follow one another, as chance bytes in a tag do not; or else the end."""
    while (start := data.find(b"\xff", start)) >= 0:
        position, frames = start, 0
        while frames < 3 and (size := _frame_size(data[position : position + 4])):
            position, frames = position + size, frames + 1
        if frames == 3 or (frames and position == len(data)):
            return start
        start += 1
    return len(data)


def _count_frame(like: bytes, frames: int) -> bytes:
    """A silent frame with a Xing tag that states the number of frames after it."""
    header = bytes([0xFF, like[1] | 1, 0x90 | like[2] & 0x0C, like[3]])
    mpeg1, mono = like[1] >> 3 & 3 == 3, like[3] >> 6 == 3
    side_info = (17 if mono else 32) if mpeg1 else (9 if mono else 17)
    frame = header + bytes(side_info) + b"Xing\0\0\0\1" + frames.to_bytes(4)
    return frame.ljust(_frame_size(header), b"\0")
