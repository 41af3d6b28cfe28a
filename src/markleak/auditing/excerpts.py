"""The part of a collection that an attacker has seen so far."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, islice, takewhile
from math import prod, sqrt

import numpy as np

from markleak.arrays import Array, Bits
from markleak.auditing.hosts import Host
from markleak.grid import Shape
from markleak.media import Frame, Source
from markleak.media.strips import plane_shape

FEWEST_BLOCKS = 8


@dataclass(frozen=True)
class Excerpt:
    """The first frames of host number `host`, or a window of whole blocks in its first frame."""

    host: int
    frames: int
    window: tuple[slice, ...] | None = None

    def bits(self, bits: Bits, counts: Sequence[Shape]) -> Bits:
        shown = bits[: sum(map(prod, counts[: self.frames]))]
        return shown if self.window is None else shown.reshape(counts[0])[self.window].ravel()

    def of(self, source: Source, block: Shape, channel: str) -> Source:
        return _Part(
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
    """All the blocks, and then half as many each time."""
    halves = (n_blocks >> halvings for halvings in range(1, n_blocks.bit_length()))
    return [n_blocks, *(size for size in halves if size >= FEWEST_BLOCKS)]


def choose_excerpts(hosts: Sequence[Host], n_blocks: int, seed: int) -> list[Excerpt]:
    """About `n_blocks` blocks.

    The seed fixes the order of the files and the window's place, so that a larger excerpt holds a
    smaller one, and the spread over keys includes that over flat and busy places.
    """
    random = np.random.default_rng([seed, *b"excerpt"])
    place = random.random(len(hosts[0].counts[0]))
    excerpts: list[Excerpt] = []
    left = n_blocks
    for index in map(int, random.permutation(len(hosts))):
        counts = hosts[index].counts
        frames = sum(1 for _ in takewhile(left.__ge__, accumulate(map(prod, counts))))
        if frames:
            excerpts.append(Excerpt(index, frames))
        elif left >= max(FEWEST_BLOCKS, n_blocks / 20):
            excerpts.append(Excerpt(index, 1, _window(counts[0], left, place)))
        if frames < len(counts):
            break
        left -= hosts[index].n_blocks
    return excerpts


def _window(counts: Shape, n_blocks: int, place: Array) -> tuple[slice, ...]:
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
class _Part(Source):
    whole: Source
    excerpt: Excerpt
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
