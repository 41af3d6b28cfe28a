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


def without_stripes(blocks: Floats) -> Floats:
    """The DCT of (n, height, width) blocks less its first row and column, as (n, ·)."""
    cosines: Floats = fft.dctn(blocks, axes=(1, 2), norm="ortho")
    return cosines[:, 1:, 1:].reshape(len(blocks), -1)


def cosine_scores(plane: Plane, grid: Grid) -> Floats:
    """Each block `without_stripes`, over its own mean square, as (n, ·)."""
    cosines = without_stripes(grid.rows(plane.samples).reshape(-1, *grid.block))
    if plane.is_rounded:
        # Blocks that are alike round alike. That error stays under a level, at 3.5 deviations.
        cosines *= np.abs(cosines) > 1
    if plane.visible is not None:
        cosines *= grid.rows(plane.visible).all(axis=1, keepdims=True)
    # No block is taken to be quieter than one level.
    return np.asarray(cosines / (np.mean(cosines**2, axis=1, keepdims=True) + 1))
