"""From the frames of images and video to the tiles that a host model reads."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import count, pairwise, product
from operator import add

import numpy as np

from markleak.arrays import Array, Floats
from markleak.attacking.pooling import Chunk
from markleak.attacking.result import BitPlace, SampleUnits
from markleak.channels import directions, readings, unit_ratio
from markleak.core.model import HostModel, Mark
from markleak.errors import InputError, naming
from markleak.grid import Grid, Shape, describe_shape
from markleak.hosts.image.model import ImageHostModel
from markleak.hosts.image.prediction import REACH
from markleak.hosts.image.tile import Plane, Tile
from markleak.hosts.jpeg import JPEG_GRID, quantisation_steps
from markleak.media import Frame, Source
from markleak.media.source import paired_frames
from markleak.media.strips import full_scale_of
from markleak.placement import placed

PRIMARIES = ("red", "green", "blue")

_TILE_SIDE = 800
# Samples widened from fewer bits are all multiples of one of these.
_WIDENINGS = (257, 256, 64, 16, 4)
_FLOAT_SCALES = (1.0, 255.0, 65535.0)
# Continuous samples have no rounding noise, but the model needs some floor under the variance.
_LEAST_FLOOR = 0.02
# As a share of the square of one of the finer quantisation steps.
_JPEG_FLOOR = 0.04


@dataclass(frozen=True, eq=False)
class InputFrame:
    """One frame of one input, with its host where that is known.

    Attributes
    ----------
    full_scale, host_scale
        The span of the frame's sample range, and of its host's, where that can be told.
    step
        The spacing of the values that the samples take, or 0 if they are continuous.
    ends
        The values at which samples clip, if they do.
    lossy
        Whether the file's codec loses detail.
    """

    name: str
    file: int
    number: int
    frame: Frame
    host: Frame | None
    full_scale: float | None
    host_scale: float | None
    step: float
    ends: tuple[float, float] | None
    lossy: bool = False

    @classmethod
    def of(
        cls, frame: Frame, name: str, file: int = 0, number: int = 0, host: Frame | None = None
    ) -> "InputFrame":
        scales = (full_scale_of(frame), None if host is None else full_scale_of(host))
        return cls(name, file, number, frame, host, *scales, _step(frame), _ends(frame))

    def used(self, channel: str) -> list[int]:
        """The colours that a mark in this channel changes."""
        with naming(self.name):
            layout, planes = self.frame.layout, len(self.frame.planes)
            weights = directions(layout, 3 if layout == "cmyk" else planes, channel)
        return np.flatnonzero(weights.any(axis=0)).tolist()

    def shape(self, channel: str) -> Shape:
        """The size of the planes that hold a channel."""
        return self.frame.planes[self.used(channel)[0]].shape

    def cut(self, corner: Shape, shape: Shape, *, copy: bool = False) -> "InputFrame":
        """The same window of every plane, in that plane's own samples."""
        index = tuple(slice(at, at + size) for at, size in zip(corner, shape, strict=True))

        def window(samples: Array) -> Array:
            return samples[index].copy() if copy else samples[index]

        def cropped(frame: Frame) -> Frame:
            alpha = None if frame.alpha is None else window(frame.alpha)
            return replace(frame, planes=tuple(map(window, frame.planes)), alpha=alpha)

        return replace(self, frame=cropped(self.frame), host=self.host and cropped(self.host))

    def stretched(self, shape: Shape) -> "InputFrame":
        """Every plane resampled to this shape, without alpha."""

        def resampled(frame: Frame) -> Frame:
            planes = tuple(placed(plane, shape, "stretched") for plane in frame.planes)
            return replace(frame, planes=planes, alpha=None)

        return replace(self, frame=resampled(self.frame), host=self.host and resampled(self.host))


@dataclass(frozen=True)
class InputFile:
    """One input, with its place among the inputs."""

    file: int
    source: Source
    host: Source | None

    def frames(self) -> Iterator[InputFrame]:
        for number, (frame, host) in enumerate(paired_frames(self.source, self.host)):
            marked = InputFrame.of(frame, self.source.name, self.file, number, host)
            yield replace(marked, lossy=self.source.lossy)


def image_host(tile: Tile, block: Shape, mark: Mark) -> HostModel:
    """The usual first host model of a tile."""
    host = ImageHostModel.rough(tile, block)
    return host.masked(mark, np.zeros((host.n_blocks, mark.carriers.shape[1]), np.float32))


