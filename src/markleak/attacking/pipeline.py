"""The adaptive attack from end to end: search a sample, pool the rest, and conclude."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from markleak.arrays import Floats
from markleak.attacking.pooling import Chunk, pool, pool_until_settled
from markleak.attacking.result import BitPlace, BitSegments, SampleUnits, SearchResult
from markleak.core.cells import key_in_cells
from markleak.core.iterative import SubbandForm
from markleak.core.keys import KeyEstimate, Refinement, estimate_key, final_posterior
from markleak.core.model import AttackOptions
from markleak.core.posterior import MarkPosterior
from markleak.core.schemes import SchemeChoice, choose_scheme
from markleak.estimate import Estimate, FileSpan
from markleak.parallel.executor import Executor
from markleak.parallel.shards import Reader
from markleak.parallel.threads import one_thread
from markleak.types import DOUBTS

# A domain finds here all that it needs.
__all__ = [
    "BitPlace",
    "BitSegments",
    "Chunk",
    "Domain",
    "SampleUnits",
    "SearchResult",
    "assemble",
    "conclude",
    "in_order",
    "pool",
    "run_pipeline",
    "with_final_scheme",
]

# Nats for on-off against constant, where the verdict leaves the choice open.
_LEANS = 3.0


class Domain(ABC):
    """One kind of input, as the pipeline sees it."""

    @abstractmethod
    def search(self, executor: Executor) -> SearchResult:
        """Find and fit the mark in a sample of bounded size."""

    def chunks(self, found: SearchResult, workers: int) -> Sequence[Reader[Chunk]]:
        """Readers of all the blocks that `found.bits` lacks."""
        return ()

    def files(self, found: SearchResult) -> tuple[FileSpan, ...]:
        """The blocks that each input holds."""
        return ()

    def conclude(self, found: SearchResult, executor: Executor) -> tuple[SearchResult, KeyEstimate]:
        """The key of a mark that has been found. A domain may take a second look here."""
        return conclude(found)

    def symbols(self, found: SearchResult) -> Floats:
        """The soft symbols of all the inputs in order, as (n, K)."""
        return np.concatenate([in_order(frames) for frames in assemble(found.bits).values()])


def run_pipeline(domain: Domain, executor: Executor) -> Estimate:
    """Infer the one key that all of a domain's inputs share, and the bits of each."""
    return concluded(domain, fitted(domain, executor), executor)


def fitted(domain: Domain, executor: Executor) -> SearchResult:
    """Search a sample, and pool the rest."""
    found = domain.search(executor)
    # Where the tests add up, more data can show a mark that the sample did not.
    may_show = found.statistics.tests is not None or found.odds.evidence.verdict != "none"
    if may_show and (readers := domain.chunks(found, executor.workers)):
        found = pool_until_settled(executor, readers, found)
    return found


def concluded(domain: Domain, found: SearchResult, executor: Executor) -> Estimate:
    """The estimate that a fit to all the data gives."""
    if found.odds.evidence.verdict == "none":
        return _estimate(domain, found, None)
    found, key = domain.conclude(found, executor)
    return _estimate(domain, found, None if found.odds.evidence.verdict == "none" else key)


def conclude(
    found: SearchResult, refinement: Callable[[MarkPosterior], Refinement] | None = None
) -> tuple[SearchResult, KeyEstimate]:
    """Choose the scheme for good, and estimate the key. The bits come back labelled to suit it."""
    options, statistics = found.options, found.statistics
    if options.scheme == "auto" and not found.odds.shows_carrier:
        switches = found.odds.varies_along_mean > _LEANS
        options = replace(options, scheme="on-off" if switches else "constant")
    with one_thread():
        may_flip = refinement is None and not found.settled
        found, choice = with_final_scheme(found, options, may_flip=may_flip)
        posterior, step = final_posterior(statistics, choice), found.units.step / found.units.unit
        large = isinstance(statistics.equations.form, SubbandForm)
        if large and (key := key_in_cells(statistics, choice, posterior, step)):
            return found, key
        refine = refinement(posterior) if refinement else None
        return found, estimate_key(statistics, choice.scheme, posterior, step, refine)


