"""A second view of a picture's blocks, which owes nothing to the host model.

A codec turns a smooth slope into steps at its blocks' edges. Those are stripes, but the host
model's weights repeat with the same blocks, and spread them over every frequency of its scores.
A block's own cosines keep stripes apart exactly, and in a host each is as likely to have either
sign.
"""

import numpy as np
from scipy import fft

from markleak.arrays import Floats
from markleak.grid import Grid
from markleak.hosts.image.tile import Plane


def cosine_scores(plane: Plane, grid: Grid) -> Floats:
    """Each block's DCT without its stripes, over its own mean square, as (n, ·)."""
    blocks = grid.rows(plane.samples).reshape(-1, *grid.block)
    cosines = fft.dctn(blocks, axes=(1, 2), norm="ortho")[:, 1:, 1:].reshape(len(blocks), -1)
    if plane.is_rounded:
        # Blocks that are alike round alike. That error stays under a level, at 3.5 deviations.
        cosines *= np.abs(cosines) > 1
    if plane.visible is not None:
        cosines *= grid.rows(plane.visible).all(axis=1, keepdims=True)
    # No block is taken to be quieter than one level.
    return np.asarray(cosines / (np.mean(cosines**2, axis=1, keepdims=True) + 1))
