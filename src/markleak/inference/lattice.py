"""Sharpen a Gaussian posterior when the key is known to be made of whole numbers, or may be."""

import numpy as np
from scipy import linalg
from scipy.special import logsumexp

from markleak.arrays import Floats

_PARTICLES = 384
# Beyond this conditional deviation, a lattice looks just like the Gaussian that it samples.
_WIDEST = 0.45
# A whole-numbered key is taken only when the data favour it by these odds.
_LEAST_LOG_ODDS = np.log(20)
_OFFSETS = np.arange(-3, 4)


def lattice_posterior(mean: Floats, covariance: Floats) -> tuple[Floats, Floats] | None:
    """The mean and deviation of N(mean, covariance) restricted to integer vectors.

    None unless the data favour an integer key over a real one. The Bayes factor for that is the
    Gaussian's density summed over the lattice. Sequential Monte Carlo estimates it: each sample
    is rounded at random given those before it, so the key's uncertain level is carried along
    where plain rounding would have to guess it.
    """
    factor = linalg.cholesky(covariance, lower=True, check_finite=False)
    widths = factor.diagonal()
    if np.median(widths) > _WIDEST:
        return None
    # The seed is fixed because this is quadrature: the same sums must give the same key.
    rng = np.random.default_rng(0)
    count = max(64, min(_PARTICLES, 2**18 // len(mean)))
    keys, shocks = np.empty((2, len(mean), count))
    log_odds, log_weights = 0.0, np.zeros(count)
    for index, width in enumerate(widths):
        expected = mean[index] + factor[index, :index] @ shocks[:index]
        keys[index], log_mass = _round_at_random(expected, width, rng)
        shocks[index] = (keys[index] - expected) / width
        log_weights += log_mass
        weights = np.exp(log_weights - log_weights.max())
        if weights.sum() ** 2 < count / 2 * (weights @ weights) or index == len(mean) - 1:
            log_odds += logsumexp(log_weights) - np.log(count)
            ladder = (np.arange(count) + rng.random()) / count * weights.sum()
            kept = np.searchsorted(weights.cumsum(), ladder).clip(max=count - 1)
            keys[: index + 1], shocks[: index + 1] = (
                keys[: index + 1, kept],
                shocks[: index + 1, kept],
            )
            log_weights[:] = 0
    return (keys.mean(axis=1), keys.std(axis=1)) if log_odds > _LEAST_LOG_ODDS else None


def _round_at_random(
    centres: Floats, width: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """A draw from a Gaussian on the integers, and the log of its density's sum over them."""
    if width > 1:
        return np.rint(rng.normal(centres, width)), np.zeros(len(centres))
    candidates = np.rint(centres) + _OFFSETS[:, None]
    exponents = -0.5 * ((candidates - centres) / width) ** 2
    peak = exponents[len(_OFFSETS) // 2]
    running = np.exp(exponents - peak).cumsum(axis=0)
    chosen = (running < rng.random(len(centres)) * running[-1]).sum(axis=0)
    log_mass = peak + np.log(running[-1] / (width * np.sqrt(2 * np.pi)))
    return candidates[0] + chosen, log_mass
