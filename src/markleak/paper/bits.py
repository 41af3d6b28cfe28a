"""The update of the bits, as a function of a block that gives the log odds of a 1."""

from dataclasses import dataclass

from markleak.arrays import Floats
from markleak.paper.algebra import cholesky, log_det, solve


@dataclass(frozen=True, eq=False)
class BitRule:
    """ln odds(z) = intercept + slope′z + |curvature′z|², with a lower triangular curvature."""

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
    """(20) and (36): N(z; μ + m, Σ + V) against N(z; μ, Σ). `key_log_det` is ln |V|.

    The two quadratic forms differ by one, in Q = Σ⁻¹ − (Σ + V)⁻¹ = Σ⁻¹ (Σ⁻¹ + V⁻¹)⁻¹ Σ⁻¹.
    """
    both = cholesky(host_precision + key_precision)
    half = solve(both, host_precision)
    q = half.T @ half
    pull = host_precision @ m - q @ m  # (Σ + V)⁻¹ m
    q_mu = q @ mu
    widening = log_det(both) + key_log_det  # ln |Σ + V| − ln |Σ|
    intercept = prior_odds + mu @ q_mu / 2 - (mu + m / 2) @ pull - widening / 2
    return BitRule(float(intercept), pull - q_mu, cholesky(q / 2))


def exact_rule(prior_odds: float, mu: Floats, host_precision: Floats, w: Floats) -> BitRule:
    """The full conditional that follows from (10): N(z; μ + w, Σ) against N(z; μ, Σ)."""
    slope = host_precision @ w
    return BitRule(float(prior_odds - (mu + w / 2) @ slope), slope)
