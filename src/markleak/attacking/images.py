"""The domain of images and video."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from markleak.arrays import Floats
from markleak.attacking.frames import (
    InputFile,
    TileReader,
)
from markleak.attacking.image_causes import judged_by_key
from markleak.attacking.image_search import search_images
from markleak.attacking.large_frames import LargeBlockReader
from markleak.attacking.message import FramedMessage, outlines
from markleak.attacking.pipeline import (
    BitPlace,
    Chunk,
    Domain,
    SearchResult,
    assemble,
    conclude,
    in_order,
    pool,
)
from markleak.attacking.pooling import StagedReader
from markleak.core.evidence import Statistics
from markleak.core.fit import BlockPosterior
from markleak.core.iterative import SubbandForm
from markleak.core.keys import KeyEstimate
from markleak.core.message import KnownMessage
from markleak.core.model import AttackOptions, Mark
from markleak.core.survival import without_echoes
from markleak.errors import warn_of_lossy
from markleak.estimate import FileSpan, counts_of
from markleak.grid import Grid, Shape
from markleak.hosts.image.tile import Tile
from markleak.hosts.jpeg import JPEG_GRID, JpegHostModel
from markleak.media import Source
from markleak.parallel.executor import Executor
from markleak.parallel.shards import Reader, itself
from markleak.parallel.threads import one_thread
from markleak.search.image.quantised import fit_through_quantiser

_JPEG_CHUNKS = 3


@dataclass(frozen=True, eq=False)
class ImageDomain(Domain):
    """Images and videos that share a key."""

    inputs: Sequence[InputFile]
    options: AttackOptions
    message: FramedMessage | None

    @classmethod
    def of(
        cls,
        sources: Sequence[Source],
        hosts: Sequence[Source] | None,
        options: AttackOptions,
        executor: Executor,
    ) -> "ImageDomain":
        inputs = [InputFile(n, each, hosts[n] if hosts else None) for n, each in enumerate(sources)]
        message = None
        if known := KnownMessage.of(options, audio=False):
            frames = executor.stream([partial(outlines, file) for file in inputs]).gather(itself)
            message = FramedMessage(known, frames)
        return cls(inputs, options, message)

    def search(self, executor: Executor) -> SearchResult:
        found = executor.run(partial(search_images, self.inputs, self.options, self.message))
        if found.odds.evidence.verdict != "none" or found.bits or not _is_large(found):
            return found
        # Nothing will be pooled, but the files' blocks are still to be counted.
        grid, bits = found.grid if found.placement == "tiled" else None, []
        for frame in executor.stream([partial(outlines, f) for f in self.inputs]).gather(itself):
            counts = frame.counts(grid, found.options.channel)
            bits.append(
                (BitPlace(frame.file, frame.number, (0, 0), counts), np.zeros((*counts, 1)))
            )
        return replace(found, bits=tuple(bits))

    def chunks(
        self, found: SearchResult, workers: int, *, jpeg: bool = False
    ) -> Sequence[Reader[Chunk]]:
        if found.bits:
            return ()
        grid, channel = found.grid, found.options.channel
        tiled = grid if found.placement == "tiled" else None
        known = self.message.symbols(tiled, channel) if self.message else {}
        parts = max(1, workers // len(self.inputs))
        shares = [(f, known.get(f.file), part, parts) for f in self.inputs for part in range(parts)]
        if _is_large(found):
            large = LargeBlockReader(grid, found.placement, channel, found.units, found.alone)
            large = replace(large, settled=found.settled, shares=found.shares)
            return [partial(large.read, *share) for share in shares]
        reader = TileReader(grid, channel, found.units, found.alone)
        reader = replace(reader, host=_jpeg_host) if jpeg else reader
        return [
            StagedReader(
                file.file, partial(reader.read, file, symbols, part, parts), file.source.lossy
            )
            for file, symbols, part, parts in shares
        ]

    def files(self, found: SearchResult) -> tuple[FileSpan, ...]:
        return tuple(
            FileSpan(file.source.name, counts_of([frame.shape[:-1] for frame in frames]))
            for file, frames in zip(self.inputs, assemble(found.bits).values(), strict=True)
        )

    def symbols(self, found: SearchResult) -> Floats:
        """A lossy video's bits may be copies of another frame's."""
        each, may_echo = [], found.options.eroded and found.options.bits is None
        for file, frames in zip(self.inputs, assemble(found.bits).values(), strict=True):
            each += without_echoes(frames) if may_echo and file.source.medium == "video" else frames
        return in_order(each)

    def conclude(self, found: SearchResult, executor: Executor) -> tuple[SearchResult, KeyEstimate]:
        found, key = self._with_key(found, executor)
        if self.inputs[0].host is None:
            source = self.inputs[0].source
            one_picture = len(self.inputs) == 1 and source.medium == "image"
            lossy = found.quantised or source.lossy
            found = judged_by_key(found, key, lossy_picture=one_picture and lossy)
        return found, key

    def _with_key(
        self, found: SearchResult, executor: Executor
    ) -> tuple[SearchResult, KeyEstimate]:
        """After JPEG on the mark's own grid, fit the mark again through the quantiser."""
        lossy = [file.source.name for file in self.inputs if file.source.lossy or found.quantised]
        if lossy or found.mark.mask is not None:
            found = replace(found, units=replace(found.units, step=0.0))
        found, key = conclude(found)
        plain = key.key.shape[1] == 1 and found.mark.mask is None and not found.cause
        if not (found.quantised and is_jpeg_grid(found.grid) and plain):
            if lossy:
                warn_of_lossy(lossy[0])
            return found, key
        pixels, found = found, replace(found, bits=())
        first = self.chunks(found, 1, jpeg=True)[:_JPEG_CHUNKS]
        found = executor.run(partial(_through_quantiser, first, found, key))
        found = pool(executor.stream(self.chunks(found, executor.workers, jpeg=True)), found)
        statistics = replace(found.statistics, repeated_hosts=pixels.statistics.repeated_hosts)
        if not found.converged:
            # This fit wanders where the quantiser has left next to nothing of the mark.
            found = replace(found, doubts=found.doubts | {"key"})
        return conclude(replace(found, statistics=statistics))


def _is_large(found: SearchResult) -> bool:
    return isinstance(found.statistics.equations.form, SubbandForm)


def is_jpeg_grid(grid: Grid) -> bool:
    return grid.block == JPEG_GRID.block and not np.mod(grid.offset, grid.block).any()


def _jpeg_host(tile: Tile, block: Shape, mark: Mark) -> JpegHostModel:
    return JpegHostModel.of(tile.planes[0])


def _through_quantiser(
    readers: Sequence[Reader[Chunk]], found: SearchResult, key: KeyEstimate
) -> SearchResult:
    one, zero = key.key[:, 0], key.key_zero[:, 0]
    mark = Mark.of_keys(one, one if key.scheme == "constant" else zero)
    with one_thread():
        parts = []
        for chunk in islice((chunk for read in readers for chunk in read()), _JPEG_CHUNKS):
            host = chunk.host(mark)
            assert isinstance(host, JpegHostModel)
            parts.append(BlockPosterior.given(host, chunk.known))
        fit, odds = fit_through_quantiser(
            parts, found.options, (key.scheme, mark, found.statistics, found.odds)
        )
        statistics = Statistics.of_fit(fit)
    p_one = float(fit.p_one[0])
    options = replace(found.options, scheme=fit.choice.scheme, key_sd=None, p_one=p_one)
    options = replace(options, eroded=False)
    return replace(found, options=options, mark=fit.mark, statistics=statistics, odds=odds)
