"""Alternate between the host model, the bits and the mark until they agree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from markleak.arrays import Floats
from markleak.grid import Shape
from markleak.inference.picture.bits import sign_model
from markleak.inference.picture.clipping import clipping_field
from markleak.inference.picture.host import Host
from markleak.inference.picture.mark import Mark
from markleak.inference.picture.schemes import Reading, Told, fit_marks
from markleak.inference.picture.stencil import Stencil
from markleak.inference.picture.sums import Sums, tile_sums

# A move under this share of the mark's uncertainty ends the fit.
SETTLED = 0.3
# The filters are fitted again only after a relative change over this.
_FAR = 0.05
_DAMPING = 0.15


@dataclass(frozen=True, eq=False)
class TileFit:
    """One tile's host model for each plane, and its blocks' expected signs."""

    hosts: tuple[Host, ...]
    signs: Floats
    signs_known: bool = False
    origin: Shape = (0, 0)

    @property
    def information(self) -> float:
        return sum(float(host.weights.sum()) for host in self.hosts)

    def with_signs(self, marks: Sequence[Mark], rate: float, *, refill: bool = True) -> "TileFit":
        """Without `refill`, the clipped samples must have been filled in from these marks."""
        signs = self.signs
        if not self.signs_known:
            prior = np.log(rate / (1 - rate)) / 2 + clipping_field(self.hosts, marks, signs, rate)
            signs = sign_model(self.hosts, marks, signs).settle(signs, prior)
        if not refill:
            return replace(self, signs=signs)
        hosts = (host.unclipped(mark, signs) for host, mark in zip(self.hosts, marks, strict=True))
        return replace(self, hosts=tuple(hosts), signs=signs)

    def with_hosts(self, marks: Sequence[Mark], *, filters: bool = True) -> "TileFit":
        hosts = (
            host.refitted(mark, self.signs)
            if filters
            else host.unclipped(mark, self.signs).reweighted(mark, self.signs)
            for host, mark in zip(self.hosts, marks, strict=True)
        )
        return replace(self, hosts=tuple(hosts))


@dataclass(frozen=True, eq=False)
class Fit:
    """
    Attributes
    ----------
    trace
        The relative change of the mark in each round so far.
    """

    tiles: tuple[TileFit, ...]
    marks: tuple[Mark, ...]
    reading: Reading
    rate: float
    trace: tuple[float, ...] = ()
    converged: bool = False

    @property
    def stencil(self) -> Stencil:
        return self.tiles[0].hosts[0].stencil

    @property
    def information(self) -> float:
        return sum(tile.information for tile in self.tiles)


def start_fit(tiles: Sequence[TileFit], told: Told) -> Fit:
    """The mark that the tiles' first signs imply, after a step under the rough host model."""
    absent = [Mark.absent(host.stencil.size) for host in tiles[0].hosts]
    fit = _with_marks(tiles, absent, told)
    return fit if tiles[0].signs_known else _step(fit, told)


def refine_fit(fit: Fit, told: Told, rounds: int) -> Fit:
    """Go on until a round moves the mark by a small part of its own uncertainty."""
    while not fit.converged and len(fit.trace) < min(rounds, told.rounds):
        before, far = fit, len(fit.trace) < 2 or fit.trace[-1] > _FAR
        tiles = tuple(tile.with_hosts(fit.marks, filters=far) for tile in fit.tiles)
        fit = _step(replace(fit, tiles=tiles), told, refill=False)
        noise = uncertainty(fit.marks, fit.information)
        # Newton steps are cheaper than host models, so a second is taken while the mark moves.
        if not fit.tiles[0].signs_known and distance(before.marks, fit.marks) > SETTLED * noise:
            fit = _step(fit, told)
        moved, size = distance(before.marks, fit.marks), distance(fit.marks, None)
        change = moved / max(size, noise)
        settled = (
            moved < max(SETTLED * noise, 1e-3 * size) if told.tol is None else change < told.tol
        )
        fit = replace(fit, trace=(*before.trace, change), converged=bool(before.trace and settled))
    return fit


def _step(fit: Fit, told: Told, *, refill: bool = True) -> Fit:
    tiles = [tile.with_signs(fit.marks, fit.rate, refill=refill) for tile in fit.tiles]
    return _with_marks(tiles, fit.marks, told)


def _with_marks(tiles: Sequence[TileFit], marks: Sequence[Mark], told: Told) -> Fit:
    stencil = tiles[0].hosts[0].stencil
    sums: Sums = reduce(add, (tile_sums(tile.hosts, tile.signs, marks, _DAMPING) for tile in tiles))
    reading, marks = fit_marks(stencil, sums, told, may_flip=not tiles[0].signs_known)
    if reading.flip:
        sums, tiles = sums.flipped(), [replace(tile, signs=-tile.signs) for tile in tiles]
    return Fit(tuple(tiles), marks, reading, sums.rate)


def uncertainty(marks: Sequence[Mark], information: float) -> float:
    """Roughly how far the marks lie from the truth, given the sum of the samples' weights."""
    return float(len(marks) * len(marks[0].swing) / np.sqrt(max(information, 1e-12)))


def distance(marks: Sequence[Mark], others: Sequence[Mark] | None) -> float:
    """How far apart two marks are, whichever way round their bits are labelled."""
    mine = np.array([(mark.centre, mark.swing) for mark in marks])
    theirs = np.array([(mark.centre, mark.swing) for mark in others]) if others else 0 * mine
    return min(float(np.linalg.norm(mine - theirs * [[1], [sign]])) for sign in (1, -1))
