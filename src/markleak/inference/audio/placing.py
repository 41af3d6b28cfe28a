"""Once a mark is found roughly: the very sample at which its blocks start, and its channel."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from markleak.channels import channel_names, directions
from markleak.inference.audio.equations import equations
from markleak.inference.audio.host import fit_host
from markleak.inference.audio.posterior import Posterior
from markleak.inference.audio.sketch import Scene, Sketch
from markleak.inference.audio.sound import Place, Sound, lay_out

_MOST_STEPS = 16
# Blocks that hardly ever switch have no edges to find.
_STEADY = 0.05
# The predictor blurs the edges, and a codec far more. A cut must gain this many samples' worth.
_BLUR, _CODEC_BLUR = 0.15, 8.0


def exact_offset(sounds: Sequence[Sound], place: Place, scene: Scene, sketch: Sketch) -> int:
    """Climb to the start of block under which the exact model fits best, favouring zero."""
    mark, block = sketch.mark, place.block
    if mark.scheme == "constant" or not _STEADY < mark.rate < 1 - _STEADY:
        return 0
    # The blocks at the two ends would slide off the track.
    gains = sketch.blocks.gains.copy()
    gains[[0, -1]] = 0
    blocks = replace(sketch.blocks, gains=gains)
    favour = min(0.05, (_CODEC_BLUR if sounds[0].lossy else _BLUR) / block)

    @cache
    def merit(shift: int) -> float:
        sums = equations(scene.host, scene.scores.ravel(), blocks, mark.scheme, shift)
        evidence = Posterior(sums, mark.scale).log_evidence
        if (place.offset + shift) % block:
            return evidence
        return evidence + float(np.log(block)) + favour * abs(evidence)

    to_zero = (block // 2 - place.offset) % block - block // 2
    best = max((0, to_zero), key=merit)
    for _ in range(_MOST_STEPS):
        nearby = (best + step for step in (0, -1, 1, -3, 3) if abs(best + step) < block)
        best, before = max(nearby, key=merit), best
        if best == before:
            break
    return (place.offset + best) % block


def marked_channel(sounds: Sequence[Sound], place: Place, sketch: Sketch) -> str:
    """The channel that best matches how much of the mark each of the file's channels carries."""
    mark = sketch.blocks.signal(sketch.mark)
    count = min(sound.channels for sound in sounds)
    names = channel_names("audio", count)
    matches, energies = np.zeros((2, count))
    for number, name in enumerate(names[1:]):
        tracks = [sound.track(name, predict=False) for sound in sounds]
        host = fit_host(lay_out(sounds, place, tracks)[0], sketch.mark.order)
        whitened = host.whiten(mark)
        matches[number], energies[number] = whitened @ host.errors, whitened @ whitened
    # A channel of digital silence surely carries none.
    energies[energies == 0] = energies.max() or 1
    ways = np.concatenate([directions("audio", count, name) for name in names])
    return names[int(np.argmax((ways @ matches) ** 2 / (ways @ energies)))]
