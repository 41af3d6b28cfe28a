"""The fit: update the host model, the bits and the mark in turn, until they agree.

This is variational expectation-maximisation, with Newton steps where a host model offers them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Generic, Self, TypeVar

import numpy as np

from markleak.arrays import Floats
from markleak.core.bits import BitCounts, divergence
from markleak.core.equations import NormalEquations
from markleak.core.model import AttackOptions, HostModel, Mark
from markleak.core.posterior import MarkPosterior
from markleak.core.schemes import SchemeChoice, choose_scheme
from markleak.core.survival import MatchedFilters
from markleak.core.verdict import DECISIVE
from markleak.types import Progress, silent

MOST_ROUNDS = 12
# A step under this share of the mark's own uncertainty ends the fit.
SMALL_STEP = 0.35
# After a relative change under this, a host model is refitted only in part.
_NEAR = 0.05
# Soft symbols that move less than this on average count as the same.
_STILL = 0.002

Model = TypeVar("Model", bound=HostModel, covariant=True)


@dataclass(frozen=True, eq=False)
class BlockPosterior(Generic[Model]):
    """Some blocks under their host model, and what is believed of their bits.

    Attributes
    ----------
    symbols
        The soft symbols, as (n, K).
    known
        ±1 where a bit is given and 0 where it is not, as (n, K). None if none is.
    """

    host: Model
    symbols: Floats
    known: Floats | None = None

    @classmethod
    def given(cls, host: Model, known: Floats | None, carriers: int = 1) -> Self:  # type: ignore[misc]
        """Blocks with even odds for each bit that is not known."""
        unsure = np.zeros((host.n_blocks, carriers), np.float32)
        return cls(host, unsure if known is None else known, known)

    def with_host(self, mark: Mark, *, quick: bool = False) -> Self:
        return replace(self, host=self.host.refit(mark, self.symbols, quick=quick))

    def with_bits(self, mark: Mark, p_one: Floats, *, impute: bool = True) -> Self:
        """Update the bits. Without `impute`, the host model must just have seen this mark."""
        host, symbols = self.host, self.symbols
        if self.known is None or not self.known.all():
            prior = host.bit_prior(mark, symbols, p_one)
            symbols = host.bit_evidence(mark, symbols).mean_field(symbols, prior, self.known)
        return replace(self, host=host.impute(mark, symbols) if impute else host, symbols=symbols)

    def read(self, mark: Mark, p_one: Floats) -> Self:
        """Fit the host model and the bits with the mark held still. This is decoding."""
        blocks = self.with_bits(mark, p_one)
        for _ in range(self.host.reading_rounds):
            before, blocks = blocks, blocks.with_host(mark).with_bits(mark, p_one, impute=False)
            if self.host.refits_at_once and np.abs(blocks.symbols - before.symbols).mean() < _STILL:
                break
        return blocks

    def is_eroded(self, mark: Mark) -> bool:
        """Whether the blocks themselves show that the mark's size varies, as after a codec."""
        return self._has_bits(mark) and self._matched(mark).erosion_log_odds() > DECISIVE

    def is_noisier_than_modelled(self, mark: Mark) -> bool:
        """Whether the bits scatter more than the host model says, as after an enlargement."""
        return self._has_bits(mark) and self._matched(mark).excess_noise_log_odds() > DECISIVE

    def reported(self, mark: Mark, *, eroded: bool = False) -> Floats:
        """The soft symbols to hand out, as (*counts, K).

        If the mark may be `eroded`, they allow for blocks that have lost some or all of it.
        """
        symbols = self.symbols
        if eroded and self._has_bits(mark):
            apart = self.host.bit_prior(mark, symbols, np.full(symbols.shape[1], 0.5))
            symbols = np.tanh(self._matched(mark).surviving_fields() + apart, dtype=symbols.dtype)
        symbols = self.host.reported_symbols(mark, symbols)
        if self.known is not None:
            symbols = np.where(self.known, self.known, symbols)
        return symbols.reshape(*self.host.counts, -1)

    def _has_bits(self, mark: Mark) -> bool:
        return bool(mark.carriers.any()) and (self.known is None or not self.known.all())

    def _matched(self, mark: Mark) -> MatchedFilters:
        return MatchedFilters.of(self.host.bit_evidence(mark, self.symbols), mark, self.symbols)


@dataclass(frozen=True, eq=False)
class Fit(Generic[Model]):
    """A mark, and the blocks that it was fitted to.

    Attributes
    ----------
    p_one
        Each carrier's prior probability of a 1.
    equations, posterior
        The parts' normal equations, and their solution under `choice`, whose mean is `mark`.
    trace
        The mark's relative change in each round so far.
    """

    parts: tuple[BlockPosterior[Model], ...]
    mark: Mark
    choice: SchemeChoice
    p_one: Floats
    equations: NormalEquations
    posterior: MarkPosterior
    trace: tuple[float, ...] = ()
    converged: bool = False

    @cached_property
    def lower_bound(self) -> float:
        """The variational bound on the log Bayes factor against no mark, under these hosts."""
        bits = sum(divergence(part.symbols, self.p_one, part.known) for part in self.parts)
        return self.posterior.log_evidence - bits


