"""Several carriers, or one that is far from white, on one grid of audio: fit them, and test each.

Sound varies along many directions of its own. A carrier must also show in stretches that it was
not fitted to, far more in step than shifted, and its amplitude there must have two peaks.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from markleak.arrays import Array, Floats
from markleak.core.fit import BlockPosterior, Fit, refine_fit, start_fit
from markleak.core.model import AttackOptions, Mark
from markleak.core.starts import from_moments
from markleak.core.subspace import distinct
from markleak.core.verdict import DECISIVE, LogOdds
from markleak.hosts.audio.cosines import CosineHostModel
from markleak.hosts.audio.model import StationaryHostModel
from markleak.limits import most_carriers
from markleak.search.audio.candidates import Candidate, gains_to_try
from markleak.search.audio.evidence import (
    LIKENESS_OF_A_NOTE,
    bit_odds,
    held_out_patterns,
    is_a_stroke,
    is_loud,
    is_regular,
)
from markleak.search.audio.loops import follows_the_host
from markleak.search.carriers import propose_carriers, pruned

_ROUNDS = 3
# Where no count stands out, so many are fitted, and those that are not real are dropped.
_GENEROUS_COUNTS, _BLOCKS_FOR_A_CARRIER = (6, 12, 24), 6
# If more than this share of them are real, there may be more.
_ROOM_TO_SPARE = 0.7
# In nats a block: what a gain must add to be chosen over none.
_GAIN_MARGIN = 0.05
# As shares of a block. Any would do that leaves a key unlike itself.
_SHIFTS = (0.31, 0.57)
# A carrier's power in step must be this many times its power when shifted.
_LEAST_LEAD = 3.0
# Under this share of the strongest carrier's energy, it is that one's echo or the model's misfit.
_FAINTEST = 0.02
# Beside a carrier with plain bits, one with under this share of its nats for bits is a leftover.
_VAGUEST = 0.25
# Carriers that share more of their energy than this could hardly be read apart, and are one.
_SHARED = 2 / 3


@dataclass(frozen=True, eq=False)
class CosineFit:
    """A fit among cosines. Unless its carriers are `separated`, only their span is known."""

    candidate: Candidate
    odds: LogOdds
    separated: bool


@dataclass(frozen=True, eq=False)
class _CarrierTests:
    """What held-out blocks say of each carrier, each as (K,).

    Attributes
    ----------
    real, plain, varied
        Whether it is a carrier, whether its bits alone show that, and whether they are irregular.
    repeats, switching
        The nats for a pattern, and for bits.
    """

    real: Array
    plain: Array
    varied: Array
    repeats: Floats
    switching: Floats


@dataclass(frozen=True, eq=False)
class CosineSearch:
    """The search for carriers in the blocks of `null`. `known` holds any known (n, K) symbols."""

    null: StationaryHostModel
    known: Floats | None
    options: AttackOptions
    search_cost: float

    def several(self, *, unexplained: bool) -> CosineFit | None:
        """The best fit of several carriers, or None if the blocks show no more than one.

        With `unexplained`, one carrier is known not to account for how the blocks vary.
        """
        best, count = None, self.options.carriers
        for symbols in self._proposals(count) if self.known is None else [self.known]:
            found = self._tested(symbols)
            if found and found.separated:
                return found
            best = best or found
        if self.known is not None or count or not (unexplained or best):
            return best
        # Speech hides other frequencies in each block, which blurs the gap after the last carrier.
        blocks = int(self.null.valid.sum())
        most = min(most_carriers(self.null.block), blocks // _BLOCKS_FOR_A_CARRIER)
        for count in sorted({min(each, most) for each in _GENEROUS_COUNTS}):
            for symbols in list(self._proposals(count))[-1:]:
                if (found := self._tested(symbols)) is None:
                    return best
                if found.separated:
                    best = found
                    if found.candidate.symbols.shape[1] < _ROOM_TO_SPARE * count:
                        return best
        return best

    def coloured(self, guess: Floats) -> CosineFit | None:
        """One carrier with plain bits, or None. `guess` holds the predictor's (n, 1) symbols.

        A predictor that is fitted to the marked sound learns a narrow band, and filters it out of
        all but the blocks' borders. Among cosines, the key still stands over its neighbours.
        """
        if self.known is not None:
            return self.fitted_from(self.known)
        starts = [*_starts(self._host.steady()), *_starts(self._host), guess]
        starts = [each for each in starts if self._varied(each, self.null.valid).all()]
        fits = (start_fit([BlockPosterior(self._host, each)], self.options) for each in starts)
        bounds = [fit.lower_bound for fit in fits]
        return self.fitted_from(starts[np.argmax(bounds)]) if starts else None

    def fitted_from(self, symbols: Floats) -> CosineFit | None:
        """A fit from these (n, K) symbols, if it passes the tests of `several` or of `coloured`."""
        if symbols.shape[1] > 1:
            return self._tested(symbols)
        # Weights that follow each block would let a few wrong bits in quiet ones decide the key.
        host = self._host.steady().with_colour(symbols)
        fit = _fitted(host, symbols, self.known, self.options)
        tests = self._tests(fit)
        if not (tests.real & tests.plain).all() or is_loud(fit.parts[0].host, fit):
            return None
        found = self._judged(self._with_colour(fit), tests, separated=True)
        return found if found.odds.evidence.verdict == "message" else None

    def _with_colour(self, fit: Fit[CosineHostModel]) -> Fit[CosineHostModel]:
        """The fit under the carriers' own spectrum, as its bits show that."""
        (part,) = fit.parts
        host = part.host.with_colour(part.symbols)
        if host.form.colour is None:
            return fit
        return _fitted(host, part.symbols, self.known, self.options)

    @cached_property
    def _host(self) -> CosineHostModel:
        return CosineHostModel.of(self.null.track, self.null.block[0])

    def _proposals(self, count: int | None) -> Iterator[Floats]:
        valid = self.null.valid
        for proposal in propose_carriers(self.null.matched[None, valid], self.null.block, count):
            symbols = np.zeros((len(valid), proposal.symbols.shape[1]), np.float32)
            symbols[valid] = proposal.symbols
            yield symbols

    def _tested(self, symbols: Floats) -> CosineFit | None:
        """Fit, and drop any carrier that is not real. A given count is kept."""
        is_known = self.known is not None
        is_given = is_known or self.options.carriers is not None
        tested: dict[Fit[CosineHostModel], _CarrierTests] = {}

        def fit_from(symbols: Floats) -> Fit[CosineHostModel] | None:
            fit = _fitted(self._host, symbols, self.known, self.options)
            tests = self._tests(fit)
            if tests.real.any() and (coloured := self._with_colour(fit)) is not fit:
                fit, tests = coloured, self._tests(coloured)
            tested[fit] = tests
            return fit if tests.real.any() and not is_loud(fit.parts[0].host, fit) else None

        fit = fit_from(symbols)
        if not is_given:
            fit = pruned(fit, lambda fit: tested[fit].real, fit_from)
        if fit is None:
            return None
        tests = tested[fit]
        has_bits = tests.real.sum() > 1 and np.median(tests.switching[tests.real]) > DECISIVE / 2
        return self._judged(fit, tests, separated=is_known or bool(has_bits))

    def _judged(
        self, fit: Fit[CosineHostModel], tests: _CarrierTests, *, separated: bool
    ) -> CosineFit:
        null, cost = self.null.with_gain(fit.parts[0].host.gain), self.search_cost
        two_states = repeats = float(tests.repeats[tests.real].sum())
        if self.known is None:
            switching = cost + tests.varied.any() * float(tests.switching[tests.real].sum())
            two_states = min(repeats, separated * switching)
            if two_states > cost and follows_the_host(null, fit, in_time=not self.options.whole):
                two_states = cost
        odds = LogOdds(repeats=repeats, two_states=two_states, search_cost=cost)
        return CosineFit(Candidate(null, fit), odds, separated)

    def _tests(self, fit: Fit[CosineHostModel]) -> _CarrierTests:
        (part,) = fit.parts
        # Weights that were refitted to given bits favour whatever agrees with those.
        weights = (part.host if self.known is None else self._host).weights
        matched, energy = _held_out(fit, weights)
        varied = self._varied(part.symbols, energy[0].any(axis=1))
        if self.known is None:
            return _blind_tests(fit, matched, energy, varied)
        return _known_tests(part.symbols, matched, varied)

    def _varied(self, symbols: Floats, seen: Array) -> Array:
        """Which columns of (n, K) symbols are irregular, in the blocks that are `seen`."""
        in_time = not self.options.whole
        return np.array([not is_regular(own * seen, in_time=in_time) for own in symbols.T])


