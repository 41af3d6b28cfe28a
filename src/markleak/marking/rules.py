"""What each scheme and defence adds to a block."""

from dataclasses import replace

import numpy as np

from markleak.arrays import Array, Floats
from markleak.marking.keys import block_keys
from markleak.media.strips import flat, per_block
from markleak.modulation import block_gains
from markleak.secret import Secret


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
