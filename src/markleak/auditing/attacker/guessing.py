"""What a wrong key is worth. The chance that one works is Bas and Furon's measure of key length."""

from collections.abc import Sequence
from itertools import cycle
from math import ceil

import numpy as np

from markleak.arrays import Array, Bits
from markleak.auditing.attacker.own import OwnMarks
from markleak.auditing.watermarker import KEYS

_GUESSES = 24
# A key that reads nine in ten of this many bits has not done so by luck.
_BITS_FOR_A_GUESS, _WRONG = 28, 0.1
_SPARE_FILES = 4


def wrong_bits(reading: Bits | float | None, payload: Bits) -> float:
    """How many of a payload's bits a decoder missed. "No mark" misses half, as guessing does."""
    return len(payload) / 2 if reading is None else float(np.sum(reading != payload))


def guess_keys(own: OwnMarks, rng: np.random.Generator) -> tuple[int, int]:
    """How many other keys were tried on own marks, and how many read them as the right key does.

    None are tried if the right key fails too.
    """
    scheme, guesses = own.scheme, rng.integers(KEYS, size=_GUESSES).tolist()
    if not scheme.payload_bits:
        return _guess_detectors(own, guesses)
    needed, files = ceil(_BITS_FOR_A_GUESS / scheme.payload_bits), []
    for host, payload in zip(cycle(own.hosts), scheme.draw_payloads(needed + _SPARE_FILES, rng)):
        marked = scheme.embed(host, payload, own.key)
        if wrong_bits(scheme.read(marked, own.key, host), payload) <= _WRONG * len(payload):
            files.append((host, marked, payload))
        if len(files) == needed:
            break
    else:
        return 0, 0
    # Many keys may read a short payload, and each would take a call for every file.
    guesses = guesses[: max(8, 4 * _GUESSES // needed)]

    def reads(key: int) -> bool:
        spare = _WRONG * needed * scheme.payload_bits
        for host, marked, payload in files:
            if (spare := spare - wrong_bits(scheme.read(marked, key, host), payload)) < 0:
                return False
        return True

    return len(guesses), sum(map(reads, guesses))


def _guess_detectors(own: OwnMarks, guesses: Sequence[int]) -> tuple[int, int]:
    scheme, files = own.scheme, []

    def score(samples: Array, key: int, host: Array) -> float:
        return float(np.nan_to_num(np.array(scheme.read(samples, key, host), float)))

    for host, marked in zip(own.hosts, own.files, strict=True):
        absent, present = (score(each, own.key, host) for each in (host, marked))
        bar = (absent + present) / 2 if scheme.code.threshold is None else scheme.code.threshold
        if absent <= bar < present:
            files.append((host, marked, bar))
    if len(files) < 2:
        return 0, 0
    fired = (all(score(new, key, old) > bar for old, new, bar in files) for key in guesses)
    return len(guesses), sum(fired)


def only_scrambles(own: OwnMarks, others: Sequence[OwnMarks]) -> bool:
    """Whether what a wrong key reads, once that key embeds it elsewhere, is a true copy.

    So it is where the key only permutes or masks the payload. Each other key has one try.
    """
    scheme = own.scheme
    if not (scheme.payload_bits and scheme.code.blind):
        return False
    spare = _WRONG * scheme.payload_bits * len(others)
    for other, marked, host in zip(others, cycle(own.files), cycle(own.hosts[::-1])):
        reading = scheme.read(marked, other.key, marked)
        if not isinstance(reading, np.ndarray):
            return False
        copied = scheme.read(scheme.embed(host, reading, other.key), own.key, host)
        if (spare := spare - wrong_bits(copied, own.payload)) < 0:
            return False
    return True
