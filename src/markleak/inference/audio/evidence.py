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
from markleak.inference.audio.bits import refit_host
from markleak.inference.audio.choice import Choice
from markleak.inference.audio.mark import Blocks
from markleak.inference.audio.prediction import FRAME, both_sides, lag_products
from markleak.inference.audio.repeats import is_part_of_the_sound, is_regular
from markleak.inference.audio.sketch import Scene, Sketch
from markleak.inference.audio.states import two_states
from markleak.inference.loadings import LOADINGS

_FOLDS = 5
_SHIFTS = 14
# A few shifts only sample what chance can do, so a mark must beat the best of them by this factor.
_DECOY_MARGIN = 3
# A block with less information than this says nothing of its bit.
_UNSEEN = 1e-6
# In nats a block, how much like bits beating tones or a codec's noise may look.
_LIKENESS, _LIKENESS_IN_THE_CLEAR = 0.02, 0.1


@dataclass(frozen=True, eq=False)
class _HeldOut:
    """Each block, judged by patterns from the other folds.

    Attributes
    ----------
    log_ratios
        The log likelihood ratios of bit 0 and bit 1 against no mark, as (2, blocks).
    decoy_ratios
        The same for the patterns shifted out of step, as (shifts, 2, blocks).
    information
        The inverse variance of the least-squares estimate of the bit.
    excess
        How much more the blocks vary along the shifted key than the host model allows.
    """

    log_ratios: Floats
    decoy_ratios: Floats
    information: Floats
    excess: float


def judge(scene: Scene, choice: Choice, price: float) -> tuple[Sketch, Evidence]:
    """The mark to report, and its evidence. `price` is the log of the number of places searched."""
    best, steady = choice.best, choice.steady
    held = _hold_out(scene, best)
    pattern = _repetition(scene, best, held) - price
    message = min(pattern, max(best.bound - max(steady.bound, 0), 0) / held.excess - price)
    is_blind = best is not steady and np.isnan(scene.known).all()
    if is_blind and pattern > 0:
        switching = _switching(scene, best, held)
        if switching < 0:
            # Clicks and other outliers fit a pattern of any amplitude a little.
            pattern = max(pattern - _LIKENESS * scene.live.sum(), -price)
        message = min(message, switching, pattern)
        if not scene.track.host_known and is_part_of_the_sound(scene, best):
            pattern, message = 0.0, min(message, 0.0)
    if is_blind and choice.steady_allowed and message < Evidence.DECISIVE * log(10):
        plain = _repetition(scene, steady, _hold_out(scene, steady)) - price
        if plain > pattern:
            best, pattern = steady, plain
    return best, Evidence(pattern=float(pattern / log(10)), message=float(message / log(10)))


def _repetition(scene: Scene, sketch: Sketch, held: _HeldOut) -> float:
    """The lesser of the bound and of how much better held-out blocks fit in step than out of it."""
    ones = np.nan_to_num(scene.known, nan=sketch.mark.rate)
    ratios = np.concatenate([held.log_ratios[None], held.decoy_ratios]) / held.excess
    totals = special.logsumexp(ratios, axis=1, b=np.array([1 - ones, ones])).sum(axis=1)
    lead = totals[0] - _DECOY_MARGIN * max(0.0, totals[1:].max())
    return float(max(0.0, min(sketch.bound / held.excess, lead)))


def _hold_out(scene: Scene, sketch: Sketch) -> _HeldOut:
    mark, gains = sketch.mark, sketch.blocks.gains
    shifts = np.linspace(mark.block / 16, mark.block * 15 / 16, _SHIFTS).clip(1).astype(int)
    matches, energies = np.zeros((2, 1 + _SHIFTS, 2, len(gains)))
    information = np.zeros(len(gains))
    # Folds are unbroken runs, so that a held note cannot vouch for itself.
    live = np.cumsum(scene.live)
    folds = np.maximum(live - 1, 0) * _FOLDS // max(1, live[-1])
    for fold in np.unique(folds):
        inside = folds == fold
        others = Blocks(sketch.blocks.probability, gains * ~inside)
        keys = LOADINGS[mark.scheme] @ scene.patterns(others, mark.scheme, mark.scale)[0]
        shifted = np.array([np.roll(keys, shift, axis=1) for shift in (0, *shifts)])
        matches[..., inside] = shifted @ scene.scores[inside].T
        energies[..., inside] = scene.energy(shifted, inside)
        information[inside] = scene.energy(keys[1] - keys[0], inside)
    ratios = gains * matches - gains**2 * energies / 2
    found, expected = np.sum(matches[1:, 1] ** 2, axis=0), energies[1:, 1].sum(axis=0)
    excess = np.sum(found[expected > 0] / expected[expected > 0]) / max(1, np.sum(expected > 0))
    return _HeldOut(ratios[0], ratios[1:], gains**2 * information, max(1.0, float(excess)))


def _switching(scene: Scene, sketch: Sketch, held: _HeldOut) -> float:
    """The evidence that the blocks' amplitudes along the key are bits."""
    seen = held.information > _UNSEEN
    information = held.information[seen]
    bits = 0.5 + (held.log_ratios[1] - held.log_ratios[0])[seen] / information
    evidence = two_states(bits, held.excess / information, sketch.mark.rate)
    evidence -= _LIKENESS * len(bits)
    if evidence > 0 and is_regular(scene, sketch):
        return 0.0
    if evidence > 0 and sketch.mark.block < FRAME:
        return min(evidence, _switching_in_the_clear(scene, sketch))
    return evidence


def _switching_in_the_clear(scene: Scene, sketch: Sketch) -> float:
    """The same for short blocks, under the host model of the sound without the mark.

    Where a frame holds several blocks, its variance follows their amplitudes, and that makes the
    noise of a codec's filter bank look a little like bits. Real bits look much more so.
    """
    mark = sketch.mark
    host, blocks = refit_host(scene.track, mark, sketch.blocks)
    switch = mark.keys[1] - mark.keys[0]
    energy = host.block_lags(mark.block) @ both_sides(lag_products(switch, mark.order))
    left = host.whiten_transposed(host.errors).reshape(-1, mark.block) @ switch
    information = blocks.gains**2 * energy
    seen = information > _UNSEEN
    bits = blocks.probability[seen] + (blocks.gains * left)[seen] / information[seen]
    return two_states(bits, 1 / information[seen], mark.rate) - _LIKENESS_IN_THE_CLEAR * len(bits)
