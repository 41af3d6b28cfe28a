"""Reading one file with a key, and judging at the end whether the key's mark was in it."""

import os
from dataclasses import dataclass, field, replace

import numpy as np

from markleak.arrays import Array, Bits, Floats
from markleak.core.verdict import DECISIVE
from markleak.decoding.alteration import Alteration, text_in_layout
from markleak.decoding.calibration import calibrated
from markleak.decoding.strips import KeyedBlocks
from markleak.errors import InputError, naming
from markleak.estimate import Estimate, counts_of, tables_by_file
from markleak.grid import Grid, Shape
from markleak.marking.keys import NO_KEY, as_secret, check_axes, found_nothing, grid_in, resized
from markleak.marking.messages import read_message
from markleak.media import Frame, Source
from markleak.media.strips import Strip, plane_shape, strips
from markleak.parallel.threads import one_thread
from markleak.scoring import BEYOND_CHANCE, Agreement, agreement, line_up, overlap
from markleak.secret import Secret, for_its_file
from markleak.types import Progress, silent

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
    scale
        The mark's size in this file, as a multiple of the key's. `secret` has the file's offset.
    text
        The message of a cropped or padded file, which shows only in the secret's own layout.
    """

    secret: Secret
    probability: Floats
    mark_found: bool
    agreement: Agreement
    scale: float = 1.0
    text: str | None = None

    @property
    def bits(self) -> Bits:
        return (self.probability > 0.5).astype(np.uint8)

    @property
    def message(self) -> str | None:
        return self.text or read_message(self.probability)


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
    guessed
        Whether `recorded` is an estimate's.
    alteration, moved
        How the mark lies in the file, if that was searched for, and whether off the key's grid.
    """

    secret: Secret
    recorded: Floats
    removing: bool = False
    separated: bool = True
    guessed: bool = False
    alteration: Alteration | None = None
    moved: bool = False
    n_blocks: int = 0
    recorded_blocks: int = 0
    _evidence: float = 0.0
    _fresh: list[Floats] = field(default_factory=list)
    _frames: list[Shape] = field(default_factory=list)

    @classmethod
    def of(
        cls, key: Secret | Estimate, source: Source, *, removing: bool = False, search: bool = False
    ) -> "Decoder":
        """With `search`, the file may have been cropped, padded or changed in level."""
        secret, separated, key_error = for_its_file(as_secret(key)), True, 0.0
        check_axes(secret, source)
        if not (secret.key - secret.key_zero).any():
            raise InputError(
                "the key adds nothing that tells one bit from the other: check its file"
            )
        if isinstance(key, Estimate):
            offset, recorded = _on_record(key, source)
            secret, recorded = replace(secret, offset=offset), recorded[:, : len(secret.carriers)]
            separated, key_error = key.separated, key.expected_key_error
            if removing and "key" in key.doubts:
                # An eroded mark's record is of the bits that were embedded, not of what is left.
                recorded = recorded[:0]
        else:
            secret = calibrated(secret, next(source.counted())) if key.scheme_inferred else secret
            recorded = secret.carrier_bits.astype(np.float32)
        if not separated:
            if not removing:
                raise InputError(
                    "the estimate's carriers could not be separated, so no bits can be read with "
                    "it: it can still remove the mark. To read, attack more material"
                )
            secret = replace(secret, scheme="antipodal", key_zero=-secret.key)
        decoder = cls(secret, recorded, removing, separated, isinstance(key, Estimate))
        if not search:
            return decoder
        found = Alteration.of(secret, source, key_error=key_error, separated=separated)
        moved = found.offset != secret.offset
        return replace(decoder, secret=found.applied_to(secret), alteration=found, moved=moved)

    @property
    def scale(self) -> float:
        return self.alteration.scale if self.alteration else 1.0

    def enter(self, frame: Frame) -> Grid:
        """The grid of the next frame."""
        grid = grid_in(self.secret, frame)
        self._frames.append(grid.counts(plane_shape(frame, self.secret.channel)))
        return grid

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
        fresh, text = np.concatenate(self._fresh), None
        counts = counts_of(self._frames)
        if self.alteration and len(counts) == len(secret.counts):
            agreed, follows, text = self._in_its_layout(fresh.reshape(*counts, -1))
        else:
            agreed, follows = _compared(fresh > 0.5, self.recorded > 0.5)
        if self.guessed and self.alteration:
            # Bits that were guessed from a file's noise agree with that noise, mark or no mark.
            follows = follows and self.alteration.sighted and self.recorded_blocks > 0
        found = bool(self._evidence > DECISIVE or follows or text or read_message(fresh))
        # Some embedders leave the last block unmarked.
        misfit = len(secret.bits) and abs(len(secret.bits) - self.n_blocks) > 1
        if secret.scheme_inferred and misfit and not found:
            raise InputError(
                f"the key has shape {secret.key.shape}, which cuts the file into "
                f"{self.n_blocks} blocks, but it comes with {len(secret.bits)} bits and its mark "
                "is not there: check that the key has the shape of a block of this file"
            )
        if (misfit or self.moved) and not follows:
            # Another file under the same key, or without it: the two lists do not line up.
            agreed = Agreement()
        return DecodeResult(secret, _as_given_out(fresh), found, agreed, self.scale, text)

    def _in_its_layout(self, table: Floats) -> tuple[Agreement, bool, str | None]:
        """`_compared`, where the (*counts, K) probabilities fit the secret's best, and any text."""
        counts = self.secret.counts
        true = self.secret.carrier_bits.reshape(*counts, -1)
        moved = self.moved or table.shape != true.shape
        shift, places = line_up((table > 0.5).astype(np.uint8), true, moved=moved)
        mine, its = overlap(table.shape[:-1], counts, shift)
        agreed, follows = _compared(table[mine].ravel() > 0.5, true[its].ravel() > 0, places)
        shown = follows or self._evidence > DECISIVE
        if self.removing or not (shown and (moved or any(shift))):
            return agreed, follows, None
        return agreed, follows, text_in_layout(table, counts, shift if follows else None)


