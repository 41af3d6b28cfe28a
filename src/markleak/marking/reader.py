"""Reading one file band by band, and judging at the end whether the key's mark was in it."""

from dataclasses import dataclass, field
from math import log

import numpy as np

from markleak.agreement import Agreement, agreement
from markleak.arrays import Bits, Floats
from markleak.errors import InputError
from markleak.grid import Grid
from markleak.marking.bands import Band
from markleak.marking.decoder import correlate
from markleak.marking.messages import read_message
from markleak.secret import Secret

_DECISIVE = log(1000)
_BEYOND_CHANCE = 1e-4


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
    """A key at work on one file. `recorded` are the bits or probabilities that came with it."""

    secret: Secret
    recorded: Floats
    n_blocks: int = 0
    recorded_blocks: int = 0
    _evidence: float = 0.0
    _fresh: list[Floats] = field(default_factory=list)

    @property
    def grid(self) -> Grid:
        return Grid(self.secret.block, self.secret.offset)

    def read(self, band: Band) -> Floats:
        """Each bit's probability: as recorded if the band bears that out, else as decoded.

        A file may share a key with the one that the record describes, and carry another message.
        """
        found = correlate(band, self.secret)
        fresh, recorded = found.probability, self.recorded[band.numbers]
        if self.secret.scheme == "constant":
            fresh, recorded = np.full(band.count, float(found.strength > 0.5)), recorded[:0]
        self._fresh.append(fresh)
        self._evidence += found.evidence
        self.n_blocks += band.count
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
        agreed = agreement(*((each > 0.5).astype(np.uint8) for each in (fresh, self.recorded)))
        found = (
            self._evidence > _DECISIVE
            or agreed.p_value < _BEYOND_CHANCE
            or read_message(fresh) is not None
        )
        # Some embedders leave the last block unmarked.
        misfit = len(secret.bits) and abs(len(secret.bits) - self.n_blocks) > 1
        if secret.scheme_inferred and misfit and not found:
            raise InputError(
                f"the key has shape {secret.key.shape}, which cuts the file into "
                f"{self.n_blocks} blocks, but it comes with {len(secret.bits)} bits and its mark "
                "is not there: check that the key has the shape of a block of this file"
            )
        return Reading(secret, fresh, found, agreed)
