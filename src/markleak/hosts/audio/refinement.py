"""What the audio host model can add to its normal equations, for the last solve of the key.

A short predictor follows only the spectrum's envelope. To hear the gaps between a note's partials,
its errors are weighted again, cell by cell of a short-time Fourier transform: Q = W′S′DSW. That is
not banded, so conjugate gradients solve it, with the banded posterior as their preconditioner.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator, cg

from markleak.arrays import Array, Floats
from markleak.core.equations import NormalEquations
from markleak.core.fit import BlockPosterior
from markleak.core.model import regressors
from markleak.core.posterior import MarkPosterior
from markleak.hosts.audio.model import AudioHostModel
from markleak.hosts.audio.prediction import Whitening
from markleak.hosts.audio.stft import frames_of, istft, sine_window, stft
from markleak.hosts.calibrations import LONG_WAVE_OVERDISPERSION, SOUND_OVERDISPERSION

_WINDOWS: tuple[int, ...] = (512, 2048, 8192)
# In nats a sample: what a window must save over one a quarter as long.
_WINDOW_MARGIN = 0.06
_SMOOTHING = 1.1
_LEAST_VARIANCE = 0.02
_STEPS = 4
# Waves this long and longer are overrated by the host model.
_LONG_WAVE = 128


@dataclass(frozen=True, eq=False)
class AudioRefinement:
    """A `markleak.core.keys.Refinement`.

    Attributes
    ----------
    part
        The audio that is at hand.
    others
        The equations of any further audio. `posterior` is that of both.
    use_stft
        Whether the finer model may be used.
    """

    part: BlockPosterior[AudioHostModel]
    posterior: MarkPosterior
    others: NormalEquations | None
    use_stft: bool

    def __call__(self, shares: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        mix = shares @ self.posterior.loadings
        if self.use_stft and self._is_worthwhile(float(variance.mean() / (mix @ mix))):
            patterns, variances = self._with_stft
            mean, variance = mix @ patterns, variance * (mix**2 @ variances) / np.median(variance)
        return mean + shares[0] * self.level[0], variance + mix**2 @ self._low_frequency_variance()

    @cached_property
    def level(self) -> tuple[float, float]:
        """What to add to the common pattern for its level, and the variance of that.

        A level that every block carries looks like the host's own, so the fit cannot place it.
        Recordings are mostly centred, so an unscaled key gets that level unless it is too large.
        """
        host, loadings, mark = self.part.host, self.posterior.loadings, self.posterior.mark
        common_alone = loadings[0, ~loadings[1:].any(axis=0)]
        if host.track.host_known or not common_alone.any():
            return 0.0, 0.0
        fitted, prior = float(mark.common.mean()), float(common_alone[0] ** 2 / mark.common.size)
        left = host.track.samples - host.laid_out(mark, self.part.symbols)
        level = fitted + float(np.mean(left[~host.track.masked]))
        if host.gain != "none" or level**2 > 16 * prior:
            return -fitted, prior
        return level - fitted, min(level**2, prior)

    def _is_worthwhile(self, share_unknown: float) -> bool:
        """Whether there is error left to remove, and bits sure enough to be taken as known."""
        host, symbols = self.part.host, self.part.symbols
        sure = np.average(np.mean(symbols**2, axis=1), weights=host.gains**2 + 1e-100)
        long_enough = host.block[0] >= 128 and host.n_blocks >= 16
        return bool(share_unknown > 1e-4 and sure > 0.85 and long_enough)

    def _low_frequency_variance(self) -> Floats:
        """What each standard pattern's variance lacks at the lowest frequencies, as (Q,).

        A window holds only a few such waves, so the model takes each lull in them for real quiet.
        """
        equations, size = self.posterior.equations, self.part.host.block[0]
        gains = np.array([equations.gains_along(each)[0] for each in self.posterior.loadings.T])
        gains = gains[:, np.abs(fft.fftfreq(size, 1 / size)) < size // _LONG_WAVE]
        added = 1 / (gains / LONG_WAVE_OVERDISPERSION + 1) - 1 / (gains + 1)
        return np.asarray(added.sum(axis=1) / size)

    @cached_property
    def _with_stft(self) -> tuple[Floats, Floats]:
        """The (Q, d) standard patterns, and the variance of each away from the block's edges."""
        loadings, patterns = self.posterior.loadings, self.posterior.standard_mean[0]
        host = self.part.with_host(self.posterior.mark).host
        amplitudes = (host.gains[:, None] * regressors(self.part.symbols) @ loadings).T
        whitening, others = host.whitening, self.others and self.others.mixed(loadings)

        def laid_out(values: Floats) -> Floats:
            return np.asarray(np.dot(amplitudes.T, values.reshape(patterns.shape)).ravel())

        def scores(errors: Floats) -> Floats:
            return host.in_blocks(weights.precision_times(whitening, errors))

        def elsewhere(values: Floats) -> Floats:
            return values + (others.times(values[None])[0] if others else 0)

        def precision_times(values: Floats) -> Floats:
            here = amplitudes @ scores(whitening.apply(laid_out(values).astype(np.float32)))
            return np.asarray(here + elsewhere(values.reshape(patterns.shape))).ravel()

        def precondition(values: Floats) -> Floats:
            return self.posterior.factors[0].solve(values.reshape(patterns.shape)).ravel()

        shape, windows, usable = (patterns.size,) * 2, _WINDOWS, whitening.scales > 0
        errors = host.whitened - whitening.apply(laid_out(patterns))
        for _ in range(2):
            candidates = (_CellWeights.of(errors, usable, window) for window in windows)
            weights = max(candidates, key=lambda each: each.saving)
            slope = amplitudes @ scores(errors) - elsewhere(patterns)
            step, _ = cg(
                LinearOperator(shape, precision_times, dtype=np.float64),
                (slope + (others.rhs[0] if others else 0)).ravel(),
                M=LinearOperator(shape, precondition, dtype=np.float64),
                maxiter=_STEPS,
            )
            patterns, windows = patterns + step.reshape(patterns.shape), (weights.window,)
            errors = host.whitened - whitening.apply(laid_out(patterns))

        # The precision at each frequency is the variance of the score there.
        taper = np.hanning(*host.block)
        precision = amplitudes**2 @ np.abs(fft.rfft(scores(errors) * taper)) ** 2 / (taper @ taper)
        if others:
            precision += np.einsum("aaf->af", others.diagonalised[0][0])[:, : precision.shape[1]]
        return patterns, np.mean(1 / (precision.clip(min=0) / SOUND_OVERDISPERSION + 1), axis=1)


@dataclass(frozen=True, eq=False)
class _CellWeights:
    """The inverse of the local power of whitened errors, as (windows, frequencies)."""

    values: Floats

    @classmethod
    def of(cls, errors: Floats, usable: Array, window: int) -> "_CellWeights":
        power = np.abs(stft(errors.astype(np.float32), sine_window(window))) ** 2 / (window / 2)
        # Masked samples are no sign of quiet.
        power += 1 - frames_of(usable, window).mean(axis=1, dtype=np.float32)[:, None]
        return cls(1 / (gaussian_filter(power, _SMOOTHING, truncate=3) + _LEAST_VARIANCE))

    @property
    def window(self) -> int:
        return 2 * (int(self.values.shape[1]) - 1)

    @property
    def saving(self) -> float:
        return float(np.log(self.values).mean() - _WINDOW_MARGIN * np.log2(self.window) / 2)

    def precision_times(self, whitening: Whitening, errors: Floats) -> Floats:
        """W′S′DS times errors that W has made."""
        # With a sine window, the inverse of S is its transpose.
        window = sine_window(self.window)
        cells = stft(errors.astype(np.float32), window) * self.values
        return whitening.apply_transposed(istft(cells, window, len(errors)))
