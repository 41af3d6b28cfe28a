"""The user's own embedder and decoder as a `Marker`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from markleak.api.decoding import decode
from markleak.api.holding import naming
from markleak.arrays import Array, Bits
from markleak.auditing.hosts import Host
from markleak.auditing.markers import KeyRoundsAway, Marked, saved_path
from markleak.auditing.own_functions import OwnFunction
from markleak.auditing.own_patterns import PatternFit
from markleak.auditing.settings import Settings
from markleak.grid import Grid, describe_shape
from markleak.marking.embedder import decibels
from markleak.media import Frame, Source, open_source, write_frames
from markleak.media.strips import count_blocks, full_scale_of
from markleak.secret import Secret


@dataclass(frozen=True)
class OwnMarker:
    settings: Settings
    embedder: OwnFunction
    decoder: OwnFunction | None

    def mark(self, hosts: Sequence[Host], dwr: float, seed: int, folder: Path) -> Marked:
        files, secrets = [], []
        for place, host in enumerate(hosts):
            random = np.random.default_rng([self.settings.file_seed(seed, place), *b"bits"])
            bits = random.integers(0, 2, host.n_blocks, dtype=np.uint8)
            if self.settings.scheme == "constant":
                bits[:] = 1
            path = saved_path(folder, place, host.source)
            with naming(host.source):
                secrets.append(self._mark_file(host, bits, dwr, seed, path))
            files.append(open_source(path))
        if not any(secret.key.var() or secret.key_zero.var() for secret in secrets):
            raise KeyRoundsAway(f"at {dwr:g} dB the key rounds away: no pattern is left")
        return Marked(files, secrets, dwr, seed)

    def read(self, source: Source, secret: Secret, marked: Marked) -> Bits:
        if self.decoder is None:
            unchanged = np.array_equal(secret.key, secret.key_zero)
            return np.zeros_like(secret.bits) if unchanged else decode(source, secret)
        frames = source.frames()
        return np.concatenate([self.read_frame(frame, marked.dwr, marked.seed) for frame in frames])

    def mark_frame(self, frame: Frame, bits: Bits, dwr: float, seed: int) -> Frame:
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

    def _mark_file(self, host: Host, bits: Bits, dwr: float, seed: int, path: Path) -> Secret:
        settings = self.settings
        fit = PatternFit(settings.block, settings.channel, settings.gain)
        squared_changes: list[float] = []
        ranges: list[tuple[float | None, float]] = []

        def marked_frames() -> Iterator[Frame]:
            first = 0
            for frame, counts in zip(host.source.frames(), host.counts, strict=True):
                own = bits[first : (first := first + prod(counts))]
                marked = self.mark_frame(frame, own, dwr, seed)
                fit.add(frame, marked, own)
                squared_changes.append(_squared_change(frame, marked))
                ranges.append((full_scale_of(frame), float(np.ptp(frame.planes[0]))))
                yield marked

        write_frames(marked_frames(), path, host.source, force=True)
        key_zero, key = fit.patterns
        full_scale, span = ranges[0]
        zeros = {"antipodal": -key, "two-pattern": key_zero}
        return Secret(
            key=key,
            key_zero=zeros.get(settings.scheme, np.zeros_like(key)),
            bits=bits,
            scheme=settings.scheme,
            channel=settings.channel,
            gain=settings.gain,
            full_scale=full_scale,
            dwr=decibels(fit.host_variance, float(key.var() or key_zero.var())),
            psnr=decibels((full_scale or span) ** 2, float(np.mean(squared_changes))),
        )


def _samples(frame: Frame) -> Array:
    """What the user's functions get: the colours, channels last. Of a YUV frame, the luma."""
    colours = frame.planes[:1] if frame.layout == "yuv" else frame.colours()
    return np.array(colours[0]) if len(colours) == 1 else np.stack(colours, axis=-1)


def _squared_change(host: Frame, marked: Frame) -> float:
    pairs = list(zip(host.planes, marked.planes, strict=True))
    total = sum(float(np.sum((new.astype(np.float64) - old) ** 2)) for old, new in pairs)
    return total / sum(plane.size for plane in host.planes)
