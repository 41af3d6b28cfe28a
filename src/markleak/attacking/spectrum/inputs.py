"""Frames cut into the blocks whose spectra are attacked."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod

import numpy as np

from markleak.arrays import Floats
from markleak.attacking.pooling import Chunk
from markleak.attacking.result import BitPlace
from markleak.channels import channel_names, unit_ratio
from markleak.core.model import HostModel, Mark
from markleak.grid import Grid, Shape
from markleak.hosts.spectrum.model import SpectralBasis, SpectralBlocks
from markleak.media import Frame, Source
from markleak.media.source import paired_frames
from markleak.media.strips import Strip, full_scale_of, plane_shape, strips, whole_grid

# A lossy decoder's floating-point output holds nothing of its source below a 16-bit step.
_LOSSY_STEP = 2.0**-15


def spectral_blocks(strip: Strip, host: Strip | None = None, *, lossy: bool) -> SpectralBlocks:
    """A strip's blocks, with those of its host if that is known."""
    step = 1.0 if strip.frame.limits else _LOSSY_STEP * lossy
    blocks = SpectralBlocks(strip.blocks.astype(np.float32), step)
    if host is None:
        return blocks
    bare = unit_ratio(host.full_scale, strip.full_scale) * host.blocks
    return replace(blocks, host=bare.astype(np.float32))


@dataclass(frozen=True)
class FrameFacts:
    """What is kept of every frame or recording, without its samples.

    Attributes
    ----------
    file, number
        Its place among the inputs, and within its file.
    shapes
        Of each channel that it has, the usual one first.
    plain
        Whether all its colours or channels are the same.
    """

    file: int
    number: int
    full_scale: float | None
    shapes: dict[str, Shape]
    plain: bool

    def counts(self, grid: Grid | None, channel: str) -> Shape:
        """Its blocks along each axis. Without a grid, the whole frame is one."""
        return grid.counts(self.shapes[channel]) if grid else (1, 1)

    def n_blocks(self, grid: Grid | None, channel: str) -> int:
        return prod(self.counts(grid, channel))


@dataclass(frozen=True, eq=False)
class FramePair:
    """A marked frame, and its host if that is known."""

    marked: Frame
    host: Frame | None
    lossy: bool

    def runs(self, grid: Grid | None, channel: str) -> Iterator[SpectralBlocks]:
        """Its blocks, in runs of bounded size. Without a grid, the whole frame is one block."""
        grid = grid or whole_grid(self.marked, channel)
        hosts = strips(self.host, grid, channel) if self.host else None
        for strip in strips(self.marked, grid, channel):
            yield spectral_blocks(strip, next(hosts) if hosts else None, lossy=self.lossy)

    def start(self, length: int) -> "FramePair":
        """The first samples of a recording, copied so that the rest can be freed."""

        def cut(frame: Frame) -> Frame:
            return frame.mapped(lambda samples: samples[:length].copy())

        return FramePair(cut(self.marked), cut(self.host) if self.host else None, self.lossy)


@dataclass(frozen=True, eq=False)
class SpectralInput:
    """One input with its host, and its place among the inputs."""

    file: int
    source: Source
    host: Source | None

    def facts(self) -> Iterator[FrameFacts]:
        for number, frame in enumerate(self.source.frames()):
            first, *others = frame.colours()
            names = channel_names(frame.layout, 1 + len(others))
            shapes = {name: plane_shape(frame, name) for name in names if name != "rgb"}
            plain = all(np.array_equal(first, other) for other in others)
            yield FrameFacts(self.file, number, full_scale_of(frame), shapes, plain)

    def frames(self) -> Iterator[FramePair]:
        for marked, host in paired_frames(self.source, self.host):
            yield FramePair(marked, host, self.source.lossy)

    def chunks(
        self,
        basis: SpectralBasis,
        grid: Grid | None,
        channel: str,
        symbols: Sequence[Floats],
        numbers: range,
    ) -> Iterator[Chunk]:
        """The chunks of the frames with these numbers.

        `symbols` holds the (n, 1) known symbols of each frame, with 0 for those that are not.
        """
        for number, frame in enumerate(self.frames()):
            if number not in numbers:
                continue
            first, known = 0, symbols[number]
            for blocks in frame.runs(grid, channel):
                own = known[first : first + len(blocks)]
                place = BitPlace(self.file, number, (first,), (len(known),))
                yield Chunk(partial(_host_model, basis, blocks), place, own if own.any() else None)
                first += len(blocks)


def _host_model(basis: SpectralBasis, blocks: SpectralBlocks, mark: Mark) -> HostModel:
    return basis.host(blocks)
