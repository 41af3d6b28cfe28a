"""The security level: how many blocks an attacker must see to learn the key."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, inf, log
from typing import Literal, TypeAlias

TARGETS = (0.9, 0.99)

Curve: TypeAlias = Sequence[tuple[int, float]]
"""Blocks seen and the key correlation that they gave, for one key, from fewest blocks to most."""

Basis = Literal["at most", "measured", "extrapolated", "not reached"]

# Below this, an estimate says too little of the key for its growth to be continued.
_LEAST_TO_EXTRAPOLATE = 0.5
# The odds must have grown at least as this power of the blocks. The law's own power is 1.
_LEAST_GROWTH = 0.25


@dataclass(frozen=True)
class Crossing:
    """Where a curve passes a target. "at most" means that its first point was past it already."""

    blocks: float
    basis: Basis


def crossing(curve: Curve, target: float) -> Crossing:
    """The number of blocks from which the correlation stays at or above the target.

    The error of an average of n blocks has a variance that falls as 1/n, so the odds ρ²/(1 − ρ²)
    grow in proportion to n. Between measured points their logarithm is interpolated. Beyond the
    last, the curve's own final slope is followed, but never one steeper than that law's.
    """
    short = [index for index, (_, correlation) in enumerate(curve) if correlation < target]
    if curve and not short:
        return Crossing(curve[0][0], "at most")
    if curve and short[-1] < len(curve) - 1:
        (few, low), (many, high) = curve[short[-1] : short[-1] + 2]
        if low < _LEAST_TO_EXTRAPOLATE:
            return Crossing(many, "measured")
        share = log(_odds(target) / _odds(low)) / log(_odds(high) / _odds(low))
        return Crossing(ceil(few * (many / few) ** share), "measured")
    if (power := _final_power(curve)) >= _LEAST_GROWTH:
        blocks, correlation = curve[-1]
        more = (_odds(target) / _odds(correlation)) ** (1 / min(power, 1))
        return Crossing(ceil(blocks * more), "extrapolated")
    return Crossing(inf, "not reached")


def _final_power(curve: Curve) -> float:
    """The power of the blocks at which the odds grew over the last three points."""
    if len(curve) < 2 or curve[-1][1] < _LEAST_TO_EXTRAPOLATE:
        return 0.0
    (few, low), (many, high) = curve[-3:][0], curve[-1]
    return log(_odds(high) / _odds(low)) / log(many / few) if low else 1.0


def _odds(correlation: float) -> float:
    # An exact key would have infinite odds, and pull every crossing to the point before it.
    square = min(correlation, 0.999) ** 2
    return square / (1 - square)
