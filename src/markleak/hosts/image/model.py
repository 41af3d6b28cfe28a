"""The host model of an image: prediction errors that are independent, with a local variance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from markleak.arrays import Array, Floats
from markleak.core.bits import BitEvidence
from markleak.core.equations import NormalEquations
from markleak.core.model import Calibration, HostModel, LookAlikes, Mark, Stratum, regressors
from markleak.grid import Grid, Shape
from markleak.hosts import calibrations
from markleak.hosts.image import stencil
from markleak.hosts.image.clipping import SaturatedBlocks, clipping_log_odds, declip, find_saturated
from markleak.hosts.image.cosines import cosine_scores
from markleak.hosts.image.gained import Footprints, gained_curvature, rounding_discount
from markleak.hosts.image.graphics import flatness_log_odds
from markleak.hosts.image.prediction import (
    CODEC_PERIOD,
    FEWEST_CODEC_BLOCKS,
    TAPS,
    Predictor,
    blocking_pattern,
    fit_predictor,
    local_weights,
    reaches,
)
from markleak.hosts.image.stencil import DAMPING, FilterGroup, stencil_for
from markleak.hosts.image.tile import Plane, Tile
from markleak.masks import mask_gains

FAINTEST_CARRIER, LOUDEST_CARRIER = 0.25, 32.0
"""In levels of 255. Only a sparse carrier in whole numbers is fainter, and none is louder."""

_FIRST_GUESS = {(0, -1): 0.5, (-1, 0): 0.5}
_TRUST_IN_IMPUTED = 0.03
_MOST_CLIPPED = 0.1
_FEWEST_IN_STATE = 4
_SURE = 0.9999
# A mark whose size varies also patterns the variance, but by less than this factor.
_SHARP_EDGES = 1.8
# In deviations of a plane's floor. The rounding of unmarked JPEGs reached 0.3.
_CODEC_ROUNDING = 0.45


@dataclass(frozen=True, eq=False)
class PlaneModel:
    """One plane that lies in whole blocks, under its fitted filters and variances.

    The methods take this plane's own (P, d) patterns.

    Attributes
    ----------
    residuals, weights
        The marked samples' prediction errors, and their inverse variances, as (n, d).
    blocking
        The pattern that a block codec left in the variance, if it left one.
    imputed
        The flat indices of clipped samples whose residuals come from the mark alone.
    """

    plane: Plane
    grid: Grid
    saturated: SaturatedBlocks | None
    predictor: Predictor
    residuals: Floats
    weights: Floats
    blocking: Floats | None = None
    imputed: Array | None = None

    @classmethod
    def rough(cls, plane: Plane, block: Shape) -> "PlaneModel":
        """A model with one filter, for a plane whose mark is not known yet."""
        grid = Grid.at_origin(block)
        counts = grid.counts(plane.samples.shape)
        guess = Predictor.fixed(counts, {} if plane.host_removed else _FIRST_GUESS)
        residuals = guess.residuals(plane.samples)
        if plane.host_removed:
            # All the variance is the mark's own, so it must not yet favour any block.
            even = local_weights(plane, np.full_like(residuals, np.mean(residuals**2)))
            return cls(plane, grid, None, guess, grid.rows(residuals), grid.rows(even))
        weights = grid.rows(local_weights(plane, residuals**2 + np.float32(plane.noise)))
        saturated = find_saturated(plane, grid) if plane.gain is None else None
        model = cls(plane, grid, saturated, guess, grid.rows(residuals), weights)
        model = model.refitted(np.zeros((2, grid.size)), np.ones((len(weights), 1)), single=True)
        # On a flat host, unmarked blocks look so much clearer that they would outvote the marked.
        some = model.weights.ravel()[::13][model.residuals.ravel()[::13] ** 2 > plane.floor]
        ceiling = np.float32(np.quantile(some, 0.9) if some.any() else np.inf)
        return replace(model, weights=np.minimum(model.weights, ceiling))

    @property
    def counts(self) -> Shape:
        return self.predictor.choice.shape

    @property
    def has_blocking_artefacts(self) -> bool:
        """Whether a block codec left its traces, or the plane is too small to show them."""
        small = self.residuals.size < FEWEST_CODEC_BLOCKS * CODEC_PERIOD**2
        traces = self.blocking is not None or self.plane.jpeg_steps is not None
        return traces or (small and not self.plane.host_removed)

    def is_symmetric(self, *, on_codec_grid: bool) -> bool:
        """A codec's sharp block edges make a host lopsided, unless they lie on the grid's own."""
        if self.plane.jpeg_steps is not None:
            return on_codec_grid
        if self.blocking is None:
            return not self.has_blocking_artefacts
        return bool(self.blocking.max() < _SHARP_EDGES)

    @cached_property
    def groups(self) -> list[FilterGroup]:
        filters, choice = list(self.predictor.filters), self.predictor.choice.flatten()
        if self.saturated is not None:
            choice[self.saturated.blocks] = len(filters)
            filters.append(np.eye(len(TAPS), dtype=np.float32)[0])
        tables = stencil_for(self.grid.block)
        if len(filters) == 1:
            return [FilterGroup(tables, slice(None), filters[0], self.residuals, self.weights)]
        members = (np.flatnonzero(choice == number) for number in range(len(filters)))
        return [
            FilterGroup(
                tables, blocks, taps, self.residuals.take(blocks, 0), self.weights.take(blocks, 0)
            )
            for blocks, taps in zip(members, filters, strict=True)
            if len(blocks)
        ]

    def as_image(self, blocks: Floats) -> Floats:
        return self.grid.join(blocks, self.plane.samples.shape)

    def laid_out(self, patterns: Floats, symbols: Floats) -> Floats:
        """The expected mark, as an image."""
        image = self.as_image(Mark(patterns[None]).in_blocks(symbols.astype(np.float32))[0])
        return image if self.plane.gain is None else image * self.plane.gain

    def unexplained(self, patterns: Floats, symbols: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of the residuals once the mark is taken out, as (n, d)."""
        if not patterns.any():
            return self.residuals, np.zeros_like(self.residuals)
        if self.plane.gain is not None:
            unsure = (1 - symbols**2).astype(np.float32)
            variance = sum(
                unsure[:, [k]] * self._filtered(self.laid_out(only, np.ones_like(symbols))) ** 2
                for k, only in enumerate(_each_carrier(patterns))
            )
            mean = self._filtered(self.laid_out(patterns, symbols))
            return self.residuals - mean, np.asarray(variance)
        around = stencil_for(self.grid.block).around(symbols, self.counts)
        mean, variance = np.empty((2, *self.residuals.shape), np.float32)
        for group, common, carriers in stencil.responses(self.groups, patterns):
            near = around[group.blocks]
            mean[group.blocks] = common + near @ carriers.T
            variance[group.blocks] = (1 - near**2) @ (carriers**2).T
        return self.residuals - mean, variance

    def scores(self, residuals: Floats) -> Floats:
        """The log likelihood's slope in a value added to each sample, as (n, d)."""
        weighted = self.weights * residuals
        if self.saturated is None:
            return self.grid.rows(self.predictor.adjoint(self.as_image(weighted)))
        direct = np.zeros_like(weighted)
        direct[self.saturated.blocks] = weighted[self.saturated.blocks]
        return self.grid.rows(self.predictor.adjoint(self.as_image(weighted - direct))) + direct

    def matched_filters(self, patterns: Floats, symbols: Floats) -> tuple[Floats, Floats]:
        """Each bit's cavity field and energy, as (n, K), for a mark with a gain."""
        slopes = self._slopes(patterns, symbols)
        footprints = Footprints(self.predictor, self.weights, self.grid)
        matched, energy = np.zeros((2, *symbols.shape), np.float32)
        for k, carrier in enumerate(self._gained(patterns[1:])):
            matched[:, k] = np.vecdot(carrier, slopes)
            energy[:, k] = footprints.energies(carrier)
        return matched + energy * symbols, energy

    def newton_terms(
        self, patterns: Floats, symbols: Floats, damping: float
    ) -> tuple[Floats, Floats]:
        """The curvature and the slope of `stencil.newton_terms`, with or without a gain."""
        tables, gain = stencil_for(self.grid.block), self.plane.gain
        if gain is None:
            around = tables.around(symbols, self.counts)
            return stencil.newton_terms(self.groups, patterns, around, damping)
        seen, hidden = gained_curvature(self.predictor, self.weights, gain, symbols, self.grid)
        slope = regressors(symbols).T @ (self.grid.rows(gain) * self._slopes(patterns, symbols))
        return seen + damping * hidden, slope - tables.form.multiply(hidden, patterns)

    @property
    def block_gains(self) -> Floats:
        """The mean gain in each block, as (n,)."""
        gain = self.plane.gain
        return np.ones(len(self.weights)) if gain is None else self.grid.rows(gain).mean(axis=1)

    def gain_terms(self, patterns: Floats, symbols: Floats) -> tuple[Floats, Floats]:
        """The log likelihood's slope in each sample's log gain, and the information, as images."""
        mark = self.laid_out(patterns, symbols)
        slopes = self.grid.rows(mark) * self._slopes(patterns, symbols)
        footprints = Footprints(self.predictor, self.weights, self.grid)
        for unsure, carrier in zip(1 - symbols.T**2, self._gained(patterns[1:]), strict=True):
            if unsure.any() and carrier.any():
                slopes -= unsure[:, None] * carrier * footprints.scores(carrier)
        # The precision's diagonal is right for a white mark, and the factor allows for any other.
        squared = replace(self.predictor, filters=self.predictor.filters**2)
        information = mark**2 * squared.adjoint(self.as_image(self.weights))
        energy = np.vdot(self.weights, self._filtered(mark) ** 2)
        return self.as_image(slopes), information * (energy / (information.sum() or 1))

    def masked(self, mask: Floats, patterns: Floats, symbols: Floats) -> "PlaneModel":
        """This model with the gain that a mask gives its host, as far as that is known."""
        plane = self.plane
        if plane.gain is None:
            plane = replace(plane, gain=mask_gains(plane.host_levels(), mask))
        mark = replace(self, plane=plane).laid_out(patterns, symbols)
        if mark.any() or plane is self.plane:
            plane = replace(plane, gain=mask_gains(plane.host_levels(mark), mask))
        return replace(self, plane=plane, saturated=None)

    def discounted_for_rounding(self, patterns: Floats) -> "PlaneModel":
        """This model with the weights that suit the key of a masked mark in whole levels."""
        if self.plane.gain is None or not self.plane.is_rounded or not patterns.any():
            return self
        size = np.float32(np.sqrt(np.mean(patterns**2, axis=1).sum()))
        amplitudes, information = size * self.grid.rows(self.plane.gain), self._noise_gains
        shares = rounding_discount(amplitudes, information * self.weights, len(patterns) - 1)
        return replace(self, weights=self.weights * shares)

    def declipped(self, patterns: Floats, symbols: Floats) -> "PlaneModel":
        """This model with its clipped samples filled in afresh."""
        return self if self.plane.clipped is None else self._with_residuals(patterns, symbols)

    def refitted(self, patterns: Floats, symbols: Floats, *, single: bool = False) -> "PlaneModel":
        """Fit the filters and variances to the plane with its expected mark taken out."""
        model = self
        if not self.plane.host_removed:
            host = self._filled(patterns, symbols)[0] - self.laid_out(patterns, symbols)
            weights, noise = self.weights.copy(), self.plane.noise
            if self.saturated is not None:
                weights[self.saturated.blocks] = 0
            block, before = self.grid.block, self.predictor
            predictor = fit_predictor(host, weights, block, before, single=single, noise=noise)
            model = replace(self, predictor=predictor)
        return model._with_residuals(patterns, symbols).reweighted(patterns, symbols)

    def reweighted(self, patterns: Floats, symbols: Floats) -> "PlaneModel":
        """Fit the variances alone."""
        mean, variance = self.unexplained(patterns, symbols)
        squares = mean**2 + variance
        if self.plane.noise:
            squares += np.float32(self.plane.noise) * self._noise_gains
        if self.saturated is not None:
            squares[self.saturated.blocks] *= self.saturated.shown
        blocking = blocking_pattern(self.as_image(squares * self.weights), self.blocking)
        weights = self.grid.rows(local_weights(self.plane, self.as_image(squares), blocking))
        if self.imputed is not None and len(self.imputed):
            # A sample that was filled in from the mark would only confirm it, right or wrong.
            imputed = np.zeros(self.plane.samples.shape, bool)
            imputed.put(self.imputed, True)
            weights[self.grid.rows(reaches(imputed))] *= _TRUST_IN_IMPUTED
        if self.saturated is not None:
            blocks, shown = self.saturated.blocks, self.saturated.shown
            spread = squares[blocks].sum(axis=1) / np.maximum(shown.sum(axis=1), 1)
            spread = np.maximum(spread, spread.mean())
            weights[blocks] = shown / (spread[:, None] + self.plane.floor)
        return replace(self, weights=weights, blocking=blocking)

    @property
    def _noise_gains(self) -> Floats:
        """The factor by which each block's filter raises the power of white noise, as (n, 1)."""
        gains = np.sum(self.predictor.filters**2, axis=1)
        return np.asarray(gains[self.predictor.choice.reshape(-1, 1)])

    def _slopes(self, patterns: Floats, symbols: Floats) -> Floats:
        """The `scores` of what the expected mark leaves."""
        if self.plane.gain is None:
            return self.scores(self.unexplained(patterns, symbols)[0])
        return self.scores(self.residuals - self._filtered(self.laid_out(patterns, symbols)))

    def _gained(self, patterns: Floats) -> Iterator[Floats]:
        """Each pattern in every block, times the gain, as (n, d)."""
        gain = self.plane.gain
        gains = np.ones_like(self.weights) if gain is None else self.grid.rows(gain)
        return (gains * pattern for pattern in patterns.astype(np.float32))

    def _filtered(self, image: Floats) -> Floats:
        return self.grid.rows(self.predictor.residuals(image))

    def _filled(self, patterns: Floats, symbols: Floats) -> tuple[Floats, Array | None]:
        if self.plane.clipped is None or self.plane.host_removed or not patterns.any():
            return self.plane.samples, None
        return declip(self.plane, self.laid_out(patterns, symbols))

    def _with_residuals(self, patterns: Floats, symbols: Floats) -> "PlaneModel":
        filled, imputed = self._filled(patterns, symbols)
        residuals = self._filtered(filled)
        if self.saturated is not None:
            residuals[self.saturated.blocks] = self.saturated.residuals
        return replace(self, residuals=residuals, imputed=imputed)


