"""The Gaussian posterior of the patterns, from a banded Cholesky factor of its precision."""

from functools import cached_property

import numpy as np
from scipy import fft, linalg, special

from markleak.arrays import Floats
from markleak.inference.audio.equations import Equations


def spectrum_of(lags: Floats, size: int) -> Floats:
    """The spectrum that goes with autocovariances, on the grid of a real FFT of `size` points."""
    return np.asarray(np.maximum(2 * fft.rfft(lags, size).real - lags[:, :1], 0))


def stationary_error(precision_lags: Floats, scale: float) -> Floats:
    """The posterior autocovariance that goes with a precision whose diagonals are constant."""
    taps = precision_lags.shape[1]
    return np.asarray(fft.irfft(1 / (spectrum_of(precision_lags, 16 * taps) + 1 / scale))[:, :taps])


class Posterior:
    """Solves `equations` under a white prior of variance `scale`."""

    def __init__(self, equations: Equations, scale: float) -> None:
        self._equations, self._scale = equations, scale
        patterns, _, block, taps = equations.band.shape
        # Taking samples from the middle outwards brings the corners into a band twice as wide.
        rank = np.argsort(np.argsort(np.abs(np.arange(block) - block / 2 + 0.25)))
        self._index = patterns * rank + np.arange(patterns)[:, None]
        earlier = (np.arange(block)[:, None] - np.arange(taps)) % block
        rows, columns = self._index[:, None, :, None], self._index[:, earlier][None]
        size, below = patterns * block, np.abs(rows - columns)
        places = below * size + np.minimum(rows, columns)
        lower = np.bincount(places.ravel(), equations.band.ravel(), (below.max() + 1) * size)
        lower = lower.reshape(-1, size)
        lower[0] += 1 / scale + 1e-12 * lower[0].max()
        self._factor = linalg.cholesky_banded(lower, lower=True)
        self.mean = self.covariance_times(equations.right)

    def covariance_times(self, patterns: Floats) -> Floats:
        solution = linalg.cho_solve_banded((self._factor, True), self._reordered(patterns))
        return np.asarray(solution[self._index])

    def precision_times(self, patterns: Floats) -> Floats:
        width = len(self._factor) - 1
        half = linalg.blas.dtbmv(width, self._factor, self._reordered(patterns), lower=1, trans=1)
        return np.asarray(linalg.blas.dtbmv(width, self._factor, half, lower=1)[self._index])

    def _reordered(self, patterns: Floats) -> Floats:
        flat = np.empty(patterns.size)
        flat[self._index] = patterns
        return flat

    @property
    def log_evidence(self) -> float:
        """The log Bayes factor against no mark, with the bits and the host model as given."""
        volume = np.log(self._factor[0] * np.sqrt(self._scale)).sum()
        return float(np.sum(self.mean * self._equations.right) / 2 - volume)

    def error_lags(self) -> Floats:
        """The autocovariance of each pattern's error, as if it were stationary."""
        return stationary_error(self._equations.lags, self._scale)

    @cached_property
    def deviation(self) -> Floats:
        """The marginal deviation of each sample, by Takahashi's recursion on the factor."""
        columns = (self._factor[1:] / self._factor[0]).T.copy()
        variance, width = self._factor[0] ** -2.0, columns.shape[1]
        nearby = np.zeros((width, width))
        for at in reversed(range(len(variance))):
            covariance = -nearby @ columns[at]
            variance[at] -= covariance @ columns[at]
            nearby[1:, 1:] = nearby[:-1, :-1]
            nearby[0, 1:] = nearby[1:, 0] = covariance[:-1]
            nearby[0, 0] = variance[at]
        return np.asarray(np.sqrt(variance)[self._index])

    def integers(self, near: Floats) -> Floats | None:
        """The integer patterns that the data single out around `near`, if there are any.

        Each sample is rounded in turn, given those before it. That succeeds long before plain
        rounding does, because the error lies in a few smooth directions.
        """
        sharpness = self._factor[0]
        if np.prod(special.erf(sharpness / np.sqrt(8))) < 0.5:
            return None
        columns = (self._factor[1:] / sharpness).T.copy()
        mean, (size, width) = self._reordered(near), columns.shape
        error, misses = np.zeros(size + width), np.empty(size)
        for at in reversed(range(size)):
            expected = mean[at] - columns[at] @ error[at + 1 : at + 1 + width]
            misses[at] = np.rint(expected) - expected
            error[at] = np.rint(expected) - mean[at]
        # Against a key of real numbers, whose misses would be uniform.
        log_odds = np.log(sharpness / np.sqrt(2 * np.pi)) - (sharpness * misses) ** 2 / 2
        if log_odds.sum() < np.log(1e3):
            return None
        return np.asarray(np.rint(mean + error[:size])[self._index])