def _compared(bits: Array, recorded: Array, tries: int = 1) -> tuple[Agreement, bool]:
    """How bits agree with those on record, and whether that shows the mark."""
    agreed = agreement(bits, recorded, tries)
    # After a removal, the few blocks that it missed still agree beyond chance.
    follows = agreed.p_value < BEYOND_CHANCE and (
        np.corrcoef(bits.flat[: agreed.count], recorded.flat[: agreed.count])[0, 1]
        > _LEAST_CORRELATION
    )
    return agreed, bool(follows)


def read_bits(
    source: Source, key: Secret | Estimate, progress: Progress = silent, *, search: bool = False
) -> DecodeResult:
    """All that a key reads in a file. A secret's bits always come from the samples.

    Without `search`, the file is taken to have the key's own offset and level.
    """
    with naming(source.name):
        if found_nothing(key):
            raise InputError(f"{NO_KEY}, so there is nothing to read with")
        decoder = Decoder.of(key, source, search=search)
        secret = decoder.secret
        best = [
            decoder.read(strip)
            for frame in source.counted("Decoding", progress)
            for strip in strips(frame, decoder.enter(frame), secret.channel, decoder.n_blocks)
        ]
        result = decoder.conclude()
    if isinstance(key, Estimate):
        return replace(
            result, probability=_as_given_out(np.concatenate(best)), agreement=Agreement()
        )
    if key.defence == "key-per-file":
        return replace(result, secret=replace(key, offset=secret.offset))
    return result


def _as_given_out(table: Floats) -> Floats:
    return table[:, 0] if table.shape[1] == 1 else table


def _on_record(estimate: Estimate, source: Source) -> tuple[Shape, Floats]:
    """The offset and the probabilities of the file with this path or, failing that, this name."""
    if len(estimate.files) < 2:
        return estimate.offset, estimate.carrier_probability
    for label in (os.path.abspath, os.path.basename):
        matches = [i for i, s in enumerate(estimate.files) if label(s.name) == label(source.name)]
        if len(matches) == 1 and (span := estimate.files[matches[0]]).mark_found:
            return span.offset, tables_by_file(estimate)[matches[0]]
    return estimate.offset, estimate.carrier_probability[:0]
