"""What pictures and sound share in the spectrum: the choice of channel, pooling and the key."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import log
from typing import ClassVar, Self

import numpy as np

from markleak.arrays import Floats
from markleak.attacking.pipeline import Domain, with_final_scheme
from markleak.attacking.pooling import Chunk
from markleak.attacking.result import SampleUnits, SearchResult
from markleak.attacking.spectrum.inputs import FrameFacts, FramePair, SpectralInput
from markleak.core.evidence import Statistics
from markleak.core.keys import KeyEstimate
from markleak.core.message import KnownMessage
from markleak.core.model import AttackOptions
from markleak.core.verdict import LogOdds
from markleak.errors import InputError, naming, warn_of_lossy
from markleak.estimate import FileSpan
from markleak.grid import Grid, describe_shape
from markleak.hosts.spectrum.model import SpectralBasis, SpectrumHostModel
from markleak.media import Source
from markleak.parallel.executor import Executor
from markleak.parallel.shards import Reader, itself
from markleak.parallel.threads import one_thread
from markleak.search.spectrum.fits import SpectralFit, fit_constant, likeliest_scheme

# A mark in all colours or channels shows in each of them too, so one must show it this much better.
_LEAD = 1.5

Sample = dict[int, FramePair]
"""The frames that a search looks at, by their index among all the frames."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SpectralResult(SearchResult):
    """With the coordinates of its mark, if there is one."""

    basis: SpectralBasis | None = None


