"""The search in images and video: which channel, and which size of block, holds the mark."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import log, prod

import numpy as np

from markleak.attacking.frames import (
    PRIMARIES,
    InputFile,
)
from markleak.attacking.image_causes import with_cause
from markleak.attacking.image_sample import SearchSample
from markleak.attacking.large import LargeBlockSearch
from markleak.attacking.large_choice import Crowded, as_given, in_large_blocks
from markleak.attacking.message import FramedMessage
from markleak.attacking.pipeline import (
    BitPlace,
    SearchResult,
)
from markleak.attacking.rescaled import FractionalPeriod
from markleak.core.model import AttackOptions
from markleak.errors import InputError
from markleak.grid import USUAL_BLOCK, Grid, describe_shape
from markleak.hosts.image.large import is_large
from markleak.hosts.image.tile import in_blocks
from markleak.parallel.threads import one_thread
from markleak.search.image.carriers import find_carriers
from markleak.search.image.colour import VIEWS, find_channel
from markleak.search.image.fractional import fractional_period, period_count
from markleak.search.image.grids import (
    FEWEST_BLOCKS,
    MOST_SMALL,
    GridFit,
    GridSearch,
    fit_grid,
)
from markleak.search.image.masks import with_mask
from markleak.types import Doubt


def search_images(
    inputs: Sequence[InputFile], options: AttackOptions, message: FramedMessage | None
) -> SearchResult:
    """Find and fit the mark in the first frames: in small blocks, in tiles or in whole frames."""
    with one_thread():
        sample = SearchSample.read(inputs)
        views = sample.views() if options.channel == "auto" else [options.channel]
        large = LargeBlockSearch(inputs, sample.units, options, message, views, sample.in_colour)
        if options.whole or (options.block and is_large(options.block, options.carriers or 1)):
            return large.result(as_given(large, sample))
        _check_scale(sample, views[0], options)
        # A middling block is slow to fit, and is often only a part of a large tile.
        likely = [options.block] if options.block else sample.proposals(views[0]).first
        large_first = bool(message) or all(prod(each) > MOST_SMALL for each in likely[:1])
        found, offset = None, options.offset or (0, 0)
        if large_first and (finding := in_large_blocks(large, sample, None, {})):
            _check_scale(sample, finding.reader.channel, options)
            found = with_cause(large.result(finding), sample)
            if not _suits_small_blocks(found):
                return found
            options = replace(options, block=found.grid.block)
        elif message and not options.block and message.fits_only_whole(offset, views[0]):
            return large.result(as_given(large, sample))
        small, crowded = _in_small_blocks(sample, options, message)
        if not large_first and (finding := in_large_blocks(large, sample, small, crowded)):
            return with_cause(large.result(finding), sample)
        agrees = found is None or small.odds.evidence.verdict == found.odds.evidence.verdict
        return small if agrees or found is None else found


def _check_scale(sample: SearchSample, view: str, options: AttackOptions) -> None:
    """Raise `FractionalPeriod` if this channel shows one."""
    if not options.may_be_rescaled or options.block or options.offset or options.bits is not None:
        return
    if (spectra := sample.proposals(view).spectra) and (period := fractional_period(spectra)):
        raise FractionalPeriod(period, period_count(spectra))


def _suits_small_blocks(found: SearchResult) -> bool:
    """Their model reads clipping and whole numbers, so it is used where it will do."""
    plain = found.options.key_spectrum is None and found.mark.carriers.shape[1] == 1
    return plain and found.placement == "tiled" and not is_large(found.grid.block, 1)


def _in_small_blocks(
    sample: SearchSample, options: AttackOptions, message: FramedMessage | None
) -> tuple[SearchResult, Crowded]:
    if options.channel in PRIMARIES and sample.in_colour:
        # A mark in this colour alone shows far better against the two others.
        found, crowded = _in_any_channel(sample, replace(options, channel="auto"), message)
        if found.options.channel == options.channel:
            return found, crowded
    return _in_any_channel(sample, options, message)


def _in_any_channel(
    sample: SearchSample, options: AttackOptions, message: FramedMessage | None
) -> tuple[SearchResult, Crowded]:
    views = sample.views() if options.channel == "auto" else [options.channel]
    tried: dict[str, GridFit] = {}
    crowded: Crowded = {}
    for view in views:
        if view != views[0]:
            _check_scale(sample, view, options)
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
                refit = replace(refit, separated=found.separated, offsets=found.offsets)
                return replace(_result(sample, channel, refit, options), alone=alone), crowded
    return _result(sample, view, found, options), crowded


def _grid_search(
    sample: SearchSample,
    view: str,
    options: AttackOptions,
    message: FramedMessage | None,
    cost: float,
) -> GridSearch:
    tiles = sample.proposals(view).tiles
    if options.dwr is not None and not tiles[0].planes[0].host_removed:
        power = np.mean([plane.samples.var() for tile in tiles for plane in tile.planes])
        options = replace(options, key_sd=float(np.sqrt(power / 10 ** (options.dwr / 10))) or None)
    search = GridSearch(
        proposals=sample.proposals(view), options=options, cost=cost, lossy=sample.lossy
    )
    if message is None:
        return search
    usual = options.block or message.usual_block(options.offset or (0, 0), view)
    return replace(search, usual=usual, known_symbols=partial(sample.known_symbols, message, view))


def _result(
    sample: SearchSample, channel: str, found: GridFit, options: AttackOptions
) -> SearchResult:
    # The rival offsets lie anywhere in the block, and each has other bits.
    doubts: frozenset[Doubt] = frozenset(["offset", "bits"] if found.offset_in_doubt else [])
    if found.evidence.verdict != "none":
        found = with_mask(found, lossy=sample.lossy)
    fit, first = found.fit, found.fit.parts[0]
    planes = [model.plane for part in fit.parts for model in part.host.models]
    eroded = options.eroded or any(plane.jpeg_steps is not None for plane in planes)
    if not eroded and found.odds.shows_carrier and fit.mark.mask is None:
        eroded = first.is_eroded(fit.mark) or first.is_noisier_than_modelled(fit.mark)
    symbols = first.reported(fit.mark, eroded=eroded and sample.whole)
    whole = (BitPlace(0, 0, (0, 0), first.host.counts), symbols)
    result = SearchResult(
        grid=found.grid,
        units=sample.units,
        options=replace(options, channel=channel, key_sd=found.options.key_sd, eroded=eroded),
        mark=fit.mark,
        statistics=found.statistics,
        odds=found.odds,
        separated=found.separated,
        doubts=doubts,
        bits=(whole,) if sample.whole else (),
        quantised=channel != "rgb" and all(plane.jpeg_steps is not None for plane in planes),
        trace=fit.trace,
        converged=fit.converged,
    )
    return with_cause(result, sample, found)


def _too_small(sample: SearchSample, grid: Grid, channel: str) -> InputError:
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
