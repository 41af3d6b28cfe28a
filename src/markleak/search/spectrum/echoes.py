"""Echoes: single lags at which the cepstrum stands out from the lags around them.

A host has cepstral peaks too. A room's are many, and a note's are in part of the band, last only
as long as the note, and come again at twice the lag, where an echo has a dip.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import log

import numpy as np
from scipy import ndimage

from markleak.arrays import Floats
from markleak.hosts.spectrum.cepstra import (
    MOST_LAGS,
    Cepstra,
    EchoBasis,
    local_variance,
    window_overlap,
)

SHORTEST_DELAY, LONGEST_DELAY = 8, 2048
"""In samples."""
LAG_COST = log(LONGEST_DELAY)
"""In nats: the price of choosing a delay."""

# A lag is worth a closer look from this many deviations of its neighbours.
_NOTABLE = 5.0
_MOST_IN_AN_OCTAVE = 6
# The heights of a host's own peaks are taken for Student's t with so many degrees of freedom.
_TAILS = 16
# An echo has at least this share of its height in each half of the band, and in most of the time.
_EVEN = 0.3
_PERIODS = 8
# A note has half its height at twice its period, and an echo that feeds back at most about this.
_RAHMONIC = 0.3
# These multiples of a note's period have a peak one period away on either side.
_LATER_RAHMONICS = range(3, 17)
# No echo is louder than its source, so a block with a higher peak at any lag is a note that fills
# the band. Such a block has lesser peaks of about this size all over its cepstrum.
_LOUDEST, _SHORTEST_PERIOD, _LESSER_PEAKS = 1.0, 32, 0.05
# Any sound may have lone peaks of this size, from a studio's effects.
_LEAST_PEAKS = 0.003
# A block's cepstrum folds over at half its length, and a lag needs neighbours short of that.
_LONGEST_SHARE = 0.46
# The series for the log of an echo is cut off at this term, or at this size.
_HARMONICS, _FAINTEST = 5, 0.002
# In deviations: the most that one block counts for, lest a single note seem to switch.
_CLIP = 4.0
# In deviations: how much two groups of blocks may differ at the median lag.
_HOST_CONTRAST = 2.0


@dataclass(frozen=True)
class Spike:
    """A lag that stands out from its neighbours by `deviations` of theirs.

    `height` is its amplitude in the log magnitude.
    """

    lag: int
    deviations: float
    height: float

    @property
    def nats(self) -> float:
        """The log odds that it is not the host's, after the price of choosing its lag."""
        return (_TAILS + 1) / 2 * log(1 + self.deviations**2 / _TAILS) - LAG_COST


def longest_delay(length: int) -> int:
    """The longest echo that blocks of this length show."""
    return min(LONGEST_DELAY, int(_LONGEST_SHARE * length))