@dataclass(frozen=True, eq=False)
class SpectrumDomain(Domain):
    """Inputs that share a key in the spectrum. A subclass samples and searches one medium."""

    inputs: Sequence[SpectralInput]
    frames: Sequence[FrameFacts]
    options: AttackOptions

    smallest_side: ClassVar[int]
    """Of a block that is given."""

    @classmethod
    def of(
        cls,
        sources: Sequence[Source],
        hosts: Sequence[Source] | None,
        options: AttackOptions,
        executor: Executor,
    ) -> Self:
        _check_options(options, cls.smallest_side)
        inputs = [SpectralInput(n, s, hosts[n] if hosts else None) for n, s in enumerate(sources)]
        frames = executor.stream([each.facts for each in inputs]).gather(itself)
        return cls(inputs, frames, replace(options, bits_per_block=(1,)))._checked()

    @abstractmethod
    def _checked(self) -> Self:
        """This domain, if its options suit its inputs."""

    @abstractmethod
    def _sample(self) -> Sample: ...

    @abstractmethod
    def _search_channel(self, sample: Sample, channel: str) -> SpectralFit | None:
        """The mark with the best evidence, if anything at all stands out."""

    @abstractmethod
    def _usual_grid(self, channel: str) -> Grid:
        """The grid to report where nothing is found."""

    @property
    def _tiled(self) -> bool:
        """Whether blocks lie on a grid. If not, each frame is one."""
        return True

    def search(self, executor: Executor) -> SearchResult:
        return executor.run(self._search_sample)

    def chunks(self, found: SearchResult, workers: int) -> Sequence[Reader[Chunk]]:
        grid, channel = found.grid if self._tiled else None, found.options.channel
        symbols = self._known_symbols(grid, channel)
        by_file: dict[int, list[Floats]] = {}
        for frame, own in zip(self.frames, symbols, strict=True):
            by_file.setdefault(frame.file, []).append(own)
        readers: list[Reader[Chunk]] = []
        for file, frames in by_file.items():
            # Spare workers take a video's frames in turn. A recording may hold no whole block.
            parts = min(max(1, workers // len(by_file)), sum(len(each) > 0 for each in frames))
            read = partial(self.inputs[file].chunks, _basis_of(found), grid, channel, frames)
            readers += [partial(read, range(part, len(frames), parts)) for part in range(parts)]
        return readers

    def files(self, found: SearchResult) -> tuple[FileSpan, ...]:
        grid, channel = found.grid if self._tiled else None, found.options.channel
        counts: list[list[tuple[int, ...]]] = [[] for _ in self.inputs]
        for frame in self.frames:
            counts[frame.file].append(frame.counts(grid, channel))
        spans = []
        for each, frames in zip(self.inputs, counts, strict=True):
            alike = len(set(frames)) == 1 and each.source.medium != "audio"
            shape = (len(frames), *frames[0]) if alike else (int(np.prod(frames, axis=1).sum()),)
            spans.append(FileSpan(each.source.name, shape))
        return tuple(spans)

    def conclude(self, found: SearchResult, executor: Executor) -> tuple[SearchResult, KeyEstimate]:
        """Choose the scheme for good, and estimate the key under its basis's own sparse prior."""
        if lossy := next((each.source.name for each in self.inputs if each.source.lossy), None):
            warn_of_lossy(lossy)
        basis, options = _basis_of(found), found.options
        with one_thread():
            if options.scheme == "auto":
                options = replace(options, scheme=likeliest_scheme(found.statistics, options))
            found, choice = with_final_scheme(found, options)
            return found, basis.key(found.statistics.equations.flipped(choice.signs), choice.scheme)

    @cached_property
    def _channels(self) -> list[str]:
        """Those in which a search must look, the usual one first."""
        if self.options.channel != "auto":
            return [self.options.channel]
        names = self.frames[0].shapes
        shared = [name for name in names if all(name in frame.shapes for frame in self.frames)]
        return shared[:1] if all(frame.plain for frame in self.frames) else shared

    @cached_property
    def _message(self) -> KnownMessage | None:
        return KnownMessage.of(self.options, audio=self.inputs[0].source.medium == "audio")

    def _known_symbols(self, grid: Grid | None, channel: str) -> list[Floats]:
        """The (n, 1) symbols of each frame's blocks, with 0 for those that are not known."""
        ends = np.cumsum([frame.n_blocks(grid, channel) for frame in self.frames])
        message = self._message or KnownMessage(np.empty(0, np.float32))
        return np.split(message.table(ends[-1]), ends[:-1])

    def _check_frames(self, least: Grid) -> None:
        """Refuse an input that lacks the channel, or holds no block of this grid."""
        channel = self._channels[0]
        for frame in self.frames:
            with naming(self.inputs[frame.file].source.name):
                if channel not in frame.shapes:
                    names = ", ".join(frame.shapes)
                    raise InputError(f"it has no channel {channel!r}: use {names}")
                if not frame.n_blocks(least, channel):
                    raise InputError(
                        f"it is too small to attack in the spectrum: it holds no whole block of "
                        f"{describe_shape(least.block)} samples; leave it out"
                    )

    def _check_message(self, grid: Grid | None) -> None:
        if self._message:
            channel = self._channels[0]
            self._message.check(sum(frame.n_blocks(grid, channel) for frame in self.frames))

    def _search_sample(self) -> SpectralResult:
        usual, *others = self._channels
        # Half of the prior is on the usual channel, and any others share the rest.
        costs = {usual: log(2) if others else 0.0} | {c: log(2 * len(others)) for c in others}
        with one_thread():
            sample, best, best_channel = self._sample(), None, usual
            for channel, cost in costs.items():
                if (found := self._search_channel(sample, channel)) is None:
                    continue
                found = found.charged(cost)
                leads = best is None or found.fit.lower_bound > _LEAD * best.fit.lower_bound
                if found.verdict != "none" and leads:
                    best, best_channel = found, channel
            return self._result(best, best_channel)

    def _result(self, found: SpectralFit | None, channel: str) -> SpectralResult:
        options = replace(self.options, channel=channel, gain="none")
        if found is None:
            nothing = SpectrumHostModel(np.zeros((1, 1), np.float32), np.ones((1, 1), np.float32))
            fit, odds = fit_constant(nothing, options), LogOdds(repeats=0.0)
        else:
            fit, odds = found.fit, found.odds
            options = replace(options, scheme=found.settled_scheme or options.scheme)
        return SpectralResult(
            grid=found.grid if found else self._usual_grid(channel),
            units=SampleUnits(self.frames[0].full_scale),
            options=options,
            mark=fit.mark,
            statistics=Statistics.of_fit(fit),
            odds=replace(odds, two_states=max(odds.two_states, 0.0)),
            placement=found.basis.placement if found else "tiled" if self._tiled else "stretched",
            basis=found.basis if found else None,
            trace=fit.trace,
            converged=fit.converged,
        )


def _basis_of(found: SearchResult) -> SpectralBasis:
    assert isinstance(found, SpectralResult)
    assert found.basis is not None
    return found.basis


def _check_options(options: AttackOptions, smallest_side: int) -> None:
    """Refuse what this domain cannot honour."""
    if (options.carriers or 1) > 1:
        reason = "has one carrier: leave out carriers"
    elif options.gain not in ("auto", "none"):
        reason = "multiplies its host, so it takes no gain: leave that out"
    elif options.dwr is not None:
        reason = "has no DWR, which compares variances of samples: leave that out"
    elif options.channel == "rgb":
        reason = "is sought in one channel, not in 'rgb': give luma or a colour"
    elif options.block and min(options.block) < smallest_side:
        reason = f"needs a block of at least {smallest_side} samples a side: choose a larger one"
    else:
        return
    raise InputError(f"a mark in the spectrum {reason}")
