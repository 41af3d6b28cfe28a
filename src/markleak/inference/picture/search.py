"""Fit the grids that are worth a fit, and keep the one that explains the pictures best."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import log, prod

from markleak.arrays import Floats
from markleak.grid import Grid, Shape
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
# With this much log10 evidence, less likely grids are not tried.
_BEYOND_DOUBT = 100.0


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
        tried: dict[Shape, list[Attempt]] = {}
        for blocks in self._blocks():
            for block in blocks:
                if block not in tried:
                    tried[block] = sorted(self._attempts(block), key=lambda each: each.rank)[-1:]
            attempts = [each for best in tried.values() for each in best]
            if any(each.reads_bits or each.evidence.pattern > _BEYOND_DOUBT for each in attempts):
                break
        found = [each for each in attempts if each.evidence.verdict != "none"]
        choices = found or tried.get(self.block or self.usual) or attempts
        return self._shifted(max(choices, key=lambda each: each.rank)) if choices else None

    def _shifted(self, found: Attempt) -> Attempt:
        """Move the grid for as long as part of the key shows beyond its edges."""
        visited = [found.grid]
        while self.offset is None and found.reads_bits and len(visited) <= _MOST_SHIFTS:
            grid = Grid(found.grid.block, fitted_offset(found.fit, found.grid))
            shifted = None if grid in visited else self._attempt(grid, found.told)
            if shifted is None or not shifted.reads_bits:
                break
            visited.append(grid)
            found = shifted
        return found

    def _blocks(self) -> Iterator[list[Shape]]:
        if self.block is None:
            yield from likely_blocks(self._views)
        yield [self.block or self.usual]

    def _attempts(self, block: Shape) -> Iterator[Attempt]:
        """Only a message can show an offset, so without one the grid stays at home."""
        home = Grid(block, self.offset or _ORIGIN)
        moved = self._moved(home, self.told, along_mean=False)
        if moved is not None:
            yield moved
            if moved.evidence.message > _BEYOND_DOUBT:
                return
        first = self._attempt(home, self.told)
        if first is None:
            return
        weak = not first.reads_bits and first.evidence.verdict != "none"
        if weak and self.told.scheme in ("auto", "on-off"):
            # A pattern may be an on-off mark that is too weak to show in the variance.
            on_off = replace(self.told, scheme="on-off")
            if self.told.scheme == "auto":
                first = self._attempt(home, on_off) or first
            if moved := self._moved(home, on_off, along_mean=True):
                yield moved
        yield first

    def _moved(self, home: Grid, told: Told, *, along_mean: bool) -> Attempt | None:
        if self.offset is not None or told.scheme == "constant":
            return None
        offset = likely_offset(self._views, home.block, along_mean=along_mean)
        moved = self._attempt(Grid(home.block, offset), told) if any(offset) else None
        return moved if moved and moved.evidence.verdict == "message" else None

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
        return [whiten(tile) for tile in self.tiles]
