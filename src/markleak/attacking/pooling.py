"""Pooling: carry a fit over from the search's sample to all the data, chunk by chunk.

Chunks add to the key and to the verdict until those have settled. The rest give only their bits.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from markleak.arrays import Floats
from markleak.attacking.result import BitPlace, BitSegments, SearchResult
from markleak.core.evidence import Statistics
from markleak.core.fit import SMALL_STEP, BlockPosterior, distance
from markleak.core.keys import estimate_key, final_posterior, rounding_error
from markleak.core.model import AttackOptions, HostModel, Mark
from markleak.core.schemes import SchemeChoice, choose_scheme
from markleak.parallel.executor import Executor
from markleak.parallel.shards import Reader, Shards
from markleak.parallel.threads import one_thread
from markleak.search.presence import Template
from markleak.types import Scheme

_MOST_PASSES = 4
# After a relative change over this, the host models were fitted around too poor a mark.
_FAR = 0.3
# The first stage takes this many chunks from this many files. Each further one takes more of both.
_FIRST_STAGE, _GROWTH = 8, 3
# A key has settled with this relative error, and a verdict with this many nats to spare.
_SMALL_ERROR, _BEYOND_DOUBT = 0.01, 200.0
# A constant mark is in doubt again if more than this share of the further blocks lack it. That is
# also the prior probability that one does, so that a faint mark is not missed by chance.
_MOST_MISSING = 0.02


@dataclass(frozen=True, eq=False)
class Chunk:
    """A bounded run of whole blocks.

    Attributes
    ----------
    host
        Makes their first host model, given the mark that is expected.
    known
        Their known symbols, as (n, K).
    core
        The blocks whose bits it gives. Any others are there only as context.
    """

    host: Callable[[Mark], HostModel]
    place: BitPlace
    known: Floats | None = None
    core: tuple[slice, ...] = ()

    def read(self, mark: Mark, p_one: Floats) -> BlockPosterior[HostModel]:
        """Its host model and its bits, under a mark that is held still."""
        return self._unread(mark, p_one).read(mark, p_one)

    def skim(self, mark: Mark, p_one: Floats, eroded: bool = False) -> tuple[BitPlace, Floats]:
        """Its bits alone. They need only one refit of the host model, where the key needs more."""
        part = self._unread(mark, p_one)
        if part.known is None or not part.known.all():
            # The refit fills in clipped samples itself. A mask's first gains are kept, since
            # better ones change the size of the mark a little, and hardly any bit.
            part = part.with_bits(mark, p_one, impute=False).with_host(replace(mark, mask=None))
            part = part.with_bits(mark, p_one, impute=False)
        return self.place, part.reported(mark, eroded=eroded)[self.core]

    def _unread(self, mark: Mark, p_one: Floats) -> BlockPosterior[HostModel]:
        host, known = self.host(mark), self.known
        if not mark.carriers.any():
            known = np.ones((host.n_blocks, len(p_one)), np.float32)
        return BlockPosterior.given(host, known, len(p_one))


@dataclass(frozen=True)
class StagedReader:
    """A reader of one file's chunks that can also give just some, so that pooling can stop early.

    Attributes
    ----------
    read
        Yields those of its chunks whose numbers lie in a range. The file's chunks are numbered
        from 0, however many readers share them, so that the stages do not depend on the workers.
    lossy
        Whether the file's codec loses detail.
    """

    file: int
    read: Callable[[range], Iterator[Chunk]]
    lossy: bool = False

    def __call__(self) -> Iterator[Chunk]:
        return self.read(range(sys.maxsize))


@dataclass(frozen=True, eq=False)
class ChunkStatistics:
    """What a worker returns for its chunks. `statistics` is None if it had none."""

    statistics: Statistics | None = None
    bits: BitSegments = ()

    def __add__(self, other: "ChunkStatistics") -> "ChunkStatistics":
        if self.statistics is None or other.statistics is None:
            return other if self.statistics is None else self
        return ChunkStatistics(self.statistics + other.statistics, self.bits + other.bits)


def pool(chunks: Shards[Chunk], found: SearchResult) -> SearchResult:
    """Carry a fit over to all the data. One pass is enough unless the mark is weak.

    Each chunk is read with the mark held still, and only its statistics and bits are kept.
    """
    return _converged(chunks, found, _solved(found, found, chunks.total(_reading(found))))


def pool_until_settled(
    executor: Executor, readers: Sequence[Reader[Chunk]], found: SearchResult
) -> SearchResult:
    """`pool` the chunks in growing stages until the key has settled, and skim the rest.

    Unless every reader is a `StagedReader`, all chunks are pooled.
    """
    staged = [reader for reader in readers if isinstance(reader, StagedReader)]
    if len(staged) < len(readers):
        return pool(executor.stream(readers), found)
    stage, pooled, read = _Stage(staged), found, ChunkStatistics()
    # What a codec leaves of a mark differs from frame to frame, which the posterior does not know.
    least = _GROWTH * _FIRST_STAGE * any(reader.lossy for reader in staged)
    while stage.size < least or not has_settled(pooled):
        following = stage.following()
        if not (more := following.beyond(stage, read)):
            return _converged(executor.stream(readers), found, pooled)
        stage, read = following, read + executor.stream(more).total(_reading(found))
        pooled = _solved(found, found, read)
    if stage.size:
        pooled = _converged(executor.stream(stage.beyond(_Stage(staged), read)), found, pooled)
    rest = _Stage(staged, sys.maxsize).beyond(stage, read)
    skimmed, shown = skim(executor, rest, pooled)
    if not pooled.odds.shows_carrier and _missing(skimmed) > _MOST_MISSING:
        return pool(executor.stream(readers), found)
    return replace(pooled, bits=pooled.bits + skimmed, skimmed=shown)


def skim(
    executor: Executor, readers: Sequence[Reader[Chunk | None]], found: SearchResult
) -> tuple[BitSegments, dict[int, bool]]:
    """The bits of some chunks, and for each unpooled file whether most of them show the mark."""
    template = Template.of(found.mark.patterns, found.grid.block, separated=found.separated)
    work = partial(_skim_and_check, _skimming(found), found.mark, template)
    results = list(filter(None, executor.stream(readers).gather(work))) if readers else []
    votes = Counter[int]()
    for (place, _), shown in results:
        votes[place.file] += 1 if shown else -1
    pooled = {place.file for place, _ in found.bits}
    shows = {file: lead > 0 for file, lead in votes.items() if file not in pooled}
    return tuple(bits for bits, _ in results), shows


def _skim_and_check(
    read: Callable[[Chunk], tuple[BitPlace, Floats] | None],
    mark: Mark,
    template: Template,
    chunk: Chunk | None,
) -> tuple[tuple[BitPlace, Floats], bool] | None:
    """Both start from the first host model, so the check costs little."""
    if chunk is None:
        return None
    host = chunk.host(mark)
    bits, scores = read(replace(chunk, host=lambda _: host)), host.scores()
    return bits and (bits, scores is not None and template.is_in(scores))


def has_settled(found: SearchResult) -> bool:
    """Whether more data would change neither the verdict nor, to speak of, the key."""
    odds, statistics = found.odds, found.statistics
    needed = odds.search_cost + _BEYOND_DOUBT
    switches = odds.shows_carrier and max(odds.two_states, odds.varies_freely) > needed
    constant = odds.repeats > needed and odds.varies_along_mean < -_BEYOND_DOUBT
    if not (switches or (constant and not odds.shows_carrier)):
        return False
    options = found.options if switches else replace(found.options, scheme="constant")
    with one_thread():
        choice = _choice(statistics, options)
        posterior = final_posterior(statistics, choice)
        step, carriers = found.units.step / found.units.unit, posterior.mark.carriers
        # No amount of data would mend the model's own error, nor that of rounding.
        lasting = statistics.calibration.model_error
        if rounding := rounding_error(step, "antipodal", carriers.shape[1]):
            lasting = max(lasting, rounding / float(np.sqrt(np.mean(carriers**2))) / 2)
        if _relative_error(posterior.mark, choice.scheme) < max(_SMALL_ERROR, lasting):
            return True
        if found.mark.mask is not None or not step:
            return False
        # A key in whole numbers is exact long before that.
        key = estimate_key(statistics, choice.scheme, posterior, step)
    return bool(np.sum(key.key_sd**2) < (_SMALL_ERROR / 10) ** 2 * np.sum(key.key**2))


def _relative_error(mark: Mark, scheme: Scheme) -> float:
    """The posterior's deviation over the size, for the worst of the patterns that are free."""
    assert mark.error_spectrum is not None
    variances = np.einsum("paaf->apf", mark.error_spectrum)
    errors, sizes = variances.sum(axis=(1, 2)), np.sum(mark.patterns**2, axis=(0, 2))
    # The level of a pattern that is in every block passes for the host's, however many there are.
    errors[0] -= variances[0].max(axis=1).sum()
    free = {"constant": slice(1), "two-pattern": slice(None)}.get(scheme, slice(1, None))
    return float(np.sqrt(np.max(errors[free] / (sizes[free] + 1e-300))))


