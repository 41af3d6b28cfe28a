"""The paper's two solutions on media files, at the place that the adaptive attack has found."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np

from markleak.api.paper_blocks import Rows, row_readers
from markleak.arrays import Array, Bits, Seed
from markleak.errors import InputError, MarkleakWarning
from markleak.estimate import Estimate
from markleak.limits import check_block
from markleak.media import Source
from markleak.paper import (
    Chain,
    PaperSettings,
    chain_seeds,
    combine_chains,
    run_chains,
    run_vb,
)
from markleak.parallel.executor import Executor, Local
from markleak.parallel.shards import Reader, Shards, Viewed
from markleak.parallel.threads import divided
from markleak.types import Method, Progress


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
    with _about(name):
        check_block(shape, method)
        if not found.n_blocks:
            raise InputError("not one whole block fits: give more data or choose a smaller block")
        bits = _known_bits(settings.known_bits, found)
    _warn_of_misfit(found, method)
    settings = replace(settings, known_bits=bits, host_removed=hosts is not None)

    if method == "vb":
        data = _Data.read(row_readers(sources, hosts, found, executor.workers), executor)
        with _about(name):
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
class _Data:
    blocks: Shards[Array]
    visible: Array

    @classmethod
    def read(cls, readers: Sequence[Reader[Rows]], executor: Executor) -> "_Data":
        kept = executor.keep(readers)
        return cls(Viewed(kept, Rows.blocks), np.concatenate(kept.gather(attrgetter("visible"))))

    def adjust(self, settings: PaperSettings) -> PaperSettings:
        """Leave out the known bits of blocks that the model does not see."""
        bits = settings.known_bits
        return settings if bits is None else replace(settings, known_bits=bits[self.visible])


def _sample(
    name: str,
    readers: Sequence[Reader[Rows]],
    settings: PaperSettings,
    seeds: Sequence[int],
    progress: Progress,
) -> tuple[list[Chain], Array]:
    data = _Data.read(readers, Local(progress))
    with _about(name):
        return run_chains(data.blocks, data.adjust(settings), seeds, progress), data.visible


def _known_bits(bits: Bits | None, found: Estimate) -> Bits | None:
    if bits is None or len(bits) == found.n_blocks:
        return bits
    # Some embedders leave the last block of a recording unmarked.
    if len(found.block) == 1 and len(bits) == found.n_blocks - 1:
        return np.pad(bits, (0, 1))
    raise InputError(
        f"{len(bits):,} known bits do not fit {found.n_blocks:,} blocks: give one for each block"
    )


def _warn_of_misfit(found: Estimate, method: Method) -> None:
    if found.verdict == "none" or (found.scheme == "on-off" and found.gain == "none"):
        return
    kind = f"is {found.scheme}" if found.scheme != "on-off" else "follows the sound's loudness"
    warnings.warn(
        f"the mark {kind}, but {method} models an on-off mark of fixed strength, so its key and "
        "bits may be far off: use the adaptive method",
        MarkleakWarning,
        stacklevel=3,
    )


@contextmanager
def _about(name: str) -> Iterator[None]:
    """Name the files in errors from the model, which sees only blocks."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
