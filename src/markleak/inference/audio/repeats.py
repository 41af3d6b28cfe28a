"""Signs that a switching pattern is part of the sound, and not a mark laid over it."""

import numpy as np

from markleak.arrays import Floats
from markleak.inference.audio.sketch import Scene, Sketch

# A drum's stroke needs this many samples to be told from chance.
_SHORTEST_STROKE = 512


def is_part_of_the_sound(scene: Scene, sketch: Sketch) -> bool:
    mark = sketch.mark
    switch = mark.keys[1] - mark.keys[0]
    loud = _is_loud(sketch.blocks.signal(mark), scene.track.heard, mark.block)
    return loud or _is_a_burst(switch) or _dies_away(switch)


def _is_loud(mark: Floats, heard: Floats, block: int) -> bool:
    """A sample played on a grid makes up much of the blocks that hold it. A mark hides."""
    energy = np.sum(mark.reshape(-1, block) ** 2, axis=1)
    marked = energy > energy.max() / 1e4
    return bool(energy.sum() > np.sum(heard.reshape(-1, block)[marked] ** 2) / 2)


def _is_a_burst(switch: Floats) -> bool:
    """A click fills a small part of its block. A key is spread over all of it."""
    energy = _envelope(switch)
    return bool(energy.mean() ** 2 < 0.4 * np.mean(energy**2))


def _dies_away(switch: Floats) -> bool:
    """A stroke starts at once and fades slowly. A key is level, or tapered alike at both ends."""
    energy = _envelope(switch)
    if len(switch) < _SHORTEST_STROKE or not energy.all():
        return False
    steps = np.log(np.roll(energy, -2) / energy)
    early, late = np.roll(energy, -1 - np.argmax(steps)).reshape(2, -1).sum(axis=1)
    return bool(steps.max() > -1.5 * steps.min() and early > 2 * late)


def _envelope(switch: Floats) -> Floats:
    parts = np.array_split(switch**2, np.clip(len(switch) // 16, 1, 16))
    return np.array([part.mean() for part in parts])


def is_regular(scene: Scene, sketch: Sketch) -> bool:
    """A loop or a tone gives bits that hardly ever change, or that soon repeat."""
    signs = scene.live * (2 * sketch.blocks.probability - 1)
    sure = np.where(np.abs(signs) > 0.5, np.sign(signs), 0)
    if min(np.sum(sure > 0), np.sum(sure < 0)) < max(3, np.abs(sure).sum() / 50):
        return True
    centred = np.where(sure != 0, sure - sure[sure != 0].mean(), 0)
    for lag in range(1, min(15, len(signs) // 3) + 1):
        early, late = centred[:-lag], centred[lag:]
        both = (early != 0) & (late != 0)
        if (
            both.sum() >= 8
            and abs(early @ late) > 0.8 * np.sum(early[both] ** 2 + late[both] ** 2) / 2
        ):
            return True
    return False