def with_final_scheme(
    found: SearchResult, options: AttackOptions, *, may_flip: bool = True
) -> tuple[SearchResult, SchemeChoice]:
    """The best scheme that `options` allow, and the result with its bits labelled to suit it."""
    statistics = found.statistics
    choice = choose_scheme(
        statistics.equations,
        statistics.bits.p_one(options.p_one),
        options,
        statistics.calibration,
        may_flip=may_flip and options.bits is None,
    )
    bits = tuple((place, each * choice.signs.astype(each.dtype)) for place, each in found.bits)
    return replace(found, bits=bits), choice


def assemble(bits: BitSegments) -> dict[int, list[Floats]]:
    """For each file in turn, its frames' symbols, each as (*counts, K)."""
    frames: dict[int, dict[int, Floats]] = {}
    for place, symbols in sorted(bits, key=lambda segment: segment[0]):
        own = frames.setdefault(place.file, {})
        if place.frame not in own:
            own[place.frame] = np.zeros((*place.counts, symbols.shape[-1]), symbols.dtype)
        sides = zip(place.corner, symbols.shape, strict=False)
        own[place.frame][tuple(slice(at, at + side) for at, side in sides)] = symbols
    return {file: list(each.values()) for file, each in frames.items()}


def in_order(frames: Sequence[Floats]) -> Floats:
    """The symbols of some frames, row by row and frame by frame, as (n, K)."""
    return np.concatenate([frame.reshape(-1, frame.shape[-1]) for frame in frames])


def _estimate(domain: Domain, found: SearchResult, key: KeyEstimate | None) -> Estimate:
    """With no key, the estimate has zeros for it, and even odds for each bit."""
    options, files, evidence = found.options, domain.files(found), found.odds.evidence
    if found.cause or not found.separated:
        evidence = replace(evidence, message=min(evidence.message, 0.0))
    shape = found.grid.block + (3,) * (options.channel == "rgb")
    n_blocks = sum(file.n_blocks for file in files) or found.statistics.bits.blocks
    nothing = Estimate(
        key=np.zeros(shape),
        key_zero=np.zeros(shape),
        key_sd=np.zeros(shape),
        bit_probability=np.full(n_blocks, 0.5),
        verdict=evidence.verdict,
        evidence=evidence,
        scheme="on-off" if options.scheme == "auto" else options.scheme,
        method="adaptive",
        block=found.grid.block,
        offset=found.grid.offset,
        converged=True,
        channel=options.channel,
        gain="none" if options.gain == "auto" else options.gain,
        full_scale=found.units.full_scale,
        files=files,
        domain=options.domain,
        placement=found.placement,
    )
    if key is None:
        return nothing
    strongest = np.argsort(-np.sum((key.key - key.key_zero) ** 2, axis=(0, 2)), kind="stable")
    one, zero, deviation = (
        found.units.unit * np.moveaxis(each, 0, -1).reshape(-1, *shape)[strongest]
        for each in (key.key, key.key_zero, found.spread**0.5 * key.key_sd)
    )
    # The common pattern goes with whichever carrier comes first.
    common = (one + zero) / 2 * (key.scheme == "two-pattern" and len(one) > 1)
    one, zero = one - common, zero - common
    one[0], zero[0] = one[0] + common.sum(axis=0), zero[0] + common.sum(axis=0)
    probability = (1 + found.separated * domain.symbols(found)[:, strongest].astype(float)) / 2
    if key.scheme == "constant":
        probability = np.ones((n_blocks, len(one)))
        # Without switching a grid has no edges, and any offset is right.
        found = replace(found, doubts=found.doubts - {"offset", "bits"})
    if options.eroded and options.domain == "samples" and deviation.any():
        # What a codec does to every block alike is a bias, which nothing in the file can measure.
        found = replace(found, doubts=found.doubts | {"key"})
    if found.doubts & {"offset", "key"}:
        deviation = np.full_like(deviation, np.nan)
    mask = found.mark.mask
    return replace(
        nothing,
        key=one[0],
        key_zero=zero[0],
        key_sd=deviation[0],
        bit_probability=probability[:, 0],
        carriers=one,
        carrier_sd=deviation,
        carrier_probability=probability,
        separated=found.separated,
        gain=nothing.gain if mask is None else "texture",
        mask=np.empty(0) if mask is None else mask,
        scheme=key.scheme,
        converged=found.converged,
        trace=np.array(found.trace),
        doubts=tuple(doubt for doubt in DOUBTS if doubt in found.doubts),
        cause=found.cause,
    )
