"""The attack's three stages: search a pilot, read the rest of a collection, and conclude."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from markleak.arrays import Floats
from markleak.estimate import Evidence
from markleak.inference.audio.bits import settle_silence
from markleak.inference.audio.equations import Equations
from markleak.inference.audio.finish import final_patterns
from markleak.inference.audio.fit import Fit, Tuning, change, fit_mark, read_with, solve
from markleak.inference.audio.mark import Mark
from markleak.inference.audio.search import Space, search
from markleak.inference.audio.sound import Place, Sound, lay_out
from markleak.parallel.shards import Shards

_MOST_PASSES = 3
# Bits that were read with a key this close to the last need no second reading.
_CLOSE_ENOUGH = 0.3

BitRuns: TypeAlias = dict[tuple[int, int], Floats]
"""Bit probabilities, by the number of the file and of the run's first block in it."""


@dataclass(frozen=True, eq=False)
class Pilot:
    """What the search found, and which blocks of which file it has used.

    `fit` is None where the verdict is "none".
    """

    place: Place
    evidence: Evidence
    fit: Fit | None
    blocks: dict[int, range]


@dataclass(frozen=True, eq=False)
class Reading:
    """The equations and bits of some pieces."""

    equations: Equations
    bits: BitRuns

    def __add__(self, other: "Reading") -> "Reading":
        return Reading(self.equations + other.equations, self.bits | other.bits)


@dataclass(frozen=True, eq=False)
class Conclusion:
    """The final mark, its key's deviation, and the bits of the pilot."""

    mark: Mark
    deviation: Floats
    bits: BitRuns
    trace: tuple[float, ...]
    converged: bool


def attack_pilot(space: Space, tuning: Tuning, sounds: Sequence[Sound]) -> Pilot:
    """Search sound that fits in memory, and fit what is found."""
    found, fit = search(sounds, space), None
    if found.evidence.verdict != "none":
        scene, sketch = found.scene, found.sketch
        fit = fit_mark(scene.track, sketch.mark, sketch.blocks, scene.known, tuning)
    blocks = {sound.file: sound.block_numbers(found.place) for sound in sounds}
    return Pilot(found.place, found.evidence, fit, blocks)


def read_rest(pieces: Shards[Sound], place: Place, fit: Fit) -> Reading:
    """Read the sound outside the pilot, again with a better key if the pilot's was far off."""
    mark = fit.mark
    for _ in range(_MOST_PASSES):
        reading = pieces.total(partial(_read_piece, mark, place))
        mark, before = solve(fit.equations + reading.equations, mark), mark
        if change(before, mark) < _CLOSE_ENOUGH:
            break
    return reading


def conclude(
    place: Place, fit: Fit, rest: Equations | None, tuning: Tuning, sounds: Sequence[Sound]
) -> Conclusion:
    """The best key from the pilot's sounds and the equations of the rest."""
    track, known = lay_out(sounds, place)
    if rest is not None:
        start = solve(fit.equations + rest, fit.mark)
        pooled = fit_mark(track, start, fit.blocks, known, tuning, rest)
        fit = replace(pooled, trace=fit.trace + pooled.trace)
    integer = fit.mark.gain == "none" and all(sound.step == 1 for sound in sounds)
    patterns, deviation = final_patterns(track, fit, rest, integer=integer)
    mark = replace(fit.mark, patterns=patterns)

    probability, bits = settle_silence(track, mark, fit.blocks, known), {}
    for sound in sounds:
        numbers = sound.block_numbers(place)
        bits[sound.file, numbers.start], probability = np.split(probability, [len(numbers)])
    return Conclusion(mark, deviation[-1], bits, fit.trace, fit.converged)


def _read_piece(mark: Mark, place: Place, sound: Sound) -> Reading:
    track, known = lay_out([sound], place)
    sums, probability = read_with(track, mark, known)
    return Reading(sums, {(sound.file, sound.block_numbers(place).start): probability})
