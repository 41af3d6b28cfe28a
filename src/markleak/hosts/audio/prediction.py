"""Linear prediction with a filter of its own for each short frame, which whitens audio.

With W the map from a host to errors of unit variance, the host's precision is Q = W′W. See Makhoul,
"Linear prediction: a tutorial review", Proceedings of the IEEE, 1975.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, sparse

from markleak.arrays import Array, Floats
from markleak.modulation import block_gains
from markleak.types import Gain

FRAME = 256
HIGHEST_ORDER = 32

_PADDED = FRAME + HIGHEST_ORDER
_WINDOW = np.sin(np.pi * (np.arange(2 * FRAME) + 0.5) / (2 * FRAME)) ** 2
_WINDOW /= np.linalg.norm(_WINDOW)
# The recorder's level is taken as steady for this many samples.
_LEVEL_RUN = 64 * FRAME
# A frame's variance is at least this share of what its surroundings suggest.
_LEAST_SHARE = 0.4


@dataclass(frozen=True, eq=False)
class Track:
    """One channel of audio, with the samples that are no evidence. Each array is (samples,).

    Attributes
    ----------
    samples
        The mark plus whatever of the host could not be taken out.
    observed
        The channel itself, whose loudness sets the gains: marked, unless `host_known`.
    masked, silent
        Samples that say nothing of the key, and those of them that are digital silence.
    floor
        The variance of the rounding noise.
    start
        Where the first sample lies in its file.
    loudness
        Where the track holds only a window of each block, the whole blocks' gains by each rule.
    """

    samples: Floats
    observed: Floats
    masked: Array
    silent: Array
    floor: float
    start: int = 0
    host_known: bool = False
    loudness: Mapping[Gain, Floats] | None = None

    def whole_blocks(self, block: int, offset: int) -> slice:
        """The samples in whole blocks of a grid that starts `offset` samples into the file."""
        first = max(offset - self.start, (offset - self.start) % block)
        return slice(first, first + max(0, len(self.samples) - first) // block * block)

    def gains(self, block: int, gain: Gain, mark: Floats | None = None) -> Floats:
        """The (n,) gains of its blocks, from the sound less any expected `mark`."""
        if self.loudness:
            return self.loudness[gain]
        host = self.observed
        if mark is not None and not self.host_known:
            host = np.where(self.masked, host, host - mark)
        return block_gains(host.reshape(-1, block), gain)

    @property
    def least_power(self) -> float:
        """The least that a model of no mark should take for the host's variance.

        With a known host the track may be all mark, whose gaps would pass for flawless evidence.
        """
        return 0.1 * float(np.mean(self.samples**2)) if self.host_known else 0.0


class FrameFilters:
    """A prediction-error filter for each frame. `taps` is (frames, order + 1)."""

    def __init__(self, taps: Floats) -> None:
        self.taps, self.order = taps, int(taps.shape[1]) - 1
        self._responses = fft.rfft(taps, _PADDED)

    def apply(self, signal: Floats) -> Floats:
        """The prediction errors, in the signal's own precision."""
        spectra = fft.rfft(_frames(signal, self.order, _PADDED))
        spectra *= self._responses
        errors = fft.irfft(spectra, _PADDED)[:, self.order : self.order + FRAME]
        return np.asarray(errors.ravel()[: len(signal)])

    def apply_transposed(self, errors: Floats) -> Floats:
        """The transpose of `apply`."""
        spectra = fft.rfft(_frames(errors, 0, FRAME), _PADDED)
        spectra *= self._responses.conj()
        spread = fft.irfft(spectra, _PADDED)
        spread[:-1, FRAME - self.order : FRAME] += spread[1:, _PADDED - self.order :]
        return np.asarray(spread[:, :FRAME].ravel()[: len(errors)])