def _each_carrier(patterns: Floats) -> Iterator[Floats]:
    return (patterns * only[:, None] for only in np.eye(len(patterns))[1:])


@dataclass(frozen=True, eq=False)
class ImageHostModel(HostModel):
    """A tile that lies in whole blocks. Its planes are independent but for their bits."""

    models: tuple[PlaneModel, ...]
    origin: Shape

    steps_per_refit = 2

    @classmethod
    def rough(cls, tile: Tile, block: Shape) -> "ImageHostModel":
        """The model for a tile whose mark is not known yet."""
        return cls(tuple(PlaneModel.rough(plane, block) for plane in tile.planes), tile.origin)

    @property
    def block(self) -> Shape:
        return self.models[0].grid.block

    @property
    def counts(self) -> Shape:
        return self.models[0].counts

    @property
    def planes(self) -> int:
        return len(self.models)

    @property
    def calibration(self) -> Calibration:
        masked = self.models[0].plane.gain is not None
        return calibrations.UNDER_A_MASK if masked else calibrations.SMALL_BLOCKS

    def refit(self, mark: Mark, symbols: Floats, *, quick: bool = False) -> Self:
        models = (
            model.declipped(own, symbols).reweighted(own, symbols)
            if quick
            else model.refitted(own, symbols)
            for model, own in self.masked(mark, symbols)._with(mark)
        )
        return replace(self, models=tuple(models))

    def masked(self, mark: Mark, symbols: Floats) -> Self:
        """The model with the gains of the mark's mask, if it has one."""
        if mark.mask is None:
            return self
        models = (model.masked(mark.mask, own, symbols) for model, own in self._with(mark))
        return replace(self, models=tuple(models))

    def impute(self, mark: Mark, symbols: Floats) -> Self:
        return replace(self, models=tuple(m.declipped(own, symbols) for m, own in self._with(mark)))

    def bit_evidence(self, mark: Mark, symbols: Floats) -> BitEvidence:
        if self.models[0].plane.gain is None:
            found = stencil.bit_evidence(
                [m.groups for m in self.models], mark.patterns, self.counts
            )
        else:
            terms = np.sum([m.matched_filters(own, symbols) for m, own in self._with(mark)], axis=0)
            identity = np.eye(symbols.shape[1], dtype=np.float32)
            found = BitEvidence(self.counts, terms[0], terms[1][:, :, None] * identity)
        if all(m.plane.clipped is None or m.plane.host_removed for m in self.models):
            return found
        # Clipped samples were filled in from `symbols`, which must not count as evidence for them.
        seen, energy = self._share_observed(mark), np.einsum("nkk->nk", found.energy)
        return BitEvidence(
            self.counts,
            seen * (found.linear - (1 - seen) * energy * symbols),
            seen[:, :, None] * seen[:, None, :] * found.energy,
            {step: seen[:, :, None] * coupling for step, coupling in found.couplings.items()},
        )

    def bit_prior(self, mark: Mark, symbols: Floats, p_one: Floats) -> Floats:
        prior = super().bit_prior(mark, symbols, p_one).astype(np.float32)
        if len(p_one) > 1:
            return prior
        planes, grid = [model.plane for model in self.models], self.models[0].grid
        return prior + clipping_log_odds(planes, grid, mark, symbols, float(p_one[0])) / 2

    def reported_symbols(self, mark: Mark, symbols: Floats) -> Floats:
        if mark.error_spectrum is not None or symbols.shape[1] > 1:
            return symbols
        odds = sum(flatness_log_odds(m.plane, m.grid, own) for m, own in self._with(mark))
        if not np.any(odds):
            return symbols
        return np.asarray(np.tanh(np.arctanh(symbols.clip(-_SURE, _SURE)) + odds / 2), np.float32)

    def normal_equations(self, mark: Mark, symbols: Floats, *, final: bool) -> NormalEquations:
        tables, damping = stencil_for(self.block), 0.0 if final else DAMPING
        models = list(self._with(mark))
        if mark.mask is not None:
            models = [(m.discounted_for_rounding(own), own) for m, own in models]
        terms = [m.newton_terms(own, symbols, damping) for m, own in models]
        curvature, slope = (np.array(each) for each in zip(*terms, strict=True))
        return NormalEquations.around(mark.patterns, tables.form, curvature, slope)

    def scores(self) -> Floats:
        return np.array([model.scores(model.residuals) for model in self.models])

    def scores_without(self, common: Floats) -> Floats:
        """The `scores` once a (planes, d) pattern has been taken out of every block."""
        unsure = np.zeros((self.n_blocks, 1), np.float32)
        each = self._with(Mark(np.stack([common, 0 * common], axis=1)))
        return np.array([m.scores(m.unexplained(own, unsure)[0]) for m, own in each])

    def look_alikes(self, mark: Mark, symbols: Floats) -> LookAlikes:
        aligned = not np.mod([*self.origin, *self.block], CODEC_PERIOD).any()
        residuals = [m.weights * m.unexplained(own, symbols)[0] for m, own in self._with(mark)]
        symmetric = all(model.is_symmetric(on_codec_grid=aligned) for model in self.models)
        # A codec's rounding varies freely in smooth areas, even where it leaves no other trace.
        least = max(FAINTEST_CARRIER, _CODEC_ROUNDING * self.models[0].plane.floor ** 0.5)
        faint = all(_is_the_host_s(model, own[1:], least) for model, own in self._with(mark))
        cosines = None
        if min(self.block) > 2 and not self.models[0].plane.host_removed:
            cosines = np.hstack([cosine_scores(m.plane, m.grid) for m in self.models])
        return LookAlikes(
            quantised=any(model.has_blocking_artefacts for model in self.models),
            narrowband=True,
            imitates_carrier=all(
                _is_the_host_s(model, own[1:], FAINTEST_CARRIER * _may_be_rounding(model, own[1:]))
                for model, own in self._with(mark)
            ),
            symmetric=None if faint else symmetric,
            cosines=cosines,
            strata=_strata(self.models[0]),
            residuals=np.hstack(residuals),
            place=(*self.origin, self.counts[1]),
        )

    def whitened(self) -> tuple[Floats, Floats]:
        """The blocks at unit variance, as (n, planes·d), and each one's mean precision."""
        rows = np.hstack([model.residuals * np.sqrt(model.weights) for model in self.models])
        return rows, np.sum([model.weights.mean(axis=1) for model in self.models], axis=0)

    def plain_symbols(self) -> Floats:
        """The (n, 1) symbols that need no key, or 0: in a saturated area, a blank block is a 0."""
        symbols, saturated = np.zeros((self.n_blocks, 1), np.float32), self.models[0].saturated
        if saturated is not None and 0.05 < (marked := saturated.residuals.any(1)).mean() < 0.95:
            symbols[saturated.blocks, 0] = 2 * marked - 1
        return symbols

    def with_capped_weights(self, symbols: Floats) -> Self:
        """No block is more precise than is usual for the noisier of the two states.

        Until a strong mark is taken out it passes for noise, and its blocks would hardly count.
        """
        models = []
        for model in self.models:
            precision = model.weights.mean(axis=1)
            states = (precision[(side * symbols[:, 0] > 0) & (precision > 0)] for side in (1, -1))
            usual = [np.quantile(each, 0.75) for each in states if len(each) >= _FEWEST_IN_STATE]
            cap = np.minimum(1, min(usual, default=np.inf) / (precision + 1e-30), dtype=np.float32)
            models.append(replace(model, weights=model.weights * cap[:, None]))
        return replace(self, models=tuple(models))

    def with_gain_over(self, factor: float) -> Self:
        """The model for patterns that are this much larger, and so make the same mark."""
        models = (
            m
            if m.plane.gain is None
            else replace(m, plane=replace(m.plane, gain=m.plane.gain / factor))
            for m in self.models
        )
        return replace(self, models=tuple(models))

    def standardised(self) -> Self:
        """The model for a mark whose gain is the deviation of the prediction error.

        It is only approximate, and must not be refitted.
        """
        models = (
            replace(m, residuals=m.residuals * np.sqrt(m.weights), weights=np.sign(m.weights))
            for m in self.models
        )
        return replace(self, models=tuple(models))

    def _with(self, mark: Mark) -> Iterator[tuple[PlaneModel, Floats]]:
        return zip(self.models, mark.patterns, strict=True)

    def _share_observed(self, mark: Mark) -> Floats:
        """For each block and carrier, the share of the carrier's energy that was not imputed."""
        squares = mark.carriers.astype(np.float32) ** 2
        hidden = np.zeros((self.n_blocks, squares.shape[1]), np.float32)
        for model, own in zip(self.models, squares, strict=True):
            if model.plane.clipped is not None:
                touched, clipped = model.plane.clipped_blocks(model.grid)
                imputed = np.zeros_like(hidden)
                imputed[touched] = np.abs(clipped) @ own.T
                if model.saturated is not None:
                    imputed[model.saturated.blocks] = 0
                hidden += imputed
        return np.asarray(1 - hidden / np.maximum(squares.sum(axis=(0, 2)), 1e-30))


