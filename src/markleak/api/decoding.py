"""Reading bits from marked media with a secret or an estimate."""

import warnings
from dataclasses import replace

import numpy as np

from markleak.api import holding
from markleak.api.holding import NO_KEY, KeyLike
from markleak.arrays import Bits
from markleak.errors import InputError, MarkleakWarning
from markleak.estimate import Estimate
from markleak.marking.reader import Reading
from markleak.media import open_source
from markleak.media.opening import Input
from markleak.media.strips import strips
from markleak.scoring import Agreement
from markleak.types import Progress, silent


def decode(marked: Input, key: KeyLike) -> Bits:
    """Read one bit from each whole block.

    Parameters
    ----------
    marked
        A path or an array.
    key
        A secret, an estimate, or the path of either. With a secret, the bits always come from
        the samples. An estimate gives its own bits for a file that it was made from and that
        still carries them, since the attack reads better than correlation does.

    Returns
    -------
    bits
        Row by row, then frame by frame. `read_message` finds any text in them. An estimate whose
        verdict is "none" holds no key: it gives a zero for each of its bits, with a warning.
    """
    source, key = open_source(marked), holding.open_key(key)
    if isinstance(key, Estimate) and holding.found_nothing(key):
        warnings.warn(f"{NO_KEY}, so no bits were read", MarkleakWarning, stacklevel=2)
        return np.zeros_like(key.bits)
    return read(source, key).bits


def read(marked: Input, key: KeyLike, *, progress: Progress = silent) -> Reading:
    """Like `decode`, with all else that the key shows. Without a key it is an error."""
    source, key = open_source(marked), holding.open_key(key)
    with holding.naming(source):
        if holding.found_nothing(key):
            raise InputError(f"{NO_KEY}, so there is nothing to read with")
        reader = replace(holding.as_reader(key, source), seeks_worn=True)
        best = [
            reader.read(strip)
            for frame in holding.counted(source, "Decoding", progress)
            for strip in strips(frame, reader.grid, reader.secret.channel, reader.n_blocks)
        ]
        reading = reader.conclude()
    if isinstance(key, Estimate):
        return replace(reading, probability=np.concatenate(best), agreement=Agreement())
    return reading