@dataclass(frozen=True, eq=False)
class Whitening:
    """The map W, as fitted to one track.

    Attributes
    ----------
    scales
        One over the deviation of each sample's prediction error; zero where it involves a masked
        sample.
    residuals
        W times the signal that it was fitted to, less `level`.
    level
        W times the recorder's steady level.
    """

    filters: FrameFilters
    scales: Floats
    residuals: Floats
    level: Floats

    @property
    def order(self) -> int:
        return self.filters.order

    def apply(self, signal: Floats) -> Floats:
        """W times the signal."""
        return np.multiply(self.filters.apply(signal), self.scales, dtype=signal.dtype)

    def apply_transposed(self, errors: Floats) -> Floats:
        """W′ times the errors."""
        return self.filters.apply_transposed(np.multiply(errors, self.scales, dtype=errors.dtype))

    def block_lags(self, block: int) -> Floats:
        """Roughly the mean of each diagonal of Q within each block, as (blocks, order + 1)."""
        # A sample is felt in the errors after it, and the next frame may weigh those far more.
        length, delay = len(self.scales), self.order // 2
        edges = np.union1d(np.arange(delay, length, block), np.arange(0, length, FRAME))
        runs = lag_products(self.filters.taps, self.order)[edges // FRAME]
        runs *= np.add.reduceat(self.scales**2, edges)[:, None]
        return np.add.reduceat(runs, np.flatnonzero(edges % block == delay)) / block


def order_for(block: int) -> int:
    """The predictor's order, with which it reaches into the block before and no further."""
    return min(HIGHEST_ORDER, block - 1)


def fit_whitening(
    track: Track,
    order: int,
    mark: Floats | None = None,
    error_lags: Floats | None = None,
    gains: Floats | None = None,
) -> Whitening:
    """Fit W to the track less the expected `mark`, which has a value for each sample.

    `error_lags` is (blocks, order + 1). It holds the autocovariance of what is unsure in that mark,
    which counts as noise. `gains` holds each block's gain, where the mark follows the host.
    """
    signal, floor = track.samples, track.floor
    if mark is not None:
        signal = signal - np.where(track.masked, 0, mark)
    else:
        floor = max(floor, track.least_power)
    covariance = frame_autocovariance(signal, order)
    unsure = 0 * covariance if error_lags is None else _by_frame(error_lags, len(signal))
    covariance += unsure
    covariance[:, 0] = covariance[:, 0] * (1 + 1e-11) + floor
    filters, windowed_variance = levinson(covariance)

    usable = _usable(track.masked, order)
    errors = filters.apply(signal) * usable
    variance = _error_variance(errors, usable, windowed_variance)
    if mark is None:
        # Where a loud mark stops, the few errors that reach back into it would count for too much.
        variance[1:] = np.maximum(variance[1:], _LEAST_SHARE * variance[:-1])
    else:
        variance += np.vecdot(both_sides(lag_products(filters.taps, order)), unsure)
    # The filters were fitted to these same samples, which flatters them.
    variance = np.maximum(variance, floor) * (1 + 2 * order / FRAME)

    scales = np.repeat(variance**-0.5, FRAME)[: len(signal)] * usable
    errors *= scales
    response = np.repeat(filters.taps.sum(axis=1), FRAME)[: len(signal)] * scales
    level = _level(track, errors, response, gains)
    return Whitening(filters, scales, errors - level, level)


def _by_frame(by_block: Floats, length: int) -> Floats:
    """The mean over each frame of rows that each hold for one block."""
    block = length // len(by_block)
    edges = np.union1d(np.arange(0, length, block), np.arange(0, length, FRAME))
    shares = np.diff(edges, append=length) / FRAME
    return np.asarray(sparse.csr_array((shares, (edges // FRAME, edges // block))) @ by_block)


def _error_variance(errors: Floats, usable: Array, windowed: Floats) -> Floats:
    """Each frame's own mean square error, leaning on its window where it has masked samples."""
    count = _frame_sums(usable)
    lean = (FRAME - count) / 32
    variance = (_frame_sums(errors**2) + lean * windowed) / (count + lean)
    # The window widens a pure tone's line, so the true errors understate what the tone hides.
    return np.asarray(np.maximum(variance, _LEAST_SHARE * windowed))


def _level(track: Track, errors: Floats, response: Floats, gains: Floats | None) -> Floats:
    """W times the level that best explains the errors, given W times a level of one."""
    if track.host_known:
        return np.zeros_like(errors)
    runs = np.arange(0, len(errors), _LEVEL_RUN)

    def sizes(values: Floats, shape: Floats) -> Floats:
        weight = np.add.reduceat(shape**2, runs)
        return np.add.reduceat(shape * values, runs) / np.where(weight > 0, weight, 1)

    def laid_out(levels: Floats, shape: Floats) -> Floats:
        return np.repeat(levels, _LEVEL_RUN)[: len(errors)] * shape

    levels = sizes(errors, response)
    if gains is not None:
        # A voice's waveform is lopsided, so part of its level follows its loudness.
        swell = response * np.repeat(gains, len(errors) // len(gains))
        swell -= laid_out(sizes(swell, response), response)
        return laid_out(levels, response) + laid_out(sizes(errors, swell), swell)
    if track.silent.any():
        # Digital silence shows the level outright.
        levels[np.logical_or.reduceat(track.silent, runs)] = np.median(track.samples[track.silent])
    return laid_out(levels, response)


def _usable(masked: Array, order: int) -> Array:
    """Where neither a sample nor any of the `order` before it is masked or missing."""
    usable = np.arange(len(masked)) >= order
    if masked.any():
        seen = np.concatenate([[0], np.cumsum(masked, dtype=np.int32)])
        usable[order:] = seen[order + 1 :] == seen[: -order - 1]
    return usable


def levinson(covariance: Floats) -> tuple[FrameFilters, Floats]:
    """The best filter, and the variance of its errors, for each row of autocovariances."""
    lags = np.ascontiguousarray(covariance.T)
    taps = np.zeros_like(lags)
    taps[0], variance = 1, lags[0].copy()
    for order in range(1, len(lags)):
        reflection = -np.einsum("kf,kf->f", taps[:order], lags[order:0:-1]) / variance
        reflection = np.clip(reflection, -1 + 1e-12, 1 - 1e-12)
        taps[1 : order + 1] += reflection * taps[order - 1 :: -1]
        variance *= 1 - reflection**2
    return FrameFilters(np.ascontiguousarray(taps.T)), variance


def frame_autocovariance(signal: Floats, order: int) -> Floats:
    """The autocovariance in a window two frames wide around each frame."""
    width = len(_WINDOW)
    if len(signal) < width:
        taper = np.hanning(len(signal) + 2)[1:-1]
        windowed = np.tile(signal * taper / np.linalg.norm(taper), (-(-len(signal) // FRAME), 1))
    else:
        # The windows at the two ends stay inside the signal, whose edges would drown the spectrum.
        starts = np.clip(np.arange(0, len(signal), FRAME) - FRAME // 2, 0, len(signal) - width)
        windowed = sliding_window_view(signal, width)[starts]
        windowed *= _WINDOW
    return lag_products(windowed, order)


def _frame_sums(values: Array) -> Floats:
    """The sum of the values in each frame."""
    return np.asarray(_frames(values, 0, FRAME).sum(axis=1, dtype=np.float64))


def lag_products(values: Floats, order: int) -> Floats:
    """The sum of values[t] · values[t + lag] along the last axis, for each lag up to `order`."""
    width = values.shape[-1]
    padded = np.zeros((*values.shape[:-1], width + order))
    padded[..., :width] = values
    return np.asarray(np.vecdot(sliding_window_view(padded, width, axis=-1), values[..., None, :]))


def both_sides(lags: Floats) -> Floats:
    """Count each lag but zero twice, as a sum over a symmetric matrix does."""
    return np.concatenate([lags[..., :1], 2 * lags[..., 1:]], axis=-1)


def _frames(signal: Array, lead: int, width: int) -> Array:
    """Windows of `width` samples that each start `lead` samples before a frame."""
    count = -(-len(signal) // FRAME)
    padded = np.zeros(lead + count * FRAME + width, signal.dtype)
    padded[lead : lead + len(signal)] = signal
    return sliding_window_view(padded, width)[::FRAME][:count]
