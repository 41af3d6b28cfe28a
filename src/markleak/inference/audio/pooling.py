"""The attack on a pilot, and passes that bring in the rest of a collection."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from markleak.arrays import Floats
from markleak.estimate import Evidence
from markleak.inference.audio.equations import Equations
from markleak.inference.audio.fit import Fit, change, fit_mark, read_with, solve
from markleak.inference.audio.mark import Mark
from markleak.inference.audio.search import Space, search
from markleak.inference.audio.sound import Sound, known_bits
from markleak.inference.audio.track import join_blocks
from markleak.shards import Shards

_MOST_PASSES = 3
# Bits that were read with a key this close to the last need no second reading.
_CLOSE_ENOUGH = 0.25


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where a mark sits, the evidence for it, and its fit, unless the verdict is "none"."""

    channel: str
    block: int
    offset: int
    evidence: Evidence
    fit: Fit | None


@dataclass(frozen=True, eq=False)
class Reading:
    """The equations of some pieces, and their bit probabilities by file and first sample."""

    equations: Equations
    probability: dict[tuple[int, int], Floats]

    def __add__(self, other: "Reading") -> "Reading":
        return Reading(self.equations + other.equations, self.probability | other.probability)


def attack_pilot(sounds: Sequence[Sound], space: Space, dwr: float | None = None) -> Outcome:
    """Search sound that fits in memory, and fit what is found."""
    found, fit = search(sounds, space), None
    if found.evidence.verdict != "none":
        scene, sketch = found.scene, found.sketch
        fit = fit_mark(scene.track, sketch.mark, sketch.blocks, scene.known, dwr)
    return Outcome(found.channel, found.block, found.offset, found.evidence, fit)


def pool(pieces: Shards[tuple[int, Sound]], pilot: Outcome) -> tuple[Fit, dict[int, list[Floats]]]:
    """Refit on all the pieces. Gives each file's bit probabilities too, piece by piece."""
    fit = pilot.fit
    assert fit is not None
    for _ in range(_MOST_PASSES):
        reading = pieces.total(partial(_read_piece, fit.mark, pilot.channel, pilot.offset))
        mark = solve(reading.equations, fit.mark)
        trace = (*fit.trace, change(fit.mark, mark))
        fit = replace(fit, mark=mark, equations=reading.equations, trace=trace)
        if trace[-1] < _CLOSE_ENOUGH:
            break
    else:
        fit = replace(fit, converged=False)
    files: dict[int, list[Floats]] = {}
    for file, start in sorted(reading.probability):
        files.setdefault(file, []).append(reading.probability[file, start])
    return fit, files


def _read_piece(mark: Mark, channel: str, offset: int, piece: tuple[int, Sound]) -> Reading:
    file, sound = piece
    tracks = [sound.track(channel)]
    known = known_bits([sound], tracks, mark.block, offset)
    sums, probability = read_with(join_blocks(tracks, mark.block, offset), mark, known)
    return Reading(sums, {(file, sound.start): probability})
