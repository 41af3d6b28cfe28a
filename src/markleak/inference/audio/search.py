"""The search for a mark's channel, block length, offset, scheme and gain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from markleak.channels import channel_names, directions
from markleak.estimate import Evidence
from markleak.inference.audio.choice import choose
from markleak.inference.audio.equations import equations
from markleak.inference.audio.evidence import judge
from markleak.inference.audio.host import fit_host
from markleak.inference.audio.lengths import SHORTEST, likely_lengths
from markleak.inference.audio.posterior import Posterior
from markleak.inference.audio.sketch import Scene, Sketch
from markleak.inference.audio.sound import Place, Sound, lay_out
from markleak.inference.audio.survey import (
    Survey,
    Whitened,
    rough_offset,
    survey,
    survey_any_offset,
)
from markleak.words import Gain, Scheme

USUAL_BLOCK = 1024
_CLOSER_LOOKS = 3


@dataclass(frozen=True, kw_only=True)
class Space:
    """Where to look. With no `block`, any length up to `longest`; with no `offset`, any start."""

    block: int | None
    longest: int
    offset: int | None
    channels: Sequence[str]
    schemes: Sequence[Scheme]
    gains: Sequence[Gain]

    def price(self, place: Place) -> float:
        """The log of the number of marks that could have been found in this one's place."""
        count = len(self.channels) * len(self.schemes) * len(self.gains)
        count *= 1 if self.block else self.longest - SHORTEST + 1
        count *= 1 if self.offset is not None else 2 * place.block if place.offset else 2
        return float(np.log(count))


@dataclass(frozen=True, eq=False)
class Finding:
    place: Place
    scene: Scene
    sketch: Sketch
    evidence: Evidence


def search(sounds: Sequence[Sound], space: Space) -> Finding:
    """The first message found, or else the best pattern."""
    if sounds[0].message is None or space.offset is not None:
        return _search_channels(sounds, space)
    # Known bits fit only the right grid, so a cut has to be found without them.
    uncut = _search_channels(sounds, replace(space, offset=0))
    if uncut.evidence.verdict == "message":
        return uncut
    blind = _search_channels([replace(sound, message=None) for sound in sounds], space)
    if blind.evidence.verdict != "message":
        return uncut
    return _search_channels(
        sounds, replace(space, block=blind.place.block, offset=blind.place.offset)
    )


def _search_channels(sounds: Sequence[Sound], space: Space) -> Finding:
    findings = []
    for channel in space.channels:
        whitened = Whitened.of([sound.track(channel) for sound in sounds])
        findings.append(_search_channel(sounds, whitened, channel, space))
        if findings[-1].evidence.verdict == "message":
            break
    best = _best(findings)
    if len(space.channels) > 1 and best.evidence.verdict != "none":
        channel = _marked_channel(sounds, best)
        if channel != best.place.channel:
            whitened = Whitened.of([sound.track(channel) for sound in sounds])
            seen = survey(whitened, best.place.block, best.place.offset)
            best = _examine(sounds, whitened, channel, seen, space)
    return best


def _search_channel(
    sounds: Sequence[Sound], whitened: Whitened, channel: str, space: Space
) -> Finding:
    findings = []
    for seen in _shortlist(whitened, space):
        if space.offset is None and (offset := rough_offset(whitened, seen)) != seen.offset:
            seen = max(seen, survey(whitened, seen.block, offset), key=lambda s: s.strength)
        finding = _examine(sounds, whitened, channel, seen, space)
        if space.offset is None and (offset := _exact_offset(finding)) != finding.place.offset:
            seen = survey(whitened, seen.block, offset)
            finding = _examine(sounds, whitened, channel, seen, space)
        findings.append(finding)
        if finding.evidence.verdict == "message":
            break
    return _best(findings)


def _best(findings: Sequence[Finding]) -> Finding:
    """A message before a pattern, unless it is only a part of a longer block's pattern."""

    def rank(finding: Finding) -> tuple[bool, float]:
        block, evidence = finding.place.block, finding.evidence
        wholes = (f for f in findings if f.place.block > block and f.place.block % block == 0)
        is_part = any(whole.evidence.pattern > evidence.pattern for whole in wholes)
        return evidence.verdict == "message" and not is_part, evidence.pattern

    return max(findings, key=rank)


def _shortlist(whitened: Whitened, space: Space) -> list[Survey]:
    lengths = [space.block] if space.block else likely_lengths(whitened.errors, space.longest)
    if not space.block and min(USUAL_BLOCK, space.longest) not in lengths:
        lengths.append(min(USUAL_BLOCK, space.longest))
    surveys = [
        survey_any_offset(whitened, block)
        if space.offset is None
        else survey(whitened, block, space.offset)
        for block in lengths
    ]

    def is_redundant(seen: Survey) -> bool:
        shorter = (s for s in surveys if s.block < seen.block and seen.block % s.block == 0)
        return any(other.strength >= 0.8 * seen.strength for other in shorter)

    ranked = sorted((s for s in surveys if not is_redundant(s)), key=lambda s: -s.strength)
    return ranked[:1] + [seen for seen in ranked[1:_CLOSER_LOOKS] if seen.strength > 0]


def _examine(
    sounds: Sequence[Sound], whitened: Whitened, channel: str, seen: Survey, space: Space
) -> Finding:
    place = Place(channel, seen.block, seen.offset)
    scene = Scene.of(*lay_out(sounds, place, whitened.tracks))
    price = space.price(place)
    return Finding(
        place,
        scene,
        *judge(scene, choose(scene, seen.components, space.schemes, space.gains), price),
    )


def _exact_offset(finding: Finding) -> int:
    """Climb to the start of block under which the exact model fits best, favouring zero."""
    scene, sketch, block = finding.scene, finding.sketch, finding.place.block
    if sketch.mark.scheme == "constant" or finding.evidence.verdict == "none":
        return 0
    # The blocks at the two ends would slide off the track.
    gains = sketch.blocks.gains.copy()
    gains[[0, -1]] = 0
    blocks = replace(sketch.blocks, gains=gains)

    @cache
    def merit(shift: int) -> float:
        sums = equations(scene.host, scene.scores.ravel(), blocks, sketch.mark.scheme, shift)
        uncut = (finding.place.offset + shift) % block == 0
        return Posterior(sums, sketch.mark.scale).log_evidence + uncut * np.log(block)

    best = max((0, (block // 2 - finding.place.offset) % block - block // 2), key=merit)
    for _ in range(16):
        better = max(
            (best + step for step in (0, -1, 1, -3, 3) if abs(best + step) < block), key=merit
        )
        if better == best:
            break
        best = better
    return (finding.place.offset + best) % block


def _marked_channel(sounds: Sequence[Sound], finding: Finding) -> str:
    """The channel that best matches how much of the mark each of the file's channels carries."""
    mark = finding.sketch.blocks.signal(finding.sketch.mark)
    count = min(sound.channels for sound in sounds)
    names = channel_names("audio", count)
    matches, energies = np.zeros((2, count))
    for number, name in enumerate(names[1:]):
        tracks = [sound.track(name, predict=False) for sound in sounds]
        host = fit_host(lay_out(sounds, finding.place, tracks)[0], finding.scene.host.order)
        whitened = host.whiten(mark)
        matches[number], energies[number] = whitened @ host.errors, whitened @ whitened
    # A channel of digital silence surely carries none.
    energies[energies == 0] = energies.max()
    ways = np.concatenate([directions("audio", count, name) for name in names])
    return names[int(np.argmax((ways @ matches) ** 2 / (ways @ energies)))]
