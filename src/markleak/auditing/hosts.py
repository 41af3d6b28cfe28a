"""The user's unmarked media, and the excerpts of them that an attacker has seen so far."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, islice, takewhile
from math import prod, sqrt

import numpy as np

from markleak.arrays import Array, Bits
from markleak.errors import naming
from markleak.grid import Grid, Shape
from markleak.marking.design import measure_host
from markleak.media import Frame, Source
from markleak.media.strips import plane_shape
from markleak.types import Progress

FEWEST_BLOCKS = 8


@dataclass(frozen=True, eq=False)
class AuditHost:
    """One unmarked input, with what every case needs to know about it.

    Attributes
    ----------
    number
        Its place among the inputs.
    counts
        For each frame, its whole blocks along each axis.
    contrast
        The variance of the marked channel, as a share of the squared range.
    digest
        SHA-256 of the decoded samples.
    """

    source: Source
    number: int
    counts: tuple[Shape, ...]
    seconds: float | None
    contrast: float
    digest: str

    @property
    def n_blocks(self) -> int:
        return sum(map(prod, self.counts))

    def first_scene(self) -> Frame:
        """The first frame that holds a block and is not blank, as a film's opening may be."""
        frames = zip(self.source.counted(), self.counts, strict=True)
        usable = (frame for frame, counts in frames if prod(counts) and frame.planes[0].std())
        return next(usable, None) or next(self.source.counted())

    def record(self) -> dict[str, object]:
        """Its entry in results.json."""
        return {
            "name": self.source.name,
            "medium": self.source.medium,
            "frames": len(self.counts),
            "seconds": self.seconds,
            "n_blocks": self.n_blocks,
            "samples_sha256": self.digest,
        }


def examine_hosts(
    sources: Sequence[Source], block: Shape, channel: str, progress: Progress
) -> tuple[AuditHost, ...]:
    """Read each host once, and return them in the order in which they are marked.

    The one of median contrast comes first, because its variance sets the size of the shared key.
    """
    hosts = []
    for done, source in enumerate(sources):
        progress("Reading the hosts", done, len(sources))
        with naming(source.name):
            hosts.append(_examine(source, done, Grid.at_origin(block), channel))
    typical = sorted(hosts, key=lambda host: host.contrast)[len(hosts) // 2]
    return (typical, *(host for host in hosts if host is not typical))


def _examine(source: Source, number: int, grid: Grid, channel: str) -> AuditHost:
    digest = hashlib.sha256()
    shapes: list[Shape] = []

    def noted() -> Iterator[Frame]:
        for frame in source.counted():
            shapes.append(plane_shape(frame, channel))
            for plane in (*frame.planes, *(() if frame.alpha is None else (frame.alpha,))):
                digest.update(repr((frame.layout, frame.limits, plane.shape)).encode())
                digest.update(np.ascontiguousarray(plane).data)
            yield frame

    found = measure_host(noted(), grid, channel, "none")
    length = shapes[0][0] if source.medium == "audio" else len(shapes)
    return AuditHost(
        source=source,
        number=number,
        counts=tuple(map(grid.counts, shapes)),
        seconds=length / source.rate if source.rate else None,
        contrast=found.variance / (found.full_scale or found.span or 1) ** 2,
        digest=digest.hexdigest(),
    )


def markable_colours(frame: Frame) -> Sequence[Array]:
    """A frame's colours, as a plugin gets them: of a YUV frame, the luma alone."""
    return frame.planes[:1] if frame.layout == "yuv" else frame.colours()


@dataclass(frozen=True)
class HostExcerpt:
    """The first frames of host number `host`, or a window of whole blocks in its first frame."""

    host: int
    frames: int
    window: tuple[slice, ...] | None = None

    def bits(self, bits: Bits, counts: Sequence[Shape]) -> Bits:
        """Pick this excerpt's bits from those of its whole host."""
        shown = bits[: sum(map(prod, counts[: self.frames]))]
        if self.window is None:
            return shown
        return shown.reshape(*counts[0], -1)[self.window].reshape(-1, *bits.shape[1:])

    def of(self, source: Source, block: Shape, channel: str) -> Source:
        """Cut this excerpt from the host, or from a marked copy of it."""
        return _ExcerptSource(
            name=source.name,
            path=None,
            medium=source.medium,
            rate=source.rate,
            whole=source,
            excerpt=self,
            block=block,
            channel=channel,
        )


def excerpt_sizes(n_blocks: int) -> list[int]:
    """The numbers of blocks to attack: all of them, and then half as many each time."""
    halves = (n_blocks >> halvings for halvings in range(1, n_blocks.bit_length()))
    return [n_blocks, *(size for size in halves if size >= FEWEST_BLOCKS)]


def choose_excerpts(hosts: Sequence[AuditHost], n_blocks: int, seed: int) -> list[HostExcerpt]:
    """Choose whole frames, and at most one window, that hold about `n_blocks` blocks.

    The seed fixes the order of the files and the window's place, so that a larger excerpt holds a
    smaller one, and the spread over keys includes that over flat and busy places.
    """
    random = np.random.default_rng([seed, *b"excerpt"])
    place = random.random(len(hosts[0].counts[0]))
    excerpts: list[HostExcerpt] = []
    left = n_blocks
    for index in map(int, random.permutation(len(hosts))):
        counts = hosts[index].counts
        frames = sum(1 for _ in takewhile(left.__ge__, accumulate(map(prod, counts))))
        if frames:
            excerpts.append(HostExcerpt(index, frames))
        elif left >= max(FEWEST_BLOCKS, n_blocks / 20):
            excerpts.append(HostExcerpt(index, 1, _window(counts[0], left, place)))
        if frames < len(counts):
            break
        left -= hosts[index].n_blocks
    return excerpts


def _window(counts: Shape, n_blocks: int, place: Array) -> tuple[slice, ...]:
    """A nearly square window of about `n_blocks` blocks, at `place` from 0 to 1 on each axis."""
    sides: Shape = (n_blocks,)
    if len(counts) == 2:
        rows = max(round(sqrt(n_blocks)), -(-n_blocks // counts[1]))
        rows = min(rows, counts[0])
        sides = (rows, min(counts[1], round(n_blocks / rows)))
    starts = [
        round(at * (all_ - side)) for at, all_, side in zip(place, counts, sides, strict=True)
    ]
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class _ExcerptSource(Source):
    whole: Source
    excerpt: HostExcerpt
    block: Shape
    channel: str

    def frames(self) -> Iterator[Frame]:
        for frame in islice(self.whole.frames(), self.excerpt.frames):
            yield frame if self.excerpt.window is None else self._cut(frame, self.excerpt.window)

    def _cut(self, frame: Frame, window: tuple[slice, ...]) -> Frame:
        def subsampling(shape: Shape) -> Array:
            return np.asarray(-(-np.array(frame.planes[0].shape) // shape))

        # The window counts blocks of the marked channel, whose plane may be smaller than others.
        edges = np.array([(span.start, span.stop) for span in window]).T
        start, stop = edges * self.block * subsampling(plane_shape(frame, self.channel))

        def cut(plane: Array) -> Array:
            step = subsampling(plane.shape)
            return plane[tuple(map(slice, start // step, -(-stop // step)))]

        alpha = None if frame.alpha is None else cut(frame.alpha)
        return replace(frame, planes=tuple(map(cut, frame.planes)), alpha=alpha)
