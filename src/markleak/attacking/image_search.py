"""The search in images and video: which channel, and which size of block, holds the mark."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import isqrt, log, prod
from typing import TypeAlias

import numpy as np

from markleak.arrays import Floats
from markleak.attacking.frames import (
    PRIMARIES,
    InputFile,
    InputFrame,
    sample_units,
    symbols_within,
    tile_of,
)
from markleak.attacking.large import LargeBlockFinding, LargeBlockSearch
from markleak.attacking.message import FramedMessage
from markleak.attacking.pipeline import (
    BitPlace,
    SampleUnits,
    SearchResult,
)
from markleak.core.model import AttackOptions
from markleak.errors import InputError
from markleak.grid import USUAL_BLOCK, Grid, Shape, describe_shape
from markleak.hosts.image.large import is_large
from markleak.hosts.image.tile import Tile, in_blocks
from markleak.limits import MAX_CARRIERS, check_block, check_carriers
from markleak.parallel.threads import one_thread
from markleak.search.image.carriers import find_carriers
from markleak.search.image.colour import VIEWS, find_channel
from markleak.search.image.grids import (
    FEWEST_BLOCKS,
    MOST_SMALL,
    GridFit,
    GridSearch,
    fit_grid,
)
from markleak.search.image.masks import with_mask
from markleak.search.image.offsets import likely_offset
from markleak.search.image.periods import BlockProposals
from markleak.search.image.tiles import LONGEST_SIDE, likely_tile

_MOST_SAMPLES = 1_100_000
_MOST_FRAMES = 64
# A block that divides the true one holds half of a white key, and by chance more of a smooth one.
_MOSTLY, _NEARLY_ALL = 0.65, 0.85

_Crowded: TypeAlias = Mapping[Shape, int]
"""As in a `CarrierFinding`."""


@dataclass(frozen=True, eq=False)
class _SearchSample:
    """Windows on the first frames, each with its corner. `whole` if that is one entire frame."""

    windows: list[tuple[InputFrame, Shape]]
    units: SampleUnits
    whole: bool
    _proposals: dict[str, BlockProposals] = field(default_factory=dict)

    @classmethod
    def read(cls, inputs: Sequence[InputFile]) -> "_SearchSample":
        """Blank frames, such as those that open a film, are used only if there is nothing else."""
        windows: list[tuple[InputFrame, Shape]] = []
        first: tuple[InputFrame, Shape] | None = None
        whole, room = len(inputs) == 1, _MOST_SAMPLES
        for marked in (marked for file in inputs for marked in file.frames()):
            corner, shape = _window(marked.frame.planes[0].shape, marked.frame.planes[-1].shape)
            whole = whole and first is None and shape == marked.frame.planes[0].shape
            if prod(shape) > room or len(windows) == _MOST_FRAMES:
                break
            window = (marked.cut(corner, shape, copy=not whole), corner)
            first = first or window
            if any(plane.min() < plane.max() for plane in window[0].frame.planes):
                windows.append(window)
                room -= prod(shape)
        assert first is not None
        windows = windows or [first]
        return cls(windows, sample_units([each for each, _ in windows], first[0].full_scale), whole)

    def tiles(self, channel: str, *, alone: bool = False) -> list[Tile]:
        usable = [(marked, at) for marked, at in self.windows if all(marked.shape(channel))]
        return [tile_of(marked, channel, self.units, at, alone=alone) for marked, at in usable]

    def proposals(self, channel: str) -> BlockProposals:
        if channel not in self._proposals:
            self._proposals[channel] = BlockProposals(self.tiles(channel))
        return self._proposals[channel]

    @property
    def in_colour(self) -> bool:
        """Whether every frame has red, green and blue."""
        return all(marked.frame.layout in ("rgb", "cmyk") for marked, _ in self.windows)

    @property
    def lossy(self) -> bool:
        return any(marked.lossy for marked, _ in self.windows)

    def views(self) -> Sequence[str]:
        """The channels in which a search must look."""
        frames = [marked.frame for marked, _ in self.windows]
        if any(frame.layout == "grey" for frame in frames):
            return VIEWS[:1]
        for frame in frames:
            first, second, third = frame.colours()
            if (second != third).any() or (frame.layout != "yuv" and (first != second).any()):
                return VIEWS
        return VIEWS[:1]

    def known_symbols(
        self, message: FramedMessage, channel: str, grid: Grid
    ) -> list[Floats] | None:
        if not (symbols := message.symbols(grid, channel)):
            return None
        found = []
        for marked, corner in self.windows:
            local = grid.seen_from(corner)
            origin = tuple(np.add(corner, local.offset))
            shape = tuple(np.multiply(local.counts(marked.shape(channel)), grid.block))
            found.append(symbols_within(symbols[marked.file][marked.number], grid, origin, shape))
        return [each for each in found if each.size]


def _window(shape: Shape, smallest: Shape) -> tuple[Shape, Shape]:
    """A window around the centre, which takes in part of any smaller plane as well."""
    height = min(shape[0], max(isqrt(_MOST_SAMPLES), _MOST_SAMPLES // shape[1]))
    size = (height, min(shape[1], _MOST_SAMPLES // height))
    return tuple(max(0, full - part) // 2 for full, part in zip(smallest, size, strict=True)), size


def search_images(
    inputs: Sequence[InputFile], options: AttackOptions, message: FramedMessage | None
) -> SearchResult:
    """Find and fit the mark in the first frames: in small blocks, in tiles or in whole frames."""
    with one_thread():
        sample = _SearchSample.read(inputs)
        views = sample.views() if options.channel == "auto" else [options.channel]
        large = LargeBlockSearch(inputs, sample.units, options, message, views, sample.in_colour)
        if options.whole or (options.block and is_large(options.block, options.carriers or 1)):
            return large.result(_as_given(large, sample))
        # A middling block is slow to fit, and is often only a part of a large tile.
        likely = [options.block] if options.block else sample.proposals(views[0]).first
        large_first = bool(message) or all(prod(each) > MOST_SMALL for each in likely[:1])
        found, offset = None, options.offset or (0, 0)
        if large_first and (finding := _in_large_blocks(large, sample, None, {})):
            found = large.result(finding)
            if not _suits_small_blocks(found):
                return found
            options = replace(options, block=found.grid.block)
        elif message and not options.block and message.fits_only_whole(offset, views[0]):
            return large.result(_as_given(large, sample))
        small, crowded = _in_small_blocks(sample, options, message)
        if not large_first and (finding := _in_large_blocks(large, sample, small, crowded)):
            return large.result(finding)
        agrees = found is None or small.odds.evidence.verdict == found.odds.evidence.verdict
        return small if agrees or found is None else found


def _suits_small_blocks(found: SearchResult) -> bool:
    """Their model reads clipping and whole numbers, so it is used where it will do."""
    plain = found.options.key_spectrum is None and found.mark.carriers.shape[1] == 1
    return plain and found.placement == "tiled" and not is_large(found.grid.block, 1)


def _as_given(large: LargeBlockSearch, sample: _SearchSample) -> LargeBlockFinding:
    options, name = large.options, sample.windows[0][0].name
    if options.block is not None:
        finding = _on_its_grid(large, sample, options.block, 0.0)
    elif any(options.offset or ()):
        raise InputError("a block that is a whole picture has no offset: leave it out")
    else:
        first = next(large.inputs[0].frames()).shape(large.views[0])
        check_block(first, "adaptive")
        check_carriers(options.carriers or 1, first)
        finding = large.whole(0.0)
    if finding is not None:
        return finding
    grid = options.block and Grid(options.block, options.offset or (0, 0))
    if large.message:
        large.message.check(grid or None, large.views[0], name)
    what = f"blocks of {describe_shape(options.block)}" if options.block else "pictures or frames"
    raise InputError(
        f"{name} is too small to attack: a key this large shows only in two or more {what} that "
        "share it; give more pictures, or a smaller block"
    )


def _on_its_grid(
    large: LargeBlockSearch, sample: _SearchSample, block: Shape, cost: float
) -> LargeBlockFinding | None:
    """Only switching can show an offset, so without it the grid stays at home."""
    home = large.tiled(Grid(block, large.options.offset or (0, 0)), cost)
    if not home or not home.found or large.options.offset or home.test.shared.scheme == "constant":
        return home
    offset = likely_offset(sample.proposals(home.reader.channel).views, block)
    moved = large.tiled(Grid(block, offset), cost + log(prod(block))) if any(offset) else None
    if moved is None or moved.test.evidence.verdict != "message":
        return home
    return min(home, moved, key=_simplicity)


def _in_large_blocks(
    large: LargeBlockSearch, sample: _SearchSample, small: SearchResult | None, crowded: _Crowded
) -> LargeBlockFinding | None:
    """A mark in a tile or in the whole frame, if that is a better account than `small`."""
    options, seen = large.options, small
    if small is not None and small.odds.evidence.verdict == "none":
        seen = None
    most = MAX_CARRIERS
    if seen and seen.odds.shows_carrier and seen.grid.size <= MOST_SMALL and not crowded:
        if seen.odds.evidence.verdict == "message":
            return None
        # The parts of a large key also vary between small blocks. But a group of small blocks that
        # vary has more carriers than they have.
        most = seen.mark.carriers.shape[1]
    if options.block:
        tiled = _on_its_grid(large, sample, options.block, 0.0)
        return tiled if tiled and tiled.found and not _is_small(tiled) else None
    periods = [seen.grid.block] if seen else []
    tiled = _best_tile(large, sample, crowded, periods)
    if tiled and _only_repeats(tiled, periods):
        return None
    periods += [tiled.reader.grid.block] if tiled else []
    found = [tiled] if tiled and not _is_small(tiled) else []
    # Whatever a tile showed, it may be a chance likeness between the parts of a larger key.
    whole = None if any(options.offset or ()) or sample.whole else large.whole(log(4))
    if whole and whole.found and not _only_repeats(whole, periods):
        beaten = seen and seen.odds.evidence.pattern > whole.test.evidence.pattern
        found += [] if beaten else [whole]
    found = [each for each in found if each.test.carriers <= most]
    return _simplest(found) if found else None


def _is_small(finding: LargeBlockFinding) -> bool:
    """Whether it is better left to the search in small blocks."""
    grid = finding.reader.grid
    return grid.size <= MOST_SMALL and not is_large(grid.block, finding.test.carriers)


def _only_repeats(finding: LargeBlockFinding, periods: Sequence[Shape]) -> bool:
    """Whether a large block holds little but copies of one of these smaller ones."""
    smaller = (each for each in periods if prod(each) < finding.reader.grid.size)
    return any(finding.test.share_with_period(each) > _MOSTLY for each in smaller)


def _simplicity(finding: LargeBlockFinding) -> tuple[bool, int]:
    """On a wrong grid the parts of one pattern take turns, and pass for patterns of their own."""
    return not finding.test.shared.separated, finding.test.shared.amounts.shape[1]


def _simplest(findings: Sequence[LargeBlockFinding]) -> LargeBlockFinding:
    """Of those that show about as much as any: the fewest patterns, and then the smallest block."""
    most = max(each.test.evidence.pattern for each in findings)
    close = (each for each in findings if each.test.evidence.pattern > most / 3)
    return min(close, key=lambda each: (*_simplicity(each), each.reader.grid.size))


def _best_tile(
    large: LargeBlockSearch, sample: _SearchSample, crowded: _Crowded, seen: Sequence[Shape]
) -> LargeBlockFinding | None:
    """`seen` holds any block in which the search for small ones has found a pattern."""
    cost = 2 * log(LONGEST_SIDE)
    for block, count in crowded.items():
        counted = replace(large, options=replace(large.options, carriers=count))
        if (finding := _on_its_grid(counted, sample, block, cost)) and finding.found:
            return finding
    tried: set[Shape] = set()
    for view in large.views:
        tiles = sorted(_likely_tiles(sample.proposals(view), seen) - tried)
        found: list[LargeBlockFinding] = []
        while tiles:
            tried.update(tiles)
            findings = (_on_its_grid(large, sample, tile, cost) for tile in tiles)
            found += [each for each in findings if each and each.found and each.test.is_tile]
            tiles = sorted(_neighbours(_simplest(found)) - tried) if found else []
        if found:
            return _simplest(found)
    return None


def _neighbours(finding: LargeBlockFinding) -> set[Shape]:
    """The halves and doubles of a tile that may be the true one.

    One carrier passes for several in a part of its tile, and for two or a repeat in a pair of them.
    """
    if _is_small(finding):
        return set()
    height, width = block = finding.reader.grid.block
    halves = {(height // (2 - height % 2), width), (height, width // (2 - width % 2))} - {block}
    halves = {each for each in halves if prod(each) > MOST_SMALL}
    if finding.test.carriers == 1:
        return {each for each in halves if finding.test.share_with_period(each) > _NEARLY_ALL}
    doubles = {(2 * height, width), (height, 2 * width), (2 * height, 2 * width)}
    return halves | {each for each in doubles if max(each) <= LONGEST_SIDE}


def _likely_tiles(proposals: BlockProposals, seen: Sequence[Shape]) -> set[Shape]:
    """The tile that distant samples show, and any large block that has lines or was `seen`."""
    tiles = {block for block in (*proposals.first[:1], *seen) if prod(block) > MOST_SMALL}
    if tile := likely_tile(proposals.views):
        # Along a side that shows no period, the tile may be square, or as long as the frame.
        sides = zip(tile, proposals.views[0].residuals.shape, strict=True)
        tiles.add(tuple(side or max(tile) for side in tile))
        tiles.add(tuple(side or (n if n <= LONGEST_SIDE else max(tile)) for side, n in sides))
    return tiles


def _in_small_blocks(
    sample: _SearchSample, options: AttackOptions, message: FramedMessage | None
) -> tuple[SearchResult, _Crowded]:
    if options.channel in PRIMARIES and sample.in_colour:
        # A mark in this colour alone shows far better against the two others.
        found, crowded = _in_any_channel(sample, replace(options, channel="auto"), message)
        if found.options.channel == options.channel:
            return found, crowded
    return _in_any_channel(sample, options, message)


def _in_any_channel(
    sample: _SearchSample, options: AttackOptions, message: FramedMessage | None
) -> tuple[SearchResult, _Crowded]:
    views = sample.views() if options.channel == "auto" else [options.channel]
    tried: dict[str, GridFit] = {}
    crowded: _Crowded = {}
    for view in views:
        cost = 0 if len(views) == 1 else log(2 if view == "luma" else 4)
        search = _grid_search(sample, view, options, message, cost)
        if fits := search.fits():
            finding = find_carriers(search, fits, lossy=sample.lossy)
            tried[view], crowded = finding.best, {**finding.crowded, **crowded}
            if finding.best.odds.shows_carrier:
                break
    if tried and all(each.evidence.verdict == "none" for each in tried.values()):
        view = next(iter(tried))
        tried[view] = with_mask(tried[view], lossy=sample.lossy)
    marked = {view: each for view, each in tried.items() if each.evidence.verdict != "none"}
    plain = Grid(options.block or USUAL_BLOCK, options.offset or (0, 0))
    if message and not marked:
        message.check(plain, views[0], sample.windows[0][0].name)
    if not tried:
        raise _too_small(sample, plain, views[0])
    view = next(iter(marked or tried))
    if len(marked) > 1:
        view = max(marked, key=lambda view: marked[view].rank)
    found = tried[view]
    if marked and len(views) > 1 and sample.in_colour:
        others = {name: in_blocks(sample.tiles(name), found.grid) for name in VIEWS if name != view}
        if (channel := find_channel(found, view, others)) != view:
            alone, told = channel in PRIMARIES, replace(found.options, key_sd=None)
            tiles = in_blocks(sample.tiles(channel, alone=alone), found.grid)
            symbols = [part.symbols for part in found.fit.parts]
            refit = fit_grid(tiles, found.grid, told, found.odds.search_cost, symbols)
            if refit.evidence.verdict != "none":
                refit = replace(refit, separated=found.separated)
                return replace(_result(sample, channel, refit, options), alone=alone), crowded
    return _result(sample, view, found, options), crowded


def _grid_search(
    sample: _SearchSample,
    view: str,
    options: AttackOptions,
    message: FramedMessage | None,
    cost: float,
) -> GridSearch:
    tiles = sample.proposals(view).tiles
    if options.dwr is not None and not tiles[0].planes[0].host_removed:
        power = np.mean([plane.samples.var() for tile in tiles for plane in tile.planes])
        options = replace(options, key_sd=float(np.sqrt(power / 10 ** (options.dwr / 10))) or None)
    search = GridSearch(proposals=sample.proposals(view), options=options, cost=cost)
    if message is None:
        return search
    usual = options.block or message.usual_block(options.offset or (0, 0), view)
    return replace(search, usual=usual, known_symbols=partial(sample.known_symbols, message, view))


def _result(
    sample: _SearchSample, channel: str, found: GridFit, options: AttackOptions
) -> SearchResult:
    if found.evidence.verdict != "none":
        found = with_mask(found, lossy=sample.lossy)
    fit, first = found.fit, found.fit.parts[0]
    planes = [model.plane for part in fit.parts for model in part.host.models]
    whole = (BitPlace(0, 0, (0, 0), first.host.counts), first.reported(fit.mark))
    return SearchResult(
        grid=found.grid,
        units=sample.units,
        options=replace(options, channel=channel, key_sd=found.options.key_sd),
        mark=fit.mark,
        statistics=found.statistics,
        odds=found.odds,
        separated=found.separated,
        bits=(whole,) if sample.whole else (),
        quantised=channel != "rgb" and all(plane.jpeg_steps is not None for plane in planes),
        trace=fit.trace,
        converged=fit.converged,
    )


def _too_small(sample: _SearchSample, grid: Grid, channel: str) -> InputError:
    marked, block = sample.windows[0][0], describe_shape(grid.block)
    count = sum(prod(grid.counts(each.shape(channel))) for each, _ in sample.windows)
    cause = f"is smaller than one block of {block}"
    if count or any(grid.offset):
        cause = f"holds too few blocks of {block} ({count}, where {FEWEST_BLOCKS} are needed)"
    if any(grid.offset):
        cause += f" after the offset {grid.offset[0]},{grid.offset[1]}"
    return InputError(
        f"{marked.name} is too small to attack: at {describe_shape(marked.shape(channel)[::-1])} "
        f"pixels it {cause}; give a larger picture, more pictures or a smaller block"
    )
