"""What clipped samples would have been, had there been room for the mark.

Leaving such samples out instead would bias the key, since those that escape are the low ones.
"""

import numpy as np

from markleak.arrays import Array, Floats
from markleak.inference.picture.tile import Plane

_SWEEPS = 2
_DISTRUST = 2.0
_DEEP = 3.0


def fill_clipped(plane: Plane, mark: Floats) -> tuple[Floats, Array]:
    """The host lay within the mark's reach of the end, and its neighbours say where.

    Also gives the flat indices of the samples that lay so far out that they say nothing at all.
    """
    assert plane.clipped is not None
    places, beside = plane.clipped_places
    share, pushed = plane.clipped.take(places), mark.take(places)
    filled = plane.samples.copy()
    at_end = filled.take(places)
    filled.put(places, at_end + np.abs(share) * pushed)

    outward = np.flatnonzero(share * pushed > 0)
    places, beside, at_end = places[outward], beside[:, outward], at_end[outward]
    pushed, marks_beside = pushed[outward], mark.take(beside)
    most = np.abs(share[outward]) * pushed
    low, high = np.minimum(most, 0), np.maximum(most, 0)
    for _ in range(_SWEEPS):
        hosts = filled.take(beside) - marks_beside
        cut_off = np.clip(hosts.mean(axis=0) + pushed - at_end, low, high)
        # Neighbours that disagree say little, and then the host was most likely clipped itself.
        trust = most**2 / (most**2 + _DISTRUST * hosts.var(axis=0) + 1e-6)
        filled.put(places, at_end + most + trust * (cut_off - most))
    beyond = (cut_off**2 > _DEEP * hosts.var(axis=0) + 0.25) & (np.abs(share[outward]) > 0.99)
    return filled, places[beyond]
