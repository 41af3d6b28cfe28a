"""A picture with its host roughly predicted away, which is all that the geometry search needs."""

from dataclasses import dataclass, replace

import numpy as np

from markleak.arrays import Floats
from markleak.grid import Grid, Shape
from markleak.inference.picture.host import first_host
from markleak.inference.picture.tile import Tile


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


def whiten(tile: Tile) -> Whitened:
    """The first plane, clipped or not: a clipped mark has its period and its edges all the same."""
    side = min(8, *tile.shape)
    aligned = tile.aligned(Grid((side, side), tile.origin))
    host = first_host(replace(aligned.planes[0], clipped=None), (side, side))
    # A quiet area shows more of the mark, but a few flat ones must not outvote the rest.
    ceiling = np.float32(np.quantile(host.weights.ravel()[::13], 0.8) or np.inf)
    weights = np.sqrt(host.weights * np.minimum(host.weights, ceiling))
    taps = host.predictor.filters[0]
    return Whitened(host.as_picture(host.errors), host.as_picture(weights), taps, tile.origin)
