"""Coordinates in which the blocks have zero mean and unit covariance.

The model keeps its form under an affine map, so it can be solved here and mapped back. That
leaves every matrix well conditioned, and makes single precision enough for the blocks.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from markleak.arrays import Array, Floats
from markleak.errors import InputError

# Squares of such samples, summed over any number of blocks, stay far from overflow.
_LARGEST_SAMPLE = 1e100
_SMALLEST_VARIANCE = 1e-250
# Blocks centred at once, so that their copy stays in cache.
_RUN = 512


@dataclass(frozen=True, eq=False)
class Moments:
    """The count, the (d,) mean and the (d, d) scatter about that mean of some blocks.

    The moments of two sets of blocks add up to those of their union.
    """

    n: int
    mean: Floats
    scatter: Floats

    @classmethod
    def of(cls, blocks: Array) -> Self:
        """The moments of (n, d) blocks, which must be finite."""
        y = np.asarray(blocks, dtype=np.float64)
        n, d = y.shape
        scatter = np.zeros((d, d))
        with np.errstate(over="ignore", invalid="ignore"):
            mean = np.ones(n) @ y / max(n, 1)
            for rows in _runs(n):
                centred = y[rows] - mean
                scatter += centred.T @ centred
            power = mean @ mean + scatter.trace() / max(n, 1)
        if not power < _LARGEST_SAMPLE**2:
            if np.isfinite(y).all():
                raise InputError(f"the blocks hold samples over {_LARGEST_SAMPLE}: scale them down")
            raise InputError("the blocks hold NaN or infinity: remove or replace those samples")
        return cls(n, mean, scatter)

    def __add__(self, other: Self) -> Self:
        n = self.n + other.n
        step, share = other.mean - self.mean, other.n / max(n, 1)
        between = self.n * share * np.outer(step, step)
        return type(self)(n, self.mean + share * step, self.scatter + other.scatter + between)

    @property
    def rounding(self) -> float:
        """The variance below which double precision cannot tell a direction from a flat one."""
        power = self.scatter.trace() / self.n
        return float(1e-14 * power + 1e-24 * (self.mean @ self.mean) + _SMALLEST_VARIANCE)

    def require_enough(self) -> None:
        """Refuse blocks that are too few to estimate their covariance."""
        d = len(self.mean)
        if self.n < d + 2:
            raise InputError(
                f"too few blocks: {self.n} of {d} samples each, where the host's covariance needs "
                f"{d + 2}; give more data or choose a smaller block"
            )


@dataclass(frozen=True, eq=False)
class WhiteningBasis:
    """The map z = (y − centre) @ forward, and its inverse y = centre + z @ backward."""

    centre: Floats
    forward: Floats
    backward: Floats
    log_det: float
    """ln |covariance|, by which log determinants differ between the two systems."""

    @classmethod
    def of(cls, moments: Moments, level: float) -> Self:
        """Whiten along the principal axes of blocks whose samples lie about `level`."""
        variances, axes = np.linalg.eigh(moments.scatter / moments.n)
        # Directions in which the blocks do not vary get a floor. It lies above rounding error,
        # and keeps the whitened distance from the overall level to the mean block moderate.
        floor = 1e-6 * ((moments.mean - level) @ axes) ** 2 + moments.rounding
        spread = np.sqrt(np.maximum(variances, floor))
        return cls(moments.mean, axes / spread, (axes * spread).T, 2 * float(np.log(spread).sum()))

    def whiten(self, blocks: Array, precision: DTypeLike = np.float64) -> Floats:
        return project(blocks, self.centre, self.forward, precision)

    def whiten_covariance(self, covariance: Floats) -> Floats:
        return self.forward.T @ covariance @ self.forward


def project(blocks: Array, centre: Floats, forward: Floats, precision: DTypeLike) -> Floats:
    """Map (n, d) blocks to (blocks − centre) @ forward, as (n, k) for a (d, k) `forward`.

    It is worked out in double precision, and kept in `precision`.
    """
    z = np.empty((len(blocks), forward.shape[1]), precision)
    for rows in _runs(len(blocks)):
        z[rows] = (blocks[rows] - centre) @ forward
    return z


def _runs(n: int) -> list[slice]:
    return [slice(start, start + _RUN) for start in range(0, n, _RUN)]
