"""Which large block explains some images best, a tile or the whole frame, if any does."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import log, prod, sqrt
from typing import TypeAlias

from markleak.attacking.image_sample import SearchSample
from markleak.attacking.large import LargeBlockFinding, LargeBlockSearch
from markleak.attacking.pipeline import (
    SearchResult,
)
from markleak.errors import InputError
from markleak.grid import Grid, Shape, describe_shape
from markleak.hosts.image.large import is_large
from markleak.limits import MAX_CARRIERS, check_block, check_carriers
from markleak.search.image.grids import (
    MOST_SMALL,
)
from markleak.search.image.offsets import likely_offset
from markleak.search.image.periods import BlockProposals
from markleak.search.image.tiles import LONGEST_SIDE, likely_tile

# A block that divides the true one holds half of a white key, and by chance more of a smooth one.
_MOSTLY = 0.65

Crowded: TypeAlias = Mapping[Shape, int]
"""As in a `CarrierFinding`."""


def as_given(large: LargeBlockSearch, sample: SearchSample) -> LargeBlockFinding:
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
    large: LargeBlockSearch, sample: SearchSample, block: Shape, cost: float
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


def in_large_blocks(
    large: LargeBlockSearch, sample: SearchSample, small: SearchResult | None, crowded: Crowded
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
    large: LargeBlockSearch, sample: SearchSample, crowded: Crowded, seen: Sequence[Shape]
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
        return {each for each in halves if _shows_more(each, finding)}
    doubles = {(2 * height, width), (height, 2 * width), (2 * height, 2 * width)}
    return halves | {each for each in doubles if max(each) <= LONGEST_SIDE}


def _shows_more(half: Shape, finding: LargeBlockFinding) -> bool:
    """Whether half of a tile would give the evidence of a true one, from the same samples.

    Evidence grows with the squares of the blocks' number and of the power that they share, and with
    their size. So a true tile gives twice what a pair does, where a mere half that is read in full
    gives the same. The line is midway, in ratio. A test of the half cannot show this: its capped
    sample holds other pictures.
    """
    return 2 * max(0.0, finding.test.share_with_period(half)) ** 2 > sqrt(2)


def _likely_tiles(proposals: BlockProposals, seen: Sequence[Shape]) -> set[Shape]:
    """The tile that distant samples show, and any large block that has lines or was `seen`."""
    tiles = {block for block in (*proposals.first[:1], *seen) if prod(block) > MOST_SMALL}
    if tile := likely_tile(proposals.views):
        # Along a side that shows no period, the tile may be square, or as long as the frame.
        sides = zip(tile, proposals.views[0].residuals.shape, strict=True)
        tiles.add(tuple(side or max(tile) for side in tile))
        tiles.add(tuple(side or (n if n <= LONGEST_SIDE else max(tile)) for side, n in sides))
    return tiles