@dataclass(frozen=True)
class _Stage:
    """The first `size` chunks of each of the first `size` files."""

    readers: Sequence[StagedReader]
    size: int = 0

    def following(self) -> "_Stage":
        return replace(self, size=_GROWTH * self.size or _FIRST_STAGE)

    def beyond(self, earlier: "_Stage", read: ChunkStatistics) -> list[Reader[Chunk | None]]:
        """Readers of what an earlier stage lacks. `read` shows which files ended within that."""
        counts = Counter(place.file for place, _ in read.bits)
        firsts = ((each, earlier.size * (each.file < earlier.size)) for each in self.readers)
        return [
            partial(_some, reader, range(first, self.size))
            for reader, first in firsts
            if reader.file < self.size and counts[reader.file] >= first
        ]


def _some(reader: StagedReader, numbers: range) -> Iterator[Chunk | None]:
    """The chunks with these numbers, or a None, since a sum over shards needs a term."""
    chunks = reader.read(numbers)
    yield next(chunks, None)
    yield from chunks


def _converged(
    chunks: Shards[Chunk | None], sample: SearchResult, found: SearchResult
) -> SearchResult:
    """Go on from a first pass over the chunks, for as long as the mark moves."""
    for _ in range(_MOST_PASSES - 1):
        if found.converged or found.odds.evidence.pattern < 0:
            break
        found = _solved(sample, found, chunks.total(_reading(found)))
    return found


