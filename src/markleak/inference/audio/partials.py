"""A finer host model for the last solve, which hears the gaps between a note's partials.

A short predictor follows only the spectrum's envelope. Here its errors are weighted again, cell by
cell of a spectrogram: Q = W′S′DSW. That is not banded, so conjugate gradients solve it, with the
banded posterior as their preconditioner.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator, cg

from markleak.arrays import Array, Floats
from markleak.inference.audio.bits import refit_host
from markleak.inference.audio.equations import Equations
from markleak.inference.audio.fit import Fit
from markleak.inference.audio.host import Host
from markleak.inference.audio.posterior import Posterior, spectrum_of
from markleak.inference.audio.track import Track

_WINDOWS: tuple[int, ...] = (512, 2048, 8192)
# In nats a sample: what a window must save over one a quarter as long.
_WINDOW_MARGIN = 0.06
_SMOOTHING = 1.1
_LEAST_VARIANCE = 0.02
_STEPS = 4
# The weights were fitted to the same residual as the scores, which then overstate the precision.
_OVERSTATEMENT = 1.25


@dataclass(frozen=True, eq=False)
class _Weights:
    """The inverse of the local power of whitened errors, as (windows, frequencies)."""

    values: Floats

    @classmethod
    def of(cls, errors: Floats, usable: Array, window: int) -> "_Weights":
        power = np.abs(_spectrogram(errors, window)) ** 2 / (window / 2)
        # Lost samples are no sign of quiet.
        power += 1 - _windows(usable, window).mean(axis=1, dtype=np.float32)[:, None]
        return cls(1 / (gaussian_filter(power, _SMOOTHING, truncate=3) + _LEAST_VARIANCE))

    @property
    def window(self) -> int:
        return 2 * (int(self.values.shape[1]) - 1)

    @property
    def saving(self) -> float:
        return float(np.log(self.values).mean() - _WINDOW_MARGIN * np.log2(self.window) / 2)

    def precision_times(self, host: Host, errors: Floats) -> Floats:
        """W′S′DS times errors that W has made."""
        hop = self.window // 2
        frames = fft.irfft(_spectrogram(errors, self.window) * self.values) * _taper(self.window)
        weighted = (frames[1:, :hop] + frames[:-1, hop:]).ravel()
        return host.whiten_transposed(weighted[: len(errors)])


def is_worthwhile(fit: Fit) -> bool:
    """Whether there is error left to remove, and bits sure enough to be taken as known."""
    mark, blocks = fit.mark, fit.blocks
    sure = np.sum(blocks.amplitudes(mark.scheme) ** 2) / np.sum(blocks.amplitudes(mark.scheme, 2))
    vague = mark.error_lags[:, 0].mean() > 1e-4 * mark.scale
    return bool(vague and sure > 0.9 and mark.block >= 128 and len(blocks.gains) >= 16)


def sharpen(
    track: Track, fit: Fit, banded: Posterior, rest: Equations | None
) -> tuple[Floats, Floats]:
    """The patterns under the finer model, and the variance of each away from the block's edges."""
    mark, patterns = fit.mark, banded.mean
    host, blocks = refit_host(track, mark, fit.blocks)
    amplitudes, usable = blocks.amplitudes(mark.scheme), host.scales > 0
    elsewhere = Posterior(rest or fit.equations.emptied(), mark.scale)

    def laid_out(values: Floats) -> Floats:
        return np.asarray(np.dot(amplitudes.T, values.reshape(patterns.shape)).ravel())

    def scores(errors: Floats) -> Floats:
        return weights.precision_times(host, errors).reshape(-1, mark.block)

    def precision_times(values: Floats) -> Floats:
        here = amplitudes @ scores(host.whiten(laid_out(values).astype(np.float32)))
        return np.asarray(here + elsewhere.precision_times(values.reshape(patterns.shape))).ravel()

    def precondition(values: Floats) -> Floats:
        return banded.covariance_times(values.reshape(patterns.shape)).ravel()

    shape, windows = (patterns.size,) * 2, _WINDOWS
    errors = host.whiten(track.samples - laid_out(patterns)) - host.level
    for _ in range(2):
        weights = max((_Weights.of(errors, usable, w) for w in windows), key=lambda w: w.saving)
        slope = amplitudes @ scores(errors) + elsewhere.precision_times(elsewhere.mean - patterns)
        step, _ = cg(
            LinearOperator(shape, precision_times, dtype=np.float64),
            slope.ravel(),
            M=LinearOperator(shape, precondition, dtype=np.float64),
            maxiter=_STEPS,
        )
        patterns, windows = patterns + step.reshape(patterns.shape), (weights.window,)
        errors = host.whiten(track.samples - laid_out(patterns)) - host.level

    # The precision at each frequency is the variance of the score there.
    taper = np.hanning(mark.block)
    power = np.abs(fft.rfft(scores(errors) * taper)) ** 2 / (taper @ taper)
    precision = amplitudes**2 @ power / _OVERSTATEMENT
    if rest is not None:
        precision += spectrum_of(rest.lags, mark.block) / _OVERSTATEMENT
    return patterns, np.mean(1 / (precision + 1 / mark.scale), axis=1)


def _taper(window: int) -> Floats:
    """Its squares add to one at half overlap, so that S′S is the identity."""
    return np.sin(np.pi * (np.arange(window, dtype=np.float32) + 0.5) / window)


def _windows(signal: Array, window: int) -> Array:
    hop = window // 2
    return sliding_window_view(np.pad(signal, (hop, hop + -len(signal) % hop)), window)[::hop]


def _spectrogram(errors: Floats, window: int) -> Array:
    return np.asarray(fft.rfft(_windows(errors.astype(np.float32), window) * _taper(window)))
