"""The search in images and video for tiles, and for keys as large as the frame.

It compares the same window of many blocks, and makes that window smaller to take in more of them.
Pooling then carries the key over to the whole block.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import log, prod

import numpy as np

from markleak.arrays import Array, Floats
from markleak.attacking.frames import PRIMARIES, InputFile, InputFrame
from markleak.attacking.large_frames import LargeBlockReader
from markleak.attacking.message import FramedMessage
from markleak.attacking.pooling import Chunk
from markleak.attacking.result import BitPlace, SampleUnits, SearchResult
from markleak.core.evidence import Statistics
from markleak.core.model import AttackOptions, Mark
from markleak.grid import Grid, Shape
from markleak.hosts.image.large import BlockStack, LargeBlockHostModel, form_for
from markleak.limits import MAX_PICTURE_BLOCK, most_carriers
from markleak.search.image.colour import VIEWS, channel_of_covariance
from markleak.search.image.large import BlockFacts, LargeBlockTest
from markleak.search.image.scenes import alike, thumbnail
from markleak.types import Placement

_WIDEST_WINDOW, _NARROWEST_WINDOW = 512, 128
_MOST_SAMPLES, _MOST_BLOCKS, _MOST_DECODED = 2**23, 1024, 2**29
# A fit holds a weight for each band and sample. With more of them, the data are streamed.
_MOST_WEIGHTS = 2**25
_BLOCKS_FOR_A_CARRIER = 12
# In powers of ten.
_BEYOND_DOUBT = 300.0


@dataclass(frozen=True, eq=False)
class _SampledChunk:
    """A chunk without its frame: its blocks' windows in each channel, and the frame's thumbnail."""

    place: BitPlace
    counts: Shape
    core: tuple[slice, ...]
    known: Floats | None
    stacks: Sequence[BlockStack]
    scene: Floats

    @property
    def origin(self) -> Shape:
        """The row and column of its first block, which may be there only as context."""
        return tuple(np.subtract(self.place.corner, [each.start for each in self.core] or 0))


@dataclass(eq=False)
class _WindowSample:
    """The same window of the first blocks, in each of the readers' channels.

    It is `complete` if it holds all of every block of the inputs.
    """

    readers: list[LargeBlockReader]
    corner: Shape
    shape: Shape
    chunks: list[_SampledChunk] = field(default_factory=list)
    complete: bool = True
    narrowed: bool = False

    @classmethod
    def of(cls, readers: list[LargeBlockReader]) -> "_WindowSample":
        block = readers[0].grid.block
        shape = tuple(min(side, _WIDEST_WINDOW) for side in block)
        # Nearer the corner than the centre, where a smaller picture still reaches.
        return cls(readers, tuple(np.subtract(block, shape) // 64 * 16), shape, [], shape == block)

    def __len__(self) -> int:
        return sum(len(chunk.stacks[0]) for chunk in self.chunks)

    @property
    def full(self) -> bool:
        samples = sum(chunk.stacks[0].samples.size for chunk in self.chunks)
        return len(self) >= _MOST_BLOCKS or samples >= _MOST_SAMPLES

    def add(self, marked: InputFrame, known: Array | None) -> None:
        first = self.readers[0]
        scene = thumbnail(marked.frame.planes[0]) * (255 / (marked.full_scale or 255))
        # Once the first frames have shown nothing, only another scene is worth the room.
        if self.narrowed and alike(np.array([scene, self.chunks[-1].scene]))[0, 1]:
            return
        if first.placement != "tiled":
            chunk = next(first.chunks(marked, known))
            stacks = [reader.stack(marked, self.corner, self.shape) for reader in self.readers]
            self.chunks.append(_SampledChunk(chunk.place, (1, 1), (), chunk.known, stacks, scene))
            return
        if not all(first.grid.counts(marked.shape(first.channel))):
            self.complete = False
            return
        window = tuple(map(slice, self.corner, np.add(self.corner, self.shape)))
        for chunks in zip(*(reader.chunks(marked, known) for reader in self.readers), strict=True):
            if self.full:
                return
            chunk, models = chunks[0], [_model_of(each) for each in chunks]
            stacks = [model.stack.cut(slice(_MOST_BLOCKS - len(self)), window) for model in models]
            self.chunks.append(
                _SampledChunk(chunk.place, models[0].counts, chunk.core, chunk.known, stacks, scene)
            )

    def narrow(self) -> bool:
        """Keep the middle of the window, if there is room for more blocks then."""
        shape = tuple(min(side, max(_NARROWEST_WINDOW, side // 2)) for side in self.shape)
        if shape == self.shape or len(self) >= _MOST_BLOCKS:
            return False
        start = np.subtract(self.shape, shape) // 2
        window = tuple(map(slice, start, start + shape))
        self.chunks = [
            replace(chunk, stacks=[stack.cut(slice(None), window) for stack in chunk.stacks])
            for chunk in self.chunks
        ]
        self.corner, self.shape, self.narrowed = tuple(start + self.corner), shape, True
        return True

    def release(self) -> None:
        """Give up the samples, once a test holds those that are still needed."""
        self.chunks = [replace(chunk, stacks=()) for chunk in self.chunks]

    def stack(self, view: int) -> BlockStack:
        return BlockStack.joined([chunk.stacks[view] for chunk in self.chunks])

    def facts(self) -> BlockFacts:
        given = [chunk.known for chunk in self.chunks if chunk.known is not None]
        rows, columns = np.hstack(
            [np.indices(c.counts).reshape(2, -1) + np.c_[c.origin].T for c in self.chunks]
        )
        places = (rows * (columns.max() + 1) + columns)[: len(self)]
        # A faint channel may not show that two frames are alike, but their thumbnails do.
        blocks = [prod(chunk.counts) for chunk in self.chunks]
        owners = np.repeat(np.arange(len(blocks)), blocks)[: len(self)]
        frames = alike(np.array([chunk.scene for chunk in self.chunks]))
        related = frames[np.ix_(owners, owners)] & (places[:, None] == places)
        return BlockFacts(places, related, np.concatenate(given)[: len(self)] if given else None)

    def by_chunk(self, symbols: Floats) -> Iterator[tuple[_SampledChunk, Floats]]:
        """Each chunk with its part of the sample's (n, K) symbols, and zeros for any it lacks."""
        ends = np.cumsum([prod(chunk.counts) for chunk in self.chunks])
        runs = np.split(np.pad(symbols, ((0, ends[-1] - len(symbols)), (0, 0))), ends[:-1])
        return zip(self.chunks, runs, strict=True)


