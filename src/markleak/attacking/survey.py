"""Which files of a collection carry an estimate's key, and where each one's grid starts.

A key has taken in some of the noise of every file that it was fitted to, so it would find itself
in any of them. Each file is therefore judged by what other files show of the key.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from math import log
from operator import add
from statistics import fmean, median

import numpy as np

from markleak.arrays import Floats
from markleak.attacking.frames import InputFile
from markleak.attacking.sought import SoughtKey
from markleak.core.verdict import DECISIVE
from markleak.estimate import Estimate
from markleak.grid import Shape
from markleak.modulation import Modulation
from markleak.parallel.executor import Executor
from markleak.parallel.shards import Reader
from markleak.search.presence import Imprint, Sighting, Template

# This bounds the cost: so many files stand witness to the key.
_MOST_WITNESSES = 12
# Two versions of one host correlate at least this well, under marks with a DWR of 10 dB or more.
_SAME_HOST = 0.9


def survey(
    estimate: Estimate,
    inputs: Sequence[InputFile],
    homes: Mapping[int, Shape],
    confirmed: frozenset[int],
    executor: Executor,
) -> dict[int, Shape]:
    """The offset of each input that carries the key, by the input's number.

    `homes` holds the offsets of the files that the estimate was made from, and `confirmed` those
    of them that need no further look. The result is empty if none of them bears the key out at
    home, since offsets then have nothing to be measured from.
    """
    zeros = Modulation(estimate.scheme).zeros(estimate.carriers, estimate.key_zero)
    layout = (estimate.channel, estimate.placement)
    key = SoughtKey.of(estimate.carriers, zeros, *layout, separated=estimate.separated)
    usual, fitted = usual_offset(homes), list(homes)

    def visits(files: Sequence[int]) -> list[Reader[_Visit]]:
        return [partial(_visit, inputs[file], homes.get(file, usual)) for file in files]

    chosen = np.linspace(0, len(fitted) - 1, min(len(fitted), _MOST_WITNESSES)).round()
    called = visits([fitted[int(place)] for place in chosen])
    witnesses = executor.stream(called).gather(partial(_Witness.of, key))
    # In n blocks a carrier's imprint grows as n, and that of each other carrier as the root of n.
    blocks, others = sum(each.imprint.blocks for each in witnesses), len(estimate.carriers) - 1
    if key.template.switches and len(witnesses) > 1 and blocks < 2 * DECISIVE * others:
        return dict(homes)
    panel = _Panel.of(key, witnesses).in_agreement()
    sightings = panel.cleared(homes)
    if files := [n for n in range(len(inputs)) if n not in confirmed and n not in sightings]:
        sightings.update(
            zip(files, executor.stream(visits(files)).gather(panel.judge), strict=True)
        )
    if not any(s.found and s.offset == homes.get(file) for file, s in sightings.items()):
        return {file: homes[file] for file in sorted(confirmed)}
    offsets = {file: sightings[file].offset for file in _carrying(sightings)}
    return dict(sorted(chain(offsets.items(), ((file, homes[file]) for file in confirmed))))


def usual_offset(offsets: Mapping[int, Shape]) -> Shape:
    """The offset that most files have, or the first of several such."""
    return Counter(offsets.values()).most_common(1)[0][0]


def _carrying(sightings: Mapping[int, Sighting]) -> list[int]:
    """The files that show the mark, and those in which it is too faint to be ruled out."""
    typical = median(each.deviations for each in sightings.values() if each.found)
    # Beyond halfway, a file is more like those that have the mark than like one without it.
    rest = {n: s.deviations for n, s in sightings.items() if not s.found}
    rest = {file: deviations for file, deviations in rest.items() if deviations < typical / 2}
    mean = fmean(rest.values()) if rest else 0.0
    # A weak mark shows in the rest together. Under one deviation each, their codec could do that.
    if mean > 1 and len(rest) * mean**2 / 2 >= DECISIVE:
        return list(sightings)
    return [file for file in sightings if file not in rest]


@dataclass(frozen=True)
class _Visit:
    """A file, and where its grid is expected."""

    input: InputFile
    home: Shape


def _visit(file: InputFile, home: Shape) -> Iterator[_Visit]:
    yield _Visit(file, home)


@dataclass(frozen=True, eq=False)
class _Witness:
    """The imprint of a file that the key was fitted to, and a sketch of that file's host."""

    file: int
    imprint: Imprint
    host: Floats

    @classmethod
    def of(cls, key: SoughtKey, visit: _Visit) -> "_Witness":
        look = next(key.looks(visit.input))
        return cls(visit.input.file, key.template.imprint_on(look.fields, visit.home), look.sketch)

    def has_host(self, sketch: Floats) -> bool:
        return bool(self.host @ sketch > _SAME_HOST)


