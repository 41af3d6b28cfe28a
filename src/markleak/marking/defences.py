"""Tuning each defence to the distortion of a plain mark."""

from collections.abc import Callable
from dataclasses import replace
from math import sqrt

import numpy as np

from markleak.arrays import Floats
from markleak.errors import InputError
from markleak.marking import rules
from markleak.secret import Secret
from markleak.types import Defence

# Keeps a tenth of the host's projection, from which removal can restore the rest.
_MOST_REJECTION = 0.9


def plain_distortion(secret: Secret) -> float:
    """The mean squared change that a plain mark makes when half of its bits are 1."""
    return float(np.mean(secret.key**2) + np.mean(secret.key_zero**2)) / 2


def defend(
    plain: Secret, defence: Defence, drawn: Floats, host: Floats, *, rounded: bool
) -> Secret:
    """A defended secret that changes the blocks `host` as much as `plain` would.

    `drawn` is the key before rounding, and `rounded` says whether the changes will be rounded.
    """
    budget = plain_distortion(plain)
    # Without a mean, a block's projection does not depend on how bright the block is.
    key = drawn - drawn.mean(axis=tuple(range(len(plain.block))))
    key *= sqrt(budget) / key.std()
    secret = replace(plain, key=key, key_zero=-key, scheme="antipodal", defence=defence)
    bits = np.resize(plain.bits, len(host))

    def tune(candidate: Callable[[float], Secret]) -> Secret:
        def distortion(strength: float) -> float:
            added = rules.change(candidate(strength), host, bits)
            return float(np.mean((np.rint(added) if rounded else added) ** 2))

        return candidate(_strength_for(distortion, budget))

    def scaled(strength: float) -> Secret:
        return replace(secret, key=strength * key, key_zero=-strength * key)

    z = rules.projections(secret, host)
    interference = float(np.mean(z**2))
    if defence == "improved":
        secret = replace(secret, rejection=best_rejection(interference, key.size * budget, budget))
    if defence != "natural":
        return tune(scaled)
    if interference <= 1e-12 * budget:
        raise InputError(
            "natural watermarking reuses the host's own detail, and these blocks have none: "
            "choose another defence or another host"
        )
    # Up to a strength of 1 more and more blocks are moved; beyond it they are all stretched.
    largest = float(np.abs(z).max())
    return tune(
        lambda strength: (
            replace(secret, ceiling=strength * largest)
            if strength < 1
            else replace(secret, stretch=strength)
        )
    )


def best_rejection(interference: float, energy: float, noise: float) -> float:
    """The λ that maximises (D − λ²σ²) / ((1 − λ)²σ² + N), the ratio of signal to disturbance.

    σ² is the mean of z², D the energy that one block may gain, and N the variance of added noise.
    """
    total = interference + energy + noise
    best = 2 * energy / (total + sqrt(total**2 - 4 * energy * interference))
    return min(best, _MOST_REJECTION)


def _strength_for(distortion: Callable[[float], float], budget: float) -> float:
    """Bisect a rising function, which rounding may have made a staircase."""
    low, high = 0.0, 1.0
    while distortion(high) < budget:
        low, high = high, 2 * high
    while high - low > 1e-6 * max(high, 1e-3):
        middle = (low + high) / 2
        excess = distortion(middle) / budget - 1
        if abs(excess) < 1e-3:
            return middle
        low, high = (middle, high) if excess < 0 else (low, middle)
    return min(high, low or high, key=lambda strength: abs(distortion(strength) - budget))