def stray_peaks(cepstra: Cepstra) -> float:
    """The size of the lone peaks that this sound has of its own. Periodic sound has most."""
    # The real cepstrum holds half of each cosine's amplitude.
    peaks = 2 * cepstra.cepstra[:, _SHORTEST_PERIOD : cepstra.length // 2].max(1, initial=0)
    share = np.average(peaks > _LOUDEST, weights=cepstra.presence + 1e-30)
    return max(_LESSER_PEAKS * min(1.0, 2 * float(share)), _LEAST_PEAKS)


class Octave:
    """Blocks of sound, measured at the lags from `shortest` up to `longest`.

    Attributes
    ----------
    stray
        The size of the sound's `stray_peaks`.
    ripples, emphasis
        The blocks' log magnitudes without their envelope as (n, bins), and each bin's weight.
    amplitudes, variance, weights
        For each block and each lag up to `reach`: the amplitude, that of the lags beside it as a
        mean square, and how much the block counts.
    """

    def __init__(self, cepstra: Cepstra, shortest: int, longest: int, stray: float) -> None:
        self.stray, self.overlap = stray, window_overlap(cepstra.length)
        self.cepstra, self.shortest, self.longest = cepstra, shortest, longest
        self.ripples = cepstra.ripples(shortest / 2)
        self.emphasis = cepstra.emphasis(shortest, longest)
        self.reach = min(2 * longest + 16, cepstra.length // 2 + 1)
        self.amplitudes = cepstra.amplitudes(self.ripples, self.emphasis)[:, : self.reach].copy()
        variance = local_variance(self.amplitudes)
        usual = np.average(variance, 0, cepstra.presence + 1e-30)
        self.variance = variance + 0.3 * usual + 1e-12
        self.weights = cepstra.presence[:, None] ** 4 / self.variance + 1e-20

    @classmethod
    def each(
        cls, cepstra: Cepstra, shortest: int, longest: int, stray: float
    ) -> Iterator["Octave"]:
        longest = min(longest, longest_delay(cepstra.length))
        while shortest < longest:
            yield cls(cepstra, shortest, min(2 * shortest, longest), stray)
            shortest *= 2

    def steady(self, symbols: Floats | None = None) -> list[Spike]:
        """The echoes in the mean block or, with (n,) `symbols`, those that follow them."""
        signs = np.ones(len(self.weights)) if symbols is None else symbols - symbols.mean()
        total = signs**2 @ self.weights + 1e-30
        mean = signs @ (self.weights * self.amplitudes) / total
        # Uneven weights on the frequencies give a lag sidelobes, which go out with it.
        lobes = self.cepstra.amplitudes(np.ones_like(self.emphasis), self.emphasis) / 2
        found, tried = [], np.zeros(self.reach, bool)
        for _ in range(_MOST_IN_AN_OCTAVE):
            excess, spread = self._against_neighbours(mean)
            spread = np.hypot(spread, self.stray * self.overlap[: self.reach])
            lag = self._greatest(np.abs(excess) / spread * ~tried)
            if abs(excess[lag]) < _NOTABLE * spread[lag]:
                break
            spike = self._spike(lag, excess[lag], spread[lag])
            if self._is_echo(lag, signs, steady=symbols is None):
                found.append(spike)
            mean, tried[lag] = mean - excess[lag] * lobes[np.abs(np.arange(self.reach) - lag)], True
        return found

    def switching(self) -> list[Spike]:
        """The lags at which the amplitude changes from block to block."""
        centred = self.amplitudes - np.average(self.amplitudes, 0, self.weights)
        squares = np.minimum(centred**2 / self.variance, _CLIP**2)
        excess, spread = self._against_neighbours(
            np.sqrt(np.average(squares, 0, self.cepstra.presence**4 + 1e-30))
        )
        ratios = np.where(excess == ndimage.maximum_filter1d(excess, 7), excess / spread, 0)
        found = []
        for _ in range(_MOST_IN_AN_OCTAVE):
            if ratios[lag := self._greatest(ratios)] < _NOTABLE:
                break
            size = np.sqrt(np.average(centred[:, lag] ** 2, weights=self.weights[:, lag]))
            spike = self._spike(lag, size, np.hypot(size / ratios[lag], self.stray))
            signs = np.sign(centred[:, lag])
            if spike.deviations > _NOTABLE and self._is_echo(lag, signs, steady=False):
                found.append(spike)
            ratios[lag] = 0
        return found

    def host_sd(self, lag: int) -> float:
        """How large the host's own lasting amplitudes are around a lag."""
        mean = np.average(self.amplitudes, 0, self.weights)
        return float(self._against_neighbours(mean)[1][lag] / self.overlap[lag])

    def _spike(self, lag: int, height: float, spread: float) -> Spike:
        return Spike(lag, float(abs(height) / spread), height / self.overlap[lag])

    def _greatest(self, values: Floats) -> int:
        return self.shortest + int(values[self.shortest : self.longest].argmax())

    def _against_neighbours(self, values: Floats) -> tuple[Floats, Floats]:
        """Each lag's value less the median of those around it, and their robust deviation."""
        width = int(np.clip(self.shortest, 16, 128)) + 1
        excess = values - ndimage.median_filter(values, width)
        # The upper quartile of a normal deviate's size is 1.15.
        return excess, ndimage.percentile_filter(np.abs(excess), 75, width) / 1.15 + 1e-9

    def _is_echo(self, lag: int, signs: Floats, *, steady: bool) -> bool:
        """Whether the amplitude that goes with (n,) `signs` is an echo's rather than a note's."""
        own, weights = self.amplitudes[:, lag], self.weights[:, lag]
        if np.quantile(own, 0.98) > _LOUDEST + np.sqrt(np.median(self.variance[:, lag])):
            return False
        signs = signs if steady else signs - np.average(signs, weights=weights)
        mix = signs * weights / (signs**2 @ weights + 1e-30)
        # This mixture of the blocks has a height of one at the lag.
        mix = mix / (float(mix @ own) or 1e-30)
        return (
            self._fills_the_band(lag, mix @ self.ripples)
            and (not steady or _lasts(own, weights))
            and not self._has_rahmonics(lag, mix @ self.amplitudes)
        )

    def _fills_the_band(self, lag: int, ripples: Floats) -> bool:
        """Whether (bins,) ripples of height one at a lag show it in each half of the band."""
        heights = 2 * ripples * np.cos(2 * np.pi * lag * np.fft.rfftfreq(self.cepstra.length))
        lower = self.emphasis.cumsum() < 0.5
        halves = [np.average(heights, weights=self.emphasis * h + 1e-30) for h in (lower, ~lower)]
        return bool(min(halves) >= _EVEN)

    def _has_rahmonics(self, lag: int, amplitudes: Floats) -> bool:
        """Whether a peak of height one is among those at the multiples of a note's period."""
        around = ndimage.maximum_filter1d(amplitudes, 3)
        periods = lag / np.array(_LATER_RAHMONICS)
        beside = around.take(np.rint([lag - periods, lag + periods]).astype(np.intp), mode="clip")
        if np.any(beside.min(axis=0)[periods > _SHORTEST_PERIOD] > _RAHMONIC):
            return True
        if 2 * lag + 1 >= self.reach:
            return False
        fading = self.overlap[2 * lag] / self.overlap[lag]
        return bool(around[2 * lag] >= _RAHMONIC * np.sqrt(fading))


def _lasts(amplitudes: Floats, weights: Floats) -> bool:
    """Whether the mean of (n,) amplitudes shows in most of some periods of equal weight."""
    period = (weights.cumsum() / weights.sum() * _PERIODS).astype(int).clip(max=_PERIODS - 1)
    totals = np.bincount(period, weights)
    means = np.bincount(period, weights * amplitudes)[totals > 0] / totals[totals > 0]
    return bool(np.median(means / (np.average(amplitudes, weights=weights) or 1e-30)) >= _EVEN)


def host_switches(octaves: Sequence[Octave], symbols: Floats) -> bool:
    """Whether the blocks of the two (n,) `symbols` differ at most lags, as sequenced sounds do."""
    contrasts = []
    for octave in octaves:
        amplitudes, weights = (
            each[:, octave.shortest : octave.longest]
            for each in (octave.amplitudes, octave.weights)
        )
        signs = symbols[:, None] - symbols @ weights / weights.sum(axis=0)
        centred = amplitudes - np.average(amplitudes, 0, weights)
        matched = np.sum(weights * signs * centred, axis=0)
        slope = matched / (np.sum(weights * signs**2, axis=0) + 1e-30)
        noise = np.linalg.norm(weights * signs * (centred - slope * signs), axis=0) + 1e-30
        contrasts.append(np.abs(matched) / noise)
    return bool(np.median(np.concatenate(contrasts)) > _HOST_CONTRAST)


def echo_basis(octaves: Sequence[Octave], spikes: Sequence[Spike], length: int) -> EchoBasis:
    """The spikes' lags, with those at which the log of their echoes has further terms."""
    heights = {spike.lag: abs(spike.height) for spike in spikes}
    lags = dict.fromkeys(heights, np.inf)
    for lag, height in heights.items():
        for times in range(2, _HARMONICS + 1):
            lags.setdefault(times * lag, height**times / times)
        for other, more in heights.items():
            lags.setdefault(lag + other, height * more)
    wanted = sorted(lags, key=lambda lag: -lags[lag])[:MOST_LAGS]
    kept = sorted(lag for lag in wanted if lags[lag] > _FAINTEST and lag < _LONGEST_SHARE * length)
    host_sd = [
        next((each.host_sd(lag) for each in octaves if lag < each.longest), 0.0) for lag in kept
    ]
    return EchoBasis(
        block=(length,),
        scale=np.ones(len(kept)),
        lags=np.array(kept),
        longest=max(heights),
        host_sd=np.array(host_sd),
    )
