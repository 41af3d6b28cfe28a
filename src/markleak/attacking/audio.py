"""The domain of audio."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from markleak.arrays import Floats
from markleak.attacking.audio_blocks import ShortBlocks
from markleak.attacking.long_audio import key_by_windows
from markleak.attacking.pipeline import (
    Chunk,
    Domain,
    SearchResult,
    assemble,
    in_order,
)
from markleak.attacking.recordings import (
    AudioInfo,
    Recording,
    audio_info,
    read_sample,
)
from markleak.channels import channel_names
from markleak.core.keys import KeyEstimate
from markleak.core.message import KnownMessage
from markleak.core.model import AttackOptions
from markleak.errors import InputError, warn, warn_of_lossy
from markleak.estimate import FileSpan
from markleak.grid import USUAL_AUDIO_BLOCK, Grid
from markleak.hosts.audio.excerpt import Excerpt
from markleak.hosts.audio.windows import WIDEST, Window
from markleak.limits import MAX_AUDIO_BLOCK, MAX_SEARCHED_AUDIO_BLOCK
from markleak.media import Source
from markleak.parallel.executor import Executor
from markleak.parallel.shards import Reader
from markleak.parallel.threads import one_thread
from markleak.search.audio.grids import AudioFit, AudioSearch
from markleak.search.audio.known import KnownSymbols

_FEWEST_SAMPLES = 256
_SHORTEST_GIVEN_BLOCK = 2


@dataclass(frozen=True, eq=False)
class AudioDomain(Domain):
    """Recordings that share a key.

    A block that is long, or is a whole recording, is searched and pooled through one window. The
    `SearchResult` then has the true grid, but the mark of that window alone.

    Attributes
    ----------
    originals
        For each source, the number of the first that has the same samples.
    """

    sources: Sequence[Source]
    originals: Sequence[int]
    blocks: ShortBlocks

    @classmethod
    def of(
        cls,
        sources: Sequence[Source],
        hosts: Sequence[Source] | None,
        options: AttackOptions,
        executor: Executor,
    ) -> "AudioDomain":
        info = executor.stream([source.frames for source in sources]).gather(audio_info)
        originals = _find_originals(sources, info)
        distinct = sorted(set(originals))
        plan = _plan_search(sources, info, distinct, options)
        recordings = [
            Recording(number, sources[number], info[0].unit, hosts[number] if hosts else None)
            for number in distinct
        ]
        return cls(sources, originals, ShortBlocks(recordings, info, plan))

    def search(self, executor: Executor) -> SearchResult:
        found = executor.run(self._search_sample)
        files, known = self.files(found), self.blocks.plan.known_symbols
        if known:
            where = files[0].name + " and the rest" * (len(files) > 1)
            count = sum(file.n_blocks for file in files)
            known.message.check(count, f"blocks of {found.grid.size} samples in {where}")
        return found

    def chunks(self, found: SearchResult, workers: int) -> Sequence[Reader[Chunk]]:
        if window := self._window(found):
            return self.blocks.through(window).chunks(replace(found, grid=window.short_grid))
        return self.blocks.chunks(found)

    def files(self, found: SearchResult) -> tuple[FileSpan, ...]:
        whole = found.placement != "tiled"
        files = tuple(
            FileSpan(source.name, (1,) if whole else found.grid.counts((each.length,)))
            for source, each in zip(self.sources, self.blocks.info, strict=True)
        )
        if short := next((file.name for file in files if not file.n_blocks), None):
            raise InputError(
                f"{short} is too short to hold a block of {found.grid.size} samples: leave it out"
            )
        return files

    def conclude(self, found: SearchResult, executor: Executor) -> tuple[SearchResult, KeyEstimate]:
        if lossy := next((source.name for source in self.sources if source.lossy), None):
            warn_of_lossy(lossy)
        if (window := self._window(found)) is None:
            return executor.run(partial(self.blocks.refine, found))
        if window.whole and self._lengths[-2] > MAX_AUDIO_BLOCK:
            warn(
                f"the recordings share a pattern, of which only the first {MAX_AUDIO_BLOCK:,} "
                "samples are estimated: cut them into parts for the rest"
            )
        return found, key_by_windows(self.blocks, window, found, self.symbols(found), executor)

    def symbols(self, found: SearchResult) -> Floats:
        """A copy has the bits of its original."""
        by_file = assemble(found.bits)
        return in_order([by_file[original][0] for original in self.originals])

    @property
    def _lengths(self) -> list[int]:
        return sorted(self.blocks.info[each.number].length for each in self.blocks.recordings)

    def _window(self, found: SearchResult) -> Window | None:
        if found.placement != "tiled":
            return self._whole_window()
        return Window.comb(found.grid, found.grid.size) if found.grid.size > WIDEST else None

    def _whole_window(self) -> Window:
        """The key reaches as far as two recordings do, and is sought where most of them do."""
        lengths = np.minimum(self._lengths, MAX_AUDIO_BLOCK)
        grid = Grid.at_origin((int(lengths[-2]),))
        return Window.comb(grid, int(lengths[len(lengths) // 4]), whole=True)

    def _read(self, window: Window) -> Sequence[Excerpt]:
        return read_sample(self.blocks.through(window).recordings)

    def _search_sample(self) -> SearchResult:
        plan = self.blocks.plan
        with one_thread():
            found = self.blocks.settle(self._best(replace(plan, read=self._read)))
        if found.odds.evidence.verdict == "none" and not (plan.known_symbols or plan.options.whole):
            # The grid that fitted best means nothing, and might not even fit into every file.
            shortest = min(*USUAL_AUDIO_BLOCK, plan.longest, self._lengths[0])
            grid = Grid(plan.options.block or (shortest,), plan.options.offset or (0,))
            options = replace(found.options, channel=plan.channels[0])
            return replace(found, grid=grid, placement="tiled", options=options)
        return found

    def _best(self, plan: AudioSearch) -> AudioFit:
        """The best fit of a key that is tiled, or that is as long as a recording."""
        options, known = plan.options, plan.known_symbols
        may_be_whole = len(self._lengths) > 1 and not (options.block or any(options.offset or ()))
        if options.whole or (may_be_whole and known and known.message.fits(len(self.sources))):
            window = self._whole_window()
            return plan.best_through(window, self._read(window))
        sample = read_sample(self.blocks.recordings)
        held = max(excerpt.samples.shape[1] for excerpt in sample)
        tiled = replace(plan, longest=min(plan.longest, held // 2)).best(sample)
        if known or not may_be_whole:
            return tiled
        window = self._whole_window()
        return plan.whole_or(tiled, window, self._read(window))


def _find_originals(sources: Sequence[Source], info: Sequence[AudioInfo]) -> list[int]:
    """For each recording, the first with the same samples. Warns of what pooling should know."""
    firsts: dict[bytes, int] = {}
    originals = [firsts.setdefault(each.digest, index) for index, each in enumerate(info)]
    if copies := [index for index, first in enumerate(originals) if index != first]:
        warn(
            f"{len(copies)} recording(s) repeat another exactly and add no evidence, such as "
            f"{sources[copies[0]].name}, a copy of {sources[originals[copies[0]]].name}"
        )
    if len(rates := sorted({source.rate for source in sources if source.rate})) > 1:
        warn(
            f"the recordings have sample rates from {rates[0]:g} to {rates[-1]:g} Hz and are "
            "pooled sample for sample: leave out any that was resampled after it was marked"
        )
    return originals


def _plan_search(
    sources: Sequence[Source],
    info: Sequence[AudioInfo],
    distinct: Sequence[int],
    options: AttackOptions,
) -> AudioSearch:
    """What is left to search, once the recordings are known to be long enough for it."""
    (block,), (offset,) = options.block or (0,), options.offset or (0,)
    if block and not _SHORTEST_GIVEN_BLOCK <= block <= MAX_AUDIO_BLOCK:
        raise InputError(
            f"a block of {block} samples is not usable for audio: give "
            f"{_SHORTEST_GIVEN_BLOCK} to {MAX_AUDIO_BLOCK}"
        )
    if options.whole:
        _check_whole(sources, info, distinct, offset)
    needed = offset + (block * (1 if len(distinct) > 1 else 2) or _FEWEST_SAMPLES)
    for source, each in zip(sources, info, strict=True):
        if each.length < needed:
            raise InputError(
                f"{source.name} is too short to attack: it has {each.length:,} samples and "
                f"needs {needed:,}; give a longer recording" + (" or a smaller block" * bool(block))
            )
        if options.channel not in ("auto", *channel_names("audio", each.channels)):
            names = ", ".join(channel_names("audio", each.channels))
            raise InputError(f"{source.name} has no channel {options.channel!r}: use {names}")

    lengths = np.array([each.length for each in info])
    spans = lengths[list(distinct)] - offset
    if spans.max() < 3 * block:
        options = replace(options, offset=(offset,))
    channels: Sequence[str] = ["mix" if options.channel == "auto" else options.channel]
    if options.channel == "auto" and (fewest := min(each.channels for each in info)) > 1:
        channels = channel_names("audio", fewest)
    longest = int(min(MAX_SEARCHED_AUDIO_BLOCK, spans.sum() // 8, spans.max() // 2))
    message = KnownMessage.of(options, audio=True)
    known = KnownSymbols(message, lengths) if message else None
    return AudioSearch(options=options, channels=channels, longest=longest, known_symbols=known)


def _check_whole(
    sources: Sequence[Source], info: Sequence[AudioInfo], distinct: Sequence[int], offset: int
) -> None:
    if offset:
        raise InputError("a key as long as a recording starts where it does: give no offset")
    if len(distinct) < 2:
        raise InputError(
            f"a key as long as {sources[0].name} shows only in what several recordings share: "
            "give more that carry it, or a shorter block"
        )
    second = sorted(distinct, key=lambda number: info[number].length)[-2]
    if info[second].length > MAX_AUDIO_BLOCK:
        raise InputError(
            f"{sources[second].name} has {info[second].length:,} samples, over the limit of "
            f"{MAX_AUDIO_BLOCK:,} for one block: cut the recordings to their first part"
        )
