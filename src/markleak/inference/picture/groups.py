"""Blocks that share a filter, and so respond to a mark in the same way.

In block j the prediction error is  F·centre + Σ_u sign(u)·F_u·swing + noise,  where u runs over
the block and its neighbours, and F_u holds the filter's taps that fall on u.
"""

from dataclasses import dataclass

import numpy as np

from markleak.arrays import Array, Floats
from markleak.inference.picture.mark import Mark
from markleak.inference.picture.stencil import Stencil


@dataclass(frozen=True, eq=False)
class Group:
    """
    Attributes
    ----------
    blocks
        Which m blocks of the tile these are.
    taps
        Their filter, as (taps,).

    The methods take these blocks' errors and weights as (m, d), and the expected signs of their
    neighbours as (m, neighbours).
    """

    stencil: Stencil
    blocks: Array
    taps: Floats

    def responses(self, mark: Mark) -> tuple[Floats, Floats]:
        """F·centre as (d,), and each F_u·swing as (d, neighbours)."""
        source = self.stencil.source
        swing = (self.taps * mark.swing[source])[:, None, :] @ self.stencil.ownership
        return (mark.centre[source] @ self.taps).astype(np.float32), swing[:, 0].astype(np.float32)

    def effect(self, mark: Mark, signs: Floats) -> tuple[Floats, Floats]:
        """The mean and variance of the mark's part in each error."""
        centre, swing = self.responses(mark)
        return centre + signs @ swing.T, (1 - signs**2) @ (swing**2).T

    def sign_terms(self, mark: Mark, errors: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The linear terms in the signs, and the quadratic: first the squares, then the pairs."""
        centre, swing = self.responses(mark)
        first, second = self.stencil.pairs
        products = np.hstack([swing**2, swing[:, first] * swing[:, second]])
        return (weights * (errors - centre)) @ swing, weights @ products

    def moments(self, signs: Floats, weights: Floats, damping: float) -> Floats:
        """Σ weight·z·z′ for each sample of a block, as (d, ·, ·), where z is (1, signs...).

        A share `damping` of each sign's variance is counted as well.
        """
        regressors = np.hstack([np.ones((len(signs), 1), np.float32), signs])
        products = regressors[:, :, None] * regressors[:, None, :]
        each = np.arange(regressors.shape[1])
        products[:, each, each] += np.float32(damping) * (1 - regressors**2)
        return np.tensordot(weights, products, (0, 0))

    def slopes(self, mark: Mark, signs: Floats, errors: Floats, weights: Floats) -> Floats:
        """The expected log likelihood's slope in centre and swing, by tap, as (2, d, taps)."""
        centre, swing = self.responses(mark)
        weighted = weights * (errors - centre - signs @ swing.T)
        by_neighbour = weighted.T @ signs - swing * (weights.T @ (1 - signs**2))
        by_tap = np.take_along_axis(by_neighbour, self.stencil.owner, axis=1)
        return np.array([np.outer(weighted.sum(axis=0), self.taps), by_tap * self.taps])
