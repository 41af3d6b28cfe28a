"""Hosts, keys and messages, drawn as in section 5."""

from dataclasses import dataclass

import numpy as np

from markleak.arrays import Array, Bits, Floats, Seed
from markleak.grid import Grid, Shape
from markleak.marking.keys import draw_key, generator
from markleak.secret import Secret

GRID = Grid.at_origin((8, 8))
_SYNTHETIC_SHAPE = (512, 512)


@dataclass(frozen=True, eq=False)
class Case:
    """A host with one 8×8 block in each row, and a key of unit variance to scale for any DWR."""

    name: str
    host: Floats
    shape: Shape
    unit_key: Floats
    bits: Bits

    def key(self, dwr: float) -> Floats:
        return self.unit_key * float(self.host.std() / 10 ** (dwr / 20))

    def secret(self, dwr: float) -> Secret:
        return Secret(key=self.key(dwr), bits=self.bits)

    def mark(self, dwr: float) -> Floats:
        return np.outer(self.bits, self.key(dwr))

    def marked(self, dwr: float) -> Floats:
        """(1), in floating point."""
        return self.host + self.mark(dwr)

    def picture(self, blocks: Floats) -> Floats:
        return GRID.join(blocks, self.shape)


def synthetic_case(rng: Seed) -> Case:
    """Section 5.1: 4096 blocks from N(0, Σ), with Σ ~ IW(d + 1, IW(d + 1, I))."""
    from scipy.stats import invwishart

    random, d = generator(rng), GRID.size
    # IW(ν, LL′) is L IW(ν, I) L′. Σ itself can be too ill-conditioned to factor.
    outer, inner = np.linalg.cholesky(invwishart.rvs(d + 1, np.eye(d), 2, random_state=random))
    noise = GRID.rows(random.standard_normal(_SYNTHETIC_SHAPE))
    return _case("synthetic", noise @ (outer @ inner).T, _SYNTHETIC_SHAPE, random)


def photograph_case(name: str, picture: Array, rng: Seed) -> Case:
    """Section 5.2: the blocks of a grey picture, less their overall mean."""
    blocks = GRID.rows(picture).astype(np.float64)
    return _case(name, blocks - blocks.mean(), picture.shape, generator(rng))


def _case(name: str, host: Floats, shape: Shape, random: np.random.Generator) -> Case:
    key = draw_key((GRID.size,), "paper", random)
    return Case(name, host, shape, key, random.integers(2, size=len(host), dtype=np.uint8))
