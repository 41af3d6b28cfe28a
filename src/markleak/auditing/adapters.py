"""markleak's own schemes, and an embedder of one bit for each block, as watermarkers.

A short payload is repeated over the blocks, and read by a vote among them. The strength is the DWR.
"""

import hashlib
import warnings
from dataclasses import dataclass, field
from math import log10, prod

import numpy as np

from markleak.arrays import Array, Bits, Floats
from markleak.auditing.hosts import AuditHost, examine_hosts
from markleak.auditing.markers import Marker
from markleak.auditing.parts import HostParts, SampleFormat
from markleak.auditing.plugin_marker import PluginMarker
from markleak.auditing.settings import AuditSettings
from markleak.auditing.watermarker import SchemeCode
from markleak.decoding.decoder import DecodeResult, read_bits
from markleak.errors import InputError, MarkleakWarning
from markleak.grid import Grid, describe_shape
from markleak.marking.embedding import EmbedOptions, mark_frames
from markleak.modulation import Modulation
from markleak.secret import Secret
from markleak.types import DEFENCES_WITH_NONCE, silent

_PAYLOAD_BITS = 16


def as_watermarker(
    marker: Marker, settings: AuditSettings, typical: AuditHost, parts: HostParts
) -> SchemeCode:
    """`typical` is the host whose contrast sets the size of a built-in key."""
    format, grid = parts.format, Grid.at_origin(settings.block)
    blocks = prod(grid.counts(format.shape))
    if not blocks:
        raise InputError(f"they hold no block of {describe_shape(settings.block)}")
    reference = _stand_in(parts, grid)
    bits = min(_PAYLOAD_BITS, blocks) if Modulation(settings.scheme).switches else 0
    if isinstance(marker, PluginMarker):
        return SchemeCode.of(
            _Embedder(format, reference, blocks, bits, marker), marker.embedder.name
        )
    (own,) = examine_hosts([format.source(reference)], settings.block, settings.channel, silent)
    shift = 10 * log10(own.contrast / typical.contrast) if settings.gain == "none" else 0.0
    kind = _BuiltInWithNonce if settings.defence in DEFENCES_WITH_NONCE else _BuiltIn
    return SchemeCode.of(kind(format, reference, blocks, bits, settings, shift), "markleak")


def _stand_in(parts: HostParts, grid: Grid) -> Array:
    """A host on which to draw a key: the blocks of a typical part, shuffled and some inverted.

    A defence is tuned to the statistics of such blocks, tails included, so noise would not do. The
    part itself would not do either, since the attacker is given the scheme and no host.
    """
    format, rng = parts.format, np.random.default_rng(0)
    by_contrast = sorted(parts.samples, key=lambda each: format.real(each).mean(axis=-1).var())
    real = format.real(by_contrast[len(by_contrast) // 2])
    blocks = rng.permutation(grid.split(real))
    levels = blocks.mean(axis=tuple(range(1, blocks.ndim - 1)), keepdims=True)
    blocks[::2] = (2 * levels - blocks)[::2]
    shuffled = np.full_like(real, real.mean())
    shuffled[grid.covered(real.shape)] = grid.join(blocks, real.shape)
    return format.fitted(shuffled)


@dataclass(eq=False)
class _BlockScheme:
    """What both adapters share. `reference` is the host on which a key is drawn or measured."""

    format: SampleFormat
    reference: Array
    blocks: int
    payload_bits: int
    _secrets: dict[tuple[int, float], Secret] = field(default_factory=dict, init=False)

    def detect(self, marked: Array, key: int, strength: float) -> bool:
        return self._read(marked, self._secret(key, strength)).mark_found

    def decode(self, marked: Array, key: int, strength: float) -> Bits:
        return self._vote(self._read(marked, self._secret(key, strength)).probability)

    def _new_secret(self, key: int, dwr: float) -> Secret:
        raise NotImplementedError

    def _secret(self, key: int, dwr: float) -> Secret:
        if (key, dwr) not in self._secrets:
            self._secrets[key, dwr] = self._new_secret(key, dwr)
        return self._secrets[key, dwr]

    def _read(self, marked: Array, secret: Secret) -> DecodeResult:
        with warnings.catch_warnings(action="ignore", category=MarkleakWarning):
            return read_bits(self.format.source(marked), secret)

    def _repeated(self, payload: Bits, carriers: int = 1) -> Bits:
        """As (blocks, carriers). Without a payload, every bit is 1."""
        return np.resize(payload if len(payload) else 1, (self.blocks, carriers)).astype(np.uint8)

    def _vote(self, probability: Floats | Bits) -> Bits:
        numbers = np.arange(probability.size) % self.payload_bits
        return (np.bincount(numbers, probability.ravel() - 0.5) > 0).astype(np.uint8)


@dataclass(eq=False)
class _BuiltIn(_BlockScheme):
    """`shift` is what the DWR must gain on the reference, for the key to have its usual size."""

    settings: AuditSettings
    shift: float

    def embed(self, host: Array, payload: Bits, key: int, strength: float) -> Array:
        return self._marked(host, payload, key, strength)[0]

    def _marked(self, host: Array, payload: Bits, key: int, dwr: float) -> tuple[Array, Secret]:
        secret = self._secret(key, dwr)
        bits = self._repeated(payload, len(secret.carriers)) if len(payload) else None
        nonce = int.from_bytes(hashlib.sha256(host.tobytes()).digest()[:8])
        return self._with(host, EmbedOptions(key=secret, bits=bits, rng=nonce))

    def _new_secret(self, key: int, dwr: float) -> Secret:
        names = ("block", "scheme", "channel", "gain", "defence")
        options = {name: getattr(self.settings, name) for name in names}
        return self._with(self.reference, EmbedOptions(dwr=dwr + self.shift, rng=key, **options))[1]

    def _with(self, host: Array, options: EmbedOptions) -> tuple[Array, Secret]:
        with warnings.catch_warnings(action="ignore", category=MarkleakWarning):
            (frame,), secret = mark_frames(self.format.source(host), options)
        return self.format.samples(frame), secret


class _BuiltInWithNonce(_BuiltIn):
    """Its owner keeps each file's nonce. Here that is drawn from the host, which stands for it."""

    def decode(self, marked: Array, key: int, strength: float, host: Array | None = None) -> Bits:
        assert host is not None
        secret = self._marked(host, np.zeros(self.payload_bits, np.uint8), key, strength)[1]
        return self._vote(self._read(marked, secret).probability)


@dataclass(eq=False)
class _Embedder(_BlockScheme):
    marker: PluginMarker

    def embed(self, host: Array, payload: Bits, key: int, strength: float) -> Array:
        frame, bits = self.format.frame(host), self._repeated(payload)[:, 0]
        return self.format.samples(self.marker.mark_frame(frame, bits, strength, key))

    def decode(self, marked: Array, key: int, strength: float) -> Bits:
        if self.marker.decoder is None:
            return super().decode(marked, key, strength)
        return self._vote(self.marker.read_frame(self.format.frame(marked), strength, key))

    def _new_secret(self, key: int, dwr: float) -> Secret:
        return self.marker.measured(self.format.frame(self.reference), dwr, key)
