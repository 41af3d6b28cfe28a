"""The fit of a key to recordings whose blocks are short enough to be fitted in one piece."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from markleak.attacking.pipeline import (
    BitPlace,
    BitSegments,
    Chunk,
    SampleUnits,
    SearchResult,
    conclude,
)
from markleak.attacking.recordings import (
    AudioInfo,
    DecodedRecording,
    Recording,
    audio_host,
    read_sample,
)
from markleak.core.bits import BitCounts
from markleak.core.evidence import Statistics
from markleak.core.fit import BlockPosterior, Fit, refine_fit, start_fit
from markleak.core.keys import WIDEST_FOR_LATTICE, KeyEstimate
from markleak.core.matrices import MatrixForm
from markleak.core.model import AttackOptions, HostModel, Mark
from markleak.core.posterior import MarkPosterior
from markleak.core.schemes import SchemeChoice, key_shares
from markleak.core.verdict import LogOdds
from markleak.grid import Grid
from markleak.hosts.audio.cosines import CosineForm, CosineHostModel
from markleak.hosts.audio.excerpt import Excerpt, join_blocks
from markleak.hosts.audio.model import AudioHostModel, StationaryHostModel
from markleak.hosts.audio.refinement import AudioRefinement
from markleak.hosts.audio.windows import Window
from markleak.parallel.shards import Reader
from markleak.parallel.threads import one_thread
from markleak.search.audio.codecs import with_codec_noise
from markleak.search.audio.grids import AudioFit, AudioSearch
from markleak.search.audio.known import KnownSymbols
from markleak.search.audio.loops import follows_the_host, is_a_loop
from markleak.search.audio.offsets import is_eroded
from markleak.types import Cause, Gain

# A stated strength counts for as much as this many samples of the key.
_HINT_WEIGHT = 8

_Spans: TypeAlias = Sequence[tuple[BitPlace, int]]
"""Where each excerpt's whole blocks start, and how many they are."""


