"""The host model: a linear predictor and an error variance for each short frame.

With W the filter that turns the host into errors of unit variance, the host's precision is Q = W′W.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from markleak.arrays import Array, Floats
from markleak.inference.audio.track import Track

FRAME = 256
ORDER = 32

# The recorder's level is taken as steady for this many samples.
_LEVEL_RUN = 64 * FRAME
_PADDED = FRAME + ORDER
_WINDOW = np.sin(np.pi * (np.arange(2 * FRAME) + 0.5) / (2 * FRAME)) ** 2
_WINDOW /= np.linalg.norm(_WINDOW)

Doubt: TypeAlias = tuple[Floats, Floats]
"""What is unsure in a mark that was taken out: its power in each block, and its autocovariance."""


@dataclass(frozen=True, eq=False)
class Host:
    """
    Attributes
    ----------
    filters
        The prediction-error filter of each frame, as (frames, order + 1).
    weights
        The precision of each sample's prediction error; zero where it involves a lost sample.
    errors
        W times the signal that the model was fitted to, less `level`.
    level
        W times the recorder's steady level.
    """

    filters: Floats
    weights: Floats
    errors: Floats
    level: Floats

    @property
    def order(self) -> int:
        return int(self.filters.shape[1]) - 1

    @cached_property
    def _spectra(self) -> Array:
        return np.asarray(fft.rfft(self.filters, _PADDED))

    @cached_property
    def _scales(self) -> Floats:
        return np.sqrt(self.weights)

    def whiten(self, signal: Floats) -> Floats:
        """W times the signal, in the signal's own precision."""
        errors = _filtered(signal, self._spectra, self.order)
        errors *= self._scales
        return errors

    def whiten_transposed(self, errors: Floats) -> Floats:
        """W′ times the errors."""
        scaled = np.multiply(errors, self._scales, dtype=errors.dtype)
        spectra = fft.rfft(_frames(scaled, 0, FRAME), _PADDED)
        spectra *= self._spectra.conj()
        spread = fft.irfft(spectra, _PADDED)
        spread[:-1, FRAME - self.order : FRAME] += spread[1:, _PADDED - self.order :]
        return np.asarray(spread[:, :FRAME].ravel()[: len(errors)])

    def block_lags(self, block: int) -> Floats:
        """The mean of each diagonal of Q within each block, as (blocks, order + 1)."""
        length = len(self.weights)
        edges = np.union1d(np.arange(0, length, block), np.arange(0, length, FRAME))
        runs = lag_products(self.filters, self.order)[edges // FRAME]
        runs *= np.add.reduceat(self.weights, edges)[:, None]
        return np.add.reduceat(runs, np.flatnonzero(edges % block == 0)) / block


def order_for(block: int) -> int:
    """The predictor reaches into the block before, and no further."""
    return min(ORDER, block - 1)


def both_sides(lags: Floats) -> Floats:
    """Count each lag but zero twice, as a sum over a symmetric matrix does."""
    return np.concatenate([lags[..., :1], 2 * lags[..., 1:]], axis=-1)


def lag_products(values: Floats, order: int) -> Floats:
    """The sum of values[t] · values[t + lag] along the last axis, for each lag up to `order`."""
    width = values.shape[-1]
    padded = np.zeros((*values.shape[:-1], width + order))
    padded[..., :width] = values
    return np.asarray(np.vecdot(sliding_window_view(padded, width, axis=-1), values[..., None, :]))


def fit_host(
    track: Track, order: int, mark: Floats | None = None, doubts: Sequence[Doubt] = ()
) -> Host:
    """Fit the model to the track less the expected mark, counting what is unsure as noise."""
    signal = track.samples if mark is None else np.where(track.lost, 0, -mark) + track.samples
    length, covariance = len(signal), _frame_autocovariance(signal, order)
    doubt = np.zeros_like(covariance)
    for power, lags in doubts:
        doubt += np.outer(_frame_sums(np.repeat(power, length // len(power))) / FRAME, lags)
    covariance += doubt
    covariance[:, 0] = covariance[:, 0] * (1 + 1e-11) + track.floor
    filters, windowed_variance = _levinson(covariance)

    usable = _usable(track.lost, order)
    errors = _filtered(signal, fft.rfft(filters, _PADDED), order) * usable
    # A frame that has lost samples leans on its window.
    count = _frame_sums(usable)
    lean = (FRAME - count) / 32
    variance = (_frame_sums(errors**2) + lean * windowed_variance) / (count + lean)
    if doubts:
        variance += np.vecdot(both_sides(lag_products(filters, order)), doubt)
    # The filters were fitted to these same samples, which flatters them.
    variance = np.maximum(variance, track.floor) * (1 + 2 * order / FRAME)
    weights = np.repeat(1 / variance, FRAME)[:length] * usable
    scales = np.sqrt(weights)
    errors *= scales
    level = _level(track, errors, np.repeat(filters.sum(axis=1), FRAME)[:length] * scales)
    return Host(filters, weights, errors - level, level)


def _level(track: Track, errors: Floats, response: Floats) -> Floats:
    """W times the level that best explains the errors, given W times a level of one."""
    if track.host_known:
        return np.zeros_like(errors)
    runs = np.arange(0, len(errors), _LEVEL_RUN)
    seen, weight = np.add.reduceat(response * errors, runs), np.add.reduceat(response**2, runs)
    if track.silent.any():
        # Digital silence shows the level outright.
        count = np.add.reduceat(track.silent, runs, dtype=np.float64)
        seen = np.where(count > 0, np.add.reduceat(track.samples * track.silent, runs), seen)
        weight = np.where(count > 0, count, weight)
    levels = seen / np.where(weight > 0, weight, 1)
    return np.asarray(np.repeat(levels, _LEVEL_RUN)[: len(errors)] * response)


def _filtered(signal: Floats, responses: Array, order: int) -> Floats:
    """Each frame of the signal through its own filter, given as a frequency response."""
    spectra = fft.rfft(_frames(signal, order, _PADDED))
    spectra *= responses
    return np.asarray(fft.irfft(spectra, _PADDED)[:, order : order + FRAME].ravel()[: len(signal)])


def _frames(signal: Array, lead: int, width: int) -> Array:
    """Windows of `width` samples that each start `lead` samples before a frame."""
    count = -(-len(signal) // FRAME)
    padded = np.zeros(lead + count * FRAME + width, signal.dtype)
    padded[lead : lead + len(signal)] = signal
    return sliding_window_view(padded, width)[::FRAME][:count]


def _frame_sums(values: Array) -> Floats:
    return np.asarray(_frames(values, 0, FRAME).sum(axis=1, dtype=np.float64))


def _frame_autocovariance(signal: Floats, order: int) -> Floats:
    width = 2 * FRAME
    # The windows at the two ends stay inside the signal, whose edges would drown the spectrum.
    if len(signal) < width:
        taper = np.hanning(len(signal) + 2)[1:-1]
        signal = np.pad(signal * taper / np.linalg.norm(taper), (0, width - len(signal)))
        windowed = np.tile(signal, (-(-len(taper) // FRAME), 1))
    else:
        starts = np.clip(np.arange(0, len(signal), FRAME) - FRAME // 2, 0, len(signal) - width)
        windowed = sliding_window_view(signal, width)[starts]
        windowed *= _WINDOW
    return lag_products(windowed, order)


def _levinson(covariance: Floats) -> tuple[Floats, Floats]:
    """The prediction-error filter and the error's variance for each row of autocovariances."""
    lags = np.ascontiguousarray(covariance.T)
    filters = np.zeros_like(lags)
    filters[0], variance = 1, lags[0].copy()
    for order in range(1, len(lags)):
        reflection = -np.einsum("kf,kf->f", filters[:order], lags[order:0:-1]) / variance
        reflection = np.clip(reflection, -1 + 1e-12, 1 - 1e-12)
        filters[1 : order + 1] += reflection * filters[order - 1 :: -1]
        variance *= 1 - reflection**2
    return np.ascontiguousarray(filters.T), variance


def _usable(lost: Array, order: int) -> Array:
    """Where neither a sample nor any of the `order` before it is lost or missing."""
    usable = np.zeros(len(lost), bool)
    usable[order:] = True
    if lost.any():
        seen = np.concatenate([[0], np.cumsum(lost, dtype=np.int32)])
        usable[order:] = seen[order + 1 :] == seen[: -order - 1]
    return usable
