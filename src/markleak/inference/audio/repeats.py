"""Signs that a switching pattern is part of the sound, and not a mark laid over it."""

import numpy as np

from markleak.arrays import Floats
from markleak.inference.audio.sketch import Scene, Sketch

# A drum's stroke needs this many samples to be told from chance.
_SHORTEST_STROKE = 512
# In blocks. The shortest text that markleak embeds takes longer to come round.
_LONGEST_RHYTHM = 16


def is_part_of_the_sound(scene: Scene, sketch: Sketch) -> bool:
    mark = sketch.mark
    loud = _is_loud(sketch.blocks.signal(mark), scene.track.heard, mark.block)
    return loud or _is_a_stroke(mark.keys[1] - mark.keys[0])


def is_regular(scene: Scene, sketch: Sketch) -> bool:
    """A loop or a tone gives bits that hardly ever change, or that soon repeat."""
    signs = scene.live * (2 * sketch.blocks.probability - 1)
    sure = np.where(np.abs(signs) > 0.5, np.sign(signs), 0)
    if min(np.sum(sure > 0), np.sum(sure < 0)) < max(3, np.abs(sure).sum() / 50):
        return True
    centred = np.where(sure != 0, sure - sure[sure != 0].mean(), 0)
    lags = range(1, min(_LONGEST_RHYTHM, len(signs) // 3) + 1)
    return any(_are_alike(centred[:-lag], centred[lag:]) for lag in lags)


def _are_alike(early: Floats, late: Floats) -> bool:
    both = (early != 0) & (late != 0)
    power = np.sum(early[both] ** 2 + late[both] ** 2) / 2
    return bool(both.sum() >= 8 and abs(early @ late) > 0.8 * power)


def _is_loud(mark: Floats, heard: Floats, block: int) -> bool:
    """A sample played on a grid makes up much of the blocks that hold it. A mark hides."""
    energy = np.sum(mark.reshape(-1, block) ** 2, axis=1)
    marked = energy > energy.max() / 1e4
    return bool(energy.sum() > np.sum(heard.reshape(-1, block)[marked] ** 2) / 2)


def _is_a_stroke(switch: Floats) -> bool:
    """A click fills little of its block, and a drum fades. A key is level, or tapered evenly."""
    parts = np.array_split(switch**2, np.clip(len(switch) // 16, 1, 16))
    energy = np.array([part.mean() for part in parts])
    if not energy.any():
        return False
    filled = energy.mean() ** 2 / np.mean(energy**2)
    lopsided = np.abs(energy - energy[::-1]).sum() > energy.sum() / 2
    return bool(filled < (0.8 if lopsided and len(switch) >= _SHORTEST_STROKE else 0.4))
