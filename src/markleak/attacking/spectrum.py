"""The domain of the spectrum: marks in the log magnitude of each block's Fourier transform."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import inf, log, prod

import numpy as np

from markleak.arrays import Floats
from markleak.attacking.pipeline import Domain, with_final_scheme
from markleak.attacking.pooling import Chunk
from markleak.attacking.result import BitPlace, SampleUnits, SearchResult
from markleak.channels import channel_names, unit_ratio
from markleak.core.evidence import Statistics
from markleak.core.keys import KeyEstimate
from markleak.core.message import KnownMessage
from markleak.core.model import AttackOptions, HostModel, Mark
from markleak.core.verdict import LogOdds
from markleak.errors import InputError, naming, warn_of_lossy
from markleak.estimate import FileSpan
from markleak.grid import Grid, Shape, describe_shape
from markleak.hosts.spectrum.model import SpectralBasis, SpectralBlocks, SpectrumHostModel
from markleak.media import Frame, Source
from markleak.media.source import paired_frames
from markleak.media.strips import Strip, full_scale_of, plane_shape, strips
from markleak.parallel.executor import Executor
from markleak.parallel.shards import Reader, itself
from markleak.parallel.threads import one_thread
from markleak.search.spectrum.fits import SpectralFit, fit_constant
from markleak.search.spectrum.pictures import SMALLEST_SIDE, search_pictures
from markleak.search.spectrum.segments import LONGEST_SEGMENT, SHORTEST_SEGMENT
from markleak.search.spectrum.sound import USUAL_FRAME, SoundSearch

# The search's sample: of pictures, their samples, frames and blocks; of sound, 47 s at 44.1 kHz.
_MOST_PIXELS, _MOST_FRAMES, _FEWEST_FRAMES, _MOST_BLOCKS = 2**25, 64, 4, 512
_MOST_SOUND, _MOST_RECORDINGS = 2**21, 64
_SHORTEST_BLOCK = 64
# A decoder's output has a fine structure far below anything that survives the codec.
_LOSSY_STEP = 2.0**-15
# A mark in all colours or channels shows in each of them too, so one must show it this much better.
_LEAD = 1.5


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectralResult(SearchResult):
    """With the coordinates of its mark, if there is one."""

    basis: SpectralBasis | None = None


@dataclass(frozen=True)
class _FrameFacts:
    """A frame's place among the inputs, its range, and the shape of each channel that it has."""

    file: int
    number: int
    full_scale: float | None
    shapes: dict[str, Shape]
    plain: bool


def _facts(file: int, source: Source) -> Iterator[_FrameFacts]:
    for number, frame in enumerate(source.frames()):
        names = channel_names(frame.layout, len(frame.colours()))
        shapes = {name: plane_shape(frame, name) for name in names if name != "rgb"}
        first, *others = frame.colours()
        plain = all(np.array_equal(first, other) for other in others)
        yield _FrameFacts(file, number, full_scale_of(frame), shapes, plain)


def spectral_blocks(strip: Strip, host: Strip | None = None, *, lossy: bool) -> SpectralBlocks:
    """A strip's blocks, with those of its host if that is known."""
    step = 1.0 if strip.frame.limits else _LOSSY_STEP * lossy
    blocks = SpectralBlocks(strip.blocks.astype(np.float32), step)
    if host is None:
        return blocks
    bare = unit_ratio(host.full_scale, strip.full_scale) * host.blocks
    return replace(blocks, host=bare.astype(np.float32))


@dataclass(frozen=True, eq=False)
class _Input:
    """One input, with its place among the inputs."""

    file: int
    source: Source
    host: Source | None

    def cut(
        self, frame: Frame, host: Frame | None, grid: Grid | None, channel: str
    ) -> Iterator[SpectralBlocks]:
        """Bounded runs of a frame's blocks. Without a grid, the frame is one block."""
        grid = grid or Grid.at_origin(plane_shape(frame, channel))
        hosts = host and strips(host, grid, channel)
        for strip in strips(frame, grid, channel):
            yield spectral_blocks(strip, next(hosts) if hosts else None, lossy=self.source.lossy)

    def read(
        self, found: SpectralResult, counts: Sequence[int], known: Floats | None, turn: range
    ) -> Iterator[Chunk]:
        """The chunks of the frames in `turn`. `counts` holds each frame's number of blocks."""
        assert found.basis is not None
        grid, starts = found.grid if found.placement == "tiled" else None, np.cumsum([0, *counts])
        for number, pair in enumerate(paired_frames(self.source, self.host)):
            done = 0
            for blocks in self.cut(*pair, grid, found.options.channel) if number in turn else ():
                count, first = len(blocks.samples), starts[number] + done
                yield Chunk(
                    partial(_host_model, found.basis, blocks),
                    BitPlace(self.file, number, (done,), (counts[number],)),
                    None if known is None else known[first : first + count],
                )
                done += count


