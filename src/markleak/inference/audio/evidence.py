"""How strongly a sketch speaks for a pattern and for a message.

Sound repeats itself in many ways that a short predictor misses, so a good fit is not enough. The
patterns must also predict stretches that they were not fitted to, and a message must look like
neither a tone, a loop nor a drum.
"""

from dataclasses import dataclass
from math import log

import numpy as np
from scipy import special

from markleak.arrays import Floats
from markleak.estimate import Evidence
from markleak.inference.audio.choice import Choice
from markleak.inference.audio.mark import LOADINGS, Blocks
from markleak.inference.audio.repeats import could_be_sound
from markleak.inference.audio.sketch import Scene, Sketch

_FOLDS = 5
_SHIFTS = 12
# Real embedders follow the gain rule only to about this share of the switch.
_SLACK = 0.05


@dataclass(frozen=True, eq=False)
class _HeldOut:
    """Each block, judged by patterns from the other folds.

    Attributes
    ----------
    log_ratios
        The log likelihood ratios of bit 0 and bit 1 against no mark, as (2, blocks).
    information
        The inverse variance of the least-squares estimate of the bit.
    """

    log_ratios: Floats
    information: Floats


def weigh(scene: Scene, choice: Choice, price: float) -> Evidence:
    """The evidence for the chosen mark. `price` is the log of the number of places searched."""
    best = choice.best
    held, excess = _hold_out(scene, best), _excess_noise(scene, best)
    ones = np.nan_to_num(scene.known, nan=best.mark.rate)
    predicted = special.logsumexp(held.log_ratios / excess, axis=0, b=np.array([1 - ones, ones]))
    pattern = min(best.bound / excess, float(predicted.sum())) - price

    message = min(pattern, (best.bound - max(choice.steady_bound, 0)) / excess - price)
    if best.mark.scheme != "constant" and np.isnan(scene.known).all():
        message = min(message, _two_states(held, excess, best.mark.rate))
        if not scene.track.host_known and could_be_sound(scene, best):
            message = min(message, 0.0)
    return Evidence(pattern=pattern / log(10), message=message / log(10))


def _hold_out(scene: Scene, sketch: Sketch) -> _HeldOut:
    mark, gains = sketch.mark, sketch.blocks.gains
    log_ratios, information = np.zeros((2, len(gains))), np.zeros(len(gains))
    # Folds are unbroken runs, so that a held note cannot vouch for itself.
    live = np.cumsum(scene.live)
    folds = np.maximum(live - 1, 0) * _FOLDS // max(1, live[-1])
    for fold in np.unique(folds):
        inside = folds == fold
        others = Blocks(sketch.blocks.probability, gains * ~inside)
        keys = LOADINGS[mark.scheme] @ scene.patterns(others, mark.scheme, mark.scale)[0]
        for bit, key in enumerate(keys):
            ratio = gains * (scene.scores @ key) - gains**2 * scene.energy(key) / 2
            log_ratios[bit, inside] = ratio[inside]
        information[inside] = (gains**2 * scene.energy(keys[1] - keys[0]))[inside]
    return _HeldOut(log_ratios, information)


def _excess_noise(scene: Scene, sketch: Sketch) -> float:
    """How much more the track matches the key out of step than the host model allows."""
    key = sketch.mark.keys[1]
    shifts = np.linspace(1, len(key) - 1, _SHIFTS).astype(int)
    decoys = [np.roll(key, shift) for shift in shifts]
    expected = np.sum([scene.energy(decoy) for decoy in decoys], axis=0)
    found = np.sum((scene.scores @ np.transpose(decoys)) ** 2, axis=1)
    live = expected > 0
    return max(1.0, float(np.mean(found[live] / expected[live]))) if live.any() else 1.0


def _two_states(held: _HeldOut, excess: float, rate: float) -> float:
    """The log likelihood ratio of bits that are 0 or 1 against amplitudes with a single peak."""
    seen = held.information > 1e-6
    if seen.sum() < 2:
        return 0.0
    information = held.information[seen]
    bits = 0.5 + (held.log_ratios[1] - held.log_ratios[0])[seen] / information
    noise = excess / information + _SLACK**2
    two = np.logaddexp(
        np.log(1 - rate) + _log_normal(bits, noise), np.log(rate) + _log_normal(bits - 1, noise)
    )
    spreads = np.geomspace(1e-3, 1, 13)
    variances = [noise + spread for spread in spreads] + [noise / spread for spread in spreads]
    one = max(
        _log_normal(bits - np.average(bits, weights=1 / variance), variance).sum()
        for variance in variances
    )
    return float(two.sum() - one)


def _log_normal(error: Floats, variance: Floats) -> Floats:
    return np.asarray(-(error**2 / variance + np.log(variance)) / 2)
