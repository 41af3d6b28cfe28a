"""Whether noisy amplitudes have two peaks, as bits do, or only one."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from markleak.arrays import Floats

# The share of blocks that fit no rule.
_STRAYS = 0.03
# The variance of a bit's amplitude beyond its noise lies between these.
_LEAST_SPREAD, _MOST_SPREAD = 1e-3, 0.04
# More blocks than this are thinned, to save time.
_ENOUGH = 5000


def two_states(amplitudes: Floats, noise: Floats, rate: float) -> float:
    """The log likelihood ratio of amplitudes that are 0 or 1 against any with a single peak.

    `noise` is each amplitude's variance under the host model, which both sides may widen.
    """
    if len(amplitudes) < 2:
        return 0.0
    stride = 1 + len(amplitudes) // _ENOUGH
    amplitudes, noise = amplitudes[::stride], noise[::stride]
    stray = np.log(_STRAYS) + _log_normal(amplitudes - 0.5, 4 * noise + 1)

    def total(log_density: Floats) -> float:
        return float(np.logaddexp(np.log(1 - _STRAYS) + log_density, stray).sum())

    def two_peaks(spread_of_zeros: float, spread_of_ones: float) -> float:
        zero = _log_normal(amplitudes, noise + spread_of_zeros)
        one = _log_normal(amplitudes - 1, noise + spread_of_ones)
        return total(np.logaddexp(np.log(1 - rate) + zero, np.log(rate) + one))

    def one_peak(variance: Floats) -> float:
        centre = np.average(amplitudes, weights=1 / variance)
        return total(_log_normal(amplitudes - centre, variance))

    two = max(
        _maximum(lambda spread: two_peaks(spread, spread), _LEAST_SPREAD, _MOST_SPREAD),
        # A bit that adds nothing has no size to get wrong.
        _maximum(lambda spread: two_peaks(_LEAST_SPREAD, spread), _LEAST_SPREAD, _MOST_SPREAD),
    )
    one = max(
        _maximum(lambda spread: one_peak(noise + spread), _LEAST_SPREAD, 1),
        _maximum(lambda factor: one_peak(factor * (noise + _LEAST_SPREAD)), 1, 1 / _LEAST_SPREAD),
    )
    return stride * (two - one)


def _maximum(function: Callable[[float], float], low: float, high: float) -> float:
    least = minimize_scalar(
        lambda power: -function(np.exp(power)), bounds=np.log([low, high]), options={"xatol": 0.02}
    )
    return -float(least.fun)


def _log_normal(error: Floats, variance: Floats) -> Floats:
    return np.asarray(-(error**2 / variance + np.log(variance)) / 2)
