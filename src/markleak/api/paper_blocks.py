"""Media files as the rows of blocks that the paper's model takes, in pieces of bounded size."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise, repeat, zip_longest

import numpy as np

from markleak.api.holding import naming
from markleak.arrays import Array, Floats
from markleak.channels import unit_ratio
from markleak.errors import InputError
from markleak.estimate import Estimate
from markleak.grid import Grid, describe_shape
from markleak.media import Frame, Source
from markleak.media.strips import flat, plane_shape, strips
from markleak.parallel.shards import Reader

# Small frames are joined up to this, so that a round costs arithmetic and not calls.
_PIECE_SAMPLES = 2**19


@dataclass(frozen=True, eq=False)
class Rows:
    """A run of blocks. Those with a fully transparent pixel are not `visible`, and have no row."""

    samples: Array
    visible: Array

    def blocks(self) -> Floats:
        return np.asarray(self.samples, np.float64)


@dataclass(frozen=True)
class _Cut:
    grid: Grid
    channel: str
    full_scale: float | None


def row_readers(
    sources: Sequence[Source], hosts: Sequence[Source] | None, found: Estimate, workers: int
) -> list[Reader[Rows]]:
    """Readers of the blocks that `found` describes. Videos are divided among idle workers."""
    cut = _Cut(Grid(found.block, found.offset), found.channel, found.full_scale)
    readers: list[Reader[Rows]] = []
    for source, host, span in zip(sources, hosts or repeat(None), found.files, strict=False):
        frames = span.counts[0] if source.medium == "video" else 1
        parts = max(1, min(frames, round(workers * span.n_blocks / found.n_blocks)))
        edges = [*(frames * part // parts for part in range(parts)), None]
        readers += [partial(_read, source, host, cut, *run) for run in pairwise(edges)]
    return readers


def _read(
    source: Source, host: Source | None, cut: _Cut, start: int | None, stop: int | None
) -> Iterator[Rows]:
    pairs = islice(_paired(source, host), start, stop)
    return _joined(rows for frame, bare in pairs for rows in _rows(source, frame, bare, cut))


def _paired(source: Source, host: Source | None) -> Iterator[tuple[Frame, Frame | None]]:
    if host is None:
        yield from zip(source.frames(), repeat(None))
        return
    for frame, bare in zip_longest(source.frames(), host.frames()):
        if frame is None or bare is None:
            raise InputError(
                f"{host.name} and {source.name} differ in their number of frames: give each "
                "marked file its own host"
            )
        yield frame, bare


def _rows(source: Source, frame: Frame, host: Frame | None, cut: _Cut) -> Iterator[Rows]:
    with naming(source):
        visible = _visible(frame, cut)
        if host is not None and plane_shape(host, cut.channel) != plane_shape(frame, cut.channel):
            theirs, ours = (describe_shape(plane_shape(f, cut.channel)) for f in (host, frame))
            raise InputError(f"it has {ours} samples and its host {theirs}: give its own host")
        host_strips = repeat(None) if host is None else strips(host, cut.grid, cut.channel)
        for strip, bare in zip(strips(frame, cut.grid, cut.channel), host_strips, strict=False):
            blocks = flat(strip.blocks)
            if bare is not None:
                blocks = blocks - flat(bare.blocks) * unit_ratio(bare.full_scale, strip.full_scale)
            shown = visible[strip.numbers]
            blocks = blocks[shown] * unit_ratio(strip.full_scale, cut.full_scale)
            yield Rows(_narrowed(blocks, frame.planes[0].dtype), shown)


def _visible(frame: Frame, cut: _Cut) -> Array:
    shape = plane_shape(frame, cut.channel)
    if frame.alpha is None:
        return np.ones(cut.grid.counts(shape), bool).ravel()
    down, across = (-(-full // side) for full, side in zip(frame.alpha.shape, shape, strict=True))
    return np.asarray(cut.grid.rows(frame.alpha[::down, ::across] != 0).all(axis=1))


def _narrowed(blocks: Floats, stored: np.dtype[np.generic]) -> Array:
    """The blocks in the file's own type where that loses nothing, at down to an eighth the size."""
    with np.errstate(invalid="ignore", over="ignore"):
        narrow = blocks.astype(stored)
    return narrow if np.array_equal(narrow, blocks) else blocks


def _joined(runs: Iterable[Rows]) -> Iterator[Rows]:
    waiting: list[Rows] = []
    size = 0
    for rows in runs:
        waiting.append(rows)
        size += rows.samples.size
        if size >= _PIECE_SAMPLES:
            yield _as_one(waiting)
            waiting, size = [], 0
    if waiting:
        yield _as_one(waiting)


def _as_one(runs: Sequence[Rows]) -> Rows:
    samples = np.concatenate([rows.samples for rows in runs])
    return Rows(samples, np.concatenate([rows.visible for rows in runs]))
