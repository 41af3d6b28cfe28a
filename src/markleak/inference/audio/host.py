"""The host model: a linear predictor and an error variance for each short frame.

With W the filter that turns the host into errors of unit variance, the host's precision is Q = W′W.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from markleak.arrays import Array, Floats
from markleak.inference.audio.prediction import (
    FRAME,
    HIGHEST_ORDER,
    Filters,
    both_sides,
    frame_autocovariance,
    frame_sums,
    lag_products,
    levinson,
)
from markleak.inference.audio.track import Track

# The recorder's level is taken as steady for this many samples.
_LEVEL_RUN = 64 * FRAME
# A frame's variance is at least this share of what its surroundings suggest.
_LEAST_SHARE = 0.4

Doubt: TypeAlias = tuple[Floats, Floats]
"""What is unsure in a mark that was taken out: its power in each block, and its autocovariance."""


@dataclass(frozen=True, eq=False)
class Host:
    """
    Attributes
    ----------
    scales
        One over the deviation of each sample's prediction error; zero where it involves a lost
        sample.
    errors
        W times the signal that the model was fitted to, less `level`.
    level
        W times the recorder's steady level.
    """

    filters: Filters
    scales: Floats
    errors: Floats
    level: Floats

    @property
    def order(self) -> int:
        return self.filters.order

    def whiten(self, signal: Floats) -> Floats:
        """W times the signal."""
        return np.multiply(self.filters.apply(signal), self.scales, dtype=signal.dtype)

    def whiten_transposed(self, errors: Floats) -> Floats:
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
    """The predictor reaches into the block before, and no further."""
    return min(HIGHEST_ORDER, block - 1)


def fit_host(
    track: Track,
    order: int,
    mark: Floats | None = None,
    doubts: Sequence[Doubt] = (),
    loudness: Floats | None = None,
) -> Host:
    """Fit the model to the track less the expected mark, counting what is unsure as noise.

    `loudness` holds each block's gain, where the mark has one.
    """
    signal, floor = track.samples, track.floor
    if mark is not None:
        signal = signal - np.where(track.lost, 0, mark)
    elif track.host_known:
        # The track may be all mark, whose gaps would otherwise pass for flawless evidence.
        floor = max(floor, 0.1 * float(np.mean(signal**2)))
    covariance = frame_autocovariance(signal, order)
    doubt = np.zeros_like(covariance)
    for power, lags in doubts:
        doubt += np.outer(frame_sums(np.repeat(power, len(signal) // len(power))) / FRAME, lags)
    covariance += doubt
    covariance[:, 0] = covariance[:, 0] * (1 + 1e-11) + floor
    filters, windowed_variance = levinson(covariance)

    usable = _usable(track.lost, order)
    errors = filters.apply(signal) * usable
    variance = _error_variance(errors, usable, windowed_variance)
    if mark is None:
        # Where a loud mark stops, the few errors that reach back into it would count for too much.
        variance[1:] = np.maximum(variance[1:], _LEAST_SHARE * variance[:-1])
    else:
        variance += np.vecdot(both_sides(lag_products(filters.taps, order)), doubt)
    # The filters were fitted to these same samples, which flatters them.
    variance = np.maximum(variance, floor) * (1 + 2 * order / FRAME)

    scales = np.repeat(variance**-0.5, FRAME)[: len(signal)] * usable
    errors *= scales
    response = np.repeat(filters.taps.sum(axis=1), FRAME)[: len(signal)] * scales
    level = _level(track, errors, response, loudness)
    return Host(filters, scales, errors - level, level)


def _error_variance(errors: Floats, usable: Array, windowed: Floats) -> Floats:
    """Each frame's own mean square error, leaning on its window where it has lost samples."""
    count = frame_sums(usable)
    lean = (FRAME - count) / 32
    variance = (frame_sums(errors**2) + lean * windowed) / (count + lean)
    # The window widens a pure tone's line, so the true errors understate what the tone hides.
    return np.asarray(np.maximum(variance, _LEAST_SHARE * windowed))


def _level(track: Track, errors: Floats, response: Floats, loudness: Floats | None) -> Floats:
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
    if loudness is not None:
        # A voice's waveform is lopsided, so part of its level follows its loudness.
        swell = response * np.repeat(loudness, len(errors) // len(loudness))
        swell -= laid_out(sizes(swell, response), response)
        return laid_out(levels, response) + laid_out(sizes(errors, swell), swell)
    if track.silent.any():
        # Digital silence shows the level outright.
        levels[np.logical_or.reduceat(track.silent, runs)] = np.median(track.samples[track.silent])
    return laid_out(levels, response)


def _usable(lost: Array, order: int) -> Array:
    """Where neither a sample nor any of the `order` before it is lost or missing."""
    usable = np.arange(len(lost)) >= order
    if lost.any():
        seen = np.concatenate([[0], np.cumsum(lost, dtype=np.int32)])
        usable[order:] = seen[order + 1 :] == seen[: -order - 1]
    return usable
