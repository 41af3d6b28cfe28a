"""Reading one file with a key, and judging at the end whether the key's mark was in it."""

import os
from dataclasses import dataclass, field, replace

import numpy as np

from markleak.arrays import Bits, Floats
from markleak.core.verdict import DECISIVE
from markleak.decoding.calibration import calibrated
from markleak.decoding.strips import KeyedBlocks
from markleak.errors import InputError, naming
from markleak.estimate import Estimate, tables_by_file
from markleak.marking.keys import NO_KEY, as_secret, check_axes, found_nothing, grid_in, resized
from markleak.marking.messages import read_message
from markleak.media import Source
from markleak.media.strips import Strip, strips
from markleak.parallel.threads import one_thread
from markleak.scoring import Agreement, agreement
from markleak.secret import Secret, for_its_file
from markleak.types import Progress, silent

_BEYOND_CHANCE = 1e-4
_LEAST_CORRELATION = 0.25
# Shares of its size at which a mark is sought: as a host model sees a loud one, and after a codec.
_UNDERSTATED, _FADED = 0.8, 0.4


@dataclass(frozen=True, eq=False)
class DecodeResult:
    """What a key reads in one file.

    Attributes
    ----------
    probability
        That each bit is 1, as (blocks,), or as (blocks, K) for several carriers.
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
class Decoder:
    """A key at work on one file, strip by strip.

    Attributes
    ----------
    recorded
        The bits or probabilities that came with the key, as (blocks, K).
    separated
        False if the carriers are mixed. Reading then gives each block's place in their span.
    removing
        Whether the bits are wanted for removal. Those on record then need no close reading, and a
        mark that a codec has weakened is not sought, since the whole key would be subtracted.
    """

    secret: Secret
    recorded: Floats
    removing: bool = False
    separated: bool = True
    n_blocks: int = 0
    recorded_blocks: int = 0
    _evidence: float = 0.0
    _fresh: list[Floats] = field(default_factory=list)

    @classmethod
    def of(cls, key: Secret | Estimate, source: Source, *, removing: bool = False) -> "Decoder":
        secret = for_its_file(as_secret(key))
        check_axes(secret, source)
        if not (secret.key - secret.key_zero).any():
            raise InputError(
                "the key adds nothing that tells one bit from the other: check its file"
            )
        if isinstance(key, Estimate) and not key.separated:
            if not removing:
                raise InputError(
                    "the estimate's carriers could not be separated, so no bits can be read with "
                    "it: it can still remove the mark. To read, attack more material"
                )
            span = replace(secret, scheme="antipodal", key_zero=-secret.key)
            return cls(span, key.carrier_probability[:0], removing, separated=False)
        if isinstance(key, Estimate):
            return cls(secret, _recorded_for(key, source)[:, : len(secret.carriers)], removing)
        if secret.scheme_inferred:
            secret = calibrated(secret, next(source.counted()))
        return cls(secret, secret.carrier_bits.astype(np.float32), removing)

    def read(self, strip: Strip) -> Floats:
        """The (n, K) probabilities: as recorded if the strip bears that out, else as decoded.

        A file may share a key with the one that the record describes, and carry another message.
        """
        self.n_blocks += strip.count
        with one_thread():
            blocks = KeyedBlocks(strip, resized(self.secret, strip.block))
            if not self.separated:
                places, evidence = blocks.projection()
                self._evidence += evidence
                return places
            if self.removing and self.secret.defence == "circular":
                blocks.check_amplitudes()
            recorded, found = self.recorded[strip.numbers], blocks.correlation
            trusted = self.secret.scheme != "constant" and found.bears_out(recorded.ravel())
            known = trusted and len(recorded) == strip.count
            fresh, evidence = self._decoded(blocks, strip.count, known=known)
        self._fresh.append(table := fresh.reshape(strip.count, -1))
        self._evidence += evidence
        if not trusted:
            return table
        self.recorded_blocks += len(recorded)
        return np.concatenate([recorded, table[len(recorded) :]])

    def _decoded(self, blocks: KeyedBlocks, count: int, *, known: bool) -> tuple[Floats, float]:
        """The probabilities that the samples of `count` blocks give, and the evidence of the mark.

        `known` says that all their bits are on record.
        """
        found, constant = blocks.correlation, self.secret.scheme == "constant"
        for size in (_UNDERSTATED,) if self.removing else (_UNDERSTATED, _FADED):
            if faded := blocks.faded(size):
                return np.ones(count) if constant else faded.probability, faded.evidence
        if constant:
            evidence = found.evidence
            # On a white page clipping halves the strength, but each block still shows the key.
            if evidence < DECISIVE and (share := blocks.probability().mean()) > 0.75:
                evidence = count * (2 * share - 1) ** 2 / 2
            return np.full(count, float(found.strength > 0.5 or evidence > DECISIVE)), evidence
        if self.removing and known:
            return found.probability, found.evidence
        return blocks.probability(seek_attenuated=not self.removing), found.evidence

    def conclude(self) -> DecodeResult:
        """What the samples alone have said. A key that cannot belong to the file is refused."""
        secret = self.secret
        if not self.n_blocks:
            raise InputError(
                f"the key has shape {secret.key.shape}, and not one whole block of that shape "
                "fits in the file: check that the key belongs to it"
            )
        if not self.separated:
            return DecodeResult(secret, np.empty(0), self._evidence > DECISIVE, Agreement())
        fresh = np.concatenate(self._fresh)
        bits, recorded = ((each > 0.5).astype(np.uint8) for each in (fresh, self.recorded))
        agreed = agreement(bits, recorded)
        # After a removal, the few blocks that it missed still agree beyond chance.
        follows = agreed.p_value < _BEYOND_CHANCE and (
            np.corrcoef(bits.flat[: agreed.count], recorded.flat[: agreed.count])[0, 1]
            > _LEAST_CORRELATION
        )
        found = bool(self._evidence > DECISIVE or follows or read_message(fresh) is not None)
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
        return DecodeResult(secret, _as_given_out(fresh), found, agreed)


def read_bits(source: Source, key: Secret | Estimate, progress: Progress = silent) -> DecodeResult:
    """All that a key reads in a file. A secret's bits always come from the samples."""
    with naming(source.name):
        if found_nothing(key):
            raise InputError(f"{NO_KEY}, so there is nothing to read with")
        decoder = Decoder.of(key, source)
        secret = decoder.secret
        best = [
            decoder.read(strip)
            for frame in source.counted("Decoding", progress)
            for strip in strips(frame, grid_in(secret, frame), secret.channel, decoder.n_blocks)
        ]
        result = decoder.conclude()
    if isinstance(key, Estimate):
        return replace(
            result, probability=_as_given_out(np.concatenate(best)), agreement=Agreement()
        )
    return replace(result, secret=key) if key.defence == "key-per-file" else result


def _as_given_out(table: Floats) -> Floats:
    return table[:, 0] if table.shape[1] == 1 else table


def _recorded_for(estimate: Estimate, source: Source) -> Floats:
    """The probabilities of the file with this path or, failing that, with this name."""
    if len(estimate.files) < 2:
        return estimate.carrier_probability
    for label in (os.path.abspath, os.path.basename):
        matches = [i for i, s in enumerate(estimate.files) if label(s.name) == label(source.name)]
        if len(matches) == 1:
            return tables_by_file(estimate)[matches[0]]
    return estimate.carrier_probability[:0]
