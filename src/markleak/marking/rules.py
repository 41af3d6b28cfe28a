"""What each scheme and defence adds to a block, and a defence's tuning to a given distortion.

Blocks are shaped (n, *key.shape). "improved" is improved spread spectrum (Malvar and Florêncio,
2003), and "natural" is natural watermarking (Bas and Cayre, 2006).
"""

from collections.abc import Callable
from dataclasses import replace
from math import sqrt

import numpy as np

from markleak.arrays import Array, Floats
from markleak.errors import InputError
from markleak.marking.keys import block_keys
from markleak.media.strips import flat, per_block
from markleak.modulation import block_gains
from markleak.secret import Secret
from markleak.types import Defence

# Keeps a tenth of the host's projection, from which removal can restore the rest.
_MOST_REJECTION = 0.9


def patterns(secret: Secret, blocks: Floats, first: int, unit: float) -> tuple[Floats, Floats]:
    """What bit 1 and bit 0 add, each as (1 or n, *key.shape).

    `first` is the number of the first block, and `unit` is one of the secret's sample units in
    those of `blocks`.
    """
    if secret.defence == "key-per-block":
        one = unit * secret.key.std() * block_keys(secret.key, secret.nonce, first, len(blocks))
        return one, -one
    if secret.gain != "none":
        loudness = per_block(block_gains(flat(blocks), secret.gain), blocks)
        return loudness * secret.key, loudness * secret.key_zero
    return unit * secret.key[None], unit * secret.key_zero[None]


def direction(secret: Secret) -> Floats:
    """The unit key u."""
    return secret.key / float(np.linalg.norm(secret.key))


def projections(secret: Secret, blocks: Floats) -> Floats:
    """z = ⟨x, u⟩ for each block."""
    return flat(blocks) @ direction(secret).ravel()


def change(secret: Secret, host: Floats, bits: Array, first: int = 0, unit: float = 1) -> Floats:
    """What the host's blocks gain. A probability in place of a bit gives the expected change."""
    if secret.defence == "natural":
        z, s = projections(secret, host), 2.0 * bits - 1
        c = np.where(np.abs(z) <= unit * secret.ceiling, secret.stretch * s * np.abs(z) - z, 0)
        return per_block(c, host) * direction(secret)
    one, zero = patterns(secret, host, first, unit)
    added = zero + per_block(bits, host) * (one - zero)
    if secret.defence == "improved":
        added -= secret.rejection * per_block(projections(secret, host), host) * direction(secret)
    return added


def without_rejection(secret: Secret, marked: Floats) -> tuple[Secret, Floats]:
    """Blocks under improved spread spectrum as a plain antipodal mark, with that mark's secret.

    From y = x + (a·s − λz)u follows y + ⟨y, u⟩·u·λ/(1 − λ) = x + s·u·a/(1 − λ).
    """
    if secret.defence != "improved":
        return secret, marked
    boost = 1 / (1 - secret.rejection)
    lost = (boost - 1) * per_block(projections(secret, marked), marked) * direction(secret)
    plain = replace(
        secret, key=boost * secret.key, key_zero=boost * secret.key_zero, defence="none"
    )
    return plain, marked + lost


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
            added = change(candidate(strength), host, bits)
            return float(np.mean((np.rint(added) if rounded else added) ** 2))

        return candidate(_strength_for(distortion, budget))

    def scaled(strength: float) -> Secret:
        return replace(secret, key=strength * key, key_zero=-strength * key)

    z = projections(secret, host)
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