def _solved(sample: SearchResult, found: SearchResult, read: ChunkStatistics) -> SearchResult:
    """The fit to the chunks that were read under `found`, and to a sample that they leave out."""
    options = sample.options
    if options.scheme == "auto" and not sample.odds.shows_carrier:
        # More data can lift an on-off mark out of the noise, since it shows in the mean.
        options = replace(options, scheme="on-off")
    both = read + ChunkStatistics(sample.statistics, sample.bits) if sample.bits else read
    statistics, odds = both.statistics, found.odds
    assert statistics is not None
    assert read.statistics is not None
    if statistics.tests is not None:
        odds = statistics.log_odds(odds.search_cost, may_switch=options.scheme != "constant")
    posterior = _choice(statistics, options).posterior(statistics.equations)
    mark = replace(posterior.mark, mask=found.mark.mask)
    change, deviations = distance(found.mark, mark, statistics.equations)
    # A Newton step leaves an error of about the step times the change, and none with sure bits.
    unsure = 1 - np.mean([np.mean(symbols**2) for _, symbols in read.bits])
    left = deviations * change * min(1.0, 5 * unsure)
    return replace(
        found,
        mark=mark,
        statistics=statistics,
        odds=odds,
        bits=both.bits,
        rest=read.statistics.equations,
        trace=(*found.trace, change),
        converged=bool(change < 0.01 or (left < SMALL_STEP and change < _FAR)),
    )


def _choice(statistics: Statistics, options: AttackOptions) -> SchemeChoice:
    p_one = statistics.bits.p_one(options.p_one)
    return choose_scheme(
        statistics.equations, p_one, options, statistics.calibration, may_flip=False
    )


def _reading(found: SearchResult) -> Callable[[Chunk | None], ChunkStatistics]:
    p_one = found.statistics.bits.p_one(found.options.p_one)
    fitted_to = found.statistics.equations.information
    return partial(_read_chunk, found.mark, p_one, fitted_to, eroded=found.options.eroded)


def _read_chunk(
    mark: Mark, p_one: Floats, fitted_to: float, chunk: Chunk | None, *, eroded: bool
) -> ChunkStatistics:
    if chunk is None:
        return ChunkStatistics()
    part = chunk.read(mark, p_one)
    bits = ((chunk.place, part.reported(mark, eroded=eroded)[chunk.core]),)
    return ChunkStatistics(Statistics.of(part, mark, p_one, fitted_to), bits)


def _skimming(found: SearchResult) -> Callable[[Chunk | None], tuple[BitPlace, Floats] | None]:
    mark, p_one = found.mark, found.statistics.bits.p_one(found.options.p_one)
    if found.options.scheme == "auto" and not found.odds.shows_carrier and len(p_one) == 1:
        # A constant mark's fitted carrier is noise. What matters is whether the mark is there.
        mean = mark.mean_block(p_one)
        mark = replace(mark, patterns=Mark.of_keys(mean, 0 * mean).patterns)
        return partial(_skim_chunk, mark, np.array([1 - _MOST_MISSING]), eroded=False)
    return partial(_skim_chunk, mark, p_one, eroded=found.options.eroded)


def _skim_chunk(
    mark: Mark, p_one: Floats, chunk: Chunk | None, *, eroded: bool
) -> tuple[BitPlace, Floats] | None:
    return None if chunk is None else chunk.skim(mark, p_one, eroded)


def _missing(bits: BitSegments) -> float:
    """The share of the symbols that say that a block lacks the mark."""
    zeros = sum(int(np.sum(symbols < 0)) for _, symbols in bits)
    return zeros / max(1, sum(symbols.size for _, symbols in bits))
