"""From a frame's samples to the planes that the model reads: one channel, on one scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from markleak.api.pictures.shots import Shot
from markleak.arrays import Array, Floats
from markleak.channels import directions, readings, unit_ratio
from markleak.grid import Shape
from markleak.inference.jpeg.steps import JPEG_GRID, quantisation_steps
from markleak.inference.picture.tile import Plane, Tile

# Continuous samples have no rounding noise, but the model needs some floor under the variance.
_LEAST_FLOOR = 0.02

# As a share of the square of one of the finer quantisation steps.
_JPEG_FLOOR = 0.04


@dataclass(frozen=True)
class Scale:
    """
    Attributes
    ----------
    full_scale
        That of the first file, in whose sample units the others are given.
    unit, step
        The model's unit, and the spacing of the samples' values, in those units.
    others_unmarked
        Whether a mark in red, green or blue is known to be in that colour alone.
    """

    full_scale: float | None
    unit: float
    step: float
    others_unmarked: bool = False

    @classmethod
    def of(cls, shots: Sequence[Shot], full_scale: float | None) -> "Scale":
        ratios = [unit_ratio(shot.full_scale, full_scale) for shot in shots]
        step = max(shot.step * ratio for shot, ratio in zip(shots, ratios, strict=True))
        spans = []
        for shot, ratio in zip(shots, ratios, strict=True):
            some = np.concatenate([plane[::3, ::3].ravel() for plane in _signal(shot)])
            spans.append(ratio * (np.ptp(np.quantile(some, (0.001, 0.999))) or np.ptp(some)))
        return cls(full_scale, float(max(step, max(spans) / 255) or 1), step)


def tile_of(shot: Shot, channel: str, scale: Scale, origin: Shape) -> Tile:
    used = shot.used(channel)
    signal, layout = _signal(shot), shot.frame.layout
    weights = readings(layout, len(signal), channel)
    pushes = directions(layout, len(signal), channel)
    effects = weights * pushes
    if scale.others_unmarked:
        weights = _cleaned(signal, used[0])[None]
    factor = unit_ratio(shot.full_scale, scale.full_scale) / scale.unit
    floor = max((shot.step * factor) ** 2 / 12, _LEAST_FLOOR)
    alpha, known = shot.frame.alpha, shot.host is not None
    planes = []
    for weight, effect in zip(weights, effects, strict=True):
        samples = _mixed(signal, weight * factor, keep_level=known)
        clipped = _clipped(shot, effect, pushes.sum(axis=0))
        visible = alpha > 0 if alpha is not None and alpha.shape == samples.shape else None
        if known and clipped is not None:
            visible = (clipped == 0) & (True if visible is None else visible)
        visible = None if visible is None or visible.all() else visible
        marked = _mixed(shot.frame.colours(), weight * factor) if known else samples
        steps = _jpeg_steps(marked, clipped, origin) if shot.step else None
        least = floor
        if steps is not None and not known:
            # A block that quantisation made flat is no clear view of the key: it has lost the key.
            least = max(floor, _JPEG_FLOOR * float(np.quantile(steps, 0.25)) ** 2)
        planes.append(Plane(samples, least, clipped, visible, known, steps))
    return Tile(tuple(planes), origin)


def _mixed(colours: Sequence[Array], weights: Floats, *, keep_level: bool = False) -> Floats:
    """The model ignores the level of a host, and single precision is better spent elsewhere."""
    parts = (weight * each for weight, each in zip(weights, colours, strict=True) if weight)
    total: Floats = reduce(add, parts)
    return (total if keep_level else total - total[0, 0]).astype(np.float32)


def _jpeg_steps(samples: Floats, clipped: Array | None, origin: Shape) -> Floats | None:
    grid = JPEG_GRID.seen_from(origin)
    blocks = grid.rows(samples)
    return quantisation_steps(
        blocks if clipped is None else blocks[~grid.rows(clipped).any(axis=1)]
    )


def _signal(shot: Shot) -> Sequence[Floats]:
    """Each colour, less its host where that is known."""
    colours = [colour.astype(np.float64) for colour in shot.frame.colours()]
    if shot.host is None:
        return colours
    ratio = unit_ratio(shot.host_scale, shot.full_scale)
    return [mine - ratio * host for mine, host in zip(colours, shot.host.colours(), strict=True)]


def _cleaned(colours: Sequence[Floats], marked: int) -> Floats:
    """Weights that keep one colour, and take from it what the unmarked colours predict."""
    detail = np.array([np.diff(np.diff(colour, axis=0), axis=1).ravel() for colour in colours])
    others = [index for index in range(len(colours)) if index != marked]
    weights = np.ones(len(colours))
    gram = detail @ detail.T
    weights[others] = -np.linalg.lstsq(gram[np.ix_(others, others)], gram[others, marked])[0]
    return weights


def _clipped(shot: Shot, effects: Floats, direction: Floats) -> Array | None:
    """`effects` holds each colour's share of the mark, which a clipped colour does not show."""
    if shot.ends is None:
        return None
    hidden: Array | float = 0.0
    lean: Array | float = 0.0
    for colour, effect, sign in zip(shot.frame.colours(), effects, np.sign(direction), strict=True):
        if effect and (colour.min() <= shot.ends[0] or colour.max() >= shot.ends[1]):
            end = (colour >= shot.ends[1]).astype(np.float32) - (colour <= shot.ends[0])
            hidden = hidden + float(effect) * np.abs(end)
            lean = lean + float(effect * sign) * end
    return np.copysign(hidden, lean) if isinstance(hidden, np.ndarray) else None
