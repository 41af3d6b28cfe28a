"""Look again at the grids of one channel, for a mark of several carriers.

Such a mark fools the fit of one carrier, which finds a mixture of them, or a part of their block.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import prod

import numpy as np

from markleak.arrays import Floats
from markleak.core.fit import Fit
from markleak.core.model import AttackOptions
from markleak.core.verdict import DECISIVE
from markleak.grid import Grid, Shape
from markleak.hosts.image.large import is_large
from markleak.hosts.image.model import ImageHostModel
from markleak.hosts.image.tile import in_blocks
from markleak.limits import MAX_CARRIERS
from markleak.search.carriers import CarrierProposal, fit_carriers, propose_carriers
from markleak.search.image.grids import CLEARLY_BETTER, MOST_SMALL, GridFit, GridSearch, fit_grid

# Plain bits on the same grid, in a file that no codec has touched, need explain only a little more.
_SLIGHTLY_BETTER = 1.04


@dataclass(frozen=True, eq=False)
class CarrierFinding:
    """The best fit, and the count in each block that seems to hold too many carriers to fit."""

    best: GridFit
    crowded: Mapping[Shape, int] = field(default_factory=dict)


def find_carriers(search: GridSearch, fits: Sequence[GridFit], *, lossy: bool) -> CarrierFinding:
    """`fits` are those of one carrier, the best first. `lossy` says that the files are."""
    single, options = fits[0], search.options
    if not may_have_more(options):
        return CarrierFinding(single)
    rivals = _Rivals(search, single, after_codec=lossy or search.shows_jpeg_grid)
    found, crowded = rivals.on(single.grid)
    blocks = [each.grid.block for each in fits]
    if not found and single.evidence.verdict == "message" and single.odds.shows_carrier:
        if options.block or [single.grid.block] == search.proposals.first[:1]:
            return CarrierFinding(single, crowded)
        # No lines point to this block, so it may hold a quarter of one of several carriers.
        blocks.append(tuple(2 * side for side in single.grid.block))
    for grid in dict.fromkeys(Grid(block, options.offset or (0, 0)) for block in blocks):
        if grid != single.grid:
            # A wrong offset cuts each carrier into parts, so another must do with no more.
            same = (len(f.fit.p_one) for f in found if f.separated and f.grid.block == grid.block)
            more, others = rivals.on(grid, most=min(same, default=MAX_CARRIERS))
            found, crowded = found + more, others | crowded
    return CarrierFinding(_simplest(found) if found else single, crowded)


def may_have_more(options: AttackOptions) -> bool:
    """Whether what the attacker is told leaves further carriers to be sought."""
    return options.carriers != 1 and options.scheme != "constant" and options.bits is None


def fit_several(
    proposals: Iterable[CarrierProposal],
    count: int | None,
    fit_from: Callable[[Floats], GridFit],
    *,
    after_codec: bool = False,
) -> GridFit | None:
    """`fit_carriers` for fits on a grid, which come with their evidence."""
    fits: dict[Fit[ImageHostModel], GridFit] = {}

    def recorded(symbols: Floats) -> Fit[ImageHostModel]:
        found = fit_from(symbols)
        fits[found.fit] = found
        return found.fit

    chosen = fit_carriers(proposals, count, recorded, after_codec=after_codec)
    return replace(fits[chosen[0]], separated=chosen[1]) if chosen else None


def proposals_beside(found: GridFit, *, after_codec: bool = False) -> Iterator[CarrierProposal]:
    """Starts for several carriers, under the host model of a fit.

    Its mean block is taken out first. That score follows each block's weight, and any mask, so the
    strong mean of on-off carriers would pass for the only carrier. But a codec erases the mean from
    smooth blocks, where taking it out would add a pattern.
    """
    hosts, mean = (
        [part.host for part in found.fit.parts],
        found.fit.mark.mean_block(found.fit.p_one),
    )
    scores = [host.scores() if after_codec else host.scores_without(mean) for host in hosts]
    return _proposals(found, found.grid.block, scores)


def _proposals(found: GridFit, block: Shape, scores: Sequence[Floats]) -> Iterator[CarrierProposal]:
    """From each tile's (planes, n, d) scores. `found` says how often the hosts repeat."""
    repeats = float(found.statistics.design_effects[0])
    return propose_carriers(np.concatenate(scores, axis=1), block, found.options.carriers, repeats)


@dataclass(frozen=True, eq=False)
class _Rivals:
    """Fits of several carriers, each set against the best fit of a `single` one."""

    search: GridSearch
    single: GridFit
    after_codec: bool

    def on(self, grid: Grid, most: int = MAX_CARRIERS) -> tuple[list[GridFit], dict[Shape, int]]:
        """A better fit of up to `most` carriers, if any, and the block's count if it is crowded."""
        tiles, options = in_blocks(self.search.tiles, grid), self.search.options
        if not tiles or (grid.size > MOST_SMALL and not options.carriers):
            return [], {}
        if grid == self.single.grid:
            proposals = proposals_beside(self.single, after_codec=self.after_codec)
        else:
            each = [ImageHostModel.rough(tile, grid.block).scores() for tile in tiles]
            proposals = _proposals(self.single, grid.block, each)
        ends = np.cumsum([prod(tile.shape) // grid.size for tile in tiles])[:-1]
        crowded: dict[Shape, int] = {}

        def fit_from(symbols: Floats) -> GridFit:
            cost = self.search.cost_of(grid)
            return fit_grid(tiles, grid, options, cost, np.split(symbols, ends))

        def affordable(proposal: CarrierProposal) -> bool:
            too_many = is_large(grid.block, count := proposal.symbols.shape[1])
            if too_many and (proposal.binary or proposal.even):
                crowded.setdefault(grid.block, count)
            return not too_many and count <= most

        found = fit_several(
            filter(affordable, proposals), options.carriers, fit_from, after_codec=self.after_codec
        )
        return [found] if found and (options.carriers or self._is_better(found)) else [], crowded

    def _is_better(self, several: GridFit) -> bool:
        odds, single = several.odds, self.single
        # Carriers that are not separated have no two states to show, so their symmetry must do.
        symmetry_shows = odds.varies_freely >= odds.search_cost + DECISIVE
        if not odds.shows_carrier or not (several.separated or symmetry_shows):
            return False
        if single.evidence.verdict == "none":
            return True
        # Masks, clipping and codecs add directions, and on a wrong grid a key's parts take turns.
        plain = several.separated and several.grid == single.grid and not self.after_codec
        return (
            several.explained > (_SLIGHTLY_BETTER if plain else CLEARLY_BETTER) * single.explained
        )


def _simplest(fits: Sequence[GridFit]) -> GridFit:
    """A multiple of the block, or a wrong offset, explains as much with more carriers."""
    best = max(fits, key=lambda each: (each.separated, each.rank))
    alike = (e for e in fits if e.separated == best.separated and e.rank[:2] == best.rank[:2])
    as_good = [each for each in alike if CLEARLY_BETTER * each.rank[2] >= best.rank[2]]
    return min([best, *as_good], key=lambda each: len(each.fit.p_one) * each.grid.size)