def _host_model(basis: SpectralBasis, blocks: SpectralBlocks, mark: Mark) -> HostModel:
    return basis.host(blocks)


@dataclass(frozen=True, eq=False)
class SpectrumDomain(Domain):
    """Pictures, videos or recordings that share a key in the spectrum."""

    inputs: Sequence[_Input]
    frames: Sequence[_FrameFacts]
    options: AttackOptions

    @classmethod
    def of(
        cls,
        sources: Sequence[Source],
        hosts: Sequence[Source] | None,
        options: AttackOptions,
        executor: Executor,
    ) -> "SpectrumDomain":
        _check_options(options, audio=sources[0].medium == "audio")
        inputs = [_Input(n, each, hosts[n] if hosts else None) for n, each in enumerate(sources)]
        readers = [partial(_facts, each.file, each.source) for each in inputs]
        domain = cls(inputs, executor.stream(readers).gather(itself), options)
        return domain._checked()

    def search(self, executor: Executor) -> SearchResult:
        return executor.run(self._search_sample)

    def chunks(self, found: SearchResult, workers: int) -> Sequence[Reader[Chunk]]:
        assert isinstance(found, SpectralResult)
        grid, channel = self._grid_of(found), found.options.channel
        known, parts = self._known(grid, channel), max(1, workers // len(self.inputs))
        light, first = replace(found, mark=Mark.absent(1, 1)), 0
        readers: list[Reader[Chunk]] = []
        for each, frames in zip(self.inputs, self._counts(grid, channel), strict=True):
            counts = [prod(shape) for shape in frames]
            own = None if known is None else known[first : first + sum(counts)]
            turns = (range(part, len(counts), parts) for part in range(min(parts, len(counts))))
            readers += [partial(each.read, light, counts, own, turn) for turn in turns]
            first += sum(counts)
        return readers

    def files(self, found: SearchResult) -> tuple[FileSpan, ...]:
        spans, counts = [], self._counts(self._grid_of(found), found.options.channel)
        for each, shapes in zip(self.inputs, counts, strict=True):
            alike = len(set(shapes)) == 1 and not self._audio
            span = (len(shapes), *shapes[0]) if alike else (sum(map(prod, shapes)),)
            spans.append(FileSpan(each.source.name, span))
        return tuple(spans)

    def conclude(self, found: SearchResult, executor: Executor) -> tuple[SearchResult, KeyEstimate]:
        """Choose the scheme for good, and estimate the key under its basis's own sparse prior."""
        assert isinstance(found, SpectralResult)
        basis = found.basis
        assert basis is not None
        if lossy := next((each.source.name for each in self.inputs if each.source.lossy), None):
            warn_of_lossy(lossy)
        with one_thread():
            found, choice = with_final_scheme(found, found.options)
            return found, basis.key(found.statistics.equations.flipped(choice.signs), choice.scheme)

    @property
    def _audio(self) -> bool:
        return self.inputs[0].source.medium == "audio"

    @property
    def _channels(self) -> list[str]:
        """Those in which a search must look, the usual one first."""
        if self.options.channel != "auto":
            return [self.options.channel]
        shared = [
            name for name in self.frames[0].shapes if all(name in f.shapes for f in self.frames)
        ]
        return shared[:1] if all(frame.plain for frame in self.frames) else shared

    def _grid_of(self, found: SearchResult) -> Grid | None:
        """None where each frame is one block."""
        return found.grid if found.placement == "tiled" else None

    def _counts(self, grid: Grid | None, channel: str) -> list[list[Shape]]:
        """For each input, the blocks of each frame."""
        counts: list[list[Shape]] = [[] for _ in self.inputs]
        for frame in self.frames:
            counts[frame.file].append(grid.counts(frame.shapes[channel]) if grid else (1, 1))
        return counts

    def _n_blocks(self, grid: Grid | None, channel: str) -> int:
        return sum(prod(shape) for frames in self._counts(grid, channel) for shape in frames)

    def _known(self, grid: Grid | None, channel: str) -> Floats | None:
        """The (n, 1) known symbols of all the blocks, with 0 for any beyond the message."""
        message = self._message
        return message.table(self._n_blocks(grid, channel)) if message else None

    @property
    def _message(self) -> KnownMessage | None:
        return KnownMessage.of(replace(self.options, bits_per_block=(1,)), audio=self._audio)

    def _checked(self) -> "SpectrumDomain":
        """This domain, if every input has the channel and holds a block."""
        options, channel = self.options, self._channels[0]
        if self._audio and options.whole:
            if len(lengths := {frame.shapes["mix"] for frame in self.frames}) > 1:
                raise InputError(
                    "the recordings differ in length, so their whole spectra do not share a key: "
                    "give a block, or leave it to be found"
                )
            options = replace(options, block=lengths.pop(), offset=(0,), whole=False)
        least = options.block or ((SHORTEST_SEGMENT,) if self._audio else (SMALLEST_SIDE,) * 2)
        grid = Grid(least, options.offset or (0,) * len(least))
        for frame in self.frames:
            with naming(self.inputs[frame.file].source.name):
                if channel not in frame.shapes:
                    names = ", ".join(frame.shapes)
                    raise InputError(f"it has no channel {channel!r}: use {names}")
                if not all(grid.counts(frame.shapes[channel])):
                    raise InputError(
                        f"it is too small to attack in the spectrum: it holds no whole block of "
                        f"{describe_shape(least)} samples; leave it out"
                    )
        if self._message and (options.block or not self._audio):
            self._message.check(self._n_blocks(grid if options.block else None, channel))
        return replace(self, options=options)

    def _search_sample(self) -> SpectralResult:
        with one_thread():
            sample, best = self._sample(), None
            search = self._search_sound if self._audio else self._search_pictures
            channels, grids = self._channels, []
            for channel in channels:
                grid, found = search(sample, channel)
                grids.append(grid)
                if found is not None:
                    others = 2 * (len(channels) - 1) if channel != channels[0] else 2
                    cost = found.odds.search_cost + log(others) * (len(channels) > 1)
                    found = replace(found, odds=replace(found.odds, search_cost=cost))
                    if found.odds.evidence.verdict != "none" and _leads(found, best and best[1]):
                        best = channel, found
            if best is None:
                return self._result(channels[0], None, grids[0])
            return self._result(*best, best[1].grid)

    def _result(self, channel: str, found: SpectralFit | None, grid: Grid) -> SpectralResult:
        options = replace(self.options, channel=channel, gain="none")
        if found is None:
            nothing = SpectrumHostModel(np.zeros((1, 1), np.float32), np.ones((1, 1), np.float32))
            fit, odds = fit_constant(nothing, options), LogOdds(repeats=0.0)
        else:
            fit, odds = found.fit, found.odds
            options = options if found.rank[0] else replace(options, scheme="constant")
            if fit.parts[0].host.static is not None:
                # What the two states share cannot be told from the host's own.
                options = replace(options, scheme="antipodal")
        basis = found.basis if found else None
        placement = basis.placement if basis else "tiled"
        whole = not self._audio and not options.block
        return SpectralResult(
            grid=grid,
            units=SampleUnits(self.frames[0].full_scale),
            options=options,
            mark=fit.mark,
            statistics=Statistics.of_fit(fit),
            odds=replace(odds, two_states=max(odds.two_states, 0.0)),
            placement="stretched" if whole and placement == "tiled" else placement,
            basis=basis,
            trace=fit.trace,
            converged=fit.converged,
        )

    def _sample(self) -> list[tuple[int, Frame, Frame | None]]:
        """Some frames with their hosts, by their index in `frames`. Recordings are cut short."""
        sizes = [prod(next(iter(frame.shapes.values()))) for frame in self.frames]
        if self._audio:
            wanted = range(min(len(sizes), _MOST_RECORDINGS))
        else:
            # Frames that lie far apart repeat their host least.
            count = int(np.clip(_MOST_PIXELS // max(sizes), _FEWEST_FRAMES, _MOST_FRAMES))
            wanted = range(0, len(sizes), -(-len(sizes) // count))
        places = {(self.frames[index].file, self.frames[index].number): index for index in wanted}
        (block, *_), (offset, *_) = self.options.block or (0,), self.options.offset or (0,)
        sample, room = [], max(_MOST_SOUND, offset + 4 * block)
        for file in sorted({file for file, _ in places}):
            each = self.inputs[file]
            for number, (frame, host) in enumerate(paired_frames(each.source, each.host)):
                if (file, number) in places and self._audio:
                    start = partial(_start_of, room)
                    frame, host = frame.mapped(start), host and host.mapped(start)
                    room -= len(frame.planes[0])
                if (file, number) in places:
                    sample.append((places[file, number], frame, host))
            if room < max(USUAL_FRAME * 4, offset + block):
                break
        return sample

    def _search_pictures(
        self, sample: Sequence[tuple[int, Frame, Frame | None]], channel: str
    ) -> tuple[Grid, SpectralFit | None]:
        options = self.options
        tiles = Grid(options.block, options.offset or (0, 0)) if options.block else None
        shapes = Counter(frame.shapes[channel] for frame in self.frames)
        grid = tiles or Grid.at_origin(shapes.most_common(1)[0][0])
        if not all(all((tiles or Grid.at_origin((SMALLEST_SIDE,) * 2)).counts(s)) for s in shapes):
            return grid, None
        counts = [prod(shape) for frames in self._counts(tiles, channel) for shape in frames]
        starts, pictures, numbers = np.cumsum([0, *counts]), [], []
        for index, frame, host in sample:
            blocks = next(self.inputs[self.frames[index].file].cut(frame, host, tiles, channel))
            pictures.append(blocks.first(max(1, _MOST_BLOCKS // len(sample))))
            numbers += list(starts[index] + np.arange(len(pictures[-1].samples)))
        known = self._known(tiles, channel)
        return grid, search_pictures(
            pictures, grid, options, None if known is None else known[numbers]
        )

    def _search_sound(
        self, sample: Sequence[tuple[int, Frame, Frame | None]], channel: str
    ) -> tuple[Grid, SpectralFit | None]:
        options, (offset,) = self.options, self.options.offset or (0,)
        recordings = [
            next(self.inputs[n].cut(frame, host, None, channel)) for n, frame, host in sample
        ]
        lengths = np.array([frame.shapes[channel][0] for frame in self.frames]) - offset
        search = SoundSearch(
            recordings=recordings,
            options=options,
            longest=int(lengths.min()),
            rate=self.inputs[0].source.rate,
        )
        if options.bits is not None:
            tried = np.arange(SHORTEST_SEGMENT, min(LONGEST_SEGMENT, search.longest) + 1)
            spare = sum(length // tried for length in lengths) - len(options.bits)
            # Without its offset, a grid may lose a block at the start of each recording.
            fitting = tried[(spare >= 0) & (spare <= 1 + len(lengths) * (not options.offset))]
            if not options.block and not len(fitting):
                raise InputError(
                    f"{len(options.bits):,} known bits fit no block of {SHORTEST_SEGMENT} to "
                    f"{LONGEST_SEGMENT} samples: give one for each block, and the block"
                )
            symbols = partial(self._known_in_sample, channel, [each.shape for each in recordings])
            search = replace(search, lengths=fitting.tolist(), known_symbols=symbols)
        usual = Grid(options.block or (min(USUAL_FRAME, search.longest),), (offset,))
        return usual, search.best()

    def _known_in_sample(self, channel: str, shapes: Sequence[Shape], grid: Grid) -> Floats:
        """Only the sample's last recording can be cut short, so its blocks are the first of all."""
        known = self._known(grid, channel)
        assert known is not None
        return known[: sum(grid.counts(shape)[0] for shape in shapes)]


def _start_of(length: int, samples: Floats) -> Floats:
    return samples[:length].copy()


def _leads(found: SpectralFit, best: SpectralFit | None) -> bool:
    return found.fit.lower_bound > (_LEAD * best.fit.lower_bound if best else -inf)


def _check_options(options: AttackOptions, *, audio: bool) -> None:
    """Refuse what this domain cannot honour."""
    refused = {
        "has one carrier: leave out carriers": (options.carriers or 1) > 1,
        "multiplies its host, so it takes no gain: leave that out": options.gain
        not in ("auto", "none"),
        "has no DWR, which compares variances of samples: leave that out": options.dwr is not None,
        "is sought in one channel, not in 'rgb': give luma or a colour": options.channel == "rgb",
        "of pictures takes an offset only with a block: give both, or neither": not audio
        and not options.block
        and any(options.offset or ()),
    }
    least = _SHORTEST_BLOCK if audio else SMALLEST_SIDE
    small = options.block is not None and min(options.block) < least
    refused[f"needs a block of at least {least} samples a side: choose a larger one"] = small
    if reason := next((reason for reason, applies in refused.items() if applies), None):
        raise InputError(f"a mark in the spectrum {reason}")
