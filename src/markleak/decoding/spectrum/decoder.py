"""An estimate in the spectrum at work on a file.

The mark's strength differs from host to host, so it is measured in each file. What is taken out
is then sized to leave the owner's matched detector with nothing. That is a little more than the
expected mark, which would leave it the part of the key that the attack has not learned.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from scipy import fft

from markleak.archive import PathLike
from markleak.arrays import Array, Floats
from markleak.attacking.spectrum.inputs import spectral_blocks
from markleak.channels import directions
from markleak.core.verdict import DECISIVE
from markleak.decoding.decoder import DecodeResult
from markleak.decoding.removal import Removal
from markleak.decoding.spectrum.echoes import Echoes
from markleak.decoding.spectrum.reading import MOST_BOOST, SpectralReading
from markleak.decoding.spectrum.rings import without_ring
from markleak.errors import InputError, naming, warn
from markleak.estimate import Estimate
from markleak.grid import Grid, Shape, describe_shape
from markleak.hosts.spectrum.bins import (
    around_rings,
    fine_structure,
    half_shape,
    places,
    without_envelope,
)
from markleak.hosts.spectrum.cepstra import Cepstra
from markleak.hosts.spectrum.model import (
    FAINT,
    SpectralBlocks,
    SpectrumHostModel,
)
from markleak.marking.keys import as_secret, check_axes
from markleak.media import Frame, Source, write_frames
from markleak.media.strips import Strip, plane_shape, rewrite, strips
from markleak.media.writing import only_array
from markleak.parallel.threads import one_thread
from markleak.scoring import Agreement
from markleak.search.spectrum.pictures import SMALLEST_SIDE
from markleak.types import Progress, silent

# In deviations: what shows that a file was among those attacked.
_SEEN = 3.0
# The share of a key's sizes that is left as it is, and how far what is cut off is made up for.
_EVENED, _MADE_UP = 0.5, 0.7


@dataclass(eq=False)
class SpectrumDecoder:
    """An estimate in the spectrum, at work on one file.

    Attributes
    ----------
    readings
        Of each strip so far.
    """

    estimate: Estimate
    source: Source
    readings: list[SpectralReading] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_axes(as_secret(self.estimate), self.source)
        if self.estimate.key.shape != self.estimate.block or len(self.estimate.carriers) > 1:
            raise InputError("a key in the spectrum has one carrier in one channel: check its file")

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
        nats = [max(reading.nats, 0) for reading in self.readings]
        return sum(nats) > DECISIVE + len(nats)

    def read(self, frames: Iterable[Frame]) -> None:
        for frame in frames:
            for strip in strips(frame, self._grid(frame), self.estimate.channel):
                self._read(strip)

    def restored(self, frames: Iterable[Frame], removal: Removal) -> Iterator[Frame]:
        """The frames without their mark. `removal` is filled in on the way."""
        for frame in frames:
            with one_thread():
                if frame.layout == "audio":
                    restored = self._filtered(frame)
                else:
                    restored = rewrite(
                        frame, self._grid(frame), self.estimate.channel, 0, self._edit
                    )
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
        if min(shape := plane_shape(frame, estimate.channel)) < SMALLEST_SIDE:
            raise InputError(
                f"at {describe_shape(shape)} samples it is too small to hold a mark in its "
                "spectrum: check that the key belongs to it"
            )
        return Grid.at_origin(shape)

    @cached_property
    def _keys(self) -> Floats:
        """What bit 0 and bit 1 add, and the second one's variance, as (3, bins of the real DFT)."""
        estimate, width = self.estimate, half_shape(self.estimate.block)[-1]
        whole = np.array([estimate.key_zero, estimate.key, estimate.key_sd**2])
        return whole[..., :width].reshape(3, -1)

    def _placed(self, keys: Floats, shape: Shape) -> Floats:
        """Rows like those of `_keys`, in the bins of a block of this shape."""
        if len(shape) == 1:
            return keys
        index = places(shape, self.estimate.block, self.estimate.placement)
        return np.where(index >= 0, keys[:, index], 0)

    @cached_property
    def _evened(self) -> Floats:
        """`_keys` with the largest values cut down, and no variance left in those.

        An owner's key has one size throughout, and the rest is the doing of the attacked hosts.
        """
        sizes = np.sort(np.abs(self._keys[1]))
        most = sizes[np.searchsorted(sizes.cumsum(), _EVENED * sizes.sum())]
        variance = self._keys[2] * (np.abs(self._keys[1]) <= most)
        return np.vstack([self._keys[:2].clip(-most, most), variance])

    @cached_property
    def _echoes(self) -> Echoes | None:
        block = self.estimate.block
        return Echoes.of(self._keys[:2], block[0]) if len(block) == 1 else None

    def _read(self, strip: Strip) -> SpectralReading:
        blocks = spectral_blocks(strip, lossy=self.source.lossy)
        with one_thread():
            if echoes := self._echoes:
                switches = self.estimate.scheme != "constant"
                host = echoes.measure(blocks)
                self.readings.append(SpectralReading.of(host, echoes.amplitudes, switches=switches))
            else:
                self.readings.append(self._read_bins(blocks))
        return self.readings[-1]

    def _read_bins(self, blocks: SpectralBlocks) -> SpectralReading:
        shape, switches = blocks.shape, self.estimate.scheme != "constant"
        logs, weights = fine_structure(blocks)
        zero, one, variance = self._placed(self._evened, shape)
        keys = without_envelope(np.reshape([zero, one], (2, *half_shape(shape))), shape)
        own = 0.0
        if len(shape) == 2:
            seen = _share_seen(logs, one, variance)[:, None] * (weights @ variance)[:, None]
            own = seen * np.array([zero @ one / (one @ one + 1e-30), 1])
        static = np.zeros(logs.shape[1], np.float32) if switches and len(shape) == 1 else None
        host = SpectrumHostModel(logs, weights, static=static)
        return SpectralReading.of(host, keys.reshape(2, -1), switches=switches, own=own)

    @cached_property
    def _boosted(self) -> Floats:
        """What to take out for bit 0 and bit 1, as (2, bins): the keys, less their shrinkage.

        A ring's mean at each radius is sure, so only the rest has shrunk.
        """
        block, keys, level = self.estimate.block, self._evened[:2], np.zeros((2, 1))
        inside = np.abs(keys).max(axis=0) > FAINT
        if len(block) == 2:
            share = around_rings(inside.astype(float), block) + 1e-30
            level = inside * np.array([around_rings(key * inside, block) for key in keys]) / share
        whole, evened = self._keys[1] - level[1], keys[1] - level[1]
        boost = 1 + self._keys[2].sum() / (whole @ whole + 1e-30)
        boost *= (evened @ evened * (whole @ whole) / ((evened @ whole) ** 2 + 1e-30)) ** _MADE_UP
        return np.asarray(level + np.clip(boost, 1, MOST_BOOST) * (keys - level))

    def _edit(self, strip: Strip) -> Frame:
        """A strip of a picture without its mark."""
        reading, shape = self._read(strip), strip.block
        expected, removed = (
            (reading.amounts() @ self._placed(keys, shape)).reshape(-1, *half_shape(shape))
            for keys in (self._evened[:2], self._boosted)
        )
        if reading.nats <= 0 or not expected.any():
            return strip.frame
        return without_ring(strip, expected, removed)

    def _filtered(self, frame: Frame) -> Frame:
        """A recording without its mark."""
        grid, channel = self._grid(frame), self.estimate.channel
        planes = [plane.copy() for plane in frame.planes]
        used = np.flatnonzero(directions("audio", len(planes), channel)[0])
        for strip in strips(frame, grid, channel):
            if (reading := self._read(strip)).nats <= 0:
                continue
            starts = grid.offset[0] + grid.size * (strip.first + np.arange(strip.count))
            if echoes := self._echoes:
                starts, undo = self._echo_inverse(echoes, frame, strip, starts, reading)
            else:
                gains = np.exp(-reading.amounts() @ self._boosted)
                undo = partial(_scaled, starts[:, None] + np.arange(grid.size), gains)
            first, last = max(starts[0], 0), min(starts[-1] + grid.size, len(planes[0]))
            for index in used:
                clean = undo(frame.planes[index]).ravel()[first - starts[0] : last - starts[0]]
                planes[index][first:last] = frame.fitted(clean)
        return replace(frame, planes=tuple(planes))

    def _echo_inverse(
        self, echoes: Echoes, frame: Frame, strip: Strip, starts: Array, reading: SpectralReading
    ) -> tuple[Array, Callable[[Array], Floats]]:
        """Where a strip's blocks start, and what gives them from a channel without their echo."""
        blocks, amounts = spectral_blocks(strip, lossy=self.source.lossy), reading.amounts()
        # Rounding noise came after the mark, and would take on its opposite.
        shares = 1 - Cepstra.of(blocks).rounding.clip(max=1)
        switches = self.estimate.scheme != "constant"
        echoes = echoes.tuned(blocks, amounts, shares, switches=switches)
        if not switches:
            # The echo goes on before the first whole block, and after the last.
            ends = (
                int(strip.first == 0) * -(-int(starts[0]) // echoes.length),
                int(starts[-1] + 2 * echoes.length > len(frame.planes[0])),
            )
            starts = starts[0] + echoes.length * np.arange(-ends[0], strip.count + ends[1])
            amounts, shares = (np.pad(each, (ends, (0, 0)), "edge") for each in (amounts, shares))
        return starts, partial(echoes.undone, starts=starts, amounts=amounts, shares=shares)


def _scaled(index: Array, gains: Floats, plane: Array) -> Floats:
    """The blocks at an (n, length) index, with (n, bins) gains on their DFTs."""
    return np.asarray(fft.irfft(fft.rfft(plane[index].astype(float)) * gains, index.shape[1]))


def read_spectrum(source: Source, estimate: Estimate, progress: Progress = silent) -> DecodeResult:
    """All that an estimate in the spectrum reads in a file. The bits come from the samples."""
    with naming(source.name):
        decoder = SpectrumDecoder(estimate, source)
        decoder.read(source.counted("Decoding", progress))
        probability = decoder.probability
    return DecodeResult(as_secret(estimate), probability, decoder.mark_found, Agreement())


def restore_spectrum(source: Source, estimate: Estimate) -> Array:
    """The samples of a source with one frame, less the estimate's mark."""
    with naming(source.name):
        restored = SpectrumDecoder(estimate, source).restored(source.counted(), Removal())
        return only_array(restored, source, "remove_file")


def restore_spectrum_file(
    source: Source, path: PathLike, estimate: Estimate, *, force: bool, progress: Progress
) -> Removal:
    """Write a source less the estimate's mark, frame by frame."""
    with naming(source.name):
        decoder, removal = SpectrumDecoder(estimate, source), Removal()
        restored = decoder.restored(source.counted("Removing", progress), removal)
        write_frames(restored, path, source, force=force)
    return removal


def _share_seen(logs: Floats, key: Floats, variance: Floats) -> Floats:
    """For each block, about 1 if the key was fitted to it and 0 if not, as (n,).

    A block agrees too well with a key that was fitted to it. Beside the mark, where the key is
    only a faint trace of the hosts that it came from, that is the only agreement there is.
    """
    beside = (np.abs(key) < FAINT) & (key != 0) & (variance < 1.5 * FAINT**2)
    if not beside.any():
        return np.zeros(len(logs))
    traces = key[beside] / FAINT**2
    products = logs[:, beside] * traces.clip(*np.quantile(traces, (0.001, 0.999)))
    share, error = products.mean(axis=1), products.std(axis=1) / np.sqrt(beside.sum())
    return np.where(share > _SEEN * error, share, 0)
