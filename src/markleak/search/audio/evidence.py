"""How strongly a candidate speaks for a pattern and for a message.

Audio repeats itself in many ways that a short predictor misses, so the core's tests are not enough.
The patterns must also predict stretches that they were not fitted to, and a message must look like
neither a tone, a drum nor a loop, whose own test is in `loops.py`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from markleak.arrays import Array, Floats
from markleak.core.evidence import Bimodality
from markleak.core.fit import BlockPosterior, Fit, refine_fit, start_fit
from markleak.core.model import AttackOptions, HostModel, Mark
from markleak.core.posterior import MarkPosterior
from markleak.core.verdict import LogOdds
from markleak.hosts.audio.cosines import CosineHostModel, bandwidth
from markleak.hosts.audio.model import StationaryHostModel
from markleak.hosts.audio.prediction import FRAME
from markleak.search.audio.candidates import Candidate
from markleak.search.audio.loops import ALIKE, follows_the_host

_FOLDS = 5
_SHIFTS = 14
# A few circular shifts only sample what chance can do, so a mark must beat them by this factor.
_NULL_MARGIN = 3
# A block with less information than this says nothing of its bit.
_UNSEEN = 1e-6
# In nats a block, how much like bits beating tones or a codec's noise may look.
_LIKENESS, _LIKENESS_WITHOUT_MARK = 0.02, 0.1
# Among so few blocks, the two peaks may be fitted to them, at this price in nats.
_FEW_BLOCKS, _MOVING_COST = 64, 4.0
LIKENESS_OF_A_NOTE = 0.25
"""In nats a block. Bits are plain if they have two peaks by more than a held note can."""
_FULL_ROUNDS = 3
# A drum's stroke needs this many samples to be told from chance.
_SHORTEST_STROKE = 512
# In blocks. The shortest text that markleak embeds takes longer to come round.
_LONGEST_RHYTHM = 16


@dataclass(frozen=True, eq=False)
class _HeldOut:
    """Each block, judged by patterns from the other folds.

    Attributes
    ----------
    log_ratios
        The log likelihood ratios of bit 0 and bit 1 against no mark, as (1 + shifts, 2, n): first
        in step, and then with the patterns shifted circularly.
    energy
        That of the carrier in each block.
    excess
        How much more the blocks vary along the shifted key than the host model allows.
    """

    log_ratios: Floats
    energy: Floats
    excess: float


def judge(
    best: Candidate,
    constant: Candidate,
    search_cost: float,
    *,
    may_be_constant: bool,
    whole: bool = False,
) -> tuple[Candidate, LogOdds]:
    """The candidate to report, and its odds.

    With `whole`, each block is a recording of its own. Their order is then no rhythm, and whatever
    sound they share, such as a jingle, is no mark.
    """
    held = _hold_out(best)
    repeats = _repetition(best, held)
    two_states = min(repeats, max(best.bound - max(constant.bound, 0), 0) / held.excess)
    is_blind = best is not constant and best.fit.parts[0].known is None
    if is_blind and repeats > search_cost:
        switching = _switching(best, held, in_time=not whole)
        if switching < 0:
            # Clicks and other outliers fit a pattern of any amplitude a little.
            repeats = max(repeats - _LIKENESS * best.host.valid.sum(), 0)
        elif follows_the_host(best.host, best.fit, in_time=not whole):
            switching, may_be_constant = 0.0, False
        two_states = min(two_states, switching + search_cost, repeats)
    if (is_blind or whole) and repeats > search_cost and _is_part_of_the_audio(best):
        repeats, two_states = search_cost, min(two_states, search_cost)
    odds = LogOdds(repeats=repeats, two_states=two_states, search_cost=search_cost)
    if is_blind and may_be_constant and odds.evidence.verdict != "message":
        plain = _repetition(constant, _hold_out(constant))
        if plain > repeats and not (whole and _is_part_of_the_audio(constant)):
            return constant, replace(odds, repeats=plain)
    return best, odds


def _shifted(patterns: Floats) -> Floats:
    """(·, d) patterns in step and then shifted circularly, as (1 + shifts, ·, d)."""
    shifts = (np.linspace(1, 15, _SHIFTS) / 16 * patterns.shape[-1]).clip(1).astype(int)
    return np.array([np.roll(patterns, shift, axis=1) for shift in (0, *shifts)])


def _repetition(found: Candidate, held: _HeldOut) -> float:
    """The lesser of the bound and of how much better held-out blocks fit in step than out of it."""
    known, ones = found.fit.parts[0].known, np.full(len(found.symbols), found.fit.p_one[0])
    if known is not None:
        ones = np.where(known[:, 0], (1 + known[:, 0]) / 2, ones)
    by_block = special.logsumexp(held.log_ratios / held.excess, 1, np.array([1 - ones, ones]))
    totals = by_block.sum(axis=1)
    lead = totals[0] - _NULL_MARGIN * max(0.0, totals[1:].max())
    return float(max(0.0, min(found.bound / held.excess, lead)))


def held_out_patterns(
    host: StationaryHostModel | CosineHostModel, fit: Fit[HostModel]
) -> Iterator[tuple[Array, Floats]]:
    """For each fold, a mask of its blocks, and the (P, d) patterns that the other folds give.

    Folds are unbroken runs, so that a held note cannot vouch for itself.
    """
    so_far = np.cumsum(host.valid)
    folds = np.maximum(so_far - 1, 0) * _FOLDS // max(1, so_far[-1])
    for inside in np.unique(folds)[:, None] == folds:
        others = replace(host, gains=host.gains * ~inside)
        equations = others.normal_equations(fit.mark, fit.parts[0].symbols, final=False)
        yield inside, MarkPosterior(equations, fit.choice.prior.loadings).mean[0]


def _hold_out(found: Candidate) -> _HeldOut:
    host, gains = found.host, found.host.gains
    matches, energies = np.zeros((2, 1 + _SHIFTS, 2, len(gains)))
    energy = np.zeros(len(gains))
    for inside, (common, carrier) in held_out_patterns(host, found.fit):
        shifted = _shifted(np.array([common - carrier, common + carrier]))
        matches[..., inside] = shifted @ host.matched[inside].T
        energies[..., inside] = host.energy(shifted)[..., inside]
        energy[inside] = host.energy(carrier)[inside]
    seen, expected = np.sum(matches[1:, 1] ** 2, axis=0), energies[1:, 1].sum(axis=0)
    excess = np.sum(seen[expected > 0] / expected[expected > 0]) / max(1, np.sum(expected > 0))
    ratios = gains * matches - gains**2 * energies / 2
    return _HeldOut(ratios, gains**2 * energy, max(1.0, float(excess)))


def _switching(found: Candidate, held: _HeldOut, *, in_time: bool) -> float:
    """The evidence that the blocks' amplitudes along the carrier are bits."""
    matched = np.diff(held.log_ratios[0], axis=0)[0] / 2
    p_one = float(found.fit.p_one[0])
    odds = bit_odds(matched / held.excess, held.energy / held.excess, found.symbols[:, 0], p_one)
    if is_regular(found.symbols[:, 0] * found.host.valid, in_time=in_time):
        return min(odds, 0.0)
    if found.host.block[0] >= FRAME:
        return odds
    # A frame that holds several blocks learns some of their mark. That makes a codec's noise look a
    # little like bits, so they must look more so once the mark is taken out.
    mark, options = found.fit.mark, AttackOptions(scheme=found.fit.choice.scheme)
    part = BlockPosterior(found.host.unrefined(), found.symbols)
    without_mark = _fitted_peaks(part.with_host(mark), mark, p_one, _LIKENESS_WITHOUT_MARK)
    if odds > 0 or without_mark <= 0:
        return min(odds, without_mark)
    # It also hides the bits of a smooth key, which a full fit then makes plain.
    fit = refine_fit(start_fit([part], options, mark), options, _FULL_ROUNDS)
    return _fitted_peaks(fit.parts[0], fit.mark, p_one, LIKENESS_OF_A_NOTE)