@dataclass(frozen=True, eq=False)
class ShortBlocks:
    """Distinct recordings that share a key, as they are or through a window of each long block.

    `info` describes all the inputs, and a recording's `number` is its place there.
    """

    recordings: Sequence[Recording]
    info: Sequence[AudioInfo]
    plan: AudioSearch

    def through(self, window: Window) -> "ShortBlocks":
        """The same recordings, with only this part of each block."""
        measured = () if self.plan.options.gain == "none" else self.plan.channels
        lengths = [window.n_blocks(each.length) * window.short_grid.size for each in self.info]
        return ShortBlocks(
            [replace(each, window=window, measured=measured) for each in self.recordings],
            [replace(each, length=n) for each, n in zip(self.info, lengths, strict=True)],
            self.plan.through(window),
        )

    def settle(self, best: AudioFit) -> SearchResult:
        """Finish the fit that a search gave. The result has the true grid, not a window's."""
        blocks = self.through(best.window) if best.window else self
        options, fit = replace(blocks.plan.options, channel=best.channel), best.candidate.fit
        if best.verdict != "none":
            key_sd = _hinted_sd(fit, best.candidate.host, options.dwr)
            scheme, gain = fit.choice.scheme, best.candidate.host.gain
            (part,), eroded = fit.parts, options.eroded or is_eroded(best.candidate)
            options = replace(options, scheme=scheme, gain=gain, key_sd=key_sd, eroded=eroded)
            if eroded:
                part = replace(part, host=with_codec_noise(part.host, fit.mark))
            fit = refine_fit(start_fit([part], options, fit.mark), options)
        return replace(
            blocks._result(best.excerpts, best.grid, fit, options, best.odds),
            grid=best.true_grid,
            placement="corner" if best.window and best.window.whole else "tiled",
            separated=best.separated,
            # The rival offsets are a few samples apart, which changes no bit.
            doubts=frozenset(["offset"] if best.offset_in_doubt else []),
            cause=_cause(best),
        )

    def fit_known(self, searched: SearchResult) -> SearchResult:
        """Fit the sample as another was `searched`, with nothing open but the key and some bits."""
        options = self.plan.options
        grid = Grid(options.block or (), options.offset or ())
        with one_thread():
            excerpts = read_sample(self.recordings)
            track = join_blocks([excerpt.track(options.channel) for excerpt in excerpts], grid)
            known, shape = self.plan.known(excerpts, grid), (track, grid.size, _gain(options))
            host = (
                CosineHostModel.of(*shape).with_colour(known)
                if _in_cosines(searched) and known is not None
                else StationaryHostModel.of(*shape).unrefined()
            )
            part = BlockPosterior.given(host, known)
            fit = refine_fit(start_fit([part], options), options)
        return self._result(excerpts, grid, fit, options, searched.odds)

    def chunks(self, found: SearchResult) -> list[Reader[Chunk]]:
        """Readers of all the blocks that `found.bits` lacks."""
        seen = {place.file: (place.corner[0], len(symbols)) for place, symbols in found.bits}
        model = partial(_chunk_host, found.grid, found.options, found.statistics.equations.form)
        readers: list[Reader[Chunk]] = []
        for recording in self.recordings:
            first, count = seen.get(recording.number, (0, 0))
            total = self._n_blocks(recording.number, found.grid)
            if runs := [run for run in (range(first), range(first + count, total)) if run]:
                known = self.plan.known_symbols
                readers.append(partial(_read, recording, runs, found.grid, total, model, known))
        return readers

    def refine(self, found: SearchResult) -> tuple[SearchResult, KeyEstimate]:
        """Go back to the sample, for what its audio can add to the normal equations."""
        if _in_cosines(found):
            return conclude(found)
        with one_thread():
            found, part = self._sample_again(found)
            rest = found.rest
            refinements: list[AudioRefinement] = []

            def refinement(posterior: MarkPosterior) -> AudioRefinement:
                # Rounding to whole numbers needs the mean that goes with the banded covariance.
                gains = posterior.equations.gains_along(np.array([0.5, 0.5]))
                rounds = found.units.step and np.median(gains) * WIDEST_FOR_LATTICE**2 > 1
                refinements.append(AudioRefinement(part, posterior, rest, use_stft=not rounds))
                return refinements[0]

            found, key = conclude(found, refinement)
        return found, replace(key, key_sd=np.sqrt(key.key_sd**2 + refinements[0].level[1]))

    def _sample_again(
        self, found: SearchResult
    ) -> tuple[SearchResult, BlockPosterior[AudioHostModel]]:
        """The sample's blocks, refitted together with the equations of any further audio."""
        spans, part = self._sample(found)
        if (rest := found.rest) is None:
            return found, part
        fit = start_fit([part], found.options, found.mark, rest)
        del part
        fit = refine_fit(fit, found.options, others=rest)
        own = {place for place, _ in spans}
        bits = (
            *(each for each in found.bits if each[0] not in own),
            *_segments(spans, fit, found.options),
        )
        statistics = replace(found.statistics, equations=fit.equations)
        found = replace(found, statistics=statistics, bits=bits, converged=fit.converged)
        return replace(found, trace=found.trace + fit.trace), fit.parts[0]

    def _sample(self, found: SearchResult) -> tuple[_Spans, BlockPosterior[AudioHostModel]]:
        """Where the sample's blocks lie, and those blocks with the bits that were found."""
        grid, excerpts, bits = found.grid, read_sample(self.recordings), dict(found.bits)
        spans, known = self._spans(excerpts, grid), self.plan.known(excerpts, grid)
        track = join_blocks([excerpt.track(found.options.channel) for excerpt in excerpts], grid)
        symbols = np.concatenate([bits[place] for place, _ in spans])
        null = StationaryHostModel.of(track, grid.size, _gain(found.options))
        return spans, BlockPosterior(null.refit(found.mark, symbols).unrefined(), symbols, known)

    def _n_blocks(self, file: int, grid: Grid) -> int:
        return grid.counts((self.info[file].length,))[0]

    def _spans(self, excerpts: Sequence[Excerpt], grid: Grid) -> _Spans:
        return [
            (BitPlace(each.file, 0, (own.start,), (self._n_blocks(each.file, grid),)), len(own))
            for each in excerpts
            if (own := each.block_numbers(grid))
        ]

    def _result(
        self,
        excerpts: Sequence[Excerpt],
        grid: Grid,
        fit: Fit[HostModel],
        options: AttackOptions,
        odds: LogOdds,
    ) -> SearchResult:
        in_steps = _gain(options) == "none" and all(excerpt.step == 1 for excerpt in excerpts)
        return SearchResult(
            grid=grid,
            units=SampleUnits(self.info[0].full_scale, step=float(in_steps)),
            options=options,
            mark=fit.mark,
            statistics=_statistics(fit),
            odds=odds,
            bits=_segments(self._spans(excerpts, grid), fit, options),
            trace=fit.trace,
            converged=fit.converged,
        )


