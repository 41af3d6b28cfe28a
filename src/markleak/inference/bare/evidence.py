"""How strongly bare blocks speak for a mark. Each test allows the host to be far from Gaussian."""

from math import log

import numpy as np
from scipy.special import xlogy

from markleak.arrays import Array, Floats
from markleak.estimate import Evidence
from markleak.inference.bare.survey import Survey

_STRATA = 4
_LEAST_CONTRAST = 4
# So small a share of odd blocks, such as a picture's dark border, is neither pattern nor state.
_ODD_SHARE = 0.04
# Nats for each coordinate that a fit can bend to chance gaps. Unmarked blocks gain up to 0.3.
_PRICE = 0.4
# Where blocks are counted, in steps from one state (0) to the other (1), and within what reach.
_SPOTS = np.array([-1, 0, 0.5, 1, 2])
_REACH = 0.2
_SHORTFALLS = np.array([0.8, 0.9, 0.95, 1])


def weigh(survey: Survey, bit_probability: Floats) -> Evidence:
    """The evidence for a pattern, and for the switching that some fit has proposed."""
    pattern = _pattern(survey)
    fitted = min(_two_states(survey, each) for each in _predictions(survey, bit_probability))
    fitted -= _PRICE * survey.z.shape[1]
    # The mean block was not fitted to gaps, which lets it show a weaker on-off mark.
    along = survey.z @ survey.mean
    along_mean = max(_two_states(survey, along), _half_marked(survey, along)) - log(2)
    message = max(fitted / log(10), min(along_mean / log(10), pattern))
    return Evidence(pattern, message)


def weigh_known(survey: Survey, bits: Array) -> Evidence:
    """The evidence for a pattern, and for a difference between the blocks of known 0s and 1s."""
    n, size = survey.z.shape
    contrast = bits - bits.mean()
    explained = np.sum((contrast @ survey.z) ** 2) / max(n * contrast @ contrast, 1)
    return Evidence(_pattern(survey), _regression_factor(1 - explained, n - 1, size))


def _pattern(survey: Survey) -> float:
    n, length = len(survey.z), np.linalg.norm(survey.mean)
    t_squared = survey.t_squared
    if length > 0:
        along, cut = np.sort(survey.z @ survey.mean) / length, int(_ODD_SHARE * n)
        typical = np.clip(length + along[cut : n - cut].mean(), 0, length)
        t_squared -= n * float(length**2 - typical**2)
    return _regression_factor(n / (n + t_squared), n, survey.size)


def _regression_factor(unexplained: float, n: int, size: int) -> float:
    """log10 of the Bayes factor for `size` effects under Zellner's prior, averaged over g."""
    g = np.logspace(-1, 9, 11)
    factors = (n - size) / 2 * np.log1p(g) - n / 2 * np.log1p(g * max(unexplained, 0))
    return float(np.logaddexp.reduce(factors) - log(len(g))) / log(10)


def _predictions(survey: Survey, bit_probability: Floats) -> tuple[Floats, Floats]:
    """Each bit from a regression on all blocks, and on all but its own, which overfits less."""
    contrast, n = bit_probability - bit_probability.mean(), len(survey.z)
    leverage = (survey.energy / n).clip(max=0.9)
    fitted = survey.z @ (contrast @ survey.z) / n
    return fitted, (fitted - leverage * contrast) / (1 - leverage)


def _half_marked(survey: Survey, along: Floats) -> float:
    """The log likelihood ratio for the mean block being half of an on-off key, not a constant one.

    The states would then lie at ± the mean's length, or a little closer for its noise, so next to
    nothing is fitted. Heavy tails count against it.
    """
    n, size = survey.z.shape
    energy = survey.mean @ survey.mean
    if energy <= size / n:
        return 0.0
    distance = np.abs(along) / np.sqrt(energy)
    reach = np.sqrt(min(energy - size / n, 0.9)) * _SHORTFALLS
    variance = 1 - reach**2
    # Two Gaussians at ±reach against one, where the blocks' mean square is 1.
    pull = np.outer(reach / variance, distance)
    states = (pull + np.log1p(np.exp(-2 * pull))).sum(axis=1)
    ratios = states - n * (reach**2 / variance + np.log(4 * variance) / 2)
    return float(np.logaddexp.reduce(ratios)) - log(len(ratios))


def _two_states(survey: Survey, along: Floats) -> float:
    """The log likelihood ratio for two clusters along a direction, in all blocks or in strata.

    A photograph's quiet blocks show the clusters long before its busy ones do.
    """
    if not along.any():
        return 0.0
    along = along / np.sqrt(np.mean(along**2))
    across = survey.energy - along**2
    upper = along > split_point(along)
    if not _ODD_SHARE < upper.mean() < 1 - _ODD_SHARE:
        return 0.0
    low, high = np.median(along[~upper]), np.median(along[upper])
    order = across.argsort()
    steps = (along[order] - low) / (high - low)
    near = np.abs(steps - _SPOTS[:, None]) < _REACH
    counts = np.array([stratum.sum(axis=1) for stratum in np.array_split(near, _STRATA, axis=1)])
    pooled = _peaks(counts.sum(axis=0))
    quiet, busy = across[order[[len(order) // 4, -len(order) // 4]]]
    # Among blocks of nearly one length, the quiet ones are just those far out on either side.
    if busy < 2 * quiet + _LEAST_CONTRAST:
        return pooled
    return max(pooled, sum(map(_peaks, counts)) - _STRATA) - log(2)


def split_point(values: Floats) -> float:
    """The threshold of one-dimensional two-means, started at the mean of centred values."""
    threshold, n, total = 0.0, len(values), values.sum()
    for _ in range(5):
        upper = values > threshold
        count, above = np.count_nonzero(upper), values @ upper
        if 0 < count < n:
            threshold = float(above / count + (total - above) / (n - count)) / 2
    return threshold


def _peaks(counts: Array) -> float:
    """Each state must outnumber the gap, and the spot one step beyond the other state.

    No host with a single peak passes the first. A quantised JPEG coefficient, which takes −q as
    often as +q, fails the second.
    """
    below, zero, gap, one, above = (int(count) for count in counts)
    return min(_excess(zero, gap), _excess(one, gap), _excess(zero, above), _excess(one, below))


def _excess(more: int, fewer: int) -> float:
    """The log likelihood ratio for the first count's rate being the higher."""
    if more <= fewer:
        return 0.0
    even = (more + fewer) / 2
    return float(xlogy(more, more / even) + xlogy(fewer, fewer / even))
