"""Screenshots and drawings, in which most samples equal their neighbours exactly.

Beside a letter's edge no filter can predict the page, but the right key still makes it flat again.
That takes the exact key, so it helps the key holder and not an attacker.
"""

import numpy as np

from markleak.arrays import Floats
from markleak.core.model import STATES
from markleak.grid import Grid
from markleak.hosts.image.tile import Plane

# In levels of 255.
_EQUAL = 0.01
# In a drawing, the likelier bits make this share of pairs equal, and the others this much less.
_LEAST_SHARE, _LEAST_RATIO = 0.25, 10.0


def flatness_log_odds(plane: Plane, grid: Grid, patterns: Floats) -> Floats:
    """Each bit's log likelihood ratio, as (n, 1), from the neighbours that it would make equal.

    `patterns` is the common pattern and one carrier, as (2, d). A photograph gives zeros.
    """
    samples = (
        plane.samples if plane.clipped is None else np.where(plane.clipped, np.nan, plane.samples)
    )
    gain = 1 if plane.gain is None else grid.rows(plane.gain)
    added = (STATES @ patterns).astype(np.float32)[:, None] * gain
    hosts = (grid.rows(samples) - added).reshape(2, -1, *grid.block)
    equal, pairs = np.zeros(hosts.shape[:2]), 0
    for axis in (2, 3):
        zero, one = steps = np.diff(hosts, axis=axis)
        telling = np.abs(one - zero) > 2 * _EQUAL
        equal += np.sum(telling & (np.abs(steps) < _EQUAL), axis=(2, 3))
        pairs += int(telling.sum())
    wrong, right = np.sort(equal, axis=0).sum(axis=1)
    is_drawing = right > max(_LEAST_SHARE * pairs, _LEAST_RATIO * wrong)
    # In a textured block some pairs are equal by chance, so a lead must be three deviations.
    lead = equal[1] - equal[0]
    clear = is_drawing & (lead**2 >= 9 * equal.sum(axis=0))
    # An on-off mark's blank blocks are flat under any key. Only its 1s show that this one is exact.
    clear &= np.any(clear & (lead > 0))
    return np.asarray(clear * lead * np.log(_LEAST_RATIO))[:, None]