@dataclass(frozen=True, eq=False)
class TileReader:
    """Cuts frames into chunks of bounded size.

    Attributes
    ----------
    alone
        As for `tile_of`.
    host
        Makes a tile's first host model.
    """

    grid: Grid
    channel: str
    units: SampleUnits
    alone: bool = False
    host: Callable[[Tile, Shape, Mark], HostModel] = image_host

    def read(
        self,
        file: InputFile,
        known: Mapping[int, Array] | None,
        part: int = 0,
        parts: int = 1,
        numbers: range = range(sys.maxsize),
    ) -> Iterator[Chunk]:
        """Every `parts`-th chunk of an input, so that several workers can share a film.

        `known` holds the known symbols of each frame, by its number. Only the chunks with these
        `numbers` are given, and the input is decoded no further than they reach.
        """
        turns = count()
        for marked in file.frames():
            given = known[marked.number] if known else None
            for rows, columns in self._spans(marked):
                if (turn := next(turns)) >= numbers.stop:
                    return
                if turn >= numbers.start and turn % parts == part:
                    yield self._chunk(marked, rows, columns, given)

    def chunks(self, marked: InputFrame, known: Array | None) -> Iterator[Chunk]:
        """All the chunks of one frame."""
        return (self._chunk(marked, *spans, known) for spans in self._spans(marked))

    def _spans(self, marked: InputFrame) -> Iterator[tuple[range, range]]:
        if not all(counts := self.grid.counts(marked.shape(self.channel))):
            raise InputError(
                f"{marked.name} is too small to attack: it holds no whole block of "
                f"{describe_shape(self.grid.block)}; leave it out"
            )
        rows, columns = map(_spans, counts, self.grid.block)
        return product(rows, columns)

    def _chunk(self, marked: InputFrame, rows: range, columns: range, known: Array | None) -> Chunk:
        grid, counts = self.grid, self.grid.counts(marked.shape(self.channel))
        # Samples next to a tile's edge cannot be predicted, which would cost a small block dearly.
        above, beside = (-(-REACH // side) if side < 4 * REACH else 0 for side in grid.block)
        first = np.maximum((rows.start - above, columns.start - beside), 0)
        last = np.minimum((rows.stop, columns.stop + beside), counts)
        origin = tuple((first * grid.block + grid.offset).tolist())
        shape = tuple(((last - first) * grid.block).tolist())
        tile = tile_of(
            marked.cut(origin, shape), self.channel, self.units, origin, alone=self.alone
        )
        return Chunk(
            partial(self.host, tile, grid.block),
            BitPlace(marked.file, marked.number, (rows.start, columns.start), counts),
            None if known is None else symbols_within(known, grid, origin, shape),
            tuple(
                slice(s.start - at, s.stop - at)
                for s, at in zip((rows, columns), first, strict=True)
            ),
        )


def _spans(blocks: int, side: int) -> list[range]:
    parts = max(1, min(blocks, -(-blocks * side // _TILE_SIDE)))
    return [range(*ends) for ends in pairwise(blocks * part // parts for part in range(parts + 1))]


def symbols_within(symbols: Array, grid: Grid, origin: Shape, shape: Shape) -> Floats:
    """The (n, K) part of a frame's (rows, columns, K) symbols that a tile of blocks covers."""
    axes = zip(origin, shape, grid.offset, grid.block, strict=True)
    index = tuple(slice((at - to) // side, (at - to + size) // side) for at, size, to, side in axes)
    return symbols[index].astype(np.float32).reshape(-1, *symbols.shape[2:] or (1,))


def sample_units(frames: Sequence[InputFrame], full_scale: float | None) -> SampleUnits:
    """Units in which the frames span about 255, and no step is more than one."""
    ratios = [unit_ratio(marked.full_scale, full_scale) for marked in frames]
    step = max(marked.step * ratio for marked, ratio in zip(frames, ratios, strict=True))
    spans = []
    for marked, ratio in zip(frames, ratios, strict=True):
        some = np.concatenate([plane[::3, ::3].ravel() for plane in _signal(marked)])
        spans.append(ratio * (np.ptp(np.quantile(some, (0.001, 0.999))) or np.ptp(some)))
    return SampleUnits(full_scale, float(max(step, max(spans) / 255) or 1), step)


def tile_of(
    marked: InputFrame, channel: str, units: SampleUnits, origin: Shape, *, alone: bool = False
) -> Tile:
    """One channel of a frame, whose corner lies at `origin`, as the host model takes it.

    `alone` says that a mark in red, green or blue is known to be in that colour only.
    """
    used = marked.used(channel)
    signal, layout = _signal(marked), marked.frame.layout
    weights = plain = readings(layout, len(signal), channel)
    pushes = directions(layout, len(signal), channel)
    effects = weights * pushes
    if alone:
        weights = _cleaned(signal, used[0])[None]
    factor = unit_ratio(marked.full_scale, units.full_scale) / units.unit
    floor = max((marked.step * factor) ** 2 / 12, _LEAST_FLOOR)
    alpha, known = marked.frame.alpha, marked.host is not None
    planes = []
    scale = 255 / (marked.full_scale or 255) / factor
    for weight, reading, effect in zip(weights, plain, effects, strict=True):
        samples, level = _mixed(signal, weight * factor, keep_level=known)
        clipped = _clipped(marked, effect, pushes.sum(axis=0))
        visible = alpha > 0 if alpha is not None and alpha.shape == samples.shape else None
        if known and clipped is not None:
            visible = (clipped == 0) & (True if visible is None else visible)
        visible = None if visible is None or visible.all() else visible
        whole = _mixed(marked.frame.colours(), weight * factor)[0] if known else samples
        steps = _jpeg_steps(whole, clipped, origin) if marked.step else None
        least = floor
        if steps is not None and not known:
            # A block that quantisation made flat is no clear view of the key: it has lost the key.
            least = max(floor, _JPEG_FLOOR * float(np.quantile(steps, 0.25)) ** 2)
        taken: Floats | float = level
        if known or alone:
            taken = _mixed(marked.frame.colours(), reading * factor, keep_level=True)[0] - samples
        planes.append(
            Plane(samples, least, clipped, visible, known, steps, level=taken, scale=scale)
        )
    return Tile(tuple(planes), origin)


def _mixed(
    colours: Sequence[Array], weights: Floats, *, keep_level: bool = False
) -> tuple[Floats, float]:
    """The colours' weighted sum, and the level that was taken from it to spare single precision."""
    parts = (weight * each for weight, each in zip(weights, colours, strict=True) if weight)
    total: Floats = reduce(add, parts)
    level = 0.0 if keep_level else float(total[0, 0])
    return (total - level).astype(np.float32), level


def _jpeg_steps(samples: Floats, clipped: Array | None, origin: Shape) -> Floats | None:
    grid = JPEG_GRID.seen_from(origin)
    blocks = grid.rows(samples)
    if clipped is not None:
        rows = grid.rows(clipped)
        blocks = blocks[np.vecdot(rows, rows) == 0]
    return quantisation_steps(blocks)


def _signal(marked: InputFrame) -> Sequence[Floats]:
    """Each colour, less its host where that is known."""
    colours = [colour.astype(np.float64) for colour in marked.frame.colours()]
    if marked.host is None:
        return colours
    ratio = unit_ratio(marked.host_scale, marked.full_scale)
    return [mine - ratio * host for mine, host in zip(colours, marked.host.colours(), strict=True)]


def _cleaned(colours: Sequence[Floats], marked: int) -> Floats:
    """Weights that keep one colour, and take from it what the unmarked colours predict."""
    detail = np.array([np.diff(np.diff(colour, axis=0), axis=1).ravel() for colour in colours])
    others = [index for index in range(len(colours)) if index != marked]
    weights = np.ones(len(colours))
    gram = detail @ detail.T
    weights[others] = -np.linalg.lstsq(gram[np.ix_(others, others)], gram[others, marked])[0]
    return weights


def _clipped(marked: InputFrame, effects: Floats, direction: Floats) -> Array | None:
    """`effects` holds each colour's share of the mark, which a clipped colour does not show."""
    if marked.ends is None:
        return None
    hidden: Array | float = 0.0
    lean: Array | float = 0.0
    for colour, effect, sign in zip(
        marked.frame.colours(), effects, np.sign(direction), strict=True
    ):
        if effect and (colour.min() <= marked.ends[0] or colour.max() >= marked.ends[1]):
            end = (colour >= marked.ends[1]).astype(np.float32) - (colour <= marked.ends[0])
            hidden = hidden + float(effect) * np.abs(end)
            lean = lean + float(effect * sign) * end
    return np.copysign(hidden, lean) if isinstance(hidden, np.ndarray) else None


def _step(frame: Frame) -> float:
    stride = max(1, min(frame.planes[0].shape) // 128) | 1
    sparse = (slice(None, None, stride),) * frame.planes[0].ndim
    some = np.concatenate([plane[sparse].ravel() for plane in frame.planes])
    if frame.full_scale is not None:
        widenings = (step for step in _WIDENINGS if frame.full_scale >= 255 * step)
        return next((step for step in widenings if not (some % step).any()), 1)
    for scale in _FLOAT_SCALES:
        levels = some.astype(np.float64) * scale
        if np.ptp(levels) >= 1 and np.abs(levels - np.rint(levels)).max() < 0.01:
            return 1 / scale
    return 0.0


def _ends(frame: Frame) -> tuple[float, float] | None:
    if frame.limits is not None:
        return frame.limits
    # Floating point has no ends of its own, but is often made from samples that had.
    if min(plane.min() for plane in frame.planes) < 0:
        return None
    highest = max(plane.max() for plane in frame.planes)
    return next(((0.0, scale) for scale in _FLOAT_SCALES if highest <= scale), None)