def start_fit(
    parts: Sequence[BlockPosterior[Model]],
    options: AttackOptions,
    mark: Mark | None = None,
    others: NormalEquations | None = None,
) -> Fit[Model]:
    """Begin a fit from the parts' symbols, or with one round from a `mark` where there is one.

    `others` holds the equations of any further data with the same key.
    """
    if options.scheme == "constant":
        parts = [BlockPosterior.given(part.host, np.ones_like(part.symbols)) for part in parts]
    if mark is not None:
        return _round(parts, mark, _p_one(parts, options), (), options, others)
    host = parts[0].host
    absent = Mark.absent(host.planes, int(np.prod(host.block)), parts[0].symbols.shape[1])
    fit = update_mark(parts, absent, options, others)
    if parts[0].known is not None:
        return fit
    parts = [part.with_bits(fit.mark, fit.p_one) for part in fit.parts]
    return update_mark(parts, fit.mark, options, others)


def refine_fit(
    fit: Fit[Model],
    options: AttackOptions,
    rounds: int | None = None,
    others: NormalEquations | None = None,
    progress: Progress = silent,
) -> Fit[Model]:
    """Go on until the fit converges, or has had `rounds` rounds, or all that `options` allow."""
    most = options.max_iter or MOST_ROUNDS
    while not fit.converged and len(fit.trace) < min(rounds or most, most):
        fit = _round(fit.parts, fit.mark, fit.p_one, fit.trace, options, others)
        progress("Fitting the key", len(fit.trace), None)
    return fit


def _round(
    parts: Sequence[BlockPosterior[Model]],
    before: Mark,
    p_one: Floats,
    trace: tuple[float, ...],
    options: AttackOptions,
    others: NormalEquations | None,
) -> Fit[Model]:
    quick = len(trace) > 1 and trace[-1] <= _NEAR
    parts = [part.with_host(before, quick=quick) for part in parts]
    mark = before
    for step in range(parts[0].host.steps_per_refit):
        parts = [part.with_bits(mark, p_one, impute=step > 0) for part in parts]
        fit = update_mark(parts, mark, options, others)
        parts, mark, p_one = fit.parts, fit.mark, fit.p_one
        change, deviations = distance(before, mark, fit.equations)
        if deviations < SMALL_STEP or parts[0].known is not None:
            break
    small = (deviations < SMALL_STEP or change < 1e-3) if options.tol is None else False
    converged = bool(trace) and (small or change < (options.tol or 0))
    return replace(fit, trace=(*trace, change), converged=converged)


def update_mark(
    parts: Sequence[BlockPosterior[Model]],
    mark: Mark,
    options: AttackOptions,
    others: NormalEquations | None = None,
) -> Fit[Model]:
    """Update the key: add up the parts' equations around `mark`, choose a scheme, and solve."""
    each = [part.host.normal_equations(mark, part.symbols, final=False) for part in parts]
    equations = reduce(add, each if others is None else [*each, others])
    may_flip = parts[0].known is None and others is None
    calibration = parts[0].host.calibration
    choice = choose_scheme(
        equations, _p_one(parts, options), options, calibration, may_flip=may_flip
    )
    if (choice.signs < 0).any():
        signs = choice.signs.astype(np.float32)
        parts = [replace(part, symbols=part.symbols * signs) for part in parts]
        equations, choice = equations.flipped(choice.signs), replace(choice, signs=signs**2)
    posterior = choice.posterior(equations)
    mark = replace(posterior.mark, mask=mark.mask)
    return Fit(tuple(parts), mark, choice, _p_one(parts, options), equations, posterior)


def distance(before: Mark, after: Mark, equations: NormalEquations) -> tuple[float, float]:
    """How far a mark has moved: as a share of its size, and in deviations of a typical sample.

    Inverting a carrier's bits is no move.
    """
    signs = np.where(np.sum(before.patterns * after.patterns, axis=(0, 2)) < 0, -1, 1)
    signs[0] = 1
    step = after.patterns - signs[:, None] * before.patterns
    samples = after.common.size
    noise = samples / np.sqrt(max(equations.information, 1e-100))
    size = float(np.linalg.norm(after.patterns))
    change = float(np.linalg.norm(step)) / max(size, noise if noise < 1e30 else 0, 1e-300)
    # The first weighs the frequencies that the data fix best, and the second those they fix worst.
    squares = [equations.energy(step) / samples]
    if after.error_spectrum is not None:
        squares.append(np.sum(step**2) / max(np.einsum("paaf->", after.error_spectrum), 1e-300))
    return change, float(np.sqrt(max(0, *squares)))


def _p_one(parts: Sequence[BlockPosterior[HostModel]], options: AttackOptions) -> Floats:
    return reduce(add, (BitCounts.of(part.symbols) for part in parts)).p_one(options.p_one)