def _fitted_peaks(
    part: BlockPosterior[HostModel], mark: Mark, p_one: float, likeness: float
) -> float:
    bits = part.host.bit_evidence(mark, part.symbols)
    return _two_peaks(bits.cavity(part.symbols)[:, 0], bits.energy[:, 0, 0], p_one, likeness)


def bit_odds(matched: Floats, energy: Floats, symbols: Floats, p_one: float) -> float:
    """The nats for two peaks in one carrier's held-out matched filters. Each array is (n,)."""
    odds = _two_peaks(matched, energy, p_one, _LIKENESS)
    moved = _with_peaks_moved(matched, energy, symbols)
    return max(odds, _two_peaks(*moved, p_one, _LIKENESS) - _MOVING_COST) if moved else odds


def _two_peaks(matched: Floats, energy: Floats, p_one: float, likeness: float) -> float:
    seen = energy > _UNSEEN
    reach = np.sqrt(energy[seen])
    test = Bimodality.of(matched[seen] / reach, reach, p_one)
    return test.against_any_peak - likeness * len(reach)


def _with_peaks_moved(
    matched: Floats, energy: Floats, symbols: Floats
) -> tuple[Floats, Floats] | None:
    """A key from only a few blocks is shrunk, so that other blocks' amplitudes lie beyond ±1.

    Gives the matched filters and energies of the key that brings them back, if it is larger.
    """
    seen = energy > _UNSEEN
    groups = [seen & (side * symbols > 0) for side in (-1, 1)]
    if seen.sum() > _FEW_BLOCKS or not all(group.any() for group in groups):
        return None
    low, high = (float(np.median(matched[group] / energy[group])) for group in groups)
    size, centre = (high - low) / 2, (high + low) / 2
    return (size * (matched - centre * energy), size**2 * energy) if size > 1 else None


