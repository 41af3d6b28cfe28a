"""All that the key's posterior needs from the data, in a form that adds across tiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from markleak.arrays import Floats
from markleak.inference.picture.host import Host
from markleak.inference.picture.mark import Mark
from markleak.inference.picture.stencil import Stencil


@dataclass(frozen=True, eq=False)
class Sums:
    """
    Attributes
    ----------
    normal
        For each plane, the packed centre-centre, centre-swing and swing-swing parts of the
        normal matrix, as (planes, 3, entries).
    target
        The right-hand sides for centre and swing, as (planes, 2, d).
    ones, blocks
        The expected number of ones, and the number of blocks.
    """

    normal: Floats
    target: Floats
    ones: float
    blocks: float

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.normal + other.normal,
            self.target + other.target,
            self.ones + other.ones,
            self.blocks + other.blocks,
        )

    @property
    def rate(self) -> float:
        """The share of ones, taken as one half until the bits clearly say otherwise.

        In a weak on-off mark, a lower rate and a larger key look almost alike.
        """
        if abs(2 * self.ones - self.blocks) < 4 * np.sqrt(self.blocks):
            return 0.5
        return (self.ones + 1) / (self.blocks + 2)

    def along(self, stencil: Stencil, shares: tuple[float, float]) -> tuple[Floats, Floats]:
        """Each plane's normal matrix and target, where (centre, swing) is `shares` × a pattern."""
        centre, swing = shares
        normal = [
            centre**2 * centres
            + centre * swing * (mixed + stencil.transposed(mixed))
            + swing**2 * swings
            for centres, mixed, swings in self.normal
        ]
        return np.array(normal), np.array(shares) @ self.target

    def discounted(self, stencil: Stencil, marks: Sequence[Mark], factors: Floats) -> "Sums":
        """The sums with their information on centre and on swing divided by `factors`.

        `marks` should be near the solution, which then stays where it is.
        """
        normal = self.normal / np.array([factors[0], np.sqrt(factors.prod()), factors[1]])[:, None]
        before, after = (
            np.array([_times(stencil, *plane) for plane in zip(each, marks, strict=True)])
            for each in (self.normal, normal)
        )
        target = after + (self.target - before) / factors[:, None]
        return Sums(normal, target, self.ones, self.blocks)

    def flipped(self) -> "Sums":
        """The sums for the same data with every bit inverted."""
        normal = self.normal * np.array([1, -1, 1])[:, None]
        target = self.target * np.array([1, -1])[:, None]
        return Sums(normal, target, self.blocks - self.ones, self.blocks)


def tile_sums(
    hosts: Sequence[Host], signs: Floats, marks: Sequence[Mark], damping: float = 0.0
) -> Sums:
    """The log likelihood with the bits summed out, to second order around `marks`.

    Plain EM counts an unsure bit as if it had been seen, so it creeps, and its intervals are too
    narrow. By Louis's identity the information that is missing is the variance of the score,
    which on average is what the signs' variance adds to the normal matrix. Leaving that out
    makes each solve a Newton step. `damping` puts a share of it back, for steadier steps.
    """
    planes = [
        _plane_sums(host, signs, mark, damping) for host, mark in zip(hosts, marks, strict=True)
    ]
    normal, target = (np.array(each) for each in zip(*planes, strict=True))
    return Sums(normal, target, float(np.sum(1 + signs, dtype=np.float64)) / 2, signs.size)


def _plane_sums(host: Host, signs: Floats, mark: Mark, damping: float) -> tuple[Floats, Floats]:
    stencil = host.stencil
    around = stencil.around(signs.astype(np.float32))
    moments, slopes = [], np.zeros((2, *stencil.source.shape), np.float32)
    for group, errors, weights in host.parts:
        moments.append(group.moments(around[group.blocks], weights, damping))
        slopes += group.slopes(mark, around[group.blocks], errors, weights)
    normal = _normal(stencil, np.array([group.taps for group in host.groups]), np.array(moments))
    slope = np.array([np.bincount(stencil.source.ravel(), each.ravel()) for each in slopes])
    return normal, slope + _times(stencil, normal, mark)


def _times(stencil: Stencil, normal: Floats, mark: Mark) -> Floats:
    centres, mixed, swings = normal
    times = stencil.multiply
    return np.array(
        [
            times(centres, mark.centre) + times(mixed, mark.swing),
            times(stencil.transposed(mixed), mark.centre) + times(swings, mark.swing),
        ]
    )


def _normal(stencil: Stencil, taps: Floats, moments: Floats) -> Floats:
    """Spread the groups' moments over the pairs of taps that they multiply."""
    outer = taps[:, :, None] * taps[:, None, :]
    centres = np.tensordot(moments[:, :, 0, 0], outer, (0, 0))
    signed = np.take_along_axis(moments[:, :, 0, 1:], stencil.owner[None], axis=2) * taps[:, None]
    mixed = taps.T @ signed.swapaxes(0, 1)
    swings = sum(
        each.take(stencil.owner_pairs) * pair for each, pair in zip(moments, outer, strict=True)
    )
    return np.array([stencil.pack(np.asarray(part)) for part in (centres, mixed, swings)])
