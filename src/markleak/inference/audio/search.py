"""The search for a mark's channel, block length, offset, scheme and gain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import gcd

import numpy as np

from markleak.estimate import Evidence
from markleak.inference.audio.choice import choose
from markleak.inference.audio.evidence import judge
from markleak.inference.audio.lengths import SHORTEST, likely_lengths
from markleak.inference.audio.placing import exact_offset, marked_channel
from markleak.inference.audio.sketch import Scene, Sketch
from markleak.inference.audio.sound import Place, Sound, lay_out
from markleak.inference.audio.survey import Survey, Whitened, survey
from markleak.limits import MAX_AUDIO_BLOCK
from markleak.types import Gain, Scheme

# A survey sees weaker marks than the spectral lines do, but costs too much to try every length.
_USUAL_BLOCKS = (256, 512, 1024, 2048, 4096, 8192)
# A later look at the same sound must be this much stronger to count as anything new.
_BETTER = 1.3
# Cut at an unrelated length, a pattern leaves less than this share of its evidence.
_TRACE = 0.05


@dataclass(frozen=True, kw_only=True)
class Space:
    """Where to look. With no `block`, any length up to `longest`; with no `offset`, any start.

    `fitting` holds the lengths that give as many blocks as there are known bits.
    """

    block: int | None
    longest: int
    offset: int | None
    channels: Sequence[str]
    schemes: Sequence[Scheme]
    gains: Sequence[Gain]
    fitting: Sequence[int] = ()

    def price(self, place: Place) -> float:
        """The log of the number of marks that could have been found in this one's place."""
        count = len(self.channels) * len(self.schemes) * len(self.gains)
        if self.block is None:
            count *= self.longest - SHORTEST + 1
        if self.offset is None:
            # Half the prior is on a file that has not been cut.
            count *= 2 * place.block if place.offset else 2
        return float(np.log(count))


@dataclass(frozen=True, eq=False)
class Finding:
    place: Place
    scene: Scene
    sketch: Sketch
    evidence: Evidence

    @property
    def is_message(self) -> bool:
        return self.evidence.verdict == "message"

    def beats(self, earlier: "Finding") -> bool:
        """A message beats a pattern, unless it may be no more than a piece of it."""
        own, other = self.evidence.pattern, earlier.evidence.pattern
        if not self.is_message:
            return own > max(other, _BETTER * other)
        parts, rest = divmod(earlier.place.block, self.place.block)
        return own > (other if parts > 1 and not rest else _TRACE * other)


def search(sounds: Sequence[Sound], space: Space) -> Finding:
    """The first message found, or else the best pattern."""
    if sounds[0].message is None or (space.block and space.offset is not None):
        return _search_channels(sounds, space)
    # Known bits fit only the right grid, so that has to be found without them, or else guessed.
    blind = _search_channels([replace(sound, message=None) for sound in sounds], space)
    block, offset = blind.place.block, blind.place.offset
    if not blind.is_message:
        offset = space.offset or 0
        if space.fitting and (blind.evidence.verdict == "none" or block not in space.fitting):
            block = max(space.fitting, key=_roundness)
    return _search_channels(sounds, replace(space, block=block, offset=offset))


def _roundness(length: int) -> int:
    return gcd(length, 2**13 * 5**3)


def _search_channels(sounds: Sequence[Sound], space: Space) -> Finding:
    findings = _findings(sounds, space)
    best = next(findings)
    while not best.is_message and (finding := next(findings, None)):
        best = finding if finding.beats(best) else best
    if len(space.channels) == 1 or best.evidence.verdict == "none":
        return best
    channel = marked_channel(sounds, best.place, best.sketch)
    if channel == best.place.channel:
        return best
    whitened = Whitened.of(sounds, channel)
    moved = _examine(whitened, survey(whitened, best.place.block, best.place.offset), space)
    return moved if moved.evidence.verdict in (best.evidence.verdict, "message") else best


def _findings(sounds: Sequence[Sound], space: Space) -> Iterator[Finding]:
    """A close look at the first lead, and at each later one that promises something new."""
    # For each length, the strength that the findings so far account for.
    explained, lengths = np.zeros(MAX_AUDIO_BLOCK + 1), np.arange(MAX_AUDIO_BLOCK + 1).clip(1)
    is_first = True
    for channel in space.channels:
        whitened = Whitened.of(sounds, channel)
        for seen in _leads(whitened, space):
            if is_first or (seen.is_notable and seen.strength > _BETTER * explained[seen.block]):
                finding, is_first = _examine_nearby(whitened, seen, space), False
                yield finding
                kin = lengths == seen.block
                if finding.sketch.mark.scheme == "constant" and finding.evidence.verdict != "none":
                    kin = (lengths % seen.block == 0) | (seen.block % lengths == 0)
                explained[kin] = np.maximum(explained[kin], seen.strength)


def _leads(whitened: Whitened, space: Space) -> Iterator[Survey]:
    lengths = [space.block] if space.block else likely_lengths(whitened.errors, space.longest)
    for block in lengths:
        yield survey(whitened, block, space.offset)
    if not space.block:
        usual = [block for block in _USUAL_BLOCKS if block <= space.longest] or [space.longest]
        surveys = (survey(whitened, block, space.offset or 0) for block in usual)
        best = max(surveys, key=lambda seen: seen.strength / np.sqrt(seen.block))
        yield survey(whitened, best.block, space.offset)


def _examine_nearby(whitened: Whitened, seen: Survey, space: Space) -> Finding:
    finding = _examine(whitened, seen, space)
    if space.offset is not None or finding.evidence.verdict == "none":
        return finding
    offset = exact_offset(whitened.sounds, finding.place, finding.scene, finding.sketch)
    if offset == seen.offset:
        return finding
    return _examine(whitened, survey(whitened, seen.block, offset), space)


def _examine(whitened: Whitened, seen: Survey, space: Space) -> Finding:
    place = Place(whitened.channel, seen.block, seen.offset)
    scene = Scene.of(*lay_out(whitened.sounds, place, whitened.tracks))
    choice = choose(scene, seen.components, space.schemes, space.gains)
    return Finding(place, scene, *judge(scene, choice, space.price(place)))
