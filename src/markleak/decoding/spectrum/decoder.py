"""An estimate in the spectrum at work on a file.

The mark's strength differs from host to host, so it is measured in each file. What is taken out
is then sized to leave the owner's matched detector with nothing. That is a little more than the
expected mark, which would leave it the part of the key that the attack has not learned.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from markleak.arrays import Floats
from markleak.attacking.spectrum.inputs import spectral_blocks
from markleak.channels import directions
from markleak.core.verdict import DECISIVE
from markleak.decoding.decoder import DecodeResult
from markleak.decoding.removal import Removal, Restorer
from markleak.decoding.spectrum.bins import ChipKey, halves
from markleak.decoding.spectrum.echoes import EchoKey
from markleak.decoding.spectrum.reading import SpectralReading
from markleak.decoding.spectrum.rings import RingKey
from markleak.errors import InputError, naming, warn
from markleak.estimate import Estimate
from markleak.grid import Grid, describe_shape
from markleak.hosts.spectrum.model import SpectralBlocks
from markleak.marking.keys import as_secret, check_axes
from markleak.media import Frame, Source
from markleak.media.strips import Strip, rewrite, strips, whole_grid
from markleak.parallel.threads import one_thread
from markleak.scoring import Agreement
from markleak.search.spectrum.pictures import SMALLEST_SIDE
from markleak.secret import Secret
from markleak.types import Progress, silent


class SpectrumDecoder:
    """An estimate in the spectrum at work on one file, with the `readings` of each strip so far."""

    def __init__(self, estimate: Estimate, source: Source) -> None:
        check_axes(as_secret(estimate), source)
        if estimate.key.shape != estimate.block or len(estimate.carriers) > 1:
            raise InputError("a key in the spectrum has one carrier in one channel: check its file")
        self.estimate, self.source, self.key = estimate, source, _key_of(estimate)
        self.readings: list[SpectralReading] = []

    @property
    def probability(self) -> Floats:
        """That each bit is 1."""
        if not self.readings:
            raise InputError(
                f"not one whole block of {describe_shape(self.estimate.block)} samples fits in the "
                "file: check that the key belongs to it"
            )
        return np.concatenate([reading.probability for reading in self.readings])

    @property
    def mark_found(self) -> bool:
        # Each strip has fitted a strength of its own, at a price of one nat.
        nats = [max(reading.nats, 0) for reading in self.readings]
        return sum(nats) > DECISIVE + len(nats)

    def read(self, frames: Iterable[Frame]) -> None:
        for frame in frames:
            with one_thread():
                for strip in strips(frame, self._grid(frame), self.estimate.channel):
                    self._read(strip)

    def restored(self, frames: Iterable[Frame], removal: Removal) -> Iterator[Frame]:
        """The frames without their mark. `removal` is filled in on the way."""
        for frame in frames:
            with one_thread():
                if isinstance(self.key, RingKey):
                    edit = partial(self._without_ring, self.key)
                    restored = rewrite(frame, self._grid(frame), self.estimate.channel, 0, edit)
                else:
                    restored = self._filtered(self.key, frame)
            for old, new in zip(frame.planes, restored.planes, strict=True):
                removal.changed_samples += int(np.count_nonzero(old != new))
            yield restored
        removal.n_blocks, removal.mark_found = len(self.probability), self.mark_found
        if not removal.mark_found:
            warn("this key's mark was not found, so little or nothing was removed")

    def _grid(self, frame: Frame) -> Grid:
        estimate = self.estimate
        if estimate.placement == "tiled":
            return Grid(estimate.block, estimate.offset)
        if min((grid := whole_grid(frame, estimate.channel)).block) < SMALLEST_SIDE:
            raise InputError(
                f"at {describe_shape(grid.block)} samples it is too small to hold a mark in its "
                "spectrum: check that the key belongs to it"
            )
        return grid

    def _read(self, strip: Strip) -> tuple[SpectralBlocks, SpectralReading]:
        blocks = spectral_blocks(strip, lossy=self.source.lossy)
        self.readings.append(reading := self.key.read(blocks))
        return blocks, reading

    def _without_ring(self, key: RingKey, strip: Strip) -> Frame:
        _, reading = self._read(strip)
        return key.without(strip, reading) if reading.nats > 0 else strip.frame

    def _filtered(self, key: EchoKey | ChipKey, frame: Frame) -> Frame:
        """A recording without its mark. A mark in the mix is taken out of every channel."""
        channel, planes = self.estimate.channel, tuple(plane.copy() for plane in frame.planes)
        used = np.flatnonzero(directions("audio", len(planes), channel)[0])
        for strip in strips(frame, self._grid(frame), channel):
            blocks, reading = self._read(strip)
            if reading.nats > 0:
                span, clean = key.without([frame.planes[i] for i in used], strip, blocks, reading)
                for index, samples in zip(used, clean, strict=True):
                    planes[index][span] = frame.fitted(samples)
        return replace(frame, planes=planes)


def _key_of(estimate: Estimate) -> RingKey | EchoKey | ChipKey:
    if len(estimate.block) == 2:
        return RingKey(estimate)
    switches = estimate.scheme != "constant"
    return EchoKey.of(halves(estimate)[:2], *estimate.block, switches=switches) or ChipKey(estimate)


def read_spectrum(source: Source, estimate: Estimate, progress: Progress = silent) -> DecodeResult:
    """All that an estimate in the spectrum reads in a file. The bits come from the samples."""
    with naming(source.name):
        decoder = SpectrumDecoder(estimate, source)
        decoder.read(source.counted("Decoding", progress))
        probability = decoder.probability
    return DecodeResult(as_secret(estimate), probability, decoder.mark_found, Agreement())


def in_spectrum(key: Secret | Estimate, source: Source) -> Restorer:
    """The restorer for an estimate in the spectrum."""
    assert isinstance(key, Estimate)
    return SpectrumDecoder(key, source).restored
