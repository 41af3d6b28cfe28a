"""Taking a mark out of the blocks of one strip."""

import numpy as np

from markleak.arrays import Array, Floats
from markleak.channels import unit_ratio
from markleak.grid import Grid
from markleak.marking import rules
from markleak.media.frame import Frame
from markleak.media.strips import Strip, per_block
from markleak.secret import Secret

_LOUDNESS_ROUNDS = 4


def restore(strip: Strip, secret: Secret, probability: Floats) -> Frame:
    """The strip less its expected mark, which is the guess with the least squared error."""
    secret, blocks = rules.without_rejection(secret, strip.blocks)
    unit = unit_ratio(secret.full_scale, strip.full_scale)
    host = blocks
    # A gain follows the host's loudness, which each round knows better than the last.
    for _ in range(1 if secret.gain == "none" else _LOUDNESS_ROUNDS):
        host = blocks - rules.change(secret, host, probability, strip.first, unit)
    changes = strip.spread(host - strip.blocks)
    if strip.frame.limits is not None:
        ink = -1 if strip.frame.layout == "cmyk" else 1
        grid = Grid.at_origin(strip.block)
        changes = [
            None if step is None else ink * _censored(plane, ink * step, strip.frame.limits, grid)
            for plane, step in zip(strip.frame.planes, changes, strict=False)
        ]
    return strip.frame.shifted(changes)


def _censored(plane: Array, step: Floats, limits: tuple[int, int], grid: Grid) -> Floats:
    """Shorten the steps back from samples that the mark pushed against the end of the range.

    Such a sample's host lies anywhere from a whole step back to the limit itself. It is at the
    limit where the rest of its block is, as in a burnt-out sky, and otherwise midway is best.
    """
    samples, steps = grid.split(plane), grid.split(step).copy()
    axes = tuple(range(1, samples.ndim))
    for limit, outward in zip(limits, (-1, 1), strict=True):
        clipped = (samples == limit) & (outward * steps < 0)
        if clipped.any():
            burnt = (outward * (samples + steps - limit) >= -0.5) & ~clipped
            share = (burnt.sum(axes) + 1e-9) / ((~clipped).sum(axes) + 1e-9)
            # A step of one is a toss-up between two values, and goes to the whole step.
            steps = np.where(clipped, per_block(0.51 * (1 - share), steps) * steps, steps)
    return grid.join(steps, plane.shape)