@dataclass(frozen=True, eq=False)
class _Panel:
    """Witnesses to a key, and the filter that makes a template of their imprints."""

    key: SoughtKey
    witnesses: Sequence[_Witness]
    colouring: Floats

    @classmethod
    def of(cls, key: SoughtKey, witnesses: Sequence[_Witness]) -> "_Panel":
        everything = reduce(add, (each.imprint for each in witnesses))
        return cls(key, witnesses, key.template.colouring(everything))

    def in_agreement(self) -> "_Panel":
        """Without those that place the key elsewhere, and would draw others off their grids."""
        if len(self.witnesses) <= 2 or self.key.placement != "tiled":
            return self
        pairs = [(w, self._template(w.file, w.host)) for w in self.witnesses]
        seen = {w: template.sighting(w.imprint, ()) for w, template in pairs}
        astray = [w for w, template in pairs if any(template.lag(w.imprint))]
        # Where none shows the key yet, it is only weak, and needs them all.
        if not astray or not any(each.found for each in seen.values()):
            return self
        worst = min(astray, key=lambda each: seen[each].deviations)
        return _Panel.of(self.key, [w for w in self.witnesses if w is not worst]).in_agreement()

    def cleared(self, homes: Mapping[int, Shape]) -> dict[int, Sighting]:
        """The witnesses that need no second look, if their imprints owe nothing to the key."""
        sightings = {}
        for each in () if self.key.template.switches else self.witnesses:
            template = self._template(each.file, each.host)
            seen = template.sighting(each.imprint, homes[each.file])
            if seen.found and not any(template.lag(each.imprint)):
                sightings[each.file] = seen
        return sightings

    def judge(self, visit: _Visit) -> Sighting:
        looks = self.key.looks(visit.input)
        first = next(looks)
        if len(self.witnesses) > 1:
            key = replace(self.key, template=self._template(visit.input.file, first.sketch))
            seen = key.locate(chain([first], looks), visit.home)
            if key.placement == "tiled" or key.template.switches:
                return seen
            # Among few files, an antipodal key for whole ones can pass for on-off.
            return replace(
                seen, deviations=abs(seen.deviations), search_cost=seen.search_cost + log(2)
            )
        # A key from one file is borne out by that file's own verdict, and owes nothing to the rest.
        (only,), seen = self.witnesses, self.key.locate(chain([first], looks), visit.home)
        # But it holds a trace of that file's host, which an unmarked original would show.
        faint = seen.strength < self.key.template.sighting(only.imprint, ()).strength / 2
        return Sighting(visit.home) if faint and only.has_host(first.sketch) else seen

    def _template(self, file: int, host: Floats) -> Template:
        """The key as it shows in the witnesses that share nothing else with a file."""
        others = (w for w in self.witnesses if w.file != file and not w.has_host(host))
        spectra = sum((each.imprint.spectra for each in others), 0 * self.key.template.spectra)
        return Template(spectra * self.colouring, self.key.template.switches)
