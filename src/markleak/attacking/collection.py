"""The attack on several files, of which some may be cropped and some may lack the mark.

All are first attacked on one grid. If a survey then finds some elsewhere, or not at all, the attack
is made again on those that carry the mark, each cut to its own grid. Where they added nothing to
the key, they alone are read again.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, groupby
from math import log, log10
from operator import itemgetter

import numpy as np

from markleak.attacking.frames import InputFile
from markleak.attacking.message import outlines
from markleak.attacking.pipeline import Domain, concluded, fitted
from markleak.attacking.pooling import skim
from markleak.attacking.result import SearchResult
from markleak.attacking.survey import survey, usual_offset
from markleak.core.model import AttackOptions
from markleak.core.verdict import DECISIVE
from markleak.errors import InputError
from markleak.estimate import Estimate, Evidence, FileSpan, counts_of, tables_by_file
from markleak.grid import Grid, Shape
from markleak.media import Frame, Source
from markleak.parallel.executor import Executor
from markleak.parallel.shards import itself

DomainOf = Callable[[Sequence[Source], Sequence[Source] | None, AttackOptions, Executor], Domain]

# This bounds the cost. The first repeat is nearly always the last.
_MOST_REPEATS = 3


@dataclass(frozen=True, eq=False)
class _Attempt:
    """An attack on some of the files.

    Attributes
    ----------
    homes
        Those files' offsets, by their numbers.
    """

    result: SearchResult
    estimate: Estimate
    homes: Mapping[int, Shape]

    @cached_property
    def spare(self) -> dict[int, bool]:
        """For each file that added nothing to the key, whether it showed the mark when skimmed."""
        files, fitted_to = list(self.homes), self.result.statistics.bits.blocks
        # The search's sample holds the first blocks, although their files are skimmed as well.
        before = [0, *accumulate(span.n_blocks for span in self.estimate.files)]
        skimmed = self.result.skimmed.items()
        return {files[place]: shown for place, shown in skimmed if before[place] >= fitted_to}

    @property
    def found(self) -> bool:
        return self.estimate.verdict != "none"


@dataclass(frozen=True, eq=False)
class Collection:
    """Inputs that are meant to share a key."""

    domain_of: DomainOf
    inputs: Sequence[InputFile]
    options: AttackOptions
    executor: Executor

    def attack(self) -> Estimate:
        """One key, and for each file its own offset, its presence and its bits."""
        joint = self._attempt(dict.fromkeys(range(len(self.inputs)), ()))
        # Only all the files together may decide that they were rescaled.
        return replace(self, options=replace(self.options, may_be_rescaled=False))._sorted(joint)

    def _sorted(self, joint: _Attempt) -> Estimate:
        """Sort the files out, by the key of all together or else by that of one alone."""
        if joint.found and (offsets := self._survey(joint)):
            return self._settled(joint, offsets)
        if joint.estimate.placement != "tiled" or self.options.whole:
            return joint.estimate
        alone, offsets = self._from_one_file(joint)
        first, second = ((each.verdict, each.block) for each in (joint.estimate, alone.estimate))
        if not offsets or (offsets == joint.homes and first == second):
            return joint.estimate
        told = replace(self.options, block=alone.estimate.block)
        return replace(self, options=told)._settled(alone, offsets)

    def _settled(self, attempt: _Attempt, offsets: Mapping[int, Shape]) -> Estimate:
        """Attack again until the survey finds the files just as they were read."""
        for _ in range(_MOST_REPEATS):
            wanted = self._to_be_read(attempt, offsets)
            changed = {file for file, _ in wanted.items() ^ attempt.homes.items()}
            if changed <= attempt.spare.keys() and not (changed and attempt.result.quantised):
                moved = {file: at for file, at in wanted.items() if file in changed}
                return self._of_all(offsets, attempt, *self._skimmed(attempt.result, moved))
            if not (again := self._again(wanted)):
                break
            attempt, offsets = again, self._survey(again) or again.homes
        return self._of_all(offsets, attempt)

    def _domain(self, cuts: Mapping[int, Shape]) -> Domain:
        """Of some files, each without its first rows and columns, or samples."""
        chosen, options = [(self.inputs[file], cut) for file, cut in cuts.items()], self.options
        sources = [_cropped(each.source, cut) for each, cut in chosen]
        hosts = [_cropped(each.host, cut) for each, cut in chosen if each.host]
        if options.offset and any(cuts.values()):
            options = replace(options, offset=(0,) * len(options.offset))
        return self.domain_of(sources, hosts or None, options, self.executor)

    def _attempt(self, cuts: Mapping[int, Shape]) -> _Attempt:
        found = fitted(domain := self._domain(cuts), self.executor)
        estimate = concluded(domain, found, self.executor)
        homes = {n: tuple(np.add(cut or 0, estimate.offset).tolist()) for n, cut in cuts.items()}
        return _Attempt(found, estimate, homes)

    def _skimmed(self, settled: SearchResult, offsets: Mapping[int, Shape]) -> Iterator[_Attempt]:
        """The bits of any files with these offsets, under a key that stays as it is."""
        if offsets:
            domain = self._domain(offsets)
            found = replace(settled, grid=Grid.at_origin(settled.grid.block), bits=())
            bits, _ = skim(self.executor, domain.chunks(found, self.executor.workers), found)
            found = replace(found, bits=bits)
            yield _Attempt(found, concluded(domain, found, self.executor), offsets)

    def _again(self, offsets: Mapping[int, Shape]) -> _Attempt | None:
        """The attack on files with these offsets. None if they are too few to show the mark."""
        alike = set(offsets.values()) == {self.options.offset or usual_offset(offsets)}
        with suppress(InputError):
            attempt = self._attempt(dict.fromkeys(offsets, ()) if alike else offsets)
            return attempt if attempt.found else None
        return None

    def _survey(self, attempt: _Attempt) -> dict[int, Shape]:
        estimate, homes = attempt.estimate, attempt.homes
        confirmed = frozenset(file for file, shown in attempt.spare.items() if shown)
        offsets = survey(estimate, self.inputs, homes, confirmed, self.executor)
        if self.options.offset or not offsets:
            return offsets
        # A constant mark has no edges, so the files that agree most are taken to be uncut.
        shift = np.multiply(usual_offset(offsets), estimate.scheme == "constant")
        return {n: tuple(((at - shift) % estimate.block).tolist()) for n, at in offsets.items()}

    def _from_one_file(self, joint: _Attempt) -> tuple[_Attempt, dict[int, Shape]]:
        """The key of one file alone that most others bear out, where all together led nowhere."""
        count = len(self.inputs)
        best: tuple[_Attempt, dict[int, Shape]] = joint, {}
        # Whether the marked files come first, last or in turn, one of these is among them.
        tried = dict.fromkeys((0, count - 1, count // 2, (count - 2) // 2))
        needed = Evidence.DECISIVE + log10(len(tried))
        for file in tried:
            if file in best[1] or 2 * len(best[1]) >= count:
                continue
            with suppress(InputError):
                alone = self._attempt({file: ()})
                evidence, tiled = alone.estimate.evidence, alone.estimate.placement == "tiled"
                if evidence.pattern < needed or alone.estimate.cause or not tiled:
                    continue
                # One file's pattern is often its own, so something else must speak for it.
                offsets = self._survey(alone)
                believed = evidence.message >= needed or joint.found or len(offsets) > 1
                best = (alone, offsets) if believed and len(offsets) > len(best[1]) else best
        return best

    def _to_be_read(self, attempt: _Attempt, offsets: Mapping[int, Shape]) -> dict[int, Shape]:
        """The files that carry the mark, and those that may only have had no 1 to carry."""
        tables = dict(zip(attempt.homes, tables_by_file(attempt.estimate), strict=True))
        short = [file for file, table in tables.items() if table.size * log(2) < DECISIVE]
        # A file that shows the mark and has no 1 would belie the scheme.
        belied = any(file in offsets and tables[file].max() < 0.5 for file in short)
        blank = short if attempt.estimate.scheme == "on-off" and not belied else []
        return dict(sorted({**{file: attempt.homes[file] for file in blank}, **offsets}.items()))

    def _of_all(self, offsets: Mapping[int, Shape], attempt: _Attempt, *more: _Attempt) -> Estimate:
        """An attempt's estimate for all the files. Those that none has read get even odds."""
        estimate, wanted = attempt.estimate, self._to_be_read(attempt, offsets)
        usual = usual_offset(wanted)
        parts = {
            file: (replace(span, offset=at, mark_found=file in offsets), table)
            for each in (attempt, *more)
            for (file, at), span, table in zip(
                each.homes.items(), each.estimate.files, tables_by_file(each.estimate), strict=True
            )
            if wanted.get(file) == at
        }
        grid = Grid(estimate.block, usual) if estimate.placement == "tiled" else None
        readers = [partial(outlines, each) for each in self.inputs if each.file not in parts]
        frames = self.executor.stream(readers).gather(itself) if readers else []
        for file, its in groupby(frames, lambda frame: frame.file):
            shapes = [frame.counts(grid, estimate.channel) for frame in its]
            span = FileSpan(self.inputs[file].source.name, counts_of(shapes))
            even = np.full((span.n_blocks, len(estimate.carriers)), 0.5)
            parts[file] = replace(span, offset=usual, mark_found=False), even
        files, tables = zip(*(parts[each.file] for each in self.inputs), strict=True)
        table = np.concatenate(tables)
        return replace(
            estimate,
            offset=usual,
            files=files,
            bit_probability=table[:, 0],
            carrier_probability=table,
        )


def _cropped(source: Source, start: Shape) -> Source:
    """A source from `start` on, in each plane's own samples."""
    cut = itemgetter(tuple(slice(at, None) for at in start))
    return source.mapped(partial(Frame.mapped, change=cut)) if any(start) else source