def _cause(best: AudioFit) -> Cause | None:
    """Whether a pattern is the sound's own."""
    if best.verdict != "pattern" or (best.window and best.window.whole):
        return None
    null, fit = best.candidate.host, best.candidate.fit
    is_loop = is_a_loop(null) or (best.switches and follows_the_host(null, fit, in_time=True))
    return "loop" if is_loop else None


def _segments(spans: _Spans, fit: Fit[HostModel], options: AttackOptions) -> BitSegments:
    reported = fit.parts[0].reported(fit.mark, eroded=options.eroded)
    symbols = np.split(reported, np.cumsum([count for _, count in spans]))
    return tuple((place, bits) for (place, _), bits in zip(spans, symbols, strict=False))


def _gain(options: AttackOptions) -> Gain:
    return "none" if options.gain == "auto" else options.gain


def _in_cosines(found: SearchResult) -> bool:
    """Whether the search chose the `CosineHostModel`, which all further blocks must then have."""
    return isinstance(found.statistics.equations.form, CosineForm)


def _statistics(fit: Fit[HostModel]) -> Statistics:
    """This host model's equations are the same at the end, so they need not be made again."""
    part = fit.parts[0]
    return Statistics(fit.equations, BitCounts.of(part.symbols), part.host.calibration, None, None)


def learned_sd(choice: SchemeChoice) -> float:
    """The prior deviation of the first key's samples."""
    shares = key_shares(choice.scheme, len(choice.signs))[1, 0]
    return float(np.linalg.norm(shares @ choice.prior.loadings))


def _hinted_sd(fit: Fit[HostModel], host: StationaryHostModel, dwr: float | None) -> float | None:
    """The key's prior deviation, where a DWR is given. That is only a weak hint."""
    if dwr is None:
        return None
    hint = np.mean(host.track.observed**2) / np.mean(host.gains**2) * 10 ** (-dwr / 10)
    learned = learned_sd(fit.choice) ** 2
    return float(np.sqrt(np.average([learned, hint], weights=[*host.block, _HINT_WEIGHT])))


def _read(
    recording: Recording,
    runs: Sequence[range],
    grid: Grid,
    total: int,
    model: Callable[[Excerpt, Mark], HostModel],
    known: KnownSymbols | None,
) -> Iterator[Chunk]:
    decoded = DecodedRecording(recording)
    for excerpt in (excerpt for run in runs for excerpt in decoded.excerpts(grid, run)):
        place = BitPlace(recording.number, 0, (excerpt.block_numbers(grid).start,), (total,))
        yield Chunk(partial(model, excerpt), place, known.of(excerpt, grid) if known else None)


def _chunk_host(
    grid: Grid, options: AttackOptions, form: MatrixForm, excerpt: Excerpt, mark: Mark
) -> HostModel:
    host = audio_host(excerpt, grid, options.channel, _gain(options), form, mark)
    return with_codec_noise(host, mark) if options.eroded else host
