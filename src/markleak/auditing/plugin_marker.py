"""The user's embedder and decoder as a `Marker`, with its key measured from what it adds.

That key is the truth that an attack is scored against. The attack never sees it.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path

import numpy as np

from markleak.arrays import Array, Bits, Floats
from markleak.auditing.hosts import AuditHost, markable_colours
from markleak.auditing.markers import MarkedFiles, saved_path
from markleak.auditing.plugins import PluginFunction
from markleak.auditing.settings import AuditSettings
from markleak.channels import channel_of_scatter
from markleak.decoding.decoder import read_bits
from markleak.errors import KeyRoundsAway, naming
from markleak.grid import Grid, Shape, describe_shape
from markleak.marking.embedding import decibels
from markleak.media import Frame, Source, open_source, write_frames
from markleak.media.strips import count_blocks, flat, full_scale_of, strips
from markleak.modulation import Modulation, block_gains
from markleak.secret import Secret
from markleak.types import AUDIO_GAINS, Gain, Scheme

# Fixed, so that the inspection tells whether an embedder has changed since an interrupted audit.
_SEED = 0
# A mark added twice moves the samples twice as far. A quantiser leaves its own output alone.
_LEAST_SECOND_STEP = 0.5
# So, nearly, does improved spread spectrum. But from a host that was moved three steps the wrong
# way it makes up a good part of the distance, where a quantiser goes to some nearer target.
_STEPS_BACK, _LEAST_STEP_FROM_AFAR = 3, 2.0
# Low enough to admit a mark whose strength follows the host. A constant mark must do better,
# since half of any on-off mark looks constant when its bits are not the ones that were given.
_LEAST_EXPLAINED, _LEAST_EXPLAINED_IF_CONSTANT = 0.25, 0.6

# Patterns that differ by less than this share of the larger one count as the same.
_ALIKE = 0.2


@dataclass(frozen=True)
class PluginMarker:
    """A `Marker` that calls the user's functions. Without a decoder, markleak's reads the bits."""

    settings: AuditSettings
    embedder: PluginFunction
    decoder: PluginFunction | None

    def mark(self, hosts: Sequence[AuditHost], dwr: float, seed: int, folder: Path) -> MarkedFiles:
        files, secrets = [], []
        for place, host in enumerate(hosts):
            bits = self._drawn(host.n_blocks, self.settings.file_seed(seed, place))
            path = saved_path(folder, place, host.source)
            with naming(host.source.name):
                secrets.append(self._mark_file(host, bits, dwr, seed, path))
            files.append(open_source(path))
        if not any(secret.key.var() or secret.key_zero.var() for secret in secrets):
            raise KeyRoundsAway(f"at {dwr:g} dB the key rounds away: no pattern is left")
        return MarkedFiles(self, files, secrets, dwr, seed)

    def read(self, source: Source, secret: Secret, marked: MarkedFiles) -> Bits:
        if self.decoder is None:
            unchanged = np.array_equal(secret.key, secret.key_zero)
            return np.zeros_like(secret.bits) if unchanged else read_bits(source, secret).bits
        frames = source.frames()
        return np.concatenate([self.read_frame(frame, marked.dwr, marked.seed) for frame in frames])

    def mark_frame(self, frame: Frame, bits: Bits, dwr: float, seed: int) -> Frame:
        """Call the embedder on one frame, and round and clip its result to the frame's type."""
        host = _samples(frame)
        result = self.embedder(host.copy(), bits.astype(np.int64), dwr, seed)
        if result.shape != host.shape:
            raise self.embedder.fault(
                f"returned shape {result.shape} for a host of shape {host.shape}: "
                "return the whole host, with the samples outside whole blocks as they were"
            )
        change = result.astype(np.float64) - host
        colours = change.reshape(*frame.planes[0].shape, -1)
        return frame.shifted(list(np.moveaxis(colours, -1, 0)))

    def read_frame(self, frame: Frame, dwr: float, seed: int) -> Bits:
        """Call the decoder on one frame, for its (n_blocks,) bits."""
        assert self.decoder is not None
        block = self.settings.block
        count = count_blocks(frame, Grid.at_origin(block), self.settings.channel)
        bits = self.decoder(_samples(frame), dwr, seed).ravel()
        if len(bits) != count:
            raise self.decoder.fault(
                f"returned {len(bits):,} bits for {count:,} blocks of {describe_shape(block)}: "
                "return one for each whole block"
            )
        if not np.isin(bits, (0, 1)).all():
            raise self.decoder.fault("returned values other than 0 and 1: return bits")
        return bits.astype(np.uint8)

    def measured(self, frame: Frame, dwr: float, seed: int) -> Secret:
        """The secret of a seed, as the embedder's change to one frame shows it."""
        settings = self.settings
        bits = self._drawn(
            count_blocks(frame, Grid.at_origin(settings.block), settings.channel), seed
        )
        fit = PatternFit(settings.block, settings.channel, settings.gain)
        fit.add(frame, self.mark_frame(frame, bits, dwr, seed), bits)
        return self._secret(fit, bits, full_scale_of(frame))

    def _drawn(self, count: int, seed: int) -> Bits:
        """Random bits, or ones for a mark that does not switch."""
        bits = np.random.default_rng([seed, *b"bits"]).integers(0, 2, count, dtype=np.uint8)
        return bits if Modulation(self.settings.scheme).switches else np.ones_like(bits)

    def _secret(self, fit: "PatternFit", bits: Bits, full_scale: float | None) -> Secret:
        settings, (key_zero, key) = self.settings, fit.patterns
        return Secret(
            key=key,
            key_zero=Modulation(settings.scheme).key_zero(key, key_zero),
            bits=bits,
            scheme=settings.scheme,
            channel=settings.channel,
            gain=settings.gain,
            full_scale=full_scale,
            dwr=decibels(fit.host_variance, float(key.var() or key_zero.var())),
        )

    def _mark_file(self, host: AuditHost, bits: Bits, dwr: float, seed: int, path: Path) -> Secret:
        """Save one marked host, and measure its secret."""
        settings = self.settings
        fit = PatternFit(settings.block, settings.channel, settings.gain)
        squared_changes: list[float] = []
        ranges: list[tuple[float | None, float]] = []

        def marked_frames() -> Iterator[Frame]:
            first = 0
            for frame, counts in zip(host.source.frames(), host.counts, strict=True):
                frame_bits = bits[first : (first := first + prod(counts))]
                marked = self.mark_frame(frame, frame_bits, dwr, seed)
                fit.add(frame, marked, frame_bits)
                squared_changes.append(float(np.mean(_change(frame, marked) ** 2)))
                ranges.append((full_scale_of(frame), float(np.ptp(frame.planes[0]))))
                yield marked

        write_frames(marked_frames(), path, host.source, force=True)
        full_scale, span = ranges[0]
        psnr = decibels((full_scale or span) ** 2, float(np.mean(squared_changes)))
        return replace(self._secret(fit, bits, full_scale), psnr=psnr)


