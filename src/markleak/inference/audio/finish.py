"""The last touches to a fit: whatever sharpens its key, and whatever its intervals leave out."""

import numpy as np

from markleak.arrays import Floats
from markleak.inference.audio.chips import as_chips
from markleak.inference.audio.equations import Equations
from markleak.inference.audio.fit import Fit
from markleak.inference.audio.partials import is_worthwhile, sharpen
from markleak.inference.audio.posterior import Posterior
from markleak.inference.audio.track import Track

# Gains come from a guess at the host, and embedders round or truncate the scaled key. No number
# of blocks averages that away.
_GAIN_ERROR = 0.01


def final_patterns(
    track: Track, fit: Fit, rest: Equations | None, *, integer: bool
) -> tuple[Floats, Floats]:
    """The patterns' means and deviations. `integer` says that whole numbers may have been added."""
    banded = Posterior(fit.equations if rest is None else fit.equations + rest, fit.mark.scale)
    level, level_variance = _steady_level(track, fit)
    if integer and (exact := banded.integers(banded.mean + level)) is not None:
        return exact, np.full_like(exact, np.sqrt(level_variance))

    patterns, deviation = banded.mean, banded.deviation
    if is_worthwhile(fit):
        patterns, variance = sharpen(track, fit, banded, rest)
        deviation = deviation * (np.sqrt(variance) / np.median(deviation, axis=1))[:, None]
    patterns, deviation = patterns + level, np.sqrt(deviation**2 + level_variance)
    for pattern, spread in zip(patterns, deviation, strict=True):
        if (chips := as_chips(pattern, spread, fit.mark.scale)) is not None:
            pattern[:], spread[:] = chips
    if fit.mark.gain != "none" and not track.host_known:
        deviation = np.hypot(deviation, _GAIN_ERROR * np.sqrt(fit.mark.scale))
    return patterns, deviation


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
