"""The parametrisation that covers every scheme: a block holds centre + sign × swing.

The sign is +1 where the bit is 1 and −1 where it is 0. On-off ties the centre to the swing,
antipodal has no centre, a constant mark has no swing, and two patterns leave both free.
"""

from dataclasses import dataclass

import numpy as np

from markleak.arrays import Floats


@dataclass(frozen=True, eq=False)
class Mark:
    """One plane's two patterns, each flattened to (d,)."""

    centre: Floats
    swing: Floats

    @classmethod
    def absent(cls, size: int) -> "Mark":
        return cls(np.zeros(size), np.zeros(size))

    def mean(self, rate: float) -> Floats:
        """The mean block, where a share `rate` of the bits are ones."""
        return self.centre + (2 * rate - 1) * self.swing

    def blocks(self, signs: Floats) -> Floats:
        """The expected mark in each block, as (n, d), given each block's expected sign."""
        swing, centre = self.swing.astype(np.float32), self.centre.astype(np.float32)
        return signs.reshape(-1, 1).astype(np.float32) * swing + centre
