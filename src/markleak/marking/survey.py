"""One pass over a host, for what must be known before it can be marked."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import prod

import numpy as np

from markleak.arrays import Floats
from markleak.channels import unit_ratio
from markleak.errors import InputError
from markleak.grid import Grid, Shape, describe_shape
from markleak.media.frame import Frame
from markleak.media.strips import flat, full_scale_of, plane_shape, strips
from markleak.modulation import block_gains
from markleak.types import Gain

_KEPT_SAMPLES = 2**20


@dataclass(frozen=True, eq=False)
class Survey:
    """A host's marked channel, in the sample units of its first frame.

    Attributes
    ----------
    variance, span
        Of the samples in whole blocks. For "rgb", the variance is the mean over the colours.
    power
        The mean square of the blocks' gains.
    counts
        The blocks as (frames, rows, columns) or (blocks,); empty where the frames differ in size.
    sample
        Evenly spaced blocks: all of them, up to a million samples.
    """

    n_blocks: int
    counts: Shape
    variance: float
    span: float
    power: float
    full_scale: float | None
    integer: bool
    sample: Floats


def survey(frames: Iterable[Frame], grid: Grid, channel: str, gain: Gain) -> Survey:
    shapes: list[Shape] = []
    sizes, means, variances, extremes = [], [], [], []
    kept: list[Floats] = []
    power, n_blocks, stride = 0.0, 0, 1
    full_scale, integer = None, False
    for frame in frames:
        if not shapes:
            full_scale, integer = full_scale_of(frame), frame.limits is not None
        shapes.append(plane_shape(frame, channel))
        for strip in strips(frame, grid, channel, n_blocks):
            blocks = strip.blocks * unit_ratio(strip.full_scale, full_scale)
            samples = blocks.reshape(strip.count * grid.size, -1)
            sizes.append(strip.count)
            means.append(samples.mean(axis=0))
            variances.append(samples.var(axis=0))
            extremes += [samples.min(), samples.max()]
            power += float(np.sum(block_gains(flat(blocks), gain) ** 2))
            kept.append(blocks[-n_blocks % stride :: stride].copy())
            n_blocks += strip.count
            while n_blocks > stride and n_blocks // stride * blocks[0].size > _KEPT_SAMPLES:
                kept, stride = [np.concatenate(kept)[::2]], 2 * stride
    if not n_blocks:
        raise too_small(shapes[0] if shapes else (0,), grid)

    level = np.average(means, axis=0, weights=sizes)
    variance = np.average(variances + (means - level) ** 2, axis=0, weights=sizes)
    counts = grid.counts(shapes[0])
    counts = (len(shapes), *counts) if len(counts) == 2 else counts
    return Survey(
        n_blocks=n_blocks,
        counts=counts if len(set(shapes)) == 1 and prod(counts) == n_blocks else (),
        variance=float(variance.mean()),
        span=float(np.ptp(extremes)),
        power=power / n_blocks,
        full_scale=full_scale,
        integer=integer,
        sample=np.concatenate(kept),
    )


def too_small(shape: Shape, grid: Grid) -> InputError:
    unit = "pixels" if len(shape) == 2 else "samples"
    return InputError(
        f"its {describe_shape(shape[::-1])} {unit} are too few for one whole block of "
        f"{describe_shape(grid.block)}: the block is larger than the file. "
        "Use a smaller block or a larger file"
    )
