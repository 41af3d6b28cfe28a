"""Evidence for a pattern whose amplitude varies freely from block to block, in size and sign.

Perceptual masking, improved spread spectrum and compression all make marks of this kind. A host
looks the same turned half round, so what it adds along a pattern's even part is unrelated to what
it adds along the odd part. A key moves both together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from markleak.arrays import Floats
from markleak.inference.picture.mark import Mark
from markleak.inference.picture.switching import broadband_part

# Fitting the pattern buys one nat for each unknown in noise, and more in a heavy-tailed host.
_NATS_PER_UNKNOWN = 2.0
# Long edges and regular textures tie the two parts together by up to this correlation,
# and a codec's block edges by far more.
_SYMMETRIC, _LOPSIDED = 0.05, 0.65


@dataclass(frozen=True)
class Coherence:
    """By how many blocks the two parts' signs agree more than a host's would, out of how many."""

    agreement: float
    blocks: float

    def __add__(self, other: "Coherence") -> "Coherence":
        return Coherence(self.agreement + other.agreement, self.blocks + other.blocks)

    def log_odds(self, unknowns: int, redundancy: float) -> float:
        excess = max(0.0, self.agreement)
        return excess**2 / (2 * max(self.blocks, 1) * redundancy) - _NATS_PER_UNKNOWN * unknowns


def tile_coherence(
    scores: Sequence[Floats], marks: Sequence[Mark], *, symmetric: bool
) -> Coherence:
    """`scores` holds each plane's blocks, as (n, height, width)."""
    amplitudes = np.zeros((len(scores[0]), 2), np.float32)
    for blocks, mark in zip(scores, marks, strict=True):
        swing = broadband_part(mark.swing, blocks.shape[1:])
        parts = np.array([swing + swing[::-1], swing - swing[::-1]], np.float32)
        amplitudes += blocks.reshape(len(blocks), -1) @ parts.T
    votes = np.sign(amplitudes).prod(axis=1)
    agreement, count = float(votes.sum()), float(np.abs(votes).sum())
    believed = symmetric or agreement > _LOPSIDED * count
    return Coherence(believed * (agreement - _SYMMETRIC * count), count)