def _model_of(chunk: Chunk) -> LargeBlockHostModel:
    model = chunk.host(Mark.absent(1, 1))
    assert isinstance(model, LargeBlockHostModel)
    return model


@dataclass(frozen=True, eq=False)
class LargeBlockFinding:
    """The test of one grid or placement, in the best of its sample's channels."""

    test: LargeBlockTest
    sample: _WindowSample
    view: int
    largest: Shape

    @property
    def reader(self) -> LargeBlockReader:
        return self.sample.readers[self.view]

    @property
    def found(self) -> bool:
        return self.test.evidence.verdict != "none"

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """A wrong grid or placement shows less, and often as a subspace that has no bits."""
        return self.found, self.test.shared.separated, self.test.evidence.pattern


@dataclass(frozen=True, eq=False)
class LargeBlockSearch:
    """The search in large blocks.

    Attributes
    ----------
    views, in_colour
        The channels to look in, and whether a mark in them may lie in any mix of the primaries.
    """

    inputs: Sequence[InputFile]
    units: SampleUnits
    options: AttackOptions
    message: FramedMessage | None
    views: Sequence[str]
    in_colour: bool

    def tiled(self, grid: Grid, cost: float) -> LargeBlockFinding | None:
        """None if there are fewer than two blocks, or if a known message does not fit them."""
        return self._best([("tiled", grid)], cost)

    def whole(self, cost: float) -> LargeBlockFinding | None:
        return self._best([("corner", None), ("stretched", None)], cost + log(2))

    def _best(
        self, layouts: Sequence[tuple[Placement, Grid | None]], cost: float, *, alone: bool = False
    ) -> LargeBlockFinding | None:
        first = next(self.inputs[0].frames())
        # Planes of another size are searched apart, so that one window suits a whole sample.
        groups: dict[Shape, list[str]] = {}
        for view in self.views:
            groups.setdefault(first.shape(view), []).append(view)
        best = None
        for shape, views in groups.items():
            samples = [
                _WindowSample.of(
                    [
                        LargeBlockReader(
                            grid or Grid.at_origin(shape), how, view, self.units, alone
                        )
                        for view in views
                    ]
                )
                for how, grid in layouts
            ]
            found = self._sampled(samples, layouts[0][1], cost + log(len(self.views)))
            best = max(filter(None, (best, found)), key=lambda each: each.rank, default=None)
            if best and best.found:
                break
        return best

    def _sampled(
        self, samples: list[_WindowSample], grid: Grid | None, cost: float
    ) -> LargeBlockFinding | None:
        channel = samples[0].readers[0].channel
        known = self.message.symbols(grid, channel) if self.message else {}
        if self.message and not known:
            return None
        shapes: set[Shape] = set()
        found, decoded, tested = None, 0, 0
        for marked in (marked for file in self.inputs for marked in file.frames()):
            shapes.add(marked.shape(channel))
            symbols = known[marked.file][marked.number] if known else None
            samples[0].add(marked, symbols)
            for other in samples[1:]:
                if len(shapes) > 1:
                    other.add(marked, symbols)
                else:
                    other.chunks = [*samples[0].chunks]
            decoded += prod(marked.shape(channel))
            if samples[0].full or decoded > _MOST_DECODED:
                for sample in samples:
                    sample.complete = False
                found, tested = self._tested(samples, shapes, cost), len(samples[0])
                enough = found and tested >= _BLOCKS_FOR_A_CARRIER * found.test.carriers
                if (enough and found and found.rank[:2] == (True, True)) or decoded > _MOST_DECODED:
                    break
                if not all([sample.narrow() for sample in samples]):  # noqa: C419
                    break
                found, tested = None, 0
        return found if tested else self._tested(samples, shapes, cost)

    def _tested(
        self, samples: list[_WindowSample], shapes: set[Shape], cost: float
    ) -> LargeBlockFinding | None:
        if len(samples[0]) < 2:
            return None
        largest, tried = tuple(np.max(list(shapes), axis=0).tolist()), []
        for view in range(len(samples[0].readers)):
            for sample in samples[: 1 if len(shapes) == 1 else None]:
                test = LargeBlockTest.of(sample.stack(view), sample.facts(), self.options, cost)
                tried.append(LargeBlockFinding(test, sample, view, largest))
            # Rounding and clipping leak a little of one channel's mark into the others.
            if any(each.test.evidence.pattern > _BEYOND_DOUBT for each in tried):
                break
        return max(tried, key=lambda each: each.rank)

    def result(self, finding: LargeBlockFinding) -> SearchResult:
        """Settle the channel, and make the first fit."""
        finding = self._in_its_channel(finding)
        test, sample, reader = finding.test, finding.sample, finding.reader
        grid, options = reader.grid, replace(self.options, channel=reader.channel)
        fits = prod(finding.largest) <= MAX_PICTURE_BLOCK
        if (
            reader.placement == "corner"
            and fits
            and test.carriers <= most_carriers(finding.largest)
        ):
            grid = Grid.at_origin(finding.largest)
        bands = len(form_for(sample.shape, test.carriers).filters)
        small = bands * test.stack.samples.size <= _MOST_WEIGHTS
        complete = sample.complete and small and grid == reader.grid
        fitted = test.fit(options, complete=complete)
        fit, options, runs = fitted.fit, fitted.options, list(sample.by_chunk(fitted.symbols))
        bits = tuple((c.place, run.reshape(*c.counts, -1)[c.core]) for c, run in runs)
        patterns = np.zeros((*fit.mark.patterns.shape[:2], *grid.block), np.float32)
        window = map(slice, sample.corner, np.add(sample.corner, sample.shape))
        patterns[:, :, *window] = fit.mark.patterns.reshape(*patterns.shape[:2], *sample.shape)
        return SearchResult(
            grid=grid,
            units=self.units,
            options=replace(options, key_spectrum=_resampled(options.key_spectrum, grid.block)),
            mark=replace(fit.mark, patterns=patterns.reshape(*patterns.shape[:2], -1)),
            statistics=Statistics.of_fit(fit),
            odds=test.shared.odds,
            bits=bits if complete else (),
            settled={} if self.message else {chunk.place: run for chunk, run in runs},
            shares={
                chunk.place: float(run.max())
                for chunk, run in sample.by_chunk(test.shares[:, None])
            },
            separated=test.shared.separated,
            placement=reader.placement,
            spread=fitted.spread,
            alone=reader.alone,
            trace=fit.trace,
        )

    def _in_its_channel(self, finding: LargeBlockFinding) -> LargeBlockFinding:
        sample, reader = finding.sample, finding.reader
        channel = reader.channel
        if finding.found and self.in_colour and len(sample.readers) == len(VIEWS):
            stacks = map(sample.stack, range(len(VIEWS)))
            channel = channel_of_covariance(finding.test.covariance(stacks))
        sample.release()
        if channel == reader.channel:
            return finding
        layout = (reader.placement, reader.grid if reader.placement == "tiled" else None)
        cost = finding.test.shared.odds.search_cost
        again = replace(self, views=[channel])._best([layout], cost, alone=channel in PRIMARIES)
        if not (again and again.found):
            return finding
        again.sample.release()
        return again


def _resampled(spectrum: Floats | None, block: Shape) -> Floats | None:
    """A window's spectrum at the frequencies of the whole block."""
    if spectrum is None or spectrum.shape == block:
        return spectrum
    sides = zip(block, spectrum.shape, strict=True)
    nearest = [np.rint(np.fft.fftfreq(full) * part).astype(int) % part for full, part in sides]
    return np.asarray(spectrum[np.ix_(*nearest)] / spectrum[np.ix_(*nearest)].mean())
