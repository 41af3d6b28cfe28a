"""Fit the grids that are worth a fit, and keep the one that explains the images best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import log, prod
from operator import attrgetter

import numpy as np

from markleak.arrays import Floats
from markleak.core import starts
from markleak.core.evidence import Statistics
from markleak.core.fit import BlockPosterior, Fit, refine_fit, start_fit
from markleak.core.model import AttackOptions
from markleak.core.verdict import DECISIVE, LogOdds
from markleak.estimate import Evidence
from markleak.grid import USUAL_BLOCK, Grid, Shape
from markleak.hosts.image.model import ImageHostModel
from markleak.hosts.image.tile import Tile, in_blocks
from markleak.search.image.alignment import offset_log_likelihoods
from markleak.search.image.offsets import fitted_offset, likely_offset
from markleak.search.image.periods import SIDES, BlockProposals, WhitenedImage
from markleak.search.rivals import CREDIBLE, Rivals

FEWEST_BLOCKS = 8
MOST_SMALL = 512
"""Samples in a block, above which it may be part of a large tile, and is searched as one."""
_ORIGIN = (0, 0)
# A fit that shows no sign of a mark after this many rounds is given up.
_TRIAL_ROUNDS = 3
_MOST_SHIFTS = 3
# Where the mean soft symbol is larger than this, the bits show the key's edges.
_SURE = 0.85
# With this much log10 evidence, less likely grids are not tried.
_BEYOND_DOUBT = 100.0
CLEARLY_BETTER = 1.25
"""How many times more a fit must explain to overturn a simpler or a likelier one."""
_rank = attrgetter("rank")


@dataclass(frozen=True, eq=False)
class GridFit:
    """One fit on one grid, with the evidence that it gives.

    `offsets` weighs the block's d offsets in reading order, for a mark too weak to show its edges.
    """

    grid: Grid
    options: AttackOptions
    fit: Fit[ImageHostModel]
    statistics: Statistics
    odds: LogOdds
    separated: bool = True
    offsets: Rivals | None = None

    @property
    def evidence(self) -> Evidence:
        return self.odds.evidence

    @property
    def switches(self) -> bool:
        return self.odds.shows_carrier or self.evidence.verdict == "message"

    @property
    def offset_in_doubt(self) -> bool:
        if self.offsets is None:
            return False
        chances = self.offsets.probabilities.reshape(self.grid.block)
        return bool(chances[self.grid.offset] < CREDIBLE)

    @cached_property
    def rank(self) -> tuple[bool, bool, float]:
        """Sorts the fits of one image. Of two messages, the one that explains more wins."""
        found = self.evidence.verdict == "message"
        if not self.odds.shows_carrier:
            return False, found, self.evidence.message if found else self.evidence.pattern
        return True, found, self.explained

    @cached_property
    def explained(self) -> float:
        """The fit's log evidence for each sample, with its bits taken as given."""
        nats = self.fit.choice.posterior(self.statistics.equations).log_evidence
        return nats / (self.statistics.bits.blocks * self.grid.size)


def fit_grid(
    tiles: Sequence[Tile],
    grid: Grid,
    options: AttackOptions,
    search_cost: float,
    symbols: Sequence[Floats] | None = None,
) -> GridFit:
    """Fit tiles that lie in whole blocks of the grid.

    It starts from each tile's (n, K) `symbols`, or else from the data alone. Where `options` has a
    known message, the symbols are that message.
    """
    hosts = [ImageHostModel.rough(tile, grid.block) for tile in tiles]
    if options.scheme == "constant":
        symbols = [np.ones((host.n_blocks, 1), np.float32) for host in hosts]
    elif symbols is None:
        symbols = _first_symbols(hosts, on_off=options.scheme == "on-off")
    parts = [
        BlockPosterior(host.with_capped_weights(own), own, None if options.bits is None else own)
        for host, own in zip(hosts, symbols, strict=True)
    ]

    def judged(fit: Fit[ImageHostModel]) -> GridFit:
        statistics = Statistics.of_fit(fit)
        odds = statistics.log_odds(search_cost, may_switch=options.scheme != "constant")
        return GridFit(grid, options, fit, statistics, odds)

    trial = judged(refine_fit(start_fit(parts, options), options, _TRIAL_ROUNDS))
    promising = trial.odds.shows_carrier or trial.odds.two_states > 0
    if trial.fit.converged or not (
        promising or (options.scheme != "auto" and trial.evidence.pattern > 0)
    ):
        return trial
    return judged(refine_fit(trial.fit, options))


