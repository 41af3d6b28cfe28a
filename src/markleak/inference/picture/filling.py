"""What clipped samples would have been, had there been room for the mark.

Leaving such samples out instead would bias the key, since those that escape are the low ones.
"""

import numpy as np

from markleak.arrays import Floats
from markleak.inference.picture.tile import Plane

_SWEEPS = 2


def fill_clipped(plane: Plane, mark: Floats) -> Floats:
    """The host lay within the mark's reach of the end, and its neighbours say where."""
    assert plane.clipped is not None
    places, beside = plane.clipped_places
    share, pushed = plane.clipped.take(places), mark.take(places)
    filled = plane.samples.copy()
    at_end = filled.take(places)
    filled.put(places, at_end + np.abs(share) * pushed)

    outward = np.flatnonzero(share * pushed > 0)
    places, beside, at_end = places[outward], beside[:, outward], at_end[outward]
    cut_off, around = np.abs(share[outward]) * pushed[outward], mark.take(beside).mean(axis=0)
    low, high = at_end + np.minimum(cut_off, 0), at_end + np.maximum(cut_off, 0)
    for _ in range(_SWEEPS):
        expected = filled.take(beside).mean(axis=0) - around + pushed[outward]
        filled.put(places, np.clip(expected, low, high))
    return filled
