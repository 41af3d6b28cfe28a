"""Keys with few lags in the cepstrum: echoes.

An echo of amplitude a and delay q adds  a·cos(ωq) − a²/2·cos(2ωq) + …  to the log magnitude, alike
at every frequency. Notes, a voice's pitch and a room add such ripples too, but mostly in a part of
the band. So each frequency is weighted by how little the host ripples there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from markleak.arrays import Array, Floats
from markleak.hosts.spectrum.model import (
    LOG_BIAS,
    LOG_VARIANCE,
    SpectralBasis,
    SpectralBlocks,
    SpectrumHostModel,
    log_magnitudes,
    mirrored,
    taper,
    transformed,
)

MOST_LAGS = 48
"""In a key that is made of echoes."""

# A ripple with less power than this is no reason to prefer one frequency to another.
_FAINTEST_RIPPLE = 0.002
# A host's ripple that changes from block to block averages out, and counts for this share.
_PASSING = 1 / 8
_BLOCKS_FOR_POWER = 64
_NEIGHBOURS = 12


def window_overlap(length: int) -> Floats:
    """The share of an echo that a tapered block shows, at each lag up to half its length."""
    overlap = fft.irfft(np.abs(fft.rfft(taper(length), 2 * length)) ** 2)[: length // 2 + 1]
    return np.asarray(overlap / overlap[0])


@dataclass(frozen=True, eq=False)
class Cepstra:
    """Blocks of sound, ready to be measured at any lag.

    Attributes
    ----------
    cepstra
        Their real cepstra, less the host's if that is known, as (n, length).
    rounding
        The share of each bin's power that one rounding of the samples explains, as (n, bins).
    """

    cepstra: Floats
    rounding: Floats

    @classmethod
    def of(cls, blocks: SpectralBlocks) -> "Cepstra":
        (length,), sounding = blocks.shape, blocks.sounding[:, None]
        logs = log_magnitudes(transformed(blocks.samples, tapered=True))
        level = ndimage.uniform_filter1d(logs, max(3, length // 64)) + np.float32(LOG_BIAS)
        rounding = np.float32(blocks.step**2 / 12) * np.exp(-2 * np.maximum(level, -40))
        if blocks.host is not None:
            logs -= log_magnitudes(transformed(blocks.host, tapered=True))
        return cls(fft.irfft(logs * sounding, length), np.where(sounding, rounding, 1))

    @property
    def length(self) -> int:
        return int(self.cepstra.shape[1])

    @cached_property
    def live(self) -> Floats:
        """The share of each bin's power that is sound, as (n, bins). It was rounded twice."""
        return np.asarray((1 - 2 * self.rounding).clip(0, 1))

    @cached_property
    def presence(self) -> Floats:
        """How much each block can show of an echo, from 0 to 1, as (n,)."""
        band = self.live.mean(axis=0) ** 2
        shares = self.live @ band
        return np.asarray(shares / max(float(shares.max()), 1e-30))

    def ripples(self, shortest: float, longest: float = np.inf) -> Floats:
        """The (n, bins) log magnitudes with only the lags in this range, and some around it."""
        return np.asarray(fft.rfft(self.cepstra * self._lifter(shortest, longest)).real)

    def emphasis(self, shortest: float, longest: float) -> Floats:
        """The weight of each frequency for lags in this range, as (bins,) with a sum of one."""
        presence = self.presence / max(float(self.presence.sum()), 1e-30)
        some = slice(None, None, -(-len(presence) // _BLOCKS_FOR_POWER))
        rows = np.vstack([presence @ self.cepstra, self.cepstra[some]])
        squares = fft.rfft(rows * self._lifter(shortest, longest)).real ** 2
        power = squares[0] + _PASSING * np.average(squares[1:], 0, presence[some] + 1e-30)
        # Over a few cycles of the slowest ripple, or the weights would follow the echo itself.
        width = int(self.length * max(1 / 32, 2 / shortest)) | 1
        for _ in range(2):
            power = ndimage.uniform_filter1d(power, width)
        weights = (presence @ self.live) ** 4 / (power + _FAINTEST_RIPPLE) + 1e-30
        return np.asarray(weights / weights.sum(), np.float32)

    def amplitudes(self, ripples: Floats, emphasis: Floats) -> Floats:
        """The weighted amplitude of cos(ωq) in (..., bins) ripples, for q up to half the length."""
        sums = fft.irfft(ripples * emphasis, self.length)[..., : self.length // 2 + 1]
        return np.asarray(sums * np.float32(self.length))

    def _lifter(self, shortest: float, longest: float) -> Floats:
        lags = np.minimum(np.arange(self.length), np.arange(self.length, 0, -1))
        rise = (2 * lags / shortest - 1).clip(0, 1) * (2 - lags / longest).clip(0, 1)
        return np.asarray(np.sin(np.pi / 2 * rise) ** 2, np.float32)


def local_variance(amplitudes: Floats) -> Floats:
    """For (n, lags) amplitudes, the mean square at the lags beside each. Pitch raises it."""
    kernel = np.ones(2 * _NEIGHBOURS + 1, np.float32)
    kernel[_NEIGHBOURS - 1 : _NEIGHBOURS + 2] = 0
    return np.asarray(ndimage.convolve1d(amplitudes**2, kernel / kernel.sum()))


@dataclass(frozen=True, eq=False, kw_only=True)
class EchoBasis(SpectralBasis):
    """The amplitudes of a few cosines in the log magnitude.

    Attributes
    ----------
    lags
        Their delays in samples, as (d,).
    longest
        That of the longest echo. The lags beyond it are harmonics.
    host_sd
        How large an amplitude the host has at each lag, however long it lasts.
    """

    lags: Array
    longest: int
    host_sd: Floats

    def measure(self, blocks: SpectralBlocks) -> SpectrumHostModel:
        cepstra = Cepstra.of(blocks)
        return self.weighted(cepstra, cepstra.emphasis(self.lags.min(), self.longest))

    def weighted(self, cepstra: Cepstra, emphasis: Floats) -> SpectrumHostModel:
        """`measure`, with these weights on the frequencies."""
        length, ripples = cepstra.length, cepstra.ripples(self.lags.min())
        cosines = self.cosines(length).astype(np.float32)
        weighted = cosines * emphasis
        gram = weighted @ cosines.T + 1e-3 * np.eye(len(self.lags), dtype=np.float32)
        values = np.linalg.solve(gram, weighted @ ripples.T).T
        beside = local_variance(cepstra.amplitudes(ripples - values @ cosines, emphasis))
        # A few neighbours give a poor variance, so the usual one is mixed in.
        beside, presence = beside[:, self.lags], cepstra.presence[:, None]
        usual = np.average(beside, 0, presence[:, 0] + 1e-30) + 1e-3 * LOG_VARIANCE / length
        overlap = window_overlap(length)[self.lags]
        weights = presence**4 * overlap**2 / (0.7 * beside + 0.3 * usual)
        return SpectrumHostModel((values / overlap).astype(np.float32), weights.astype(np.float32))

    def posterior(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        variance = variance + self.host_sd**2
        # Each lag has a prior variance of its own, which is zero unless the lag stands out.
        kept = (1 - 4 * variance / np.maximum(mean**2, 1e-300)).clip(0, 1) ** (1 / 4)
        cosines = self.cosines(self.block[0])
        halves = (kept * mean) @ cosines, variance @ cosines**2
        key, spread = (mirrored(half, self.block) for half in halves)
        return key, np.sqrt(spread)

    def cosines(self, length: int) -> Floats:
        """Each lag's ripple in the real DFT of a block of this length, as (d, bins)."""
        return np.asarray(np.cos(np.outer(self.lags, 2 * np.pi * np.fft.rfftfreq(length))))
