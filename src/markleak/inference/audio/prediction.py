"""Linear prediction, with a filter of its own for each short frame."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from markleak.arrays import Array, Floats

FRAME = 256
HIGHEST_ORDER = 32

_PADDED = FRAME + HIGHEST_ORDER
_WINDOW = np.sin(np.pi * (np.arange(2 * FRAME) + 0.5) / (2 * FRAME)) ** 2
_WINDOW /= np.linalg.norm(_WINDOW)


class Filters:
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
        spectra = fft.rfft(_frames(errors, 0, FRAME), _PADDED)
        spectra *= self._responses.conj()
        spread = fft.irfft(spectra, _PADDED)
        spread[:-1, FRAME - self.order : FRAME] += spread[1:, _PADDED - self.order :]
        return np.asarray(spread[:, :FRAME].ravel()[: len(errors)])


def levinson(covariance: Floats) -> tuple[Filters, Floats]:
    """The best filter, and the variance of its errors, for each row of autocovariances."""
    lags = np.ascontiguousarray(covariance.T)
    taps = np.zeros_like(lags)
    taps[0], variance = 1, lags[0].copy()
    for order in range(1, len(lags)):
        reflection = -np.einsum("kf,kf->f", taps[:order], lags[order:0:-1]) / variance
        reflection = np.clip(reflection, -1 + 1e-12, 1 - 1e-12)
        taps[1 : order + 1] += reflection * taps[order - 1 :: -1]
        variance *= 1 - reflection**2
    return Filters(np.ascontiguousarray(taps.T)), variance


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


def frame_sums(values: Array) -> Floats:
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