def _is_the_host_s(model: PlaneModel, carriers: Floats, least: float) -> bool:
    """A chessboard has two states too, and so has a codec's rounding in a smooth area."""
    if model.plane.host_removed or not model.plane.is_rounded:
        return False
    return not least <= np.sqrt(np.mean(carriers**2)) <= LOUDEST_CARRIER


def _may_be_rounding(model: PlaneModel, carriers: Floats) -> bool:
    """Whether a codec could have left faint carriers like these.

    Its rounding differs from block to block, and averages to fractions of a level. A faint key that
    was added afterwards changes a few samples by whole levels, and the others not at all.
    """
    steps = 2 * (carriers - np.median(carriers, axis=1, keepdims=True))
    whole = np.rint(steps).any() and np.abs(steps - np.rint(steps)).max() < 1 / 4
    return model.has_blocking_artefacts and not (whole and model.plane.jpeg_steps is None)


def _strata(model: PlaneModel) -> Array | None:
    if model.plane.clipped is None:
        return None
    clipped = model.grid.rows(np.trunc(1.01 * model.plane.clipped))
    partly = np.abs(clipped).mean(axis=1) > _MOST_CLIPPED
    strata = np.where(partly, Stratum.PARTLY_CLIPPED, Stratum.CLEAR)
    if model.saturated is not None:
        high = clipped[model.saturated.blocks].sum(axis=1) > 0
        ends = np.where(high, Stratum.SATURATED_HIGH, Stratum.SATURATED_LOW)
        strata[model.saturated.blocks] = ends
    return strata
