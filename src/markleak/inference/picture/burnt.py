"""Blocks whose host lies wholly at an end of the range, such as a white page or a burnt-out sky.

There the host is known, so each sample that the mark pushed inwards shows the key outright.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from markleak.arrays import Array, Floats
from markleak.grid import Grid, Shape
from markleak.inference.picture.tile import Plane

_LEAST_CLIPPED = 0.2
_LEAST_COPIES = 4
# Further than this from the end of the range, a repeated block is a drawing and not a mark.
_DEEPEST = 64.0


@dataclass(frozen=True, eq=False)
class Burnt:
    """
    Attributes
    ----------
    blocks
        Which m blocks are burnt out.
    errors, shown
        Their samples' distances from the end of the range, and which of those count, as (m, d).
    """

    blocks: Array
    errors: Floats
    shown: Array


def find_burnt(plane: Plane, grid: Grid) -> Burnt | None:
    """Marked blocks of a burnt-out area are exact copies of each other, whatever the key."""
    if plane.clipped is None:
        return None
    clipped = grid.rows(np.abs(plane.clipped) > 0.99)
    blocks = np.flatnonzero(clipped.mean(axis=1) >= _LEAST_CLIPPED)
    if len(blocks) < _LEAST_COPIES:
        return None
    samples, clipped = grid.rows(plane.samples)[blocks], clipped[blocks]
    errors = samples - np.take_along_axis(samples, clipped.argmax(axis=1)[:, None], axis=1)
    fingerprints = errors.astype(np.float64) @ np.random.default_rng(0).random(grid.size)
    _, kinds, copies = np.unique(fingerprints.round(6), return_inverse=True, return_counts=True)
    blank = ~errors.any(axis=1)
    # A mark's copies far outnumber the copies of anything else that chance repeats.
    repeated = ~blank & (np.abs(errors).max(axis=1) < _DEEPEST)
    most = copies[kinds[repeated]].max(initial=0)
    marked = repeated & (copies[kinds] >= max(_LEAST_COPIES, most / 8, blank.sum() / 20))
    # A flat host just short of the end gives copies too, at another level. Blank blocks nearby
    # rule that out, and so do two states of which each shows only what the other hides.
    counts = grid.counts(plane.samples.shape)
    flat = np.ptp(grid.rows(plane.samples), axis=1) == 0
    at_end = np.isin(np.arange(len(flat)), blocks[blank])
    _, firsts, sizes = np.unique(kinds[marked], return_index=True, return_counts=True)
    commonest = clipped[marked][firsts[np.argsort(-sizes)[:2]]]
    opposite = len(commonest) == 2 and commonest.any(axis=0).all()
    marked &= ((_near(at_end, counts) | opposite) & ~_near(flat & ~at_end, counts))[blocks]
    # Among marked blocks, a blank one shows that nothing was added. Where none is marked, the
    # scene may have lain far beyond the range, and a blank block shows nothing at all.
    shown = np.where(blank[:, None], marked.any(), ~clipped)
    chosen = marked | blank
    return Burnt(blocks[chosen], errors[chosen], shown[chosen]) if chosen.any() else None


def _near(flags: Array, counts: Shape) -> Array:
    return np.asarray(maximum_filter(flags.reshape(counts), size=5).ravel())
