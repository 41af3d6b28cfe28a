"""A picture with its host roughly predicted away, which is all that the geometry search needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from markleak.arrays import Array, Floats
from markleak.grid import Grid, Shape
from markleak.inference.picture.host import first_host
from markleak.inference.picture.tile import Plane, Tile

_MUCH_CLIPPED = 0.15
_ENOUGH_CLEAR = 0.3


@dataclass(frozen=True, eq=False)
class Whitened:
    """
    Attributes
    ----------
    errors, weights
        Prediction errors, and how much each should count, as pictures.
    taps
        The filter that made the errors.
    origin
        Where the top left corner lies in the frame.
    """

    errors: Floats
    weights: Floats
    taps: Floats
    origin: Shape


def whiten(tiles: Sequence[Tile]) -> list[Whitened]:
    """Clipping leaves half a key, whose edges mislead. It is used only if there is little else."""
    planes = [tile.planes[0] for tile in tiles]
    clear = [_clear(plane) for plane in planes]
    if sum(each.sum() for each in clear) > _ENOUGH_CLEAR * sum(each.size for each in clear):
        planes = [replace(plane, visible=each) for plane, each in zip(planes, clear, strict=True)]
    return [_whitened(plane, tile.origin) for plane, tile in zip(planes, tiles, strict=True)]


def _clear(plane: Plane) -> Array:
    clear = np.ones(plane.samples.shape, bool) if plane.visible is None else plane.visible
    return clear if plane.clipped is None else clear & (plane.shown > 1 - _MUCH_CLIPPED)


def _whitened(plane: Plane, origin: Shape) -> Whitened:
    block = (min(8, *plane.samples.shape),) * 2
    visible = None if plane.visible is None or plane.visible.all() else plane.visible
    plane = replace(plane, clipped=None, visible=visible)
    host = first_host(plane.cut(Grid.at_origin(block).covered(plane.samples.shape)), block)
    errors, weights = host.as_picture(host.errors), host.as_picture(host.weights)
    return Whitened(errors, weights, host.predictor.filters[0], origin)
