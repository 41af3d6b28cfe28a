"""Block lengths worth a closer look, from the spectral lines that a repeated mark leaves.

A steady pattern of length L puts lines at the multiples of 1/L into the spectrum of the whitened
sound. Switching signs wipe those out, but cancel in the product of two samples of one block, so
the same lines stand in the spectra of e[t]·e[t − lag].
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, special

from markleak.arrays import Floats

SHORTEST = 4
_LAGS = 8
_BAND = 512
# In units of the noise: a held note is one tall line, and must not outweigh a mark's many.
_TALLEST_LINE = 30
# In deviations. Chance alone reaches about four, somewhere among thousands of lengths.
_NOTABLE = 5.0
_MOST_OF_A_KIND = 2


def likely_lengths(errors: Sequence[Floats], longest: int) -> list[int]:
    """The best lengths for a switching pattern, and then for a steady one."""
    sums = sum(_folded_correlations(piece, longest) for piece in errors)
    steady, switching = sums * 2 * np.arange(longest + 1) / sum(map(len, errors))
    return list(dict.fromkeys(_fundamentals(switching * np.sqrt(_LAGS)) + _fundamentals(steady)))


def _folded_correlations(errors: Floats, longest: int) -> Floats:
    """The steady and the switching autocorrelation, summed over the multiples of each length."""
    sums = np.zeros((2, longest + 1))
    if len(errors) < _BAND:
        return sums
    errors, size = np.clip(errors, -3, 3), fft.next_fast_len(2 * len(errors), real=True)
    products = (errors[lag:] * errors[:-lag] for lag in range(1, _LAGS + 1))
    steady = np.minimum(_over_noise(_power(errors, size), 1), _TALLEST_LINE)
    switching = _over_noise(np.asarray(sum(_power(each, size) for each in products)), _LAGS)
    correlations = fft.irfft([steady, switching], size)[:, : len(errors)]
    for length in range(1, longest + 1):
        sums[:, length] = correlations[:, length::length].sum(axis=1)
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


def _fundamentals(excess: Floats) -> list[int]:
    """Lengths with no lines in common, given the power beyond noise at each length's lines.

    The true length L scores highest: 2L has the same power and more noise, and L/2 half the power.
    """
    lengths = np.arange(len(excess))
    found: list[int] = []
    while len(found) < _MOST_OF_A_KIND:
        scores = excess[SHORTEST:] / np.sqrt(2 * lengths[SHORTEST:])
        if scores.max() < _NOTABLE:
            break
        found.append(_completed(SHORTEST + int(np.argmax(scores)), excess))
        excess = excess - excess[np.gcd(lengths, found[-1])]
    return found


def _completed(length: int, excess: Floats) -> int:
    """A short block has so few lines that the tall ones may all belong to a part of it."""
    for multiple in range(2 * length, min(4 * length + 1, len(excess)), length):
        more, lines = excess[multiple] - excess[length], multiple - length
        if more > _NOTABLE * np.sqrt(2 * lines) and more / lines > 0.1 * excess[length] / length:
            return _completed(multiple, excess)
    return length
