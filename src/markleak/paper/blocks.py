"""The update of the bits, and every other pass over the blocks.

All else in the model works on the small sums that are made here.
"""

from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from typing import Self

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import blas

from markleak.arrays import Array, Floats
from markleak.paper.algebra import cholesky, log_det, solve
from markleak.paper.whitening import WhiteningBasis
from markleak.parallel.shards import Shards

# Blocks in one triangular product, so that its result is still in cache when it is squared.
_TILE = 2048
# Blocks in one single-precision sum, so that its rounding error does not grow with n.
_RUN = 4096
# Odds beyond e⁶⁰ are certainty, and would soon underflow in single precision.
_MAX_LOG_ODDS = 60


@dataclass(frozen=True, eq=False)
class BitRule:
    """The log odds that a whitened block z carries a 1.

    They are intercept + slope′z + |curvature′z|², with a (d,) slope and a lower triangular (d, d)
    curvature.
    """

    intercept: float
    slope: Floats
    curvature: Floats | None = None


def printed_rule(
    prior_odds: float,
    mu: Floats,
    host_precision: Floats,
    m: Floats,
    key_precision: Floats,
    key_log_det: float,
) -> BitRule:
    """The bits' update as (20) and (36) print it: N(z; μ + m, Σ + V) against N(z; μ, Σ).

    `key_log_det` is ln |V|. The two quadratic forms differ by one, in
    Q = Σ⁻¹ − (Σ + V)⁻¹ = Σ⁻¹ (Σ⁻¹ + V⁻¹)⁻¹ Σ⁻¹.
    """
    both = cholesky(host_precision + key_precision)
    half = solve(both, host_precision)
    q = half.T @ half
    weighted_m = host_precision @ m - q @ m  # (Σ + V)⁻¹ m
    q_mu = q @ mu
    widening = log_det(both) + key_log_det  # ln |Σ + V| − ln |Σ|
    intercept = prior_odds + mu @ q_mu / 2 - (mu + m / 2) @ weighted_m - widening / 2
    return BitRule(float(intercept), weighted_m - q_mu, cholesky(q / 2))


def exact_rule(prior_odds: float, mu: Floats, host_precision: Floats, w: Floats) -> BitRule:
    """The bits' full conditional, from (10): N(z; μ + w, Σ) against N(z; μ, Σ)."""
    slope = host_precision @ w
    return BitRule(float(prior_odds - (mu + w / 2) @ slope), slope)


@dataclass(frozen=True, eq=False)
class WhitenedShard:
    """Whitened (n, d) blocks, with a label that gives them one random stream on any worker."""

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


def scatter(piece: WhitenedShard) -> Floats:
    """Σ zᵢzᵢ′, as (d, d) in double precision."""
    total = np.zeros((piece.z.shape[1],) * 2)
    for start in range(0, len(piece.z), _TILE):
        z = piece.z[start : start + _TILE].astype(np.float64, copy=False)
        total += z.T @ z
    return total


def log_odds(rule: BitRule, z: Floats) -> Floats:
    """The log odds of a 1 for each of (n, d) whitened blocks, as (n,)."""
    odds: Floats = z @ rule.slope.astype(z.dtype) + rule.intercept
    if rule.curvature is not None:
        factor = rule.curvature.astype(z.dtype)
        multiply = blas.strmm if z.dtype == np.float32 else blas.dtrmm
        for start in range(0, len(z), _TILE):
            bent = multiply(1.0, factor, z[start : start + _TILE].T, lower=1, trans_a=1).T
            odds[start : start + _TILE] += np.vecdot(bent, bent)
    odds.clip(-_MAX_LOG_ODDS, _MAX_LOG_ODDS, out=odds)
    return odds


def probabilities(rule: BitRule, piece: WhitenedShard) -> Floats:
    """The probability of a 1 for each block, as (n,)."""
    probability: Floats = 1 / (1 + np.exp(-log_odds(rule, piece.z)))
    return probability


def expect_bits(rule: BitRule, piece: WhitenedShard) -> BitSums:
    """The sums of the bits' expectations, for the variational solution."""
    odds = log_odds(rule, piece.z)
    against = np.exp(-odds)
    b = 1 / (1 + against)
    entropy = np.log1p(against) + against * b * odds
    return BitSums.of(piece.z, b, float(entropy.sum(dtype=np.float64)))


def draw_bits(rule: BitRule, seed: int, piece: WhitenedShard) -> tuple[BitSums, Floats]:
    """Draw the bits by (19). Return their sums, and the (n,) probabilities of the draw."""
    probability = probabilities(rule, piece)
    b = np.random.default_rng([seed, piece.label]).random(len(probability)) < probability
    return BitSums.of(piece.z, b.astype(piece.z.dtype)), probability


def sum_known_bits(shards: Shards[Array], basis: WhiteningBasis, bits: Array) -> BitSums:
    """The sums for a known message. Each piece finds its own bits by its label."""
    labels, sizes = zip(*shards.gather(_describe), strict=True)
    runs: dict[int, list[Array]] = {}
    for label, run in zip(labels, np.split(bits, np.cumsum(sizes)[:-1]), strict=True):
        runs.setdefault(label, []).append(run)
    # Identical pieces share a label, and the mean of their bits gives the same total.
    by_label = {label: np.mean(same, axis=0) for label, same in runs.items()}
    return shards.total(partial(_sum_labelled, basis, by_label))


def _sum_labelled(basis: WhiteningBasis, bits: dict[int, Floats], blocks: Array) -> BitSums:
    return BitSums.of(basis.whiten(blocks), bits[_label(blocks)])


def _describe(blocks: Array) -> tuple[int, int]:
    return _label(blocks), len(blocks)


def _label(blocks: Array) -> int:
    return int.from_bytes(sha256(np.ascontiguousarray(blocks).data).digest()[:8])


def whiten_shards(
    shards: Shards[Array], basis: WhiteningBasis, precision: DTypeLike
) -> Shards[WhitenedShard]:
    """Whiten and label each shard of blocks, where it is held."""
    return shards.derive(partial(_prepare, basis, precision))


def _prepare(basis: WhiteningBasis, precision: DTypeLike, blocks: Array) -> WhitenedShard:
    # A share of the blocks is enough to tell pieces apart, and far quicker to hash.
    return WhitenedShard(basis.whiten(blocks, precision), _label(blocks[::16]))
