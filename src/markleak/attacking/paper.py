"""The paper's two solutions on media files, at the place that the adaptive attack has found."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise, repeat
from math import prod
from operator import attrgetter

import numpy as np

from markleak.arrays import Array, Bits, Floats, Seed
from markleak.attacking.media import run_attack
from markleak.channels import unit_ratio
from markleak.core.message import KnownMessage
from markleak.core.model import AttackOptions
from markleak.errors import InputError, naming, warn
from markleak.estimate import Estimate
from markleak.grid import USUAL_AUDIO_BLOCK, USUAL_BLOCK, Grid, describe_shape
from markleak.limits import MAX_PAPER_BLOCK, check_block
from markleak.media import Frame, Source
from markleak.media.source import paired_frames
from markleak.media.strips import flat, plane_shape, strips
from markleak.paper import Chain, PaperSettings, chain_seeds, combine_chains, run_chains, run_vb
from markleak.parallel.executor import Executor, Local
from markleak.parallel.shards import Reader, Shards, Viewed
from markleak.parallel.threads import divided
from markleak.types import Method, Progress

# Small frames are joined up to this, so that a round costs arithmetic and not calls.
_CHUNK_SAMPLES = 2**19


@dataclass(frozen=True, eq=False)
class BlockRows:
    """A run of blocks. Those with a fully transparent pixel are not `visible`, and have no row."""

    samples: Array
    visible: Array

    def blocks(self) -> Floats:
        return np.asarray(self.samples, np.float64)


@dataclass(frozen=True)
class _RowLayout:
    """A file that is not `read` lacks the mark, and its blocks count as transparent ones do."""

    grid: Grid
    channel: str
    full_scale: float | None
    read: bool


def place_for_paper(
    sources: Sequence[Source],
    options: AttackOptions,
    hosts: Sequence[Source] | None,
    executor: Executor,
    progress: Progress,
) -> Estimate:
    """The adaptive attack, on the usual block if it finds one that the paper cannot model."""
    options = replace(options, may_be_rescaled=False)
    found = run_attack(sources, options, hosts, executor, progress)
    if options.block or (found.placement == "tiled" and prod(found.block) <= MAX_PAPER_BLOCK):
        return found
    usual = USUAL_AUDIO_BLOCK if sources[0].medium == "audio" else USUAL_BLOCK
    warn(
        f"a key of {describe_shape(found.block)} samples shows, which the paper's methods cannot "
        f"model, so blocks of {describe_shape(usual)} are used: use the adaptive method"
    )
    return run_attack(sources, replace(options, block=usual), hosts, executor, progress)


def attack_with_paper(
    sources: Sequence[Source],
    found: Estimate,
    method: Method,
    settings: PaperSettings,
    *,
    hosts: Sequence[Source] | None,
    rng: Seed,
    executor: Executor,
    progress: Progress,
) -> Estimate:
    """Run "vb" or "gibbs" on the grid and channel of `found`, whose verdict the result keeps."""
    name = sources[0].name + " and the rest" * (len(sources) > 1)
    shape = (*found.block, 3) if found.channel == "rgb" else found.block
    with naming(name):
        check_block(shape, method)
        if not found.n_blocks:
            raise InputError("not one whole block fits: give more data or choose a smaller block")
        bits = _known_bits(settings.known_bits, found)
    _warn_of_misfit(found, method)
    settings = replace(settings, known_bits=bits, host_removed=hosts is not None)

    if method == "vb":
        data = _CachedRows.read(row_readers(sources, hosts, found, executor.workers), executor)
        with naming(name):
            fit = run_vb(data.blocks, data.adjust(settings), progress)
        visible = data.visible
    else:
        # Each worker holds all the blocks, cut as they are locally, so a seed gives one result.
        readers = row_readers(sources, hosts, found, workers=1)
        groups = divided(chain_seeds(rng, settings.chains), executor.workers)
        ran = executor.spread([partial(_sample, name, readers, settings, each) for each in groups])
        fit = combine_chains([chain for chains, _ in ran for chain in chains])
        visible = ran[0][1]

    bit_probability = np.full(len(visible), 0.5) if bits is None else bits.astype(np.float64)
    bit_probability[visible] = fit.bit_probability
    return replace(
        fit,
        key=fit.key.reshape(shape),
        key_zero=fit.key_zero.reshape(shape),
        key_sd=fit.key_sd.reshape(shape),
        bit_probability=bit_probability,
        verdict=found.verdict,
        evidence=found.evidence,
        block=found.block,
        offset=found.offset,
        channel=found.channel,
        full_scale=found.full_scale,
        files=found.files,
    )


@dataclass(frozen=True, eq=False)
class _CachedRows:
    blocks: Shards[Array]
    visible: Array

    @classmethod
    def read(cls, readers: Sequence[Reader[BlockRows]], executor: Executor) -> "_CachedRows":
        kept = executor.keep(readers)
        return cls(
            Viewed(kept, BlockRows.blocks), np.concatenate(kept.gather(attrgetter("visible")))
        )

    def adjust(self, settings: PaperSettings) -> PaperSettings:
        """Leave out the known bits of blocks that the model does not see."""
        bits = settings.known_bits
        return settings if bits is None else replace(settings, known_bits=bits[self.visible])


def _sample(
    name: str,
    readers: Sequence[Reader[BlockRows]],
    settings: PaperSettings,
    seeds: Sequence[int],
    progress: Progress,
) -> tuple[list[Chain], Array]:
    data = _CachedRows.read(readers, Local(progress))
    with naming(name):
        return run_chains(data.blocks, data.adjust(settings), seeds, progress), data.visible


def _known_bits(bits: Bits | None, found: Estimate) -> Bits | None:
    """One for each block, with 0 for a last one that was left unmarked."""
    message = KnownMessage.of(AttackOptions(bits=bits), audio=len(found.block) == 1)
    if message is None:
        return None
    message.check(found.n_blocks)
    return (message.table(found.n_blocks)[:, 0] > 0).astype(np.uint8)


def _warn_of_misfit(found: Estimate, method: Method) -> None:
    if found.verdict == "none" or (found.scheme == "on-off" and found.gain == "none"):
        return
    kind = f"is {found.scheme}" if found.scheme != "on-off" else "follows the sound's loudness"
    warn(
        f"the mark {kind}, but {method} models an on-off mark of fixed strength, so its key and "
        "bits may be far off: use the adaptive method"
    )


def row_readers(
    sources: Sequence[Source], hosts: Sequence[Source] | None, found: Estimate, workers: int
) -> list[Reader[BlockRows]]:
    """Readers of the blocks that `found` describes. Videos are divided among idle workers."""
    readers: list[Reader[BlockRows]] = []
    for source, host, span in zip(sources, hosts or repeat(None), found.files, strict=False):
        read = span.mark_found or found.verdict == "none"
        cut = _RowLayout(Grid(found.block, span.offset), found.channel, found.full_scale, read)
        frames = span.counts[0] if source.medium == "video" else 1
        parts = max(1, min(frames, round(workers * span.n_blocks / found.n_blocks)))
        edges = [*(frames * part // parts for part in range(parts)), None]
        readers += [partial(_read, source, host, cut, *run) for run in pairwise(edges)]
    return readers


def _read(
    source: Source, host: Source | None, cut: _RowLayout, start: int | None, stop: int | None
) -> Iterator[BlockRows]:
    pairs = islice(paired_frames(source, host), start, stop)
    return _joined(rows for frame, bare in pairs for rows in _rows(source, frame, bare, cut))


def _rows(source: Source, frame: Frame, host: Frame | None, cut: _RowLayout) -> Iterator[BlockRows]:
    with naming(source.name):
        visible = _visible(frame, cut) & cut.read
        host_strips = repeat(None) if host is None else strips(host, cut.grid, cut.channel)
        for strip, bare in zip(strips(frame, cut.grid, cut.channel), host_strips, strict=False):
            blocks = flat(strip.blocks)
            if bare is not None:
                blocks = blocks - flat(bare.blocks) * unit_ratio(bare.full_scale, strip.full_scale)
            shown = visible[strip.numbers]
            blocks = blocks[shown] * unit_ratio(strip.full_scale, cut.full_scale)
            yield BlockRows(_narrowed(blocks, frame.planes[0].dtype), shown)


def _visible(frame: Frame, cut: _RowLayout) -> Array:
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


def _joined(runs: Iterable[BlockRows]) -> Iterator[BlockRows]:
    waiting: list[BlockRows] = []
    size = 0
    for rows in runs:
        waiting.append(rows)
        size += rows.samples.size
        if size >= _CHUNK_SAMPLES:
            yield _as_one(waiting)
            waiting, size = [], 0
    if waiting:
        yield _as_one(waiting)


def _as_one(runs: Sequence[BlockRows]) -> BlockRows:
    samples = np.concatenate([rows.samples for rows in runs])
    return BlockRows(samples, np.concatenate([rows.visible for rows in runs]))
