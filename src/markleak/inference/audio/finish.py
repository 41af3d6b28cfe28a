"""The last touches to a fit: whatever sharpens its key, and whatever its intervals leave out."""

import numpy as np

from markleak.arrays import Floats
from markleak.inference.audio.chips import as_chips
from markleak.inference.audio.equations import Equations
from markleak.inference.audio.fit import Fit
from markleak.inference.audio.partials import is_worthwhile, sharpen
from markleak.inference.audio.posterior import Posterior
from markleak.inference.audio.track import Track


def final_patterns(
    track: Track, fit: Fit, rest: Equations | None, *, integer: bool
) -> tuple[Floats, Floats]:
    """The patterns' means and deviations. `integer` says that whole numbers may have been added."""
    banded = Posterior(fit.equations if rest is None else fit.equations + rest, fit.mark.scale)
    level, level_variance = _hidden_level(track, fit)
    if integer and (exact := banded.integers(banded.mean + level)) is not None:
        return exact, np.zeros_like(exact)

    patterns, deviation = banded.mean, banded.deviation
    if is_worthwhile(fit):
        patterns, variance = sharpen(track, fit, banded, rest)
        deviation = deviation * (np.sqrt(variance) / np.median(deviation, axis=1))[:, None]
    patterns, deviation = patterns + level, np.sqrt(deviation**2 + level_variance)
    for pattern, spread in zip(patterns, deviation, strict=True):
        if (chips := as_chips(pattern, spread, fit.mark.scale)) is not None:
            pattern[:], spread[:] = chips
    return patterns, np.hypot(deviation, fit.gain_error * patterns)


def _hidden_level(track: Track, fit: Fit) -> tuple[float, float]:
    """The mean and variance of the patterns' shared level, where the fit cannot see it.

    A level that every block carries looks like the recorder's own, and the fit has left it out.
    It goes to the key unless it is too large for one.
    """
    mark = fit.mark
    if track.host_known or mark.gain != "none" or mark.scheme in ("on-off", "antipodal"):
        return 0.0, 0.0
    level = float(np.mean((track.samples - fit.blocks.signal(mark))[~track.lost]))
    prior = mark.scale / mark.patterns.size
    return (level, min(level**2, prior)) if level**2 < 16 * prior else (0.0, prior)
