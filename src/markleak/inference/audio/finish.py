"""The last touches to a fit: whatever sharpens its key, and whatever its intervals leave out."""

import numpy as np

from markleak.arrays import Floats
from markleak.inference.audio.chips import as_chips
from markleak.inference.audio.equations import Equations
from markleak.inference.audio.fit import Fit
from markleak.inference.audio.mark import Mark
from markleak.inference.audio.partials import is_worthwhile, sharpen
from markleak.inference.audio.posterior import Posterior, spectrum_of
from markleak.inference.audio.prediction import both_sides
from markleak.inference.audio.track import Track

# Gains come from a guess at the host, and embedders round or truncate the scaled key. No number
# of blocks averages that away.
_GAIN_ERROR = 0.01
# Waves this long and longer, and the factor by which the host model overrates what they tell.
_RUMBLE, _OVERRATED = 128, 4.0


def final_patterns(
    track: Track, fit: Fit, rest: Equations | None, *, integer: bool
) -> tuple[Floats, Floats]:
    """The patterns' means and deviations. `integer` says that whole numbers may have been added."""
    sums = fit.equations if rest is None else fit.equations + rest
    banded = Posterior(sums, fit.mark.scale)
    level, level_variance = _steady_level(track, fit)
    if integer and (exact := banded.integers(banded.mean + level)) is not None:
        return exact, np.full_like(exact, np.sqrt(level_variance))

    patterns, deviation = banded.mean, banded.deviation
    if is_worthwhile(fit):
        patterns, variance = sharpen(track, fit, banded, rest)
        deviation = deviation * (np.sqrt(variance) / np.median(deviation, axis=1))[:, None]
    patterns = patterns + level
    deviation = np.sqrt(deviation**2 + level_variance + _rumble_variance(sums, fit.mark))
    for pattern, spread in zip(patterns, deviation, strict=True):
        if (chips := as_chips(pattern, spread, fit.mark.scale)) is not None:
            pattern[:], spread[:] = chips
    if fit.mark.gain != "none" and not track.host_known:
        deviation = np.hypot(deviation, _GAIN_ERROR * np.sqrt(fit.mark.scale))
    return patterns, deviation


def _rumble_variance(sums: Equations, mark: Mark) -> Floats:
    """What each pattern's variance lacks at the lowest frequencies, as (patterns, 1).

    A window holds only a few such waves, so the model takes each lull in them for real quiet.
    """
    precision = spectrum_of(sums.lags, mark.block)[:, : mark.block // _RUMBLE]
    lacking = 1 / (precision / _OVERRATED + 1 / mark.scale) - 1 / (precision + 1 / mark.scale)
    return np.asarray(both_sides(lacking).sum(axis=1, keepdims=True) / mark.block)


def _steady_level(track: Track, fit: Fit) -> tuple[float, float]:
    """What to add to the patterns for their shared level, and the variance of that.

    A level that every block carries looks like the host's own, so the fit cannot place it.
    Recordings are mostly centred, so an unscaled key gets that level unless it is too large.
    """
    mark = fit.mark
    if track.host_known or not mark.has_a_steady_level:
        return 0.0, 0.0
    fitted, prior = float(mark.patterns.mean()), mark.scale / mark.patterns.size
    level = fitted + float(np.mean((track.samples - fit.blocks.signal(mark))[~track.lost]))
    if mark.gain != "none" or level**2 > 16 * prior:
        return -fitted, prior
    return level - fitted, min(level**2, prior)
