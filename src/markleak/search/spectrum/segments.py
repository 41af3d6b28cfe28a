"""The segments of sound in which a mark in the spectrum stays the same.

Whitened sound, times itself passed through the carrier, is a score for each sample whose mean
follows the bit. The right grid has its edges where that mean jumps. Where jumps are few or faint,
it still has the largest sums over its segments.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log

import numpy as np
from scipy import fft, ndimage
from scipy.special import logsumexp

from markleak.arrays import Array, Floats
from markleak.grid import Grid
from markleak.hosts.audio.stft import overlap_add, sine_window, stft
from markleak.search.spectrum.fits import gamma_odds

SHORTEST_SEGMENT, LONGEST_SEGMENT = 256, 2**16
FEWEST_SEGMENTS = 8

# Whitening: its frame, the fewest bins in its envelope, how far a partial may stand above that,
# and the samples over which the level is evened out.
_FRAME, _ENVELOPE_BINS, _LOUDEST_BIN, _LEVEL_SAMPLES = 2048, 33, 2.5, 32
# A jump is the difference between runs of these lengths. Short ones place a strong mark's edges
# best, and long ones show a weak mark's.
_RUNS = (128, 320, 800, 2000, 5000)
# Jumps are measured at every so many samples.
_STRIDE = 8
# A length is first judged by so many spectral lines of the jumps, and so many are then folded.
_MOST_HARMONICS, _RIVALS = 12, 3
# An embedder that fades from bit to bit blurs the grid, by about this share of the evidence.
_BLUR = 0.03
# The host moves a score too, so its likelihood counts for this share, less so many nats.
_TRUST, _MARGIN = 0.5, 3.0
# A grid that is moved by this share of its length has edges at no simple fraction of the first's.
_WELL_OFF = 5 / 13


def whitened(sound: Floats, emphasis: Floats, shortest: int) -> Floats:
    """Sound with one level throughout, and the power spectrum `emphasis`, on any even grid.

    The envelope that it loses is too smooth to hold lags from `shortest` up. Partials are cut
    down to size.
    """
    bins = stft(sound.astype(np.float32), sine_window(_FRAME) ** 2)
    sizes = np.abs(bins) + np.float32(1e-20)
    width = max(_ENVELOPE_BINS, 2 * _FRAME // shortest) | 1
    envelope = ndimage.uniform_filter1d(sizes, width)
    wanted = np.interp(np.linspace(0, 1, bins.shape[1]), np.linspace(0, 1, len(emphasis)), emphasis)
    bins *= np.sqrt(wanted / wanted.max(), dtype=np.float32) / np.maximum(
        envelope, sizes / _LOUDEST_BIN
    )
    white = overlap_add(fft.irfft(bins), len(sound))
    level = ndimage.uniform_filter1d(white.astype(np.float64) ** 2, _LEVEL_SAMPLES).clip(min=0)
    return np.asarray((white / np.sqrt(level + 0.05 * level.mean() + 1e-30)).clip(-3, 3))


def lagged_products(white: Floats, lags: Sequence[int]) -> Floats:
    """Each sample times those that lie `lags` before it, as (lags, samples).

    The usual product is taken out wherever there is sound, or a pause would look like a jump.
    """
    products = np.zeros((len(lags), len(white)), np.float32)
    for row, lag in zip(products, lags, strict=True):
        row[lag:] = white[lag:] * white[: max(len(white) - lag, 0)]
    power = ndimage.uniform_filter1d(white**2, _RUNS[0]).astype(np.float32)
    products -= np.outer(products.sum(axis=1) / (power.sum() + 1e-30), power)
    return products


@dataclass(frozen=True)
class Segments:
    """A grid, and the log odds that a score's changes keep to it."""

    grid: Grid
    nats: float


