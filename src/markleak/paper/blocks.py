"""The passes over the blocks. All else in the model works on the small sums made here."""

from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from typing import Self

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import blas

from markleak.arrays import Array, Floats
from markleak.paper.bits import BitRule
from markleak.paper.whitening import Basis
from markleak.parallel.shards import Shards

# Blocks in one triangular product, so that its result is still in cache when it is squared.
_TILE = 2048
# Blocks in one single-precision sum, so that its rounding error does not grow with n.
_RUN = 4096
# Odds beyond e⁶⁰ are certainty, and would soon underflow in single precision.
_SURE = 60


@dataclass(frozen=True, eq=False)
class Piece:
    """Whitened blocks. The label gives them their own random stream wherever they are held."""

    z: Floats
    label: int


@dataclass(frozen=True, eq=False)
class BitSums:
    """Σ bᵢ, Σ bᵢ zᵢ and the entropy of the bits, with ⟨bᵢ⟩ for bᵢ in the variational solution."""

    ones: float
    total: Floats
    entropy: float = 0.0

    @classmethod
    def of(cls, z: Floats, b: Floats, entropy: float = 0.0) -> Self:
        total = np.zeros(z.shape[1])
        for start in range(0, len(z), _RUN):
            total += b[start : start + _RUN] @ z[start : start + _RUN]
        return cls(float(b.sum(dtype=np.float64)), total, entropy)

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.ones + other.ones, self.total + other.total, self.entropy + other.entropy
        )


def scatter(piece: Piece) -> Floats:
    total = np.zeros((piece.z.shape[1],) * 2)
    for start in range(0, len(piece.z), _TILE):
        z = piece.z[start : start + _TILE].astype(np.float64, copy=False)
        total += z.T @ z
    return total


def log_odds(rule: BitRule, z: Floats) -> Floats:
    odds: Floats = z @ rule.slope.astype(z.dtype) + rule.intercept
    if rule.curvature is not None:
        root = rule.curvature.astype(z.dtype)
        multiply = blas.strmm if z.dtype == np.float32 else blas.dtrmm
        for start in range(0, len(z), _TILE):
            bent = multiply(1.0, root, z[start : start + _TILE].T, lower=1, trans_a=1).T
            odds[start : start + _TILE] += np.vecdot(bent, bent)
    odds.clip(-_SURE, _SURE, out=odds)
    return odds


def probabilities(rule: BitRule, piece: Piece) -> Floats:
    chance: Floats = 1 / (1 + np.exp(-log_odds(rule, piece.z)))
    return chance


def expect_bits(rule: BitRule, piece: Piece) -> BitSums:
    odds = log_odds(rule, piece.z)
    against = np.exp(-odds)
    b = 1 / (1 + against)
    entropy = np.log1p(against) + against * b * odds
    return BitSums.of(piece.z, b, float(entropy.sum(dtype=np.float64)))


def draw_bits(rule: BitRule, seed: int, piece: Piece) -> tuple[BitSums, Floats]:
    """The sums of one draw of (19), and the probabilities that it was drawn with."""
    chance = probabilities(rule, piece)
    b = np.random.default_rng([seed, piece.label]).random(len(chance)) < chance
    return BitSums.of(piece.z, b.astype(piece.z.dtype)), chance


def sum_known_bits(shards: Shards[Array], basis: Basis, bits: Array) -> BitSums:
    """The sums for a known message. Each piece finds its own bits by its label."""
    labels, sizes = zip(*shards.gather(_describe), strict=True)
    runs: dict[int, list[Array]] = {}
    for label, run in zip(labels, np.split(bits, np.cumsum(sizes)[:-1]), strict=True):
        runs.setdefault(label, []).append(run)
    # Identical pieces share a label, and the mean of their bits gives the same total.
    by_label = {label: np.mean(same, axis=0) for label, same in runs.items()}
    return shards.total(partial(_sum_labelled, basis, by_label))


def _sum_labelled(basis: Basis, bits: dict[int, Floats], blocks: Array) -> BitSums:
    return BitSums.of(basis.whiten(blocks), bits[_label(blocks)])


def _describe(blocks: Array) -> tuple[int, int]:
    return _label(blocks), len(blocks)


def _label(blocks: Array) -> int:
    return int.from_bytes(sha256(np.ascontiguousarray(blocks).data).digest()[:8])


def whiten_shards(shards: Shards[Array], basis: Basis, precision: DTypeLike) -> Shards[Piece]:
    return shards.derive(partial(_prepare, basis, precision))


def _prepare(basis: Basis, precision: DTypeLike, blocks: Array) -> Piece:
    # A share of the blocks is enough to tell pieces apart, and far quicker to hash.
    return Piece(basis.whiten(blocks, precision), _label(blocks[::16]))