def _first_symbols(hosts: Sequence[ImageHostModel], *, on_off: bool) -> list[Floats]:
    rows, precision = map(np.concatenate, zip(*(host.whitened() for host in hosts), strict=True))
    symbols = starts.from_moments(rows, precision, on_off=on_off)
    plain = np.concatenate([host.plain_symbols() for host in hosts])
    symbols = np.where(plain, plain, symbols * np.copysign(1, np.vdot(symbols, plain) + 0.5))
    return np.split(symbols.astype(np.float32), np.cumsum([h.n_blocks for h in hosts])[:-1])


@dataclass(frozen=True, eq=False, kw_only=True)
class GridSearch:
    """The search for block and offset in one channel.

    Attributes
    ----------
    usual
        The block that is tried even if nothing points to it.
    known_symbols
        For a known message: each tile's symbols on a grid, or None if they do not fit that grid.
    cost
        Minus the log of the prior probability of this channel.
    lossy
        Whether the files' codec loses detail.
    """

    proposals: BlockProposals
    options: AttackOptions
    usual: Shape = USUAL_BLOCK
    known_symbols: Callable[[Grid], Sequence[Floats] | None] | None = None
    cost: float = 0.0
    lossy: bool = False

    def fits(self) -> list[GridFit]:
        """A fit of one carrier for each block that was worth trying, the best first."""
        tried: dict[Shape, GridFit | None] = {}

        def try_out(blocks: Sequence[Shape]) -> list[GridFit]:
            for block in (block for block in blocks if block not in tried):
                tried[block] = self._with_block(block)
            return [each for each in tried.values() if each is not None]

        plain = self.options.block or self.usual
        fits = try_out([] if self.options.block else self.proposals.first)
        if not any(each.switches for each in fits):
            fits = try_out([plain])
        if not any(f.odds.shows_carrier or f.evidence.pattern > _BEYOND_DOUBT for f in fits):
            fits = try_out([] if self.options.block else self.proposals.second)
        if not fits:
            return []
        found = [each for each in fits if each.evidence.verdict != "none"]
        best = _likeliest(found) if found else tried[plain] or max(fits, key=_rank)
        return [best, *(each for each in fits if each is not best)]

    def _with_block(self, block: Shape) -> GridFit | None:
        """Only switching can show an offset, so without it the grid stays at home."""
        home, options = Grid(block, self.options.offset or _ORIGIN), self.options
        if self._may_move and any(offset := likely_offset(self._views, block)):
            moved = self._fit(Grid(block, offset), options)
            if moved is not None and moved.switches and self._believes(moved):
                return self._unless_beaten_at_home(self._shifted(moved))
        found = self._fit(home, options)
        if found is None:
            return None
        if not found.odds.shows_carrier and options.bits is None:
            found = self._with_free_amplitudes(home) or found
        unexplained = found.evidence.verdict != "none" and not found.odds.shows_carrier
        if options.scheme == "auto" and unexplained:
            # A pattern may be an on-off mark that is too weak to show in the variance.
            found = self._fit(home, replace(options, scheme="on-off")) or found
        return self._shifted(found)

    def _unless_beaten_at_home(self, moved: GridFit) -> GridFit:
        """Long runs of equal bits, as in a logo, fit a wrong offset nearly as well."""
        if not (any(moved.grid.offset) and moved.odds.shows_carrier):
            return moved
        if moved.offsets is not None and not self._after_codec(moved):
            return moved  # Its likelihood has been set against the origin's.
        home = self._fit(Grid.at_origin(moved.grid.block), self.options)
        return home if home and home.odds.shows_carrier and home.rank > moved.rank else moved

    def _with_free_amplitudes(self, grid: Grid) -> GridFit | None:
        """A second start, for a mark such as natural watermarking, if it leads to a carrier."""
        if self.options.scheme not in ("auto", "antipodal"):
            return None
        tiles, cut = in_blocks(self.tiles, grid), Grid.at_origin(grid.block)
        blocks = [cut.rows(tile.planes[0].samples) for tile in tiles]
        symbols = starts.from_free_amplitudes(np.concatenate(blocks), grid.block)
        if symbols is None:
            return None
        each = np.split(symbols, np.cumsum([len(rows) for rows in blocks])[:-1])
        # It is a second try at the same grid, which doubles the chance of a fluke.
        found = fit_grid(tiles, grid, self.options, self.cost_of(grid) + log(2), each)
        return found if found.odds.shows_carrier else None

    def _shifted(self, found: GridFit) -> GridFit:
        """Move the grid for as long as the fit itself points to another."""
        visited = [found.grid]
        while self._may_move:
            found = replace(found, offsets=self._weighed_offsets(found))
            grid = Grid(found.grid.block, _better_offset(found))
            if grid in visited or len(visited) > _MOST_SHIFTS:
                break
            if (shifted := self._fit(grid, found.options)) is None:
                break
            if any(grid.offset) and not (self._has_edges(shifted) and self._believes(shifted)):
                break
            visited.append(grid)
            found = shifted
        return found

    def _has_edges(self, found: GridFit) -> bool:
        """Whether an offset means anything. That takes less evidence than a verdict does."""
        told = self.options.scheme == "on-off" and not self._after_codec(found)
        if told and found.evidence.verdict != "none":
            return True
        return found.switches or found.odds.varies_along_mean > DECISIVE

    def _believes(self, moved: GridFit) -> bool:
        """A JPEG's own edges draw a weak fit off the origin."""
        return not self.shows_jpeg_grid or moved.evidence.message > _BEYOND_DOUBT

    @property
    def shows_jpeg_grid(self) -> bool:
        return any(tile.planes[0].jpeg_steps is not None for tile in self.tiles)

    def _after_codec(self, found: GridFit) -> bool:
        return self.lossy or found.odds.quantised

    def _weighed_offsets(self, found: GridFit) -> Rivals | None:
        """None unless the mark is on-off, and too weak for its bits to show the key's edges."""
        fit, block = found.fit, found.grid.block
        sureness = np.mean(np.abs(np.concatenate([part.symbols for part in fit.parts])))
        if fit.choice.scheme != "on-off" or sureness >= _SURE or found.evidence.verdict == "none":
            return None
        pairs = zip(self._views, self.tiles, strict=True)
        views = [view for view, tile in pairs if all(tile.aligned(found.grid).shape)]
        symbols = [part.symbols.reshape(part.host.counts) for part in fit.parts]
        mean, p_one = fit.mark.mean_block(fit.p_one)[0], float(fit.p_one[0])
        nats = offset_log_likelihoods(
            views, found.grid, mean, p_one, None if self._after_codec(found) else symbols
        )
        prior = [-self.cost_of(Grid(block, offset)) for offset in np.ndindex(block)]
        return Rivals.weigh(nats, prior, float(found.statistics.design_effects[0]))

    @property
    def _may_move(self) -> bool:
        return self.options.offset is None and self.options.scheme != "constant"

    def _fit(self, grid: Grid, options: AttackOptions) -> GridFit | None:
        tiles = in_blocks(self.tiles, grid)
        blocks = sum(prod(tile.shape) for tile in tiles) // grid.size
        symbols = self.known_symbols(grid) if self.known_symbols else None
        if blocks < FEWEST_BLOCKS or (self.known_symbols and symbols is None):
            return None
        return fit_grid(tiles, grid, options, self.cost_of(grid), symbols)

    def cost_of(self, grid: Grid) -> float:
        """Half of the prior goes to the usual choice, and the rest is spread evenly."""
        cost = self.cost
        if self.options.block is None:
            cost += log(2 if grid.block == self.usual else 2 * len(SIDES) ** 2)
        if self.options.offset is None:
            cost += log(2 * grid.size if any(grid.offset) else 2)
        return cost

    @property
    def _views(self) -> list[WhitenedImage]:
        return self.proposals.views

    @property
    def tiles(self) -> Sequence[Tile]:
        return self.proposals.tiles


def _better_offset(found: GridFit) -> Shape:
    if found.offsets is not None:
        return divmod(found.offsets.best, found.grid.block[1])
    return fitted_offset(found.fit, found.grid) if found.odds.shows_carrier else found.grid.offset


def _likeliest(fits: Sequence[GridFit]) -> GridFit:
    """They come in the spectrum's order, which only a clearly better fit overturns."""
    first = fits[0]
    rivals = [each for each in fits if not _is_part(each, first)]
    if len(rivals) == 1:
        return first
    best = max(rivals, key=_rank)
    bar = (*first.rank[:2], CLEARLY_BETTER * first.rank[2])
    return first if first.odds.shows_carrier and best.rank < bar else best


def _is_part(part: GridFit, whole: GridFit) -> bool:
    """The parts of one pattern take turns on a wrong grid, and so pass for a mark that switches."""
    if not np.mod(part.grid.block, whole.grid.block).any():
        return False
    if whole.switches:
        divides = not np.mod(whole.grid.block, part.grid.block).any()
        return divides and whole.fit.choice.scheme == "on-off"
    return whole.evidence.pattern > _BEYOND_DOUBT and part.fit.choice.scheme == "two-pattern"