def is_regular(symbols: Floats, *, in_time: bool) -> bool:
    """A loop or a tone gives bits that hardly ever change, or that soon repeat."""
    sure = np.where(np.abs(symbols) > 0.5, np.sign(symbols), 0)
    if min(np.sum(sure > 0), np.sum(sure < 0)) < max(3, np.abs(sure).sum() / 50):
        return True
    centred = np.where(sure != 0, sure - sure[sure != 0].mean(), 0)
    lags = range(1, min(_LONGEST_RHYTHM, len(symbols) // 3) + 1)
    return in_time and any(_are_alike(centred[:-lag], centred[lag:]) for lag in lags)


def _are_alike(early: Floats, late: Floats) -> bool:
    both = (early != 0) & (late != 0)
    power = np.sum(early[both] ** 2 + late[both] ** 2) / 2
    return bool(both.sum() >= 6 and abs(early @ late) > ALIKE * power)


def _is_part_of_the_audio(found: Candidate) -> bool:
    if found.host.track.host_known:
        return False
    return is_loud(found.host, found.fit) or is_a_stroke(found.fit.mark.carriers[0, 0])


def is_loud(host: StationaryHostModel | CosineHostModel, fit: Fit[HostModel]) -> bool:
    """A sample played on a grid makes up much of the blocks that hold it. A mark hides."""
    added = host.gains[:, None] * fit.mark.in_blocks(fit.parts[0].symbols)[0]
    energy, sound = np.sum(added**2, axis=1), host.track.observed.reshape(added.shape)
    holding = energy > energy.max() / 1e4
    return not host.track.host_known and bool(energy.sum() > np.sum(sound[holding] ** 2) / 2)


def is_a_stroke(carrier: Floats) -> bool:
    """A click fills little of its block, and a drum fades. A key is level, or tapered evenly."""
    parts = np.array_split(carrier**2, np.clip(len(carrier) // 16, 1, 16))
    energy = np.array([part.mean() for part in parts])
    if not energy.any():
        return False
    filled = energy.mean() ** 2 / np.mean(energy**2)
    lopsided = np.abs(energy - energy[::-1]).sum() > energy.sum() / 2
    # A key in a narrow band is uneven by chance, but seldom has most of its energy in one half.
    first, second = (half.sum() for half in np.array_split(energy, 2))
    chance = np.clip(3 * np.sqrt(2 / (len(carrier) * bandwidth(carrier))), 0.25, 0.5)
    lopsided &= abs(first - second) > chance * energy.sum()
    return bool(filled < (0.8 if lopsided and len(carrier) >= _SHORTEST_STROKE else 0.4))
