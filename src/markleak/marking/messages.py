"""Text as bits: a checksummed frame, repeated to fill the blocks, and read back by voting."""

import zlib
from hashlib import shake_256

import numpy as np

from markleak.arrays import Array, Bits
from markleak.errors import InputError

LONGEST_MESSAGE = 1024
"""In bytes of UTF-8."""

_CHECKSUM_BYTES = 4
_MOST_VOTERS = 2**20


def frame_length(n_bytes: int) -> int:
    """Bits in one copy. A spare bit makes it odd, so that copies do not line up in columns."""
    return 8 * (n_bytes + _CHECKSUM_BYTES) + 1


def _scrambler(n_bits: int) -> Bits:
    """A fixed, public sequence that makes any text half ones and half zeros."""
    stream = shake_256(b"markleak message 1").digest(-(-n_bits // 8))
    return np.unpackbits(np.frombuffer(stream, np.uint8), count=n_bits)


def _checksum(payload: bytes) -> bytes:
    return zlib.crc32(payload).to_bytes(_CHECKSUM_BYTES, "big")


def as_payload(text: str) -> bytes:
    if not isinstance(text, str) or not text:
        raise InputError(f"the message must be text of at least one character, not {text!r}")
    try:
        payload = text.encode()
    except UnicodeEncodeError:
        raise InputError("the message is not valid Unicode text") from None
    if len(payload) > LONGEST_MESSAGE:
        raise InputError(
            f"the message has {len(payload)} bytes, and the limit is {LONGEST_MESSAGE}: shorten it"
        )
    return payload


def message_bits(text: str, n_blocks: int, carriers: int = 1) -> Bits:
    """One bit for each block, carrier after carrier, which spell the text as often as it fits."""
    payload, n_bits = as_payload(text), n_blocks * carriers
    if frame_length(len(payload)) > n_bits:
        room = max(0, (n_bits - frame_length(0)) // 8)
        raise InputError(
            f"the message has {len(payload)} bytes, and the blocks hold at most {room}: "
            "shorten it, or use smaller blocks, more carriers or a larger host"
        )
    frame = np.frombuffer(payload + _checksum(payload), np.uint8)
    copy = np.unpackbits(frame, count=frame_length(len(payload)))
    return np.resize(copy, n_bits) ^ _scrambler(n_bits)


def read_message(bits: Array) -> str | None:
    """The text in one file's bits or bit probabilities, or None where no checksum holds.

    Every length is tried, and so is the complement, since an attack on an antipodal mark cannot
    tell ones from zeros. The bits of several carriers are shaped (blocks, carriers).
    """
    table = np.asarray(bits)
    if table.ndim != 2 or table.shape[1] == 1:
        return _voted(table.ravel())
    # An attack cannot tell the carriers' order, but the first of them spells the text by itself.
    return next(filter(None, map(_voted, (table.T.ravel(), *table.T))), None)


def _voted(bits: Array) -> str | None:
    leaning = 2 * np.asarray(bits[:_MOST_VOTERS], np.float32) - 1
    votes = np.where(_scrambler(len(leaning)), -leaning, leaning)
    for n_bytes in range(1, LONGEST_MESSAGE + 1):
        period = frame_length(n_bytes)
        copies, rest = divmod(len(votes), period)
        if not copies:
            break
        tally = votes[: copies * period].reshape(copies, period).sum(axis=0)
        tally[:rest] += votes[copies * period :]
        for winners in (tally[:-1] > 0, tally[:-1] < 0):
            frame = np.packbits(winners).tobytes()
            if frame[n_bytes:] == _checksum(frame[:n_bytes]):
                try:
                    return frame[:n_bytes].decode()
                except UnicodeDecodeError:
                    continue
    return None
