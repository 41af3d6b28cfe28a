"""Block lengths worth a closer look, from the lags at which whitened sound repeats."""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from markleak.arrays import Floats

SHORTEST = 16
_MULTIPLES = 3
_PEAKS = 3


def likely_lengths(errors: Sequence[Floats], longest: int) -> list[int]:
    """The best few lengths for a steady pattern, and for one whose sign switches."""
    steady = sum(_folded_correlation(piece, longest) for piece in errors)
    switching = _switching_correlation(np.concatenate(errors), longest)
    return list(dict.fromkeys(_peaks(switching) + _peaks(np.asarray(steady))))


def _folded_correlation(errors: Floats, longest: int) -> Floats:
    """For each length, the autocorrelation summed over its multiples, in units of its noise."""
    size = fft.next_fast_len(2 * len(errors), real=True)
    correlation = fft.irfft(np.abs(fft.rfft(errors, size)) ** 2, size)[: len(errors)]
    scores = np.zeros(longest + 1)
    for length in range(SHORTEST, longest + 1):
        scores[length] = correlation[length::length].sum() * np.sqrt(length)
    return scores


def _switching_correlation(errors: Floats, longest: int) -> Floats:
    """For each length, how far squared short-time correlations at its multiples stand out.

    Switching signs cancel in a long correlation, but not in windows shorter than a block.
    """
    scores = np.zeros(longest + 1)
    window = SHORTEST
    while window <= longest:
        lengths = np.arange(window, min(2 * window, longest + 1))
        power = _short_time_power(errors, window, -(-_MULTIPLES * int(lengths[-1] + 1) // window))
        # Pitch and rhythm raise broad humps, and a mark a single lag.
        lines = power - median_filter(power, 9, mode="mirror")
        lines /= median_filter(np.abs(lines), 63, mode="mirror") + 1e-6 * power.max() + 1e-30
        for multiple in range(1, _MULTIPLES + 1):
            scores[lengths] += lines[multiple * lengths - window]
        window *= 2
    return scores


def _short_time_power(errors: Floats, window: int, reach: int) -> Floats:
    """Each window's squared correlation, summed, at the lags from one to `reach` windows."""
    count = len(errors) // window
    spectra = fft.rfft(errors[: count * window].reshape(count, window), 2 * window)
    pairs = spectra[:-1] + spectra[1:] * np.resize(np.array([1, -1], np.float32), window + 1)
    spectra = spectra.conj()
    power = np.zeros((reach - 1, window))
    for apart in range(1, min(reach, count - 1)):
        correlation = fft.irfft(spectra[: count - 1 - apart] * pairs[apart:])[:, :window]
        power[apart - 1] = np.einsum("wl,wl->l", correlation, correlation)
    return power.ravel()


def _peaks(scores: Floats) -> list[int]:
    """The lengths that score highest, each as its least divisor that scores nearly as well."""
    peaks: list[int] = []
    for length in map(int, np.argsort(-scores)[:200]):
        if len(peaks) == _PEAKS or scores[length] <= 0:
            break
        if all(length % peak for peak in peaks):
            divisors = np.flatnonzero(scores[: length + 1] >= 0.6 * scores[length])
            peaks += [int(divisors[length % divisors == 0][0])]
    return peaks
