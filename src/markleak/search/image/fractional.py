"""A period that is no whole number of samples, as that of a rescaled picture's mark is.

Its comb is still in the spectrum, with lines at the multiples of one over the period. The lines
that stand out are gathered onto each axis, where every period can be tried. The best are then set
against the whole blocks, by the score that those are chosen by.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import log, prod

import numpy as np

from markleak.arrays import Floats
from markleak.grid import Period
from markleak.search.image.periods import CLOSE, SIDES, LineSpectra, harmonics
from markleak.search.image.tiles import LONGEST_SIDE

# In deviations. Noise tops this at about one frequency in 2000, or once in a row of the spectrum.
_STANDS_OUT = 4.0
# Bins from a line's middle to its first zero, in a spectrum that is sampled twice as finely.
_LINE = 2
# The periods of each axis that are scored in pairs.
_SHORTLIST = 4


def fractional_period(spectra: LineSpectra) -> Period:
    """The period along each axis, or () unless it fits the lines better than any block does."""
    lines = np.maximum(spectra.excess - _STANDS_OUT, 0).sum(axis=0)
    # Stripes come from codecs, sensors and resampling itself, and say nothing of a key.
    lines[:_LINE] = lines[1 - _LINE :] = lines[:, :_LINE] = 0
    down, across = lines.sum(axis=1), lines.sum(axis=0)
    profiles = (down + np.roll(down[::-1], 1), np.concatenate([across, across[-2:0:-1]]))
    heights, widths = (
        _with_rivals(_likely_periods(profile, max(sides)), sides)
        for sides, profile in zip(spectra.sides, profiles, strict=True)
    )
    scores = replace(spectra, sides=(heights, widths)).scores
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    height, width = heights[row], widths[column]
    if height > max(spectra.sides[0]) or width > max(spectra.sides[1]):
        return ()
    # Among so many, some period next to a true block will always fit its lines a little better.
    nearest = scores[heights.index(round(height)), widths.index(round(width))]
    return (float(height), float(width)) if nearest < CLOSE * scores.max() else ()


def period_count(spectra: LineSpectra) -> int:
    """How many pairs of periods `fractional_period` chooses from."""
    return prod(map(len, map(_periods, spectra.size, map(max, spectra.sides))))


def _with_rivals(periods: Sequence[float], sides: Sequence[float]) -> tuple[float, ...]:
    """The whole `sides`, the periods, and the tiles of which each period may only be a part."""
    parts = range(2, LONGEST_SIDE // SIDES[-1] + 1)
    tiles = (count * period for period in periods for count in parts if count * period > max(sides))
    return tuple(dict.fromkeys((*sides, *periods, *tiles)))


def _periods(size: int, longest: float) -> Floats:
    """From one to the next, a line at frequency ½ moves by half of one of `size` bins."""
    return np.asarray(np.exp(np.arange(log(SIDES[0]), log(longest) + 1 / size, 1 / size)))


def _likely_periods(profile: Floats, longest: float) -> tuple[float, ...]:
    """The best periods up to `longest` along one axis, from the lines at its frequencies."""
    size = len(profile)
    periods = _periods(size, longest)
    places, used = harmonics(size, periods)
    heights = profile[np.rint(places).astype(int)] - profile.mean()
    scores = np.sum(heights, axis=1, where=used) / np.sqrt(used.sum(axis=1))
    best = []
    for _ in range(_SHORTLIST):
        best.append(period := periods[scores.argmax()])
        scores[np.abs(np.log(periods / period)) < 4 * _LINE / size] = -np.inf
    refined = (_refined(profile, period) for period in best)
    return tuple(period for period in refined if SIDES[0] <= period <= longest)


def _refined(profile: Floats, period: float) -> float:
    """The period whose lines lie nearest to the profile's mass around them, by least squares."""
    size = len(profile)
    places, used = harmonics(size, np.array([period]))
    # A line at frequency ½ cannot be told from its mirror image, which pulls it to the middle.
    places = places[used & (np.abs(2 * places - size) > 2 * _LINE)]
    near = np.rint(places).astype(int)[:, None] + np.arange(-_LINE, _LINE + 1)
    pull = profile[near] * places[:, None]
    if pull.any():
        period *= float(np.sum(pull * places[:, None]) / np.sum(pull * near))
    # A whole number will do if its grid strays by under half a sample over the picture.
    drift = abs(period - round(period)) * size / _LINE / period
    return float(round(period) if drift < 1 / 2 else period)
