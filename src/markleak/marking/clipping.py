"""What is left of a pattern that is added at the end of a file's range."""

import numpy as np

from markleak.arrays import Floats
from markleak.channels import directions, readings
from markleak.grid import Grid
from markleak.media.strips import Strip, per_block

_BURNT_SHARE = 0.3


def after_clipping(strip: Strip, pattern: Floats) -> Floats:
    """Where a block's colour is burnt out or black, only a change that points inward is left."""
    frame, grid = strip.frame, Grid.at_origin(strip.block)
    if frame.limits is None:
        return pattern
    # Black ink makes room for a mark in the darkest colours.
    ends = [(frame.limits[1], -1), (frame.limits[0], 1)][: 1 if frame.layout == "cmyk" else 2]
    colours = frame.colours()
    adds, reads = (
        each(frame.layout, len(colours), strip.channel) for each in (directions, readings)
    )
    left = pattern
    for colour, add, read in zip(colours, adds.T, reads.T, strict=True):
        for limit, inward in ends if add.any() else ():
            burnt = grid.rows(colour == limit).mean(axis=1) > _BURNT_SHARE
            if burnt.any():
                lost = inward * np.minimum(inward * add * pattern, 0)
                left = left - per_block(burnt, pattern) * read * lost
    return left
