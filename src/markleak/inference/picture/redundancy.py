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
    """Count sketches of the hosts' weighted errors, by their place in the frame.

    Errors of different hosts add up at random. Those of one host, seen again, add up in step,
    unless they are multiplied by fresh bits.

    Attributes
    ----------
    sketch, power
        The sum of the tiles' sketches, and of their squared norms: first for the errors as they
        are, and then for the errors times their blocks' signs.
    """

    sketch: Floats
    power: Floats

    def __add__(self, other: "Redundancy") -> "Redundancy":
        return Redundancy(self.sketch + other.sketch, self.power + other.power)

    @property
    def of_centre(self) -> float:
        """The true variance of the pooled score, over what independent tiles would give."""
        return self._factor(0)

    @property
    def of_swing(self) -> float:
        return self._factor(1)

    def _factor(self, part: int) -> float:
        return max(1.0, float(self.sketch[part] @ self.sketch[part] / (self.power[part] or 1)))


def tile_redundancy(
    hosts: Sequence[Host], marks: Sequence[Mark], signs: Floats, origin: Shape
) -> Redundancy:
    pairs = zip(hosts, marks, strict=True)
    weighted = np.hstack([host.weights * host.residuals(mark, signs)[0] for host, mark in pairs])
    per_run = max(1, _LENGTH // weighted.shape[1])
    runs = np.pad(weighted, ((0, -len(weighted) % per_run), (0, 0)))
    runs = runs.reshape(-1, per_run, weighted.shape[1])
    flips = np.random.default_rng([*origin, hosts[0].counts[1]]).choice([-1, 1], (len(runs), 1))
    signed = np.pad(signs.ravel(), (0, -signs.size % per_run)).reshape(-1, per_run) * flips
    factors = np.array(np.broadcast_arrays(flips, signed), np.float32).transpose(2, 0, 1)
    sketch = (factors @ runs.swapaxes(0, 1)).swapaxes(0, 1).reshape(2, -1).astype(np.float64)
    return Redundancy(sketch, np.sum(sketch**2, axis=1))
