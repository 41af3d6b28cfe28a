"""Reading one file strip by strip, and judging at the end whether the key's mark was in it."""

from dataclasses import dataclass, field
from math import log

import numpy as np

from markleak.arrays import Bits, Floats
from markleak.errors import InputError
from markleak.grid import Grid
from markleak.marking.decoder import allowing_for_wear, correlate
from markleak.marking.messages import read_message
from markleak.media.strips import Strip
from markleak.scoring import Agreement, agreement
from markleak.secret import Secret

_DECISIVE = log(1000)
_BEYOND_CHANCE = 1e-4
_LEAST_CORRELATION = 0.25


@dataclass(frozen=True, eq=False)
class Reading:
    """What a key reads in one file.

    Attributes
    ----------
    probability
        That each bit is 1.
    mark_found
        Whether the samples show this key's mark, with the recorded bits or with any others.
    agreement
        Of the bits with those that a secret records.
    """

    secret: Secret
    probability: Floats
    mark_found: bool
    agreement: Agreement

    @property
    def bits(self) -> Bits:
        return (self.probability > 0.5).astype(np.uint8)

    @property
    def message(self) -> str | None:
        return read_message(self.probability)


@dataclass(eq=False)
class Reader:
    """A key at work on one file.

    Attributes
    ----------
    recorded
        The bits or probabilities that came with the key.
    seeks_worn
        Whether to read what is left of a mark that is not there at its full size. Removal does
        not, since it would subtract the whole key.
    """

    secret: Secret
    recorded: Floats
    seeks_worn: bool = False
    n_blocks: int = 0
    recorded_blocks: int = 0
    _evidence: float = 0.0
    _fresh: list[Floats] = field(default_factory=list)

    @property
    def grid(self) -> Grid:
        return Grid(self.secret.block, self.secret.offset)

    def read(self, strip: Strip) -> Floats:
        """Each bit's probability: as recorded if the strip bears that out, else as decoded.

        A file may share a key with the one that the record describes, and carry another message.
        """
        found = correlate(strip, self.secret)
        fresh, recorded = found.probability, self.recorded[strip.numbers]
        if self.secret.scheme == "constant":
            fresh, recorded = np.full(strip.count, float(found.strength > 0.5)), recorded[:0]
        elif self.seeks_worn:
            fresh = allowing_for_wear(strip, self.secret, found)
        self._fresh.append(fresh)
        self._evidence += found.evidence
        self.n_blocks += strip.count
        if not found.bears_out(recorded):
            return fresh
        self.recorded_blocks += len(recorded)
        return np.concatenate([recorded, fresh[len(recorded) :]])

    def conclude(self) -> Reading:
        """What the samples alone have said. A key that cannot belong to the file is refused."""
        secret = self.secret
        if not self.n_blocks:
            raise InputError(
                f"the key has shape {secret.key.shape}, and not one whole block of that shape "
                "fits in the file: check that the key belongs to it"
            )
        fresh = np.concatenate(self._fresh)
        bits, recorded = ((each > 0.5).astype(np.uint8) for each in (fresh, self.recorded))
        agreed = agreement(bits, recorded)
        # After a removal, the few blocks that it missed still agree beyond chance.
        follows = agreed.p_value < _BEYOND_CHANCE and (
            np.corrcoef(bits[: agreed.count], recorded[: agreed.count])[0, 1] > _LEAST_CORRELATION
        )
        found = bool(self._evidence > _DECISIVE or follows or read_message(fresh) is not None)
        # Some embedders leave the last block unmarked.
        misfit = len(secret.bits) and abs(len(secret.bits) - self.n_blocks) > 1
        if secret.scheme_inferred and misfit and not found:
            raise InputError(
                f"the key has shape {secret.key.shape}, which cuts the file into "
                f"{self.n_blocks} blocks, but it comes with {len(secret.bits)} bits and its mark "
                "is not there: check that the key has the shape of a block of this file"
            )
        if misfit and found and not follows:
            # A crop, or another file under the same key: the two lists do not line up.
            agreed = Agreement()
        return Reading(secret, fresh, found, agreed)