def _samples(frame: Frame) -> Array:
    """What the user's functions get: the colours, channels last. Of a YUV frame, the luma."""
    colours = markable_colours(frame)
    return np.array(colours[0]) if len(colours) == 1 else np.stack(colours, axis=-1)


@dataclass
class PatternFit:
    """A least-squares fit of what bit 0 and bit 1 add to a block, summed frame by frame."""

    block: Shape
    channel: str
    gain: Gain
    _moved: Floats = field(default_factory=lambda: np.zeros(1))
    _weight: Floats = field(default_factory=lambda: np.zeros(1))
    _energy: float = 0.0
    _variances: list[float] = field(default_factory=list)

    def add(self, host: Frame, marked: Frame, bits: Bits) -> None:
        """Add a frame before and after marking, with its (n_blocks,) bits."""
        grid = Grid.at_origin(self.block)
        pairs = zip(
            strips(host, grid, self.channel), strips(marked, grid, self.channel), strict=True
        )
        for before, after in pairs:
            # A clipped sample shows only part of what was added.
            whole = ~grid.split(_clipped(after.frame))
            whole = np.broadcast_to(np.expand_dims(whole, -1), (*whole.shape, self._keys))
            change = flat(after.blocks - before.blocks) * flat(whole)
            gains = block_gains(flat(before.blocks), self.gain)
            states = np.stack([1 - bits[before.numbers], bits[before.numbers]]) * gains
            self._moved = self._moved + states @ change
            self._weight = self._weight + states**2 @ flat(whole)
            self._energy += float(np.sum(change**2))
            self._variances.append(float(before.blocks.var() / (np.mean(gains**2) or 1)))

    @property
    def patterns(self) -> Floats:
        """What bit 0 and bit 1 add, as (2, *key.shape)."""
        shape = (*self.block, 3) if self.channel == "rgb" else self.block
        means = self._moved / np.where(self._weight > 0, self._weight, 1)
        return means.reshape(2, *shape)

    @property
    def explained(self) -> float:
        """The share of the change that the patterns account for."""
        fitted = float(np.sum(self.patterns.reshape(2, -1) * self._moved))
        return fitted / self._energy if self._energy else 0.0

    @property
    def host_variance(self) -> float:
        """The host's variance, in the units of the key's."""
        return float(np.mean(self._variances))

    @property
    def scheme(self) -> Scheme:
        """The first scheme of one pattern that fits the two measured ones, or "two-pattern"."""
        zero, one = self.patterns
        reach = _ALIKE * max(np.linalg.norm(zero), np.linalg.norm(one))
        for scheme in ("constant", "antipodal", "on-off"):
            if np.linalg.norm(zero - Modulation(scheme).symbols[0, 0] * one) < reach:
                return scheme
        return "two-pattern"

    @property
    def _keys(self) -> int:
        return 3 if self.channel == "rgb" else 1


