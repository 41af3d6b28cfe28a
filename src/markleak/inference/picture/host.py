"""The host model of one plane: prediction errors that are independent, with a local variance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from markleak.arrays import Array, Floats
from markleak.grid import Grid, Shape
from markleak.inference.picture.burnt import Burnt, find_burnt
from markleak.inference.picture.filling import fill_clipped
from markleak.inference.picture.groups import Group
from markleak.inference.picture.mark import Mark
from markleak.inference.picture.predictor import Predictor, fit_predictor
from markleak.inference.picture.stencil import TAPS, Stencil, stencil_for
from markleak.inference.picture.tile import Plane
from markleak.inference.picture.variance import (
    CODEC_PERIOD,
    FEWEST_CODEC_BLOCKS,
    codec_pattern,
    local_weights,
    reaches,
)

_FIRST_GUESS = {(0, -1): 0.5, (-1, 0): 0.5}
_TRUST_IN_GUESSES = 0.03


@dataclass(frozen=True, eq=False)
class Host:
    """A plane that lies in whole blocks, under a fitted host model.

    Attributes
    ----------
    errors, weights
        The marked samples' prediction errors, and their inverse variances, as (n, d).
    codec
        The pattern that a block codec left in the variance, if it left one.
    guessed
        The flat indices of clipped samples whose values in `errors` come from the mark alone.
    """

    plane: Plane
    stencil: Stencil
    burnt: Burnt | None
    predictor: Predictor
    errors: Floats
    weights: Floats
    codec: Floats | None = None
    guessed: Array | None = None

    @property
    def grid(self) -> Grid:
        return Grid.at_origin(self.stencil.block)

    @property
    def counts(self) -> Shape:
        return self.predictor.choice.shape

    @property
    def coded(self) -> bool:
        """Whether a block codec left its traces, or the plane is too small to show them."""
        small = self.errors.size < FEWEST_CODEC_BLOCKS * CODEC_PERIOD**2
        traces = self.codec is not None or self.plane.jpeg_steps is not None
        return traces or (small and not self.plane.host_removed)

    @cached_property
    def groups(self) -> list[Group]:
        filters, choice = list(self.predictor.filters), self.predictor.choice.flatten()
        if self.burnt is not None:
            choice[self.burnt.blocks] = len(filters)
            filters.append(np.eye(len(TAPS), dtype=np.float32)[0])
        members = (np.flatnonzero(choice == number) for number in range(len(filters)))
        pairs = zip(members, filters, strict=True)
        return [Group(self.stencil, blocks, taps) for blocks, taps in pairs if len(blocks)]

    @cached_property
    def parts(self) -> list[tuple[Group, Floats, Floats]]:
        """Each group with its own rows of `errors` and `weights`."""
        return [(each, self.errors[each.blocks], self.weights[each.blocks]) for each in self.groups]

    def as_picture(self, blocks: Floats) -> Floats:
        return self.grid.join(blocks, self.plane.samples.shape)

    def residuals(self, mark: Mark, signs: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of the errors that are left once the mark is out, as (n, d)."""
        around = self.stencil.around(signs.astype(np.float32))
        mean, variance = np.empty((2, *self.errors.shape), np.float32)
        for group in self.groups:
            mean[group.blocks], variance[group.blocks] = group.effect(mark, around[group.blocks])
        return self.errors - mean, variance

    def scores(self, errors: Floats) -> Floats:
        """The log likelihood's slope in a value added to each sample, as a picture."""
        weighted = self.weights * errors
        if self.burnt is None:
            return self.predictor.adjoint(self.as_picture(weighted))
        direct = np.zeros_like(weighted)
        direct[self.burnt.blocks] = weighted[self.burnt.blocks]
        return self.predictor.adjoint(self.as_picture(weighted - direct)) + self.as_picture(direct)

    def unclipped(self, mark: Mark, signs: Floats) -> "Host":
        """This host with its clipped samples filled in afresh."""
        return self if self.plane.clipped is None else self._with_errors(mark, signs)

    def refitted(self, mark: Mark, signs: Floats, *, single: bool = False) -> "Host":
        """Fit the filters and variances to the plane with its expected mark taken out."""
        host = self
        if not self.plane.host_removed:
            restored = self._filled(mark, signs)[0] - self.as_picture(mark.blocks(signs))
            weights = self.weights.copy()
            if self.burnt is not None:
                weights[self.burnt.blocks] = 0
            block = self.stencil.block
            predictor = fit_predictor(restored, weights, block, self.predictor, single=single)
            host = replace(self, predictor=predictor)
        return host._with_errors(mark, signs).reweighted(mark, signs)

    def _filled(self, mark: Mark, signs: Floats) -> tuple[Floats, Array | None]:
        if self.plane.clipped is None or self.plane.host_removed:
            return self.plane.samples, None
        return fill_clipped(self.plane, self.as_picture(mark.blocks(signs)))

    def _with_errors(self, mark: Mark, signs: Floats) -> "Host":
        filled, guessed = self._filled(mark, signs)
        errors = self.grid.rows(self.predictor.errors(filled))
        if self.burnt is not None:
            errors[self.burnt.blocks] = self.burnt.errors
        return replace(self, errors=errors, guessed=guessed)

    def reweighted(self, mark: Mark, signs: Floats) -> "Host":
        """Fit the variances alone."""
        mean, variance = self.residuals(mark, signs)
        squares = mean**2 + variance
        if self.burnt is not None:
            squares[self.burnt.blocks] *= self.burnt.shown
        codec = codec_pattern(self.as_picture(squares * self.weights), self.codec)
        weights = self.grid.rows(local_weights(self.plane, self.as_picture(squares), codec))
        if self.guessed is not None and len(self.guessed):
            # A sample that was filled in from the mark would only confirm it, right or wrong.
            guessed = np.zeros(self.plane.samples.shape, bool)
            guessed.put(self.guessed, True)
            weights[self.grid.rows(reaches(guessed))] *= _TRUST_IN_GUESSES
        if self.burnt is not None:
            shown = self.burnt.shown
            spread = squares[self.burnt.blocks].sum(axis=1) / np.maximum(shown.sum(axis=1), 1)
            spread = np.maximum(spread, spread.mean())
            weights[self.burnt.blocks] = shown / (spread[:, None] + self.plane.floor)
        return replace(self, weights=weights, codec=codec)


def first_host(plane: Plane, block: Shape) -> Host:
    """A rough model with one filter, for a plane whose mark is not known yet."""
    grid = Grid.at_origin(block)
    counts = grid.counts(plane.samples.shape)
    guess = Predictor.fixed(counts, {} if plane.host_removed else _FIRST_GUESS)
    errors = guess.errors(plane.samples)
    if plane.host_removed:
        # All the variance is the mark's own, so it must not yet weigh one block against another.
        even = local_weights(plane, np.full_like(errors, np.mean(errors**2)))
        return Host(plane, stencil_for(block), None, guess, grid.rows(errors), grid.rows(even))
    weights = grid.rows(local_weights(plane, errors**2))
    rough = Host(
        plane, stencil_for(block), find_burnt(plane, grid), guess, grid.rows(errors), weights
    )
    host = rough.refitted(Mark.absent(grid.size), np.ones(counts), single=True)
    # On a flat host, unmarked blocks look so much clearer that they would outvote the marked.
    some = host.weights.ravel()[::13][host.errors.ravel()[::13] ** 2 > plane.floor]
    ceiling = np.float32(np.quantile(some, 0.9) if some.any() else np.inf)
    return replace(host, weights=np.minimum(host.weights, ceiling))
