"""Measuring the echoes that a key is made of, and taking them out of sound."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from markleak.arrays import Array, Floats
from markleak.decoding.spectrum.reading import SpectralReading
from markleak.hosts.spectrum.cepstra import MOST_LAGS, Cepstra, EchoBasis
from markleak.hosts.spectrum.model import SpectralBlocks, SpectrumHostModel
from markleak.media.strips import Strip

# An inverse echo has died away after this many delays.
_DECAY = 12
_BATCH_SAMPLES = 2**20
# A second measurement changes the strength of an echo by at most this share.
_MOST_CORRECTION = 0.3


@dataclass(frozen=True, eq=False)
class EchoKey:
    """The (2, d) amplitudes that bit 0 and bit 1 have at d lags, in blocks of `length`.

    With `restarts`, each block was filtered by itself, and has no echo of the one before.
    """

    length: int
    lags: Array
    amplitudes: Floats
    switches: bool
    restarts: bool = False

    @classmethod
    def of(cls, keys: Floats, length: int, *, switches: bool) -> "EchoKey | None":
        """From (2, bins) keys in the real DFT. None unless they have only a few lags."""
        amplitudes = 2 * fft.irfft(keys, length)[:, : (length + 1) // 2]
        lags = np.flatnonzero(np.abs(amplitudes).max(axis=0) > 1e-9)
        few = 0 < len(lags) <= MOST_LAGS and lags[0] > 0
        return cls(length, lags, amplitudes[:, lags], switches) if few else None

    def read(self, blocks: SpectralBlocks) -> SpectralReading:
        return SpectralReading.of(self._measure(blocks), self.amplitudes, switches=self.switches)

    def without(
        self,
        planes: Sequence[Array],
        strip: Strip,
        blocks: SpectralBlocks,
        reading: SpectralReading,
    ) -> tuple[slice, list[Floats]]:
        """Where a strip's echo lies in whole `planes`, and each one's samples there without it."""
        (span,), length, total = strip.index, self.length, len(planes[0])
        # Rounding noise came after the mark, and would take on its opposite.
        amounts, shares = reading.amounts(), 1 - Cepstra.of(blocks).rounding.clip(max=1)
        tuned, before, after = self._tuned(blocks, amounts, shares), 0, 0
        if not self.switches:
            # The echo goes on before the first whole block, and after the last.
            before = -(-span.start // length) if strip.first == 0 else 0
            after = int(span.stop + length > total)
        starts = span.start + length * np.arange(-before, strip.count + after)
        amounts, shares = (np.pad(a, ((before, after), (0, 0)), "edge") for a in (amounts, shares))
        first, last = max(starts[0], 0), min(starts[-1] + length, total)
        clean = (tuned._undone(plane, starts, amounts, shares).ravel() for plane in planes)
        return slice(first, last), [each[first - starts[0] : last - starts[0]] for each in clean]

    def _measure(self, blocks: SpectralBlocks) -> SpectrumHostModel:
        """The blocks' amplitudes at these lags."""
        sizes, zeros = np.abs(self.amplitudes).max(axis=0), np.zeros(len(self.lags))
        longest = int(self.lags[sizes >= sizes.max() / 2].max())
        return EchoBasis(
            block=(self.length,), scale=zeros, lags=self.lags, longest=longest, host_sd=zeros
        ).measure(blocks)

    def _tuned(self, blocks: SpectralBlocks, amounts: Floats, shares: Floats) -> "EchoKey":
        """These echoes, as strong and as joined as a trial removal on the blocks shows them."""
        sound, starts = blocks.samples.ravel(), self.length * np.arange(len(amounts))
        kinds = [replace(self, restarts=each) for each in (False, True)[: 1 + self.switches]]
        trials = [each._undone(sound, starts, amounts, shares) for each in kinds]
        # The wrong kind leaves a click in each block.
        bends = [np.diff(each.ravel(), 2, prepend=(0, 0)).reshape(each.shape) for each in trials]
        best = int(np.bincount(np.sum(np.square(bends), axis=2).argmin(axis=0)).argmax())
        # Sharp attacks and decays hide part of an echo, which shows once the rest is out.
        left = self._measure(replace(blocks, samples=trials[best]))
        marks = amounts @ self.amplitudes
        matched = left.weights * marks
        missed = np.vdot(matched, left.values) / (np.vdot(matched, marks) + 1e-30)
        factor = 1 + np.clip(missed, -_MOST_CORRECTION, _MOST_CORRECTION)
        return replace(kinds[best], amplitudes=factor * self.amplitudes)

    def _undone(self, plane: Array, starts: Array, amounts: Floats, shares: Floats) -> Floats:
        """The blocks at `starts`, as (n, length), less (n, 2) amounts of each key.

        An echo has minimum phase, so the minimum-phase inverse of its key undoes it. The (n, bins)
        `shares` weaken that at each frequency.
        """
        clean = self._filtered(plane, starts, -amounts, shares)
        if self.restarts or not np.ptp(amounts, axis=0).any():
            return clean
        # Each inverse took the block before for one with its own echo. One step mends that.
        inside = starts - starts[0]
        marked = plane[starts[:, None] + np.arange(self.length)]
        missed = marked - self._filtered(clean.ravel(), inside, amounts, shares)
        missed[0] = 0
        return clean + self._filtered(missed.ravel(), inside, -amounts, shares)

    def _filtered(self, plane: Array, starts: Array, amounts: Floats, shares: Floats) -> Floats:
        """The blocks at `starts` with these amounts of echo added, by overlap-save."""
        length, lead = self.length, _DECAY * int(self.lags[0]) + 2 * int(self.lags[-1])
        size = fft.next_fast_len(length + lead + lead // 4, real=True)
        cepstra = np.zeros((2, size), np.float32)
        cepstra[:, self.lags] = self.amplitudes
        logs = fft.rfft(cepstra)
        nearest = np.rint(np.fft.rfftfreq(size) * length).astype(np.intp).clip(max=length // 2)
        clean, step = np.empty((len(starts), length)), max(1, _BATCH_SAMPLES // size)
        for rows in (slice(at, at + step) for at in range(0, len(starts), step)):
            index = starts[rows, None] - lead + np.arange(size)
            sound = plane.take(index, mode="clip") * ((index >= 0) & (index < len(plane)))
            sound[:, :lead] *= not self.restarts
            response = np.exp((amounts[rows] @ logs) * shares[rows][:, nearest])
            clean[rows] = fft.irfft(fft.rfft(sound) * response, size)[:, lead : lead + length]
        return clean
