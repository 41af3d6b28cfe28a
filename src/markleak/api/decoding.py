"""Reading bits from marked media with a secret or an estimate."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np

from markleak.agreement import Agreement
from markleak.api.holding import NO_KEY, KeyLike, counted, found_nothing, hold, naming, open_key
from markleak.arrays import Bits, Floats
from markleak.errors import MarkleakWarning
from markleak.marking.bands import bands
from markleak.marking.decoder import correlate
from markleak.marking.messages import read_message
from markleak.media import open_source
from markleak.media.opening import Input
from markleak.progress import Progress, silent
from markleak.secret import Secret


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
        verdict is "none" holds no key: it gives zeros, with a warning.
    """
    return read(marked, key).bits


@dataclass(frozen=True, eq=False)
class Reading:
    """Each bit's probability of being 1, and the key that read them.

    Attributes
    ----------
    mark_found
        Whether the samples are likelier with this key's mark than without it.
    agreement
        With the bits that a secret records.
    """

    probability: Floats
    secret: Secret
    mark_found: bool = False
    agreement: Agreement = field(default_factory=Agreement)

    @property
    def bits(self) -> Bits:
        return (self.probability > 0.5).astype(np.uint8)

    @property
    def message(self) -> str | None:
        return read_message(self.probability)


def read(marked: Input, key: KeyLike, *, progress: Progress = silent) -> Reading:
    """Like `decode`, with all else that the reading shows."""
    source, key = open_source(marked), open_key(key)
    useless = found_nothing(key)
    parts: list[Floats] = []
    with naming(source):
        held = hold(key, source)
        if isinstance(key, Secret):
            held = replace(held, recorded=np.empty(0))
        n_blocks = 0
        for frame in counted(source, "Decoding", progress):
            for band in bands(frame, held.grid, held.secret.channel, n_blocks):
                if useless:
                    parts.append(np.full(band.count, 0.5))
                else:
                    parts.append(held.probability(band, correlate(band, held.secret))[0])
                n_blocks += band.count
        if not parts and not useless:
            raise held.too_small()
    if useless:
        warnings.warn(f"{NO_KEY}, so no bits were read", MarkleakWarning, stacklevel=3)
    return Reading(np.concatenate([np.empty(0), *parts]), held.secret, not useless)
