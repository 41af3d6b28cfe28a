"""What each scheme and defence adds to a block, and a defence's tuning to a given distortion.

Blocks are shaped (n, *key.shape). "improved" is improved spread spectrum (Malvar and Florêncio,
2003), and "natural" is natural watermarking (Bas and Cayre, 2006).
"""

from collections.abc import Callable
from dataclasses import replace
from math import sqrt

import numpy as np

from markleak.arrays import Array, Floats
from markleak.channels import unit_ratio
from markleak.errors import InputError
from markleak.grid import Grid
from markleak.marking.keys import block_keys
from markleak.masks import MASK_REACH, mask_gains
from markleak.media.strips import Strip, flat, per_block
from markleak.modulation import Modulation, block_gains, follows_loudness
from markleak.secret import Secret
from markleak.types import Defence, Gain

# Keeps a tenth of the host's projection, from which removal can restore the rest.
_MOST_REJECTION = 0.9
_GAIN_ROUNDS = 4


def gains(strip: Strip, gain: Gain, mask: Floats, host: Floats | None = None) -> Floats:
    """The factors on the mark, shaped to multiply a strip's blocks, or a `host` in their place."""
    if gain != "texture":
        blocks = strip.blocks if host is None else host
        return per_block(block_gains(flat(blocks), gain), blocks)
    grid, (picture, inside) = Grid.at_origin(strip.block), strip.with_margin(MASK_REACH)
    if host is not None:
        picture[inside] = grid.join(host, picture[inside].shape)
    colours = np.moveaxis(np.atleast_3d(picture), 2, 0) * unit_ratio(strip.full_scale, 255)
    return grid.split(np.moveaxis(mask_gains(colours, mask), 0, 2).reshape(picture.shape)[inside])


def key_unit(secret: Secret, full_scale: float | None) -> float:
    """What the key must be multiplied by for samples of this full scale."""
    return 1.0 if follows_loudness(secret.gain) else unit_ratio(secret.full_scale, full_scale)


def states(secret: Secret) -> Floats:
    """What bit 1 and bit 0 add on each carrier, as (2, K, *key.shape)."""
    zeros = Modulation(secret.scheme).zeros(secret.carriers, secret.key_zero)
    return np.array([secret.carriers, zeros])


def direction(secret: Secret) -> Floats:
    """The unit key u."""
    return secret.key / float(np.linalg.norm(secret.key))


def projections(secret: Secret, blocks: Floats) -> Floats:
    """z = ⟨x, u⟩ for each block."""
    return flat(blocks) @ direction(secret).ravel()


def change_in(strip: Strip, secret: Secret, bits: Array) -> Floats:
    """What a strip's blocks gain for (n, K) bits."""
    added = change(secret, strip.blocks, bits, strip.first, key_unit(secret, strip.full_scale))
    return added if secret.gain == "none" else added * gains(strip, secret.gain, secret.mask)


def unmarked(strip: Strip, secret: Secret, bits: Array) -> Floats:
    """A strip's blocks less the change that these (n, K) bits or probabilities made."""
    secret, blocks = without_rejection(secret, strip.blocks)
    plain = change(secret, blocks, bits, strip.first, key_unit(secret, strip.full_scale))
    if secret.gain == "none":
        return blocks - plain
    masked = secret.gain == "texture"
    host = blocks - _local_share(plain, blocks) * plain if masked else blocks
    # A gain follows the host, which each round knows better than the last.
    for _ in range(_GAIN_ROUNDS):
        added = plain * gains(strip, secret.gain, secret.mask, host)
        host = blocks - (np.rint(added) if masked and strip.frame.limits else added)
    return blocks - added


def _local_share(mark: Floats, blocks: Floats) -> Floats:
    """The least-squares factor on a mark's detail around each sample of (n, height, width) blocks.

    It is a first gain that is right in smooth areas. There a loud mark is most of the activity, and
    a mask that starts from the marked picture runs away.
    """
    from scipy.ndimage import uniform_filter

    own, seen = (each - uniform_filter(each, 3, axes=(1, 2)) for each in (mark, blocks))
    shared, power = (uniform_filter(own * each, 7, axes=(1, 2)) for each in (seen, own))
    return np.asarray(shared / (power + (1e-6 * power.max() or 1)))


def change(secret: Secret, host: Floats, bits: Array, first: int = 0, unit: float = 1) -> Floats:
    """What the host's blocks gain, before any gain. Probabilities give the expected change.

    `bits` is (n, K), `first` is the number of the first block, and `unit` is one of the secret's
    sample units in those of `host`.
    """
    if secret.defence == "natural":
        z, s = projections(secret, host), 2.0 * bits[:, 0] - 1
        c = np.where(np.abs(z) <= unit * secret.ceiling, secret.stretch * s * np.abs(z) - z, 0)
        return per_block(c, host) * direction(secret)
    if secret.defence == "key-per-block":
        keys: Floats = (
            unit * secret.key.std() * block_keys(secret.key, secret.nonce, first, len(host))
        )
        return per_block(2.0 * bits - 1, host) * keys
    one, zero = unit * states(secret)
    added: Floats = zero.sum(axis=0) + np.tensordot(bits, one - zero, 1)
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
    bits = np.resize(plain.bits, (len(host), 1))

    def tune(candidate: Callable[[float], Secret]) -> Secret:
        def distortion(strength: float) -> float:
            added = change(candidate(strength), host, bits)
            return float(np.mean((np.rint(added) if rounded else added) ** 2))

        return candidate(strength_for(distortion, budget))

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


def strength_for(distortion: Callable[[float], float], budget: float) -> float:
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