def marked_channel(host: Frame, marked: Frame) -> str:
    """The channel in which a frame was changed."""
    if host.layout == "yuv":
        return "luma"
    pairs = zip(host.colours(), marked.colours(), strict=True)
    change = np.array([(new.astype(np.float32) - old).ravel() for old, new in pairs])
    return channel_of_scatter(host.layout, (change @ change.T).astype(np.float64))


def _clipped(frame: Frame) -> Array:
    planes = frame.planes[: len(markable_colours(frame))]
    return np.asarray(np.any([np.isin(plane, frame.limits or ()) for plane in planes], axis=0))


@dataclass(frozen=True)
class PluginInspection:
    """What kind of mark a plugin makes, and whether the audit can judge it.

    Attributes
    ----------
    marker
        With the scheme, channel and gain that were measured.
    outside
        Why this mark cannot be judged, or None if it can.
    digest
        Of the functions' code and output.
    """

    marker: PluginMarker
    outside: str | None
    digest: str


def inspect_plugin(marker: PluginMarker, host: AuditHost) -> PluginInspection:
    """Try the embedder on one frame, to learn its scheme, channel and gain.

    It uses the strongest setting, where rounding hides least.
    """
    settings, dwr = marker.settings, marker.settings.dwrs[0]
    frame = host.first_scene()
    count = count_blocks(frame, Grid.at_origin(settings.block), settings.channel)
    bits = np.random.default_rng([_SEED, *b"bits"]).integers(0, 2, count, dtype=np.uint8)
    with naming(host.source.name):
        marked = marker.mark_frame(frame, bits, dwr, _SEED)
        step = _change(frame, marked)
        if not step.any():
            raise marker.embedder.fault(
                f"changed no sample at {dwr:g} dB, once its result was rounded: return the marked "
                "host, or try a lower DWR"
            )
        again = _change(marked, marker.mark_frame(frame, bits, dwr, _SEED))
        if again @ again > 1e-4 * (step @ step):
            raise marker.embedder.fault(
                "gave two different results for the same arguments: draw the key from `seed` alone"
            )

        def steps_from(start: Frame) -> float:
            moved = _change(start, marker.mark_frame(start, bits, dwr, _SEED))
            return float(moved @ step / (step @ step))

        quantises = (
            steps_from(marked) < _LEAST_SECOND_STEP
            and steps_from(_moved_back(frame, marked)) < _LEAST_STEP_FROM_AFAR
        )
        read = b"" if marker.decoder is None else marker.read_frame(marked, dwr, _SEED).tobytes()

    channel = marked_channel(frame, marked)
    gains = AUDIO_GAINS if frame.layout == "audio" else AUDIO_GAINS[:1]
    fits = [PatternFit(settings.block, channel, gain) for gain in gains]
    for fit in fits:
        fit.add(frame, marked, bits)
    best = max(fits, key=lambda fit: fit.explained)
    code = "".join(each.code() for each in (marker.embedder, marker.decoder) if each)
    found = replace(settings, scheme=best.scheme, channel=channel, gain=best.gain)
    return PluginInspection(
        replace(marker, settings=found),
        _objection(best, quantises, len(bits)),
        hashlib.sha256(code.encode(errors="replace") + step.tobytes() + read).hexdigest(),
    )


def _objection(fit: PatternFit, quantises: bool, n_blocks: int) -> str | None:
    """Why the audit cannot judge this mark, or None if it can."""
    if quantises:
        return (
            "It moves each block to the nearest of several targets, as quantisation does: marking "
            "its own output again changed little or nothing."
        )
    # Two means explain this much of any change at all.
    chance = min(2 / n_blocks, 0.99)
    explained = max(0, (fit.explained - chance) / (1 - chance))
    switches = Modulation(fit.scheme).switches
    if explained < (_LEAST_EXPLAINED if switches else _LEAST_EXPLAINED_IF_CONSTANT):
        return (
            f"One pattern for each value of the bit explains only {explained:.0%} of what it "
            f"changes in blocks of {describe_shape(fit.block)}, with the bits placed row by row. "
            "If it uses another block size, say so with --block."
        )
    return None


def _moved_back(host: Frame, marked: Frame) -> Frame:
    pairs = zip(host.planes, marked.planes, strict=True)
    planes = (old - _STEPS_BACK * (new.astype(np.float64) - old) for old, new in pairs)
    return replace(host, planes=tuple(map(host.fitted, planes)))


def _change(before: Frame, after: Frame) -> Floats:
    """The difference of two frames, over all their planes, as one flat array."""
    pairs = zip(before.planes, after.planes, strict=True)
    return np.concatenate([(new.astype(np.float64) - old).ravel() for old, new in pairs])
