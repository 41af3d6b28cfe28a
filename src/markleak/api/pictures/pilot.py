"""The search for channel and grid, on as much of the data as it can hold at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import isqrt, log, prod

import numpy as np

from markleak.api.options import Given
from markleak.api.pictures.message import Message, signs_within
from markleak.api.pictures.planes import Scale, tile_of
from markleak.api.pictures.shots import Reel, Shot
from markleak.arrays import Floats
from markleak.errors import InputError
from markleak.grid import Grid, Shape, describe_shape
from markleak.inference.picture.attempt import Attempt, attempt
from markleak.inference.picture.colour import VIEWS, find_channel
from markleak.inference.picture.pooling import State
from markleak.inference.picture.schemes import Told
from markleak.inference.picture.search import FEWEST_BLOCKS, USUAL_BLOCK, Search
from markleak.inference.picture.tile import Tile, in_blocks
from markleak.threads import one_thread

_MOST_SAMPLES = 1_100_000
_MOST_SHOTS = 64


@dataclass(frozen=True, eq=False)
class Finding:
    """`signs` holds the expected signs of the only frame, where the pilot saw all the data."""

    state: State
    channel: str
    scale: Scale
    signs: Floats | None


@dataclass(frozen=True, eq=False)
class Pilot:
    """Windows on the first frames, each with its corner. `whole` if that is one entire frame."""

    windows: list[tuple[Shot, Shape]]
    scale: Scale
    whole: bool

    def tiles(self, channel: str) -> list[Tile]:
        usable = [(shot, at) for shot, at in self.windows if all(shot.shape(channel))]
        return [tile_of(shot, channel, self.scale, at) for shot, at in usable]

    def views(self) -> Sequence[str]:
        """The channels in which a search must look."""
        frames = [shot.frame for shot, _ in self.windows]
        if any(frame.layout == "grey" for frame in frames):
            return VIEWS[:1]
        colours = (frame.colours() for frame in frames)
        return VIEWS if any((second != third).any() for _, second, third in colours) else VIEWS[:1]

    def known_signs(self, message: Message, channel: str, grid: Grid) -> list[Floats] | None:
        if (signs := message.signs(grid, channel)) is None:
            return None
        found = []
        for shot, corner in self.windows:
            local = grid.seen_from(corner)
            origin = tuple(np.add(corner, local.offset))
            shape = tuple(np.multiply(local.counts(shot.shape(channel)), grid.block))
            found.append(signs_within(signs[shot.file, shot.number], grid, origin, shape))
        return [each for each in found if each.size]


def search_pilot(reels: Sequence[Reel], given: Given, message: Message | None) -> Finding:
    with one_thread():
        pilot = read_pilot(reels)
        views = pilot.views() if given.channel == "auto" else [given.channel]
        tried: dict[str, Attempt] = {}
        for view in views:
            cost = 0 if len(views) == 1 else log(2 if view == "luma" else 4)
            if found := _search(pilot, view, given, message, cost).best():
                tried[view] = found
                if found.reads_bits:
                    break
        if not tried:
            raise _no_grid(pilot, given, message, views[0])
        marked = {view: each for view, each in tried.items() if each.evidence.verdict != "none"}
        if message and not marked and message.signs(_plain_grid(given), views[0]) is None:
            raise _misfit(pilot, given, message, views[0])
        channel = max(marked, key=lambda view: marked[view].rank, default=next(iter(tried)))
        found = tried[channel]
        in_colours = all(shot.frame.layout != "yuv" for shot, _ in pilot.windows)
        if marked and len(views) > 1 and in_colours:
            channel, found = _in_its_own_channel(pilot, channel, found, given)
    signs = found.fit.tiles[0].signs if pilot.whole else None
    return Finding(State.of(found), channel, pilot.scale, signs)


def read_pilot(reels: Sequence[Reel]) -> Pilot:
    """Blank frames, such as those that open a film, are used only if there is nothing else."""
    windows: list[tuple[Shot, Shape]] = []
    first: tuple[Shot, Shape] | None = None
    whole, room = len(reels) == 1, _MOST_SAMPLES
    for shot in (shot for reel in reels for shot in reel.shots()):
        corner, shape = _window(shot.frame.planes[0].shape, shot.frame.planes[-1].shape)
        whole = whole and first is None and shape == shot.frame.planes[0].shape
        if prod(shape) > room or len(windows) == _MOST_SHOTS:
            break
        window = (shot.cut(corner, shape, copy=not whole), corner)
        first = first or window
        if any(plane.min() < plane.max() for plane in window[0].frame.planes):
            windows.append(window)
            room -= prod(shape)
    assert first is not None
    windows = windows or [first]
    return Pilot(windows, Scale.of([shot for shot, _ in windows], first[0].full_scale), whole)


def _window(shape: Shape, smallest: Shape) -> tuple[Shape, Shape]:
    """A window around the centre, which takes in part of any smaller plane as well."""
    height = min(shape[0], max(isqrt(_MOST_SAMPLES), _MOST_SAMPLES // shape[1]))
    size = (height, min(shape[1], _MOST_SAMPLES // height))
    return tuple(max(0, full - part) // 2 for full, part in zip(smallest, size, strict=True)), size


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


def _in_its_own_channel(
    pilot: Pilot, view: str, found: Attempt, given: Given
) -> tuple[str, Attempt]:
    others = {name: in_blocks(pilot.tiles(name), found.grid) for name in VIEWS if name != view}
    channel = find_channel(found, view, others)
    if channel == view:
        return view, found
    signs, known = [tile.signs for tile in found.fit.tiles], given.bits is not None
    tiles = in_blocks(pilot.tiles(channel), found.grid)
    told = replace(found.told, key_sd=None)
    return channel, attempt(tiles, found.grid, told, found.search_cost, signs, signs_known=known)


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
