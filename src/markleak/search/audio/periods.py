"""Block lengths and offsets worth a fit.

A constant pattern of length L puts lines at the multiples of 1/L into the spectrum of the whitened
audio. Switching signs wipe those out, but cancel in the product of two samples of one block, so
the same lines stand in the spectra of e[t]·e[t − lag]. Each such length is then scanned by
principal components, which see weaker marks and show where the blocks start.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import isqrt

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, special

from markleak.arrays import Floats
from markleak.core.starts import principal_axes
from markleak.hosts.audio.excerpt import Excerpt
from markleak.hosts.audio.prediction import Track, fit_whitening
from markleak.hosts.audio.windows import WIDEST

SHORTEST = 4
_LAGS = 8
_BAND = 512
# In units of the noise: a held note is one tall line, and must not outweigh a mark's many.
_TALLEST_LINE = 30
# In deviations. Chance alone reaches about four, somewhere among thousands of lengths.
_NOTABLE = 5.0
_MOST_OF_A_KIND = 2
# How tall a multiple's further lines must be, as a share of the length's own. Beyond a few times
# the length, a message that comes round again makes low ones.
_FEW_TIMES, _LOW_LINES, _LIKE_LINES = 4, 0.1, 0.4
_FEWEST_SCANNED = 4
# The mean block of many on-off carriers has that many times the energy of each.
_LEAST_SECOND, _CLOSE_SECOND = 0.005, 0.7
# Low, so that the predictor cannot learn much of a short block's mark.
_ORDER = 15


@dataclass(frozen=True, eq=False)
class WhitenedAudio:
    """One channel of some excerpts: its tracks, and their prediction errors at unit variance."""

    excerpts: Sequence[Excerpt]
    channel: str
    tracks: Sequence[Track]
    residuals: Sequence[Floats]

    @classmethod
    def of(cls, excerpts: Sequence[Excerpt], channel: str) -> "WhitenedAudio":
        tracks = [excerpt.track(channel) for excerpt in excerpts]
        residuals = [fit_whitening(track, _ORDER).residuals.astype(np.float32) for track in tracks]
        return cls(excerpts, channel, tracks, residuals)

    def rows(self, block: int, offset: int, margin: int = 0) -> Floats:
        """The whole blocks, each with `margin` more samples on either side."""
        rows = []
        for track, residuals in zip(self.tracks, self.residuals, strict=True):
            padded = np.pad(residuals, (margin, margin + block))
            windows = sliding_window_view(padded, block + 2 * margin)
            rows.append(windows[track.whole_blocks(block, offset)][::block])
        return np.concatenate(rows)


@dataclass(frozen=True, eq=False)
class PeriodScan:
    """A quick look at one grid.

    Attributes
    ----------
    strength
        The energy of the mean block and of the first principal component, beyond that of noise.
    components
        The amplitudes of the first two principal components, as (2, blocks).
    second
        The energy of the second, beyond that of noise.
    """

    block: int
    offset: int
    strength: float
    components: Floats
    second: float = 0.0

    @property
    def is_notable(self) -> bool:
        return bool(self.strength > 3 * np.sqrt(2 * self.block))

    @property
    def stands_out(self) -> bool:
        """Whether one direction is well ahead of the next. A codec's frames raise many alike."""
        return self.is_notable and bool(self.second < _CLOSE_SECOND * self.strength)

    @property
    def may_hold_several(self) -> bool:
        """Whether there could be more than one carrier."""
        return bool(self.second > max(3 * np.sqrt(2 * self.block), _LEAST_SECOND * self.strength))


