"""Gains that make an audio mark follow the loudness of each block."""

import numpy as np

from markleak.arrays import Array, Floats
from markleak.words import Gain


def block_gains(blocks: Array, gain: Gain) -> Floats:
    """The factor by which the key is scaled in each of the (n, d) blocks of a host."""
    if gain == "none":
        return np.ones(len(blocks))
    levels = np.abs(blocks, dtype=np.float64)
    gains: Floats = levels.max(axis=1) if gain == "peak" else np.sqrt((levels**2).mean(axis=1))
    return gains