class SegmentSearch:
    """Scores for each sample of some recordings, whose grids all start alike."""

    def __init__(self, scores: Sequence[Floats]) -> None:
        mean = np.concatenate(scores).mean(dtype=np.float64)
        self.sums = [np.pad((each - mean).cumsum(dtype=np.float64), (1, 0)) for each in scores]
        self.samples, self.longest = sum(map(len, scores)), max(map(len, scores))
        self.jumps = {run: self._jumps(run) for run in _RUNS if 4 * run <= self.longest}

    def on(self, grid: Grid) -> Floats:
        """The score of each whole segment."""
        (length,), (offset,) = grid.block, grid.offset
        return np.concatenate([np.diff(each[offset::length]) for each in self.sums])

    def best(self, lengths: Sequence[int] | None, offset: int | None) -> Segments | None:
        """The best grid among these lengths or all, at this offset or any, less its price."""
        most = min(LONGEST_SEGMENT, self.samples // FEWEST_SEGMENTS, self.longest // 2)
        allowed = np.array(range(SHORTEST_SEGMENT, most + 1) if lengths is None else lengths)
        if not len(allowed) or not self.jumps:
            return None
        found = self._by_jumps(allowed, offset), self._by_sums(allowed, offset or 0)
        return max(filter(None, found), key=lambda each: each.nats, default=None)

    def _by_sums(self, allowed: Array, offset: int) -> Segments | None:
        """The likeliest grid at one offset, against the likeliest that is well off it."""
        means = np.concatenate([np.diff(each[::SHORTEST_SEGMENT]) for each in self.sums])
        # What neighbouring runs have in common is the mark's power, and the rest is noise.
        lasting = float(np.mean(means[1:] * means[:-1]))
        if lasting <= 0:
            return None
        slope = np.sqrt(lasting) / max(means.var() - lasting, 0.1 * lasting)
        lengths = np.sort(allowed)
        on, off = (
            _TRUST * self._likelihoods(lengths, first, slope) + _roundness(lengths)
            for first in (offset - lengths, offset - (lengths * _WELL_OFF).astype(int))
        )
        grid = Grid((int(lengths[on.argmax()]),), (offset,))
        return Segments(grid, float(on.max() - logsumexp(off)) - _MARGIN)

    def _likelihoods(self, lengths: Array, firsts: Array, slope: float) -> Floats:
        """The log likelihood of random bits on grids of ascending `lengths`, from `firsts` on.

        Each segment adds the log cosh of its score times the `slope`.
        """
        total = np.zeros(len(lengths))
        for sums in self.sums:
            last = len(sums) - 1
            for number in range(last // lengths[0] + 2):
                # Only the shorter lengths have so many segments.
                own = slice(np.searchsorted(firsts + number * lengths, last) if number else None)
                starts = firsts[own] + number * lengths[own]
                ends = sums.take(starts + lengths[own], mode="clip")
                scores = slope * (ends - sums.take(starts, mode="clip"))
                total[own] += np.logaddexp(scores, -scores) - log(2)
        return total

    def _by_jumps(self, allowed: Array, offset: int | None) -> Segments | None:
        """The grid at whose edges the score jumps most."""
        # Where the offset is free, that of a file which has not been cut is tried as well.
        offsets = (None, 0) if offset is None else (offset,)
        found = [
            self._refined(near, each)
            for run in self.jumps
            for near in self._likely(allowed, run)
            for each in offsets
        ]
        if not found:
            return None
        blur = _BLUR * max(each.nats for each in found)

        def log_posterior(segments: Segments) -> float:
            (length,), (start,) = segments.grid.block, segments.grid.offset
            # Half the prior is on no offset, and the rest is spread over those that were folded.
            uncut = log(length / (2 * _STRIDE)) + blur if start == 0 else 0.0
            return float(segments.nats + _roundness(length) + uncut)

        best = max(found, key=log_posterior)
        grid = best.grid
        cost = float(logsumexp(_roundness(allowed)) - _roundness(grid.size)) + log(len(self.jumps))
        if offset is None:
            cost += log(2) + (log(grid.size / (2 * _STRIDE)) if grid.offset[0] else 0.0)
        return Segments(grid, best.nats - cost)

    def _jumps(self, run: int) -> Floats:
        """At every few samples: the recordings' surprise at their jumps there, and their number.

        Surprise is minus the log of the share of jumps that are larger. At any place that has
        nothing to do with the mark it is exponential, whatever the host does.
        """
        sizes, reach = [], run // _STRIDE
        for each in self.sums:
            sums = each[::_STRIDE]
            sizes.append(np.abs(sums[2 * reach :] - 2 * sums[reach:-reach] + sums[: -2 * reach]))
        ordered = np.sort(np.concatenate(sizes)[::3])
        totals = np.zeros((2, self.longest // _STRIDE + 1))
        for size in sizes:
            larger = len(ordered) - np.searchsorted(ordered, size)
            totals[0, reach : reach + len(size)] -= np.log((larger + 1) / (len(ordered) + 1))
            totals[1, reach : reach + len(size)] += 1
        return totals

    def _likely(self, allowed: Array, run: int) -> list[Array]:
        """A few runs of lengths, at whose harmonics the jumps have spectral lines."""
        lengths = allowed[allowed >= 1.5 * run] if run > _RUNS[0] else allowed
        if len(lengths) < 2:
            return [lengths] if len(lengths) else []
        size = fft.next_fast_len(4 * self.jumps[run].shape[1])
        power = np.abs(fft.rfft(self.jumps[run][0] - self.jumps[run][1], size)) ** 2
        power = power[: 2 * size * _STRIDE // run]
        # The median of an exponential is log 2 times its mean.
        power /= ndimage.median_filter(power, 401) / log(2) + 1e-30
        counts = (lengths // (2 * run)).clip(1, _MOST_HARMONICS)
        total = np.zeros(len(lengths))
        for harmonic in range(1, _MOST_HARMONICS + 1):
            lines = np.rint(harmonic * size * _STRIDE / lengths).astype(np.intp)
            total += (harmonic <= counts) * power.take(lines, mode="clip")
        nats = gamma_odds(total, counts)
        found: list[Array] = []
        while len(found) < _RIVALS and nats.max() > 0:
            length = lengths[nats.argmax()]
            # Over the whole recording, these drift apart by less than a run or so.
            near = np.abs(lengths - length) <= 1 + length * max(run, length / 8) / self.longest
            found.append(lengths[near])
            nats[near] = 0
        return found

    def _refined(self, lengths: Array, offset: int | None) -> Segments:
        """The best grid with one of these neighbouring lengths, from coarse steps to fine ones."""
        while True:
            stride = 1 if offset is not None and len(lengths) < 256 else -(-len(lengths) // 12)
            tried = [self._folded(int(each), offset) for each in lengths[::stride]]
            index = int(np.argmax([each.nats + _roundness(each.grid.size) for each in tried]))
            if stride == 1:
                return tried[index]
            lengths = lengths[max(index - 1, 0) * stride : (index + 1) * stride + 1]

    def _folded(self, length: int, offset: int | None) -> Segments:
        """The best offset for one length."""
        starts = np.arange(0, length, 2 * _STRIDE) if offset is None else np.array([offset])
        edges = starts[:, None] + length * np.arange(self.longest // length + 1)
        edges = (edges + _STRIDE // 2) // _STRIDE
        runs = [run for run in self.jumps if run <= max(length, _RUNS[0])]
        nats = np.array(
            [gamma_odds(*self.jumps[run].take(edges, 1, mode="clip").sum(axis=2)) for run in runs]
        )
        grid = Grid((length,), (int(starts[nats.mean(axis=0).argmax()]),))
        return Segments(grid, float(nats.max()))


def _roundness(lengths: Array | int) -> Floats:
    """The log prior of segment lengths. Designers like multiples of powers of two and of ten."""
    return np.asarray(np.log(np.maximum(np.gcd(lengths, 2**16), np.gcd(lengths, 10**4)) / lengths))