def scan(whitened: WhitenedAudio, block: int, offset: int | None) -> PeriodScan:
    """Look at one grid, or with no `offset` at the best grid of this length."""
    if block > WIDEST and sum(len(e) // block for e in whitened.residuals) < _FEWEST_SCANNED:
        return PeriodScan(block, offset or 0, 0.0, np.zeros((2, 0)))
    if offset is not None:
        return _scan_grid(whitened, block, offset)
    # One of two grids half a block apart holds at least three quarters of each true block.
    uncut, halfway = (_scan_grid(whitened, block, at) for at in (0, block // 2))
    start = _rough_offset(whitened, max(uncut, halfway, key=lambda seen: seen.strength))
    cut = _scan_grid(whitened, block, start) if start else uncut
    if block > WIDEST:
        # A cut grid holds one block fewer, which among so few outweighs a better fit.
        return replace(cut, strength=max(cut.strength, uncut.strength))
    return cut if cut.strength > uncut.strength + 4 * np.log(block) else uncut


def _scan_grid(whitened: WhitenedAudio, block: int, offset: int) -> PeriodScan:
    rows = whitened.rows(block, offset)
    valid = np.any(rows, axis=1)
    count = max(1, int(valid.sum()))
    mean = rows.sum(axis=0) / count
    rows -= mean
    rows[~valid] = 0
    energies, axes = principal_axes(rows, 2)
    noise = float(np.vdot(rows, rows)) / (max(1, count - 1) * block)
    strength = count * float(mean @ mean) - noise * block
    first, second = (energies - noise * (np.sqrt(count) + np.sqrt(block)) ** 2).clip(min=0)
    return PeriodScan(block, offset, strength + first, axes @ rows.T, second)


def _rough_offset(whitened: WhitenedAudio, seen: PeriodScan) -> int:
    """Where the run of samples that follows the scanned amplitudes starts."""
    margin = seen.block // 2
    follows = (seen.components[0] @ whitened.rows(seen.block, seen.offset, margin)) ** 2
    total = np.concatenate([[0], np.cumsum(follows, dtype=np.float64)])
    start = int(np.argmax(total[seen.block :] - total[: -seen.block]))
    offset = (seen.offset + start - margin) % seen.block
    # The predictor smears the border over a few samples.
    return 0 if min(offset, seen.block - offset) <= min(2, seen.block // 16) else offset


def likely_lengths(errors: Sequence[Floats], longest: int) -> list[int]:
    """The best lengths for a switching pattern, and then for a constant one.

    One is over `longest` only where a part of it would otherwise be taken for the block.
    """
    reach = max(longest, *(len(each) // 2 for each in errors))
    sums = sum(_folded_correlations(each, reach) for each in errors)
    constant, switching = sums * 2 * np.arange(reach + 1) / sum(map(len, errors))
    kinds = (switching * np.sqrt(_LAGS), constant)
    return list(dict.fromkeys(each for kind in kinds for each in _fundamentals(kind, longest)))


def _folded_correlations(errors: Floats, longest: int) -> Floats:
    """The constant and the switching autocorrelation, summed over the multiples of each length."""
    sums = np.zeros((2, longest + 1))
    if len(errors) < _BAND:
        return sums
    errors, size = np.clip(errors, -3, 3), fft.next_fast_len(2 * len(errors), real=True)
    products = (errors[lag:] * errors[:-lag] for lag in range(1, _LAGS + 1))
    constant = np.minimum(_over_noise(_power(errors, size), 1), _TALLEST_LINE)
    switching = _over_noise(np.asarray(sum(_power(each, size) for each in products)), _LAGS)
    correlations = fft.irfft([constant, switching], size)[:, : len(errors)]
    # Short lengths have many multiples each, and long ones few, so each kind has its own loop.
    short = min(longest, isqrt(len(errors)))
    for length in range(1, short + 1):
        sums[:, length] = correlations[:, length::length].sum(axis=1)
    for times in range(1, len(errors) // (short + 1) + 1):
        multiples = correlations[:, times * (short + 1) : times * longest + 1 : times]
        sums[:, short + 1 :][:, : multiples.shape[1]] += multiples
    return sums * len(errors)


def _power(values: Floats, size: int) -> Floats:
    spectrum = fft.rfft(values - values.mean(), size)
    return np.asarray(spectrum.real**2 + spectrum.imag**2)


def _over_noise(power: Floats, terms: int) -> Floats:
    """A sum of `terms` periodograms over its local level, which lines must not raise."""
    bands = np.pad(power, (0, -len(power) % _BAND), mode="reflect").reshape(-1, _BAND)
    level = np.median(bands[:, ::4], axis=1) * float(terms / special.gammaincinv(terms, 0.5))
    level += 1e-6 * level.mean() + 1e-30
    return np.asarray((bands / level[:, None]).ravel()[: len(power)])


def _fundamentals(excess: Floats, longest: int) -> list[int]:
    """Lengths with no lines in common, given the power beyond noise at each length's lines.

    The true length L scores highest: 2L has the same power and more noise, and L/2 half the power.
    """
    lengths = np.arange(len(excess))
    found: list[int] = []
    while sum(length <= WIDEST for length in found) < _MOST_OF_A_KIND:
        scores = (excess / np.sqrt(2 * lengths.clip(1)))[SHORTEST : longest + 1]
        if scores.max() < _NOTABLE:
            break
        found.append(_completed(SHORTEST + int(np.argmax(scores)), excess))
        excess = excess - excess[np.gcd(lengths, found[-1])]
        if found[-1] > WIDEST:
            # Its echoes lie beside its multiples, and would be the next long ones.
            excess, lengths = excess[: WIDEST + 1], lengths[: WIDEST + 1]
    return found


def _completed(length: int, excess: Floats) -> int:
    """The block of which this length is only a part, or else the length itself.

    A short block has so few lines that the tall ones may all belong to a part of it, and a block
    that is too long to be scored shows only through its parts.
    """
    multiples = np.arange(2 * length, len(excess), length)
    more, lines = excess[multiples] - excess[length], multiples - length
    share = np.where(multiples <= _FEW_TIMES * length, _LOW_LINES, _LIKE_LINES)
    real = (more > _NOTABLE * np.sqrt(2 * lines)) & (more / lines > share * excess[length] / length)
    return _completed(int(multiples[real][0]), excess) if real.any() else length