def _starts(host: CosineHostModel) -> Iterator[Floats]:
    """(n, 1) symbols from the mean block, and from the principal component."""
    rows = (host.marked * np.sqrt(host.weights))[host.valid].astype(np.float32)
    power = np.mean(rows**2, axis=1) + 1e-30
    rows /= np.sqrt(power)[:, None]
    for on_off in (True, False) if len(rows) > 1 else ():
        symbols = np.zeros((host.n_blocks, 1), np.float32)
        symbols[host.valid] = from_moments(rows, 1 / power, on_off=on_off)
        yield symbols


def _fitted(
    host: CosineHostModel, symbols: Floats, known: Floats | None, options: AttackOptions
) -> Fit[CosineHostModel]:
    """Choose the gain under the host model of no mark, and then let the model settle."""
    gains, options = gains_to_try(options), replace(options, max_iter=None, tol=None)
    fits = (start_fit([BlockPosterior(host.with_gain(g), symbols, known)], options) for g in gains)

    def merit(fit: Fit[CosineHostModel]) -> float:
        return fit.lower_bound - _GAIN_MARGIN * len(symbols) * (fit.parts[0].host.gain != "none")

    return refine_fit(max(fits, key=merit), options, _ROUNDS)


def _held_out(fit: Fit[CosineHostModel], weights: Floats) -> tuple[Floats, Floats]:
    """Each block's matched filters and energies, under carriers from the other folds.

    Both are (1 + shifts, n, K): first in step, and then with the carriers shifted circularly.
    """
    host, symbols = fit.parts[0].host, fit.parts[0].symbols
    shifts = [0, *(max(1, int(share * host.form.size)) for share in _SHIFTS)]
    matched, energy = np.zeros((2, len(shifts), *symbols.shape))
    for inside, patterns in held_out_patterns(host, fit):
        own = replace(
            host, gains=host.gains[inside], marked=host.marked[inside], weights=weights[inside]
        )
        for row, shift in enumerate(shifts):
            moved = Mark(np.vstack([patterns[:1], np.roll(patterns[1:], shift, axis=1)])[None])
            matched[row, inside], energy[row, inside] = _apart(own, moved, symbols[inside])
    return matched, energy


