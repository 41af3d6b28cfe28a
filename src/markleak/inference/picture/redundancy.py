"""How many times over the same host has been counted, in still scenes and in copies of a file."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from markleak.arrays import Floats
from markleak.grid import Shape
from markleak.inference.picture.host import Host
from markleak.inference.picture.mark import Mark

_LENGTH = 4096


@dataclass(frozen=True, eq=False)
class Redundancy:
    """A count sketch of the hosts' weighted errors, by their place in the frame.

    Errors of different hosts add up at random. Those of one host, seen again, add up in step.

    Attributes
    ----------
    sketch, power
        The sum of the tiles' sketches, and of their squared norms.
    """

    sketch: Floats
    power: float

    def __add__(self, other: "Redundancy") -> "Redundancy":
        return Redundancy(self.sketch + other.sketch, self.power + other.power)

    @property
    def factor(self) -> float:
        """The true variance of the pooled score, over what independent tiles would give."""
        return max(1.0, float(self.sketch @ self.sketch) / self.power) if self.power > 0 else 1.0


def tile_redundancy(
    hosts: Sequence[Host], marks: Sequence[Mark], signs: Floats, origin: Shape
) -> Redundancy:
    weighted = np.ravel(
        [
            host.weights * host.residuals(mark, signs)[0]
            for host, mark in zip(hosts, marks, strict=True)
        ]
    )
    runs = np.pad(weighted, (0, -len(weighted) % _LENGTH)).reshape(-1, _LENGTH)
    flips = np.random.default_rng([*origin, hosts[0].counts[1]]).choice([-1, 1], len(runs))
    sketch = (flips.astype(np.float32) @ runs).astype(np.float64)
    return Redundancy(sketch, float(sketch @ sketch))
