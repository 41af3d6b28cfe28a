"""Fit the grids that are worth a fit, and keep the one that explains the pictures best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import log, prod
from operator import attrgetter

import numpy as np

from markleak.arrays import Floats
from markleak.grid import Grid, Shape
from markleak.inference.picture.alignment import aligned_offset
from markleak.inference.picture.attempt import Attempt, attempt
from markleak.inference.picture.offsets import fitted_offset, likely_offset
from markleak.inference.picture.periods import SIDES, likely_blocks
from markleak.inference.picture.schemes import Told
from markleak.inference.picture.tile import Tile, in_blocks
from markleak.inference.picture.whitened import Whitened, whiten

USUAL_BLOCK = (8, 8)
FEWEST_BLOCKS = 8
_ORIGIN = (0, 0)
_MOST_SHIFTS = 3
# Where the mean expected sign is larger than this, the bits show the key's edges.
_SURE = 0.85
# With this much log10 evidence, less likely grids are not tried.
_BEYOND_DOUBT = 100.0
_CLEARLY_BETTER = 1.25
_rank = attrgetter("rank")


@dataclass(frozen=True, eq=False, kw_only=True)
class Search:
    """
    Attributes
    ----------
    block, offset
        The grid, as far as it is given.
    usual
        The block that is tried even if nothing points to it.
    known_signs
        For a known message: each tile's signs on a grid, or None if they do not fit that grid.
    cost
        Minus the log of the prior probability of this channel.
    """

    tiles: Sequence[Tile]
    told: Told
    block: Shape | None = None
    offset: Shape | None = None
    usual: Shape = USUAL_BLOCK
    known_signs: Callable[[Grid], Sequence[Floats] | None] | None = None
    cost: float = 0.0

    def best(self) -> Attempt | None:
        """None if no grid holds enough blocks and fits the known message."""
        tried: dict[Shape, Attempt | None] = {}

        def try_out(blocks: Sequence[Shape]) -> list[Attempt]:
            for block in (block for block in blocks if block not in tried):
                tried[block] = self._with_block(block)
            return [each for each in tried.values() if each is not None]

        likely = iter(()) if self.block else likely_blocks(self._views)
        attempts = try_out(next(likely, []))
        if not any(each.switches for each in attempts):
            attempts = try_out([self.block or self.usual])
        if not any(each.shows_swing or each.evidence.pattern > _BEYOND_DOUBT for each in attempts):
            attempts = try_out(next(likely, []))
        if found := [each for each in attempts if each.evidence.verdict != "none"]:
            return _likeliest(found)
        return tried[self.block or self.usual] or max(attempts, key=_rank, default=None)

    def _with_block(self, block: Shape) -> Attempt | None:
        """Only switching can show an offset, so without it the grid stays at home."""
        home = Grid(block, self.offset or _ORIGIN)
        if self._may_move and any(offset := likely_offset(self._views, block)):
            moved = self._attempt(Grid(block, offset), self.told)
            if moved is not None and moved.switches and self._believes(moved):
                return self._shifted(moved)
        found = self._attempt(home, self.told)
        if found is None:
            return None
        if (
            self.told.scheme == "auto"
            and found.evidence.verdict != "none"
            and not found.shows_swing
        ):
            # A pattern may be an on-off mark that is too weak to show in the variance.
            found = self._attempt(home, replace(self.told, scheme="on-off")) or found
        return self._shifted(found)

    def _shifted(self, found: Attempt) -> Attempt:
        """Move the grid for as long as the fit itself points to another."""
        visited = [found.grid]
        while self._may_move and len(visited) <= _MOST_SHIFTS:
            grid = Grid(found.grid.block, self._better_offset(found))
            shifted = None if grid in visited else self._attempt(grid, found.told)
            if shifted is None:
                break
            if any(grid.offset) and not (shifted.has_edges and self._believes(shifted)):
                break
            visited.append(grid)
            found = shifted
        return found

    def _believes(self, moved: Attempt) -> bool:
        """A JPEG's own edges draw a weak fit off the origin."""
        compressed = any(tile.planes[0].jpeg_steps is not None for tile in self.tiles)
        return not compressed or moved.evidence.message > _BEYOND_DOUBT

    def _better_offset(self, found: Attempt) -> Shape:
        fit = found.fit
        sureness = np.mean(np.concatenate([np.abs(tile.signs).ravel() for tile in fit.tiles]))
        if fit.reading.scheme == "on-off" and sureness < _SURE and found.evidence.verdict != "none":
            return aligned_offset(self._views, found.grid, fit.marks[0].mean(fit.rate), fit.rate)
        return fitted_offset(fit, found.grid) if found.shows_swing else found.grid.offset

    @property
    def _may_move(self) -> bool:
        return self.offset is None and self.told.scheme != "constant"

    def _attempt(self, grid: Grid, told: Told) -> Attempt | None:
        tiles = in_blocks(self.tiles, grid)
        blocks = sum(prod(tile.shape) for tile in tiles) // grid.size
        signs = self.known_signs(grid) if self.known_signs else None
        if blocks < FEWEST_BLOCKS or (self.known_signs and signs is None):
            return None
        return attempt(tiles, grid, told, self._cost(grid), signs, signs_known=signs is not None)

    def _cost(self, grid: Grid) -> float:
        """Half of the prior goes to the usual choice, and the rest is spread evenly."""
        cost = self.cost
        if self.block is None:
            cost += log(2 if grid.block == self.usual else 2 * len(SIDES) ** 2)
        if self.offset is None:
            cost += log(2 * grid.size if any(grid.offset) else 2)
        return cost

    @cached_property
    def _views(self) -> list[Whitened]:
        return whiten(self.tiles)


def _likeliest(attempts: Sequence[Attempt]) -> Attempt:
    """They come in the spectrum's order, which only a clearly better fit overturns."""
    first = attempts[0]
    best = max((each for each in attempts if not _is_part(each, first)), key=_rank)
    close = first.shows_swing and best.rank < (*first.rank[:2], _CLEARLY_BETTER * first.rank[2])
    return first if close else best


def _is_part(part: Attempt, whole: Attempt) -> bool:
    """The parts of one pattern take turns on a wrong grid, and so pass for a mark that switches."""
    if not np.mod(part.grid.block, whole.grid.block).any():
        return False
    if whole.switches:
        divides = not np.mod(whole.grid.block, part.grid.block).any()
        return divides and whole.fit.reading.scheme == "on-off"
    return whole.evidence.pattern > _BEYOND_DOUBT and part.fit.reading.scheme == "two-pattern"
