"""Test and fit a mark in large blocks, from tiles to whole pictures.

The bits and the verdict come from the blocks' Gram matrix. So do the key's size and spectrum and
any mask, since with few blocks a fit would take the hosts' own detail for them.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from math import log, prod

import numpy as np
from scipy.ndimage import gaussian_filter

from markleak.arrays import Array, Floats
from markleak.core.cells import CellForm, likely_cell
from markleak.core.fit import BlockPosterior, Fit, refine_fit, start_fit, update_mark
from markleak.core.gain import MaskEquations, at_unit_power
from markleak.core.iterative import SubbandForm
from markleak.core.model import AttackOptions, Mark
from markleak.core.schemes import key_shares
from markleak.core.spectrum import as_prior, learn_spectrum
from markleak.core.spread import excess_spread
from markleak.core.verdict import LogOdds
from markleak.estimate import Evidence
from markleak.grid import Grid, Shape
from markleak.hosts.image.large import BlockStack, LargeBlockHostModel
from markleak.limits import most_carriers
from markleak.masks import FEATURES, KNOTS, gains_at, mask_features, mask_gains, texture_mask
from markleak.search.image.causes import is_a_mesh
from markleak.search.image.scenes import follows_time, same_scene, unrelated
from markleak.search.repeats import BlockGram, SharedPatterns

# Codecs, colour filters and dither repeat with this period, so no large pattern is judged by it.
_CODEC_PERIOD = 16
# The deviation in samples of the blur under which a smooth key is also looked for.
_BLUR = 2.0
# A sample is part of its own local variance, so its score shows only this share of a mark.
_SHOWN = 0.64
_MOST_FITTED, _BLOCKS_FOR_A_CARRIER = 2**21, 24
# The variance along some carriers' mirror images, as a share of that along them. A host tends to 1
# and a white key to 0. A key of a few cosines lies between, so bits get the benefit of the doubt.
_MIRRORED_WITH_BITS, _MIRRORED_WITHOUT_BITS = 0.5, 0.25
_MASK_ROUNDS = 3
# A still scene: its fewest frames, and its detail's deviation in levels.
_FEWEST_STILL, _SCENE_SD = 12, 20.0
_FIT_ROUNDS, _PRIOR_ROUNDS = 2, 3
# This bounds the cost of fitting two halves.
_BLOCKS_FOR_A_SPLIT = 12
# In a narrow window, a mark's own energy makes its surroundings look busy.
_WIDE = [index for index, name in enumerate(FEATURES) if name.endswith(("5", "7", "level"))]
_LEAST_MASK_GAIN, _MASK_COST = 0.1, 15.0
_LEAST_SPREAD = 0.08


@dataclass(frozen=True, eq=False)
class BlockFacts:
    """What is known of n blocks before they are compared.

    Attributes
    ----------
    places
        A number for each, which is the same for blocks at one place in their frames.
    related
        Which (n, n) pairs show the same scene.
    known
        The (n, K) symbols of a known message.
    """

    places: Array
    related: Array
    known: Floats | None


@dataclass(frozen=True, eq=False)
class LargeBlockTest:
    """Blocks from the first frames, and the mark that they share, if any.

    Attributes
    ----------
    related
        Which (n, n) pairs of blocks show the same scene.
    is_tile
        Whether the mark repeats within a frame, and not only from one frame to the next.
    changes
        For a still scene, the blocks less their mean, in which the mark was found.
    """

    stack: BlockStack
    shared: SharedPatterns
    related: Array
    is_tile: bool
    changes: BlockStack | None = None

    @classmethod
    def of(
        cls, stack: BlockStack, facts: BlockFacts, options: AttackOptions, cost: float
    ) -> "LargeBlockTest":
        """`cost` is minus the log of the grid's prior chance."""
        related = facts.related | same_scene(stack.samples[0])
        if stack.host_removed:
            related = np.eye(len(stack), dtype=bool)
        test = cls._between_scenes(stack, replace(facts, related=related), options, cost)
        still = len(stack) >= _FEWEST_STILL and related.mean() > 0.5
        if still and test.evidence.verdict != "message" and options.scheme != "constant":
            return test._within_the_scene(facts, options, cost + log(2)) or test
        return test

    @classmethod
    def _between_scenes(
        cls, stack: BlockStack, facts: BlockFacts, options: AttackOptions, cost: float
    ) -> "LargeBlockTest":
        views = [scores := _broadband_scores(stack)]
        if min(stack.block) >= 2 * _CODEC_PERIOD:
            views.append(gaussian_filter(scores, _BLUR, axes=(1, 2), truncate=2.5)[:, ::2, ::2])
        told, cost = options.carriers or facts.known is not None, cost + log(len(views))
        most = min(most_carriers(stack.block), max(1, len(stack) // 2))

        def read(gram: BlockGram, options: AttackOptions, most: int) -> LargeBlockTest:
            shared = gram.shared(options, most, facts.known)
            shared = replace(shared, odds=replace(shared.odds, search_cost=cost))
            is_tile = gram.holds_across(shared.amounts, facts.places)
            return cls(stack, shared, facts.related, is_tile)

        def tested(view: Floats) -> LargeBlockTest:
            test = read(gram := BlockGram.of(view, facts.related), options, most)
            if told or not _is_the_host_s_own(view, test.shared):
                return test
            return read(gram, replace(options, scheme="constant"), most)

        best = max(map(tested, views), key=_pattern_evidence)
        if best.evidence.verdict != "none" and not told and is_a_mesh(scores, best.shared.amounts):
            nothing = LogOdds(repeats=0.0, search_cost=cost)
            return replace(best, shared=replace(best.shared, odds=nothing))
        if best.evidence.verdict == "none" or (sums := _in_cells(scores, best.shared)) is None:
            return best
        # Among so few unknowns the host's widest directions stand out too, so none is added.
        coarse = read(BlockGram.of(sums, facts.related), options, best.carriers)
        if facts.known is None and _is_the_host_s_own(sums, coarse.shared):
            return best
        return max(best, coarse, key=_pattern_evidence)

    def _within_the_scene(
        self, facts: BlockFacts, options: AttackOptions, cost: float
    ) -> "LargeBlockTest | None":
        """Bits show in what changes from frame to frame, even where the scene does not."""
        samples, known = self.stack.samples, facts.known
        changes = replace(self.stack, samples=samples - samples.mean(axis=1, keepdims=True))
        apart = replace(facts, related=np.eye(len(changes), dtype=bool))
        test = self._between_scenes(changes, apart, replace(options, scheme="antipodal"), cost)
        symbols = test.shared.symbols
        if test.evidence.verdict != "message" or (known is None and follows_time(symbols)):
            return None
        ties = self._ties(symbols, changes)
        on_off = options.scheme == "on-off" or (options.scheme == "auto" and abs(ties).mean() > 0.5)
        if on_off and known is None:
            symbols = symbols * np.where(ties < 0, -1, 1).astype(np.float32)
        shared = replace(test.shared, scheme="on-off" if on_off else "antipodal", symbols=symbols)
        return replace(test, stack=self.stack, shared=shared, changes=changes)

    def _ties(self, symbols: Floats, changes: BlockStack) -> Floats:
        """How much of each carrier the blocks hold apart from their bits: ±1 if on-off, else 0."""
        centred, count = symbols - symbols.mean(axis=0), symbols.shape[1]
        rows = changes.samples.reshape(len(changes.samples), len(changes), -1)
        carriers = np.linalg.pinv(centred) @ rows
        mark = Mark(np.concatenate([0 * carriers[:, :1], carriers], axis=1))
        evidence = _plain_model(self.stack).refit(mark, symbols).bit_evidence(mark, symbols)
        energy = evidence.energy.sum(axis=0) + 1e-6 * np.eye(count)
        left = evidence.linear - np.einsum("nkl,nl->nk", evidence.energy, symbols)
        return np.asarray(np.linalg.solve(energy, left.sum(axis=0)))

    @property
    def shares(self) -> Floats:
        """How much each block counts. Fresh bits make some or all of a repeated scene new."""
        if self.shared.scheme == "antipodal" or self.changes is not None:
            return np.ones(len(self.stack))
        return np.asarray(
            self.related.sum(axis=1) ** (-0.5 if self.shared.scheme == "on-off" else -1.0)
        )

    @property
    def evidence(self) -> Evidence:
        return self.shared.odds.evidence

    @property
    def carriers(self) -> int:
        return int(self.shared.symbols.shape[1])

    def share_with_period(self, period: Shape) -> float:
        """How much of what the blocks have in common repeats with a smaller period."""
        some = self._fitted_blocks
        stack, amounts = self.stack.cut(some), self.shared.amounts[some]
        if not all((small := Grid.at_origin(period)).counts(stack.block)):
            return 0.0
        slopes = _plain_model(stack).slopes.reshape(stack.samples.shape).swapaxes(0, 1)
        parts = np.array([[small.rows(plane) for plane in block] for block in slopes])
        overlaps = amounts @ amounts.T
        np.fill_diagonal(overlaps, 0)
        whole, folded = (each.reshape(len(each), -1) for each in (parts, parts.sum(axis=2)))
        shared, periodic = (float(np.vdot(overlaps, each @ each.T)) for each in (whole, folded))
        return periodic / parts.shape[2] / shared if shared > 0 else 0.0

    def covariance(self, stacks: Iterable[BlockStack]) -> Floats:
        """The patterns' covariance between some channels, given the same blocks in each."""
        some = self._fitted_blocks
        amounts = self.shared.amounts[some]
        each = [_Pairs(_plain_model(stack.cut(some)), amounts) for stack in stacks]
        totals = [
            [[part.sum() for part in one.terms_with(other)] for other in each] for one in each
        ]
        products, expected = np.moveaxis(np.array(totals, float), -1, 0)
        return np.asarray(products / (expected + 1e-30))

    @cached_property
    def _fitted_blocks(self) -> Array:
        """Enough blocks to learn the key's prior from, if possible all of different scenes."""
        room = _MOST_FITTED // self.stack.samples[:, 0].size
        wanted = min(2 * room, _BLOCKS_FOR_A_CARRIER * self.carriers) if self.carriers > 1 else 0
        most = max(room, wanted, 4 * self.carriers)
        some = unrelated(self.related)
        enough = len(some) >= 2 * self.shared.amounts.shape[1]
        return (some if enough else np.arange(len(self.stack)))[:most]

    def fit(self, options: AttackOptions, *, complete: bool) -> "LargeBlockFit":
        """Unless these blocks are the `complete` data, it is only a start, from some of them."""
        some, symbols = self._fitted_blocks, self.shared.symbols
        fit, options = self._first_fit(replace(options, scheme=self.shared.scheme))
        plenty = len(some) >= _BLOCKS_FOR_A_CARRIER * self.shared.amounts.shape[1]
        if plenty and options.key_spectrum is not None and self.changes is None:
            # A key's sharp parts pass for busy host until it is out, so they were understated.
            for _ in range(_PRIOR_ROUNDS):
                part = fit.parts[0].with_host(fit.mark)
                options = _Pairs(part.host, self.shared.amounts[some]).prior(options)
                fit = update_mark([part], fit.mark, options)
            if options.bits is None and options.scheme != "constant" and self.shared.separated:
                symbols = self._read_again(fit)
        if complete:
            model = LargeBlockHostModel.of(self.stack.counted(self.shares), self.carriers)
            fit = replace(fit, parts=(BlockPosterior(model, symbols, symbols),))
        fit = refine_fit(fit, options, _FIT_ROUNDS if complete else 1)
        return LargeBlockFit(fit, options, symbols)

    def _first_fit(self, options: AttackOptions) -> tuple[Fit[LargeBlockHostModel], AttackOptions]:
        """Learn the key's size, its spectrum and any mask from pairs of blocks, and solve."""
        some = self._fitted_blocks
        stack, symbols = self.stack.cut(some), self.shared.symbols[some]
        model = LargeBlockHostModel.of(stack, self.carriers)
        pairs = _Pairs(model, self.shared.amounts[some])
        if self.changes is not None:
            changes = LargeBlockHostModel.of(self.changes.cut(some), self.carriers)
            pairs = _Pairs(changes, symbols - symbols.mean(axis=0))
            options = replace(options, scene_sd=_SCENE_SD)
        options = pairs.prior(options)
        fit = start_fit([BlockPosterior(model, symbols, symbols)], options)
        if options.gain == "none" or self.changes is not None:
            return fit, options
        host = stack.host_levels(fit.mark.in_blocks(symbols).reshape(stack.samples.shape))
        if (mask := _mask(pairs, host, forced=options.gain == "texture")) is None:
            return fit, options
        masked = pairs.under(mask_gains(host, mask))
        options = masked.prior(options)
        first = start_fit([BlockPosterior(masked.model, symbols, symbols)], options)
        return replace(fit, mark=replace(first.mark, mask=mask)), options

    def _read_again(self, fit: Fit[LargeBlockHostModel]) -> Floats:
        """The Gram matrix weighs all frequencies alike. A key from many blocks does far better."""
        model, unsure = LargeBlockHostModel.of(self.stack, self.carriers), 0 * self.shared.symbols
        evidence = model.refit(fit.mark, unsure).bit_evidence(fit.mark, unsure)
        return evidence.mean_field(self.shared.symbols, 0.0, None)


@dataclass(frozen=True, eq=False)
class LargeBlockFit:
    """A fit, the options that hold its scheme and prior, and all the blocks' (n, K) symbols."""

    fit: Fit[LargeBlockHostModel]
    options: AttackOptions
    symbols: Floats

    @property
    def spread(self) -> float:
        """The `excess_spread` of a key that is not white. A white one's is not worth the cost.

        A smooth key and its hosts share their frequencies, so the fit confuses the two.
        """
        (part,), mark = self.fit.parts, self.fit.mark
        count = mark.carriers.shape[1]
        if self.options.key_spectrum is None or part.host.n_blocks < 4 * count:
            return 1.0
        # Every second block, of no more than the first few for each carrier.
        last = max(_BLOCKS_FOR_A_SPLIT, 4 * count)
        halves = [
            BlockPosterior.given(
                LargeBlockHostModel.of(part.host.stack.cut(half), count), part.symbols[half]
            )
            for half in (slice(0, last, 2), slice(1, last, 2))
        ]
        return excess_spread(halves, self.options, _FIT_ROUNDS, mark.mask)


def _plain_model(stack: BlockStack) -> LargeBlockHostModel:
    """With the smallest bank of filters, which is enough to compare blocks."""
    side = 1 if stack.host_removed or min(stack.block) < 3 else 2
    return LargeBlockHostModel(stack, SubbandForm(stack.block, side), (len(stack),))


def _pattern_evidence(test: LargeBlockTest) -> float:
    return test.evidence.pattern


def _in_cells(scores: Floats, shared: SharedPatterns) -> Floats | None:
    """The (n, *block) scores summed in each cell, if the shared patterns seem constant in cells."""
    block, rows = scores.shape[1:], scores.reshape(len(scores), -1)
    if prod(cell := likely_cell(shared.amounts.T @ rows, block)) == 1:
        return None
    form = CellForm.of(SubbandForm(block, 1), cell)
    return form.summed(rows).reshape(-1, *form.block)


def _is_the_host_s_own(scores: Floats, shared: SharedPatterns) -> bool:
    """Whether the blocks also vary along the mirror images of the patterns that switch.

    Many blocks show the directions in which a host varies most. A host looks the same turned half
    round, so it varies as much along their mirror images, and a key does not.
    """
    rows, centred = scores.reshape(len(scores), -1), shared.symbols - shared.symbols.mean(axis=0)
    too_few = len(rows) <= rows.shape[1] / 4
    if not centred.any() or (too_few and shared.separated):
        return False
    # Each block is brought to one length, or a few of them would decide everything.
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30)
    rows -= rows.mean(axis=0)
    basis = np.linalg.qr(rows.T @ centred.astype(rows.dtype))[0]
    by_chance = np.vdot(rows, rows) * basis.shape[1] / len(basis)
    along, mirrored = (np.sum((rows @ each) ** 2) - by_chance for each in (basis, basis[::-1]))
    share = _MIRRORED_WITH_BITS if shared.separated else _MIRRORED_WITHOUT_BITS
    return bool(mirrored > share * along)


def _broadband_scores(stack: BlockStack) -> Floats:
    """The blocks' scores as (n, height, width), without stripes or what a codec's grid repeats."""
    scores = np.concatenate(_plain_model(stack).slopes.reshape(stack.samples.shape), axis=1)
    if min(stack.block) < _CODEC_PERIOD:
        return scores
    period = _CODEC_PERIOD if min(stack.block) >= 4 * _CODEC_PERIOD else _CODEC_PERIOD // 2
    rows, columns = (side // period for side in scores.shape[1:])
    scores = scores[:, : rows * period, : columns * period]
    scores = scores - scores.mean(axis=1, keepdims=True)
    scores -= scores.mean(axis=2, keepdims=True)
    folded = scores.reshape(len(scores), rows, period, columns, period)
    folded -= folded.mean(axis=1, keepdims=True).mean(axis=3, keepdims=True)
    return np.asarray(scores)


@dataclass(frozen=True, eq=False)
class _Pairs:
    """Blocks that hold (n, Q) `amounts` of some patterns, each compared with all the others."""

    model: LargeBlockHostModel
    amounts: Floats

    def under(self, gain: Floats) -> "_Pairs":
        return replace(self, model=replace(self.model, stack=replace(self.model.stack, gain=gain)))

    @cached_property
    def terms(self) -> tuple[Floats, Floats]:
        return self.terms_with(self)

    def terms_with(self, other: "_Pairs") -> tuple[Floats, Floats]:
        """Each sample's product with the other blocks, and what a unit variance adds to that."""
        overlaps = (self.amounts @ self.amounts.T).astype(np.float32)
        np.fill_diagonal(overlaps, 0)
        mine, theirs = self.model, other.model
        expected = mine.precisions * (_SHOWN**2 * overlaps**2 @ theirs.precisions)
        return mine.slopes * (overlaps @ theirs.slopes), expected

    @cached_property
    def agreement(self) -> float:
        """The log likelihood ratio that the products give."""
        products = self.terms[0].astype(np.float64)
        return max(0.0, float(products.sum())) ** 2 / (4 * float(np.sum(products**2)) + 1e-300)

    @cached_property
    def gains(self) -> Floats:
        """The summed precision at each frequency, as (planes, d)."""
        model = self.model
        absent, nothing = Mark.absent(model.planes, model.form.size, 0), self.amounts[:, :0]
        return model.normal_equations(absent, nothing, final=True).diagonalised[0][:, 0, 0]

    def prior(self, options: AttackOptions) -> AttackOptions:
        """The options with the key's size and spectrum filled in. They must name a scheme."""
        assert options.scheme != "auto"
        spectrum = learn_spectrum(self.model.slopes, self.amounts, self.gains, self.model.block)
        products, expected = (float(each.sum(dtype=np.float64)) for each in self.terms)
        power = 1.0 if spectrum is None else spectrum.ravel()
        expected *= float(np.mean(self.gains**2 * power) / np.mean(self.gains) ** 2)
        # No less than its own error, so that a faint key keeps a prior.
        size = np.sqrt(max(products, np.sqrt(expected)) / max(expected, 1e-30))
        if spectrum is not None:
            spectrum = as_prior(spectrum)
            size, spectrum = size * np.sqrt(spectrum.mean()), spectrum / spectrum.mean()
        key_sd = float(size * np.linalg.norm(key_shares(options.scheme, 1)[1]))
        return replace(options, key_sd=key_sd, key_spectrum=spectrum)


def _mask(pairs: _Pairs, host: Floats, *, forced: bool) -> Floats | None:
    """The mask under which the blocks agree best, if that is clearly better than an even gain."""
    features = mask_features(host)[_WIDE]

    def tried(table: Floats) -> tuple[_Pairs, Floats]:
        table = at_unit_power(table, features[..., ::4, ::4])[0]
        return pairs.under(gains_at(features, table)), table

    usual = texture_mask()[_WIDE]
    under, table = max((pairs, 0 * usual), tried(1.5 * usual), key=lambda each: each[0].agreement)
    best = (under.agreement, table)
    for _ in range(_MASK_ROUNDS):
        products, expected = under.terms
        variance = max(float(products.sum() / (expected.sum() + 1e-30)), 0.0)
        slopes = variance * (products - variance * expected)
        # Both blocks of a pair follow the mask, so a change shows twice.
        equations = MaskEquations.of(features, slopes, 2 * variance**2 * expected)
        if equations.spread(table := equations.updated(table)) < _LEAST_SPREAD and not forced:
            return None
        under, table = tried(table)
        best = max(best, (under.agreement, table), key=lambda each: each[0])
    if best[0] < pairs.agreement * (1 + _LEAST_MASK_GAIN) + _MASK_COST and not forced:
        return None
    mask = np.zeros((len(FEATURES), KNOTS))
    mask[_WIDE] = best[1]
    return mask