def _blind_tests(
    fit: Fit[CosineHostModel], matched: Floats, energy: Floats, varied: Array
) -> _CarrierTests:
    """A carrier is real if it fits far better in step than shifted, or if its bits are plain."""
    symbols, carriers, seen = fit.parts[0].symbols, fit.mark.carriers[0], energy[0].any(axis=1)
    # In deviations of the noise, and by the mean size, so that no single block decides the matter.
    sizes = np.abs(matched) / np.sqrt(energy + 1e-30)
    power = np.mean(sizes[:, seen], axis=1) ** 2 * np.pi / 2
    chance = np.maximum(power[1:].max(axis=0), 1)
    repeats = np.sum(sizes[0] ** 2 / chance - 1, axis=0).clip(min=0) / 2
    each = zip(matched[0].T, energy[0].T, symbols.T, fit.p_one, strict=True)
    switching = np.array([bit_odds(*one) for one in each])
    # A shifted carrier picks up the others, and itself if it is narrowband. Plain bits then do.
    plain = varied & (switching > DECISIVE + LIKENESS_OF_A_NOTE * seen.sum())
    real, strength = plain | (power[0] > _LEAST_LEAD * chance), np.sum(carriers**2, axis=1)
    real &= (strength > _FAINTEST * strength.max()) & distinct(symbols, strength, reach=1)
    real &= ~_are_versions(carriers)
    if plain.any():
        real &= plain | (switching > _VAGUEST * switching.max())
    real &= [not is_a_stroke(carrier) for carrier in carriers]
    return _CarrierTests(real, plain, varied, np.maximum(repeats, plain * switching), switching)


def _are_versions(carriers: Floats) -> Array:
    """Which of (K, d) carriers are much like a stronger one, as when a codec rounds it two ways."""
    products = carriers @ carriers.T
    strength = products.diagonal()
    alike = products**2 > _SHARED * np.outer(strength, strength)
    return np.asarray(np.any(alike & (strength[:, None] < strength), axis=1))


def _known_tests(symbols: Floats, matched: Floats, varied: Array) -> _CarrierTests:
    """A carrier is real if its matched filters add up in step with the known symbols."""
    votes = matched * (symbols - symbols.mean(axis=0))
    deviations = votes.sum(axis=1) / np.sqrt(np.sum(votes**2, axis=1) + 1e-30)
    nats = deviations.clip(min=0) ** 2 / 2
    # Only bits that are regular could be in step with a note, so only they need a lead.
    repeats = nats[0] - ~varied * _LEAST_LEAD * nats[1:].max(axis=0)
    return _CarrierTests(repeats > 0, varied, varied, repeats, repeats)


def _apart(host: CosineHostModel, mark: Mark, symbols: Floats) -> tuple[Floats, Floats]:
    """Each carrier's matched filter and energy, as (n, K), whatever the others' amplitudes are."""
    evidence = host.bit_evidence(mark, symbols)
    seen = np.einsum("nkk->n", evidence.energy)[:, None] / symbols.shape[1]
    ridge = (1e-5 * seen + 1e-30)[..., None] * np.eye(symbols.shape[1])
    inverse = np.linalg.inv(evidence.energy + ridge)
    energy = (seen > 0) / np.einsum("nkk->nk", inverse)
    return energy * np.einsum("nkl,nl->nk", inverse, evidence.linear), energy
