"""Passes over data of any size, in which each tile is fitted afresh and only its sums are kept."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from markleak.arrays import Floats
from markleak.grid import Grid, Shape
from markleak.inference.picture.attempt import Attempt
from markleak.inference.picture.fit import SETTLED, TileFit, distance, uncertainty
from markleak.inference.picture.host import first_host
from markleak.inference.picture.mark import Mark
from markleak.inference.picture.schemes import Told, fit_marks
from markleak.inference.picture.stencil import stencil_for
from markleak.inference.picture.summary import Summary, tile_summary
from markleak.inference.picture.tile import Tile
from markleak.parallel.shards import Shards

_MOST_PASSES = 4
_HOST_ROUNDS = 2


@dataclass(frozen=True, order=True)
class Place:
    """Where a run of bits belongs. `corner` and `counts` are in blocks of the frame."""

    file: int
    frame: int
    corner: Shape
    counts: Shape


@dataclass(frozen=True, eq=False)
class Piece:
    """A tile in whole blocks. Those outside `core` are there only as context for the rest."""

    tile: Tile
    place: Place
    core: tuple[slice, slice]
    known_signs: Floats | None = None


Runs: TypeAlias = tuple[tuple[Place, Floats], ...]


@dataclass(frozen=True, eq=False)
class Pooled:
    summary: Summary
    signs: Runs

    def __add__(self, other: "Pooled") -> "Pooled":
        return Pooled(self.summary + other.summary, self.signs + other.signs)


@dataclass(frozen=True, eq=False)
class State:
    """A fit without its samples, which is small enough to travel."""

    grid: Grid
    told: Told
    marks: tuple[Mark, ...]
    rate: float
    summary: Summary
    search_cost: float
    trace: tuple[float, ...]
    converged: bool

    @classmethod
    def of(cls, found: Attempt) -> "State":
        fit = found.fit
        settings = (found.grid, found.told, fit.marks, fit.rate)
        return cls(*settings, found.summary, found.search_cost, fit.trace, fit.converged)


def pool(shards: Shards[Piece], state: State) -> tuple[State, Runs]:
    """Carry a pilot's fit over to all the data. One pass is enough unless the mark is weak."""
    stencil = stencil_for(state.grid.block)
    if state.told.scheme == "auto" and not state.summary.shows_swing(state.search_cost):
        # More data can lift an on-off mark out of the noise, since it shows in the mean.
        state = replace(state, told=replace(state.told, scheme="on-off"))
    for done in range(1, _MOST_PASSES + 1):
        fitted = (state.told, state.marks, state.rate, state.summary.information)
        pooled = shards.total(partial(_pooled, state.grid.block, *fitted))
        summary = pooled.summary
        _, marks = fit_marks(stencil, summary.sums, state.told, may_flip=False)
        noise = uncertainty(marks, summary.information)
        moved = distance(state.marks, marks)
        change = moved / max(distance(marks, None), noise)
        # A Newton step leaves an error of about the step times the relative change.
        settled = bool(change * moved < SETTLED * noise or change < 0.01)
        state = replace(state, summary=summary, trace=(*state.trace, change), converged=settled)
        if settled or done == _MOST_PASSES or summary.evidence(state.search_cost).pattern < 0:
            break
        state = replace(state, marks=marks, rate=summary.sums.rate)
    return state, pooled.signs


def _pooled(
    block: Shape, told: Told, marks: tuple[Mark, ...], rate: float, fitted_to: float, piece: Piece
) -> Pooled:
    hosts = tuple(first_host(plane, block) for plane in piece.tile.planes)
    known = piece.known_signs
    if told.scheme == "constant":
        known = np.ones(hosts[0].counts, np.float32)
    signs = np.zeros(hosts[0].counts, np.float32) if known is None else known
    tile = TileFit(hosts, signs, known is not None, piece.tile.origin).with_signs(marks, rate)
    for _ in range(_HOST_ROUNDS):
        tile = tile.with_hosts(marks).with_signs(marks, rate, refill=False)
    summary = tile_summary(tile, marks, rate, fitted_to)
    return Pooled(summary, ((piece.place, tile.signs[piece.core]),))
