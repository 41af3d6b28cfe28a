"""The search for channel and grid on the pilot."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import log, prod

import numpy as np

from markleak.api.options import Given
from markleak.api.pictures.message import Message
from markleak.api.pictures.pilot import Pilot, read_pilot
from markleak.api.pictures.planes import Scale
from markleak.api.pictures.shots import Reel
from markleak.arrays import Floats
from markleak.errors import InputError
from markleak.grid import Grid, describe_shape
from markleak.inference.picture.attempt import Attempt, attempt
from markleak.inference.picture.colour import VIEWS, find_channel
from markleak.inference.picture.pooling import State
from markleak.inference.picture.schemes import Told
from markleak.inference.picture.search import FEWEST_BLOCKS, USUAL_BLOCK, Search
from markleak.inference.picture.tile import Tile, in_blocks
from markleak.parallel.threads import one_thread

_PRIMARIES = ("red", "green", "blue")


@dataclass(frozen=True, eq=False)
class Finding:
    """`signs` holds the expected signs of the only frame, where the pilot saw all the data."""

    state: State
    channel: str
    scale: Scale
    signs: Floats | None
    was_jpeg: bool


def search_pilot(reels: Sequence[Reel], given: Given, message: Message | None) -> Finding:
    with one_thread():
        pilot = read_pilot(reels)
        if given.channel in _PRIMARIES and pilot.in_colour:
            # A mark in this colour alone shows far better against the two others.
            finding = _find(pilot, replace(given, channel="auto"), message)
            if finding.channel == given.channel:
                return finding
        return _find(pilot, given, message)


def _find(pilot: Pilot, given: Given, message: Message | None) -> Finding:
    views = pilot.views() if given.channel == "auto" else [given.channel]
    tried: dict[str, Attempt] = {}
    for view in views:
        cost = 0 if len(views) == 1 else log(2 if view == "luma" else 4)
        if found := _search(pilot, view, given, message, cost).best():
            tried[view] = found
            if found.shows_swing:
                break
    if not tried:
        raise _no_grid(pilot, given, message, views[0])
    marked = {view: each for view, each in tried.items() if each.evidence.verdict != "none"}
    if message and not marked and message.signs(_plain_grid(given), views[0]) is None:
        raise _misfit(pilot, given, message, views[0])
    view = max(marked, key=lambda view: marked[view].rank, default=next(iter(tried)))
    if marked and len(views) > 1 and pilot.in_colour:
        return _in_its_own_channel(pilot, view, tried[view], given)
    return _finding(pilot, view, tried[view])


def _finding(pilot: Pilot, channel: str, found: Attempt) -> Finding:
    signs = found.fit.tiles[0].signs if pilot.whole else None
    planes = [host.plane for tile in found.fit.tiles for host in tile.hosts]
    was_jpeg = channel != "rgb" and all(plane.jpeg_steps is not None for plane in planes)
    return Finding(State.of(found), channel, pilot.scale, signs, was_jpeg)


def _search(pilot: Pilot, view: str, given: Given, message: Message | None, cost: float) -> Search:
    tiles = pilot.tiles(view)
    search = Search(
        tiles=tiles, told=_told(tiles, given), block=given.block, offset=given.offset, cost=cost
    )
    if message is None:
        return search
    usual = given.block or message.usual_block(given.offset or (0, 0), view)
    return replace(search, usual=usual, known_signs=partial(pilot.known_signs, message, view))


def _told(tiles: Sequence[Tile], given: Given) -> Told:
    told = Told(given.scheme, rounds=given.max_iter or Told.rounds, tol=given.tol)
    if given.dwr is None or tiles[0].planes[0].host_removed:
        return told
    power = np.mean([plane.samples.var() for tile in tiles for plane in tile.planes])
    return replace(told, key_sd=float(np.sqrt(power / 10 ** (given.dwr / 10))) or None)


def _in_its_own_channel(pilot: Pilot, view: str, found: Attempt, given: Given) -> Finding:
    others = {name: in_blocks(pilot.tiles(name), found.grid) for name in VIEWS if name != view}
    channel = find_channel(found, view, others)
    if channel != view:
        own = replace(pilot, scale=replace(pilot.scale, others_unmarked=channel in _PRIMARIES))
        tiles, signs = in_blocks(own.tiles(channel), found.grid), [t.signs for t in found.fit.tiles]
        told, known = replace(found.told, key_sd=None), given.bits is not None
        refit = attempt(tiles, found.grid, told, found.search_cost, signs, signs_known=known)
        if refit.evidence.verdict != "none":
            return _finding(own, channel, refit)
    return _finding(pilot, view, found)


def _no_grid(pilot: Pilot, given: Given, message: Message | None, channel: str) -> InputError:
    shot = pilot.windows[0][0]
    grid = _plain_grid(given)
    if message is not None and message.signs(grid, channel) is None:
        return _misfit(pilot, given, message, channel)
    count = sum(prod(grid.counts(each.shape(channel))) for each, _ in pilot.windows)
    block = describe_shape(grid.block)
    cause = f"is smaller than one block of {block}"
    if count or any(grid.offset):
        cause = f"holds too few blocks of {block} ({count}, where {FEWEST_BLOCKS} are needed)"
    if any(grid.offset):
        cause += f" after the offset {grid.offset[0]},{grid.offset[1]}"
    return InputError(
        f"{shot.name} is too small to attack: at {describe_shape(shot.shape(channel)[::-1])} "
        f"pixels it {cause}; give a larger picture, more pictures or a smaller block"
    )


def _misfit(pilot: Pilot, given: Given, message: Message, channel: str) -> InputError:
    grid = _plain_grid(given)
    return InputError(
        f"{len(message.bits):,} known bits do not fit the {message.blocks(grid, channel):,} blocks "
        f"of {describe_shape(grid.block)} in {pilot.windows[0][0].name}: give one for each block, "
        "and the block and offset if they are others"
    )


def _plain_grid(given: Given) -> Grid:
    return Grid(given.block or USUAL_BLOCK, given.offset or (0, 0))
