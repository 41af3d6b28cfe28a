"""What each scheme and defence adds to a block, and a defence's tuning to a given distortion.

Blocks are shaped (n, *key.shape). "improved" is improved spread spectrum (Malvar and Florêncio,
2003). "natural-whitened" and "circular" are natural and circular watermarking, after Bas and Cayre
(2006), though neither rule has been checked against their papers. "natural" is the first of these
on raw samples, against its own assumption of a white host.
"""

from collections.abc import Callable
from dataclasses import replace
from math import sqrt

import numpy as np

from markleak.arrays import Array, Floats
from markleak.channels import unit_ratio
from markleak.errors import warn
from markleak.grid import Grid
from markleak.marking.keys import orthogonalised
from markleak.marking.whitening import no_detail, reader, whitened_key
from markleak.masks import MASK_REACH, mask_gains
from markleak.media.strips import Strip, flat, per_block
from markleak.modulation import Modulation, block_gains, follows_loudness
from markleak.secret import Secret, block_keys
from markleak.types import NATURAL_DEFENCES, Defence, Gain

# Keeps a tenth of the host's projection, from which removal can restore the rest.
_MOST_REJECTION = 0.9
_GAIN_ROUNDS = 4
# Beyond this η, the key's direction has half as much variance again as the others.
_MOST_HIDDEN_STRETCH = sqrt(1.5)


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
    """z = ⟨x, u⟩ for each block: in the whitened domain, if the secret has one."""
    if secret.whitening.size:
        return flat(blocks) @ reader(secret.key, secret.whitening).ravel()
    return flat(blocks) @ direction(secret).ravel()


def amplitudes(secret: Secret, first: int, count: int) -> Floats:
    """Circular watermarking's factors on the carriers of the blocks from `first` on, as (n, K).

    With random signs they lie evenly on the sphere that passes through the plain mark's symbols.
    """
    sizes = np.abs(block_keys(secret.key, secret.nonce, first, count, (len(secret.carriers),)))
    return np.asarray(sizes / np.sqrt(np.mean(sizes**2, axis=1, keepdims=True)))


def _in_span(secret: Secret, blocks: Floats, share: float) -> Floats:
    """This share of each block's part along the carriers, which are orthogonal."""
    part = np.zeros(blocks.shape)
    for carrier in secret.carriers:
        unit = carrier / float(np.linalg.norm(carrier))
        part += share * per_block(flat(blocks) @ unit.ravel(), blocks) * unit
    return part


def change_in(strip: Strip, secret: Secret, bits: Array) -> Floats:
    """What a strip's blocks gain for (n, K) bits."""
    added = change(secret, strip.blocks, bits, strip.first, key_unit(secret, strip.full_scale))
    return added if secret.gain == "none" else added * gains(strip, secret.gain, secret.mask)


def unmarked(strip: Strip, secret: Secret, bits: Array) -> Floats:
    """A strip's blocks less the change that these (n, K) bits or probabilities made."""
    if secret.defence == "circular":
        bits = _on_sphere(secret, bits, strip.first)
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
    sample units in those of `host`. A key per file must have been through `for_its_file`.
    """
    if secret.defence in NATURAL_DEFENCES:
        z, s = projections(secret, host), 2.0 * bits[:, 0] - 1
        c = np.where(np.abs(z) <= unit * secret.ceiling, secret.stretch * s * np.abs(z) - z, 0)
        return per_block(c, host) * direction(secret)
    if secret.defence == "key-per-block":
        keys: Floats = (
            unit * secret.key.std() * block_keys(secret.key, secret.nonce, first, len(host))
        )
        return per_block(2.0 * bits - 1, host) * keys
    if secret.defence == "circular":
        bits = _on_sphere(secret, bits, first)
    one, zero = unit * states(secret)
    added: Floats = zero.sum(axis=0) + np.tensordot(bits, one - zero, 1)
    if rejects_host(secret):
        added -= _in_span(secret, host, secret.rejection)
    return added


def _on_sphere(secret: Secret, bits: Array, first: int) -> Floats:
    """The soft bits with which a plain antipodal mark has circular watermarking's amplitudes."""
    return np.asarray(0.5 + (bits - 0.5) * amplitudes(secret, first, len(bits)))


def rejects_host(secret: Secret) -> bool:
    """Whether the embedder cancels a share λ of the host's own part along the carriers."""
    return secret.defence in ("improved", "circular")


def without_rejection(secret: Secret, marked: Floats) -> tuple[Secret, Floats]:
    """Blocks whose host was rejected as a plain antipodal mark, with that mark's secret.

    From y = x + (a·s − λz)u follows y + ⟨y, u⟩·u·λ/(1 − λ) = x + s·u·a/(1 − λ).
    """
    if not rejects_host(secret):
        return secret, marked
    boost = 1 / (1 - secret.rejection)
    plain = replace(_with_carriers(secret, boost * secret.carriers), defence="none")
    return plain, marked + _in_span(secret, marked, boost - 1)


def _with_carriers(secret: Secret, carriers: Floats) -> Secret:
    return replace(
        secret, key=carriers[0], key_zero=-carriers[0], carriers=carriers, scheme="antipodal"
    )


def plain_distortion(secret: Secret) -> float:
    """The mean squared change that a plain mark makes when half of its bits are 1."""
    return float(sum(np.mean(each**2) for state in states(secret) for each in state)) / 2


def defend(
    plain: Secret, defence: Defence, drawn: Floats, host: Floats, *, rounded: bool
) -> Secret:
    """A defended secret that changes the blocks `host` as much as `plain` would.

    `drawn` is the carriers before rounding, and `rounded` says whether the changes will be rounded.
    """
    budget, count = plain_distortion(plain), len(drawn)
    # Without a mean, a block's projection does not depend on how bright the block is.
    carriers = np.array([c - c.mean(tuple(range(len(plain.block)))) for c in drawn])
    whitening: Floats = np.empty(0)
    if defence == "natural-whitened":
        carriers[0], whitening = whitened_key(carriers[0], host, budget)
    if count > 1:
        carriers = orthogonalised(carriers)
    carriers *= sqrt(budget / count) / carriers[0].std()
    secret = replace(_with_carriers(plain, carriers), defence=defence, whitening=whitening)
    bits = np.resize(plain.carrier_bits, (len(host), count))

    def tune(candidate: Callable[[float], Secret]) -> Secret:
        def distortion(strength: float) -> float:
            added = change(candidate(strength), host, bits)
            return float(np.mean((np.rint(added) if rounded else added) ** 2))

        return candidate(strength_for(distortion, budget))

    def scaled(strength: float) -> Secret:
        return _with_carriers(secret, strength * carriers)

    if rejects_host(secret):
        along = (flat(host) @ (each / float(np.linalg.norm(each))).ravel() for each in carriers)
        interference = float(np.mean([np.mean(z**2) for z in along]))
        energy = secret.key.size * budget / count
        secret = replace(secret, rejection=best_rejection(interference, energy, budget))
    if defence not in NATURAL_DEFENCES:
        return tune(scaled)
    z = projections(secret, host)
    if np.mean(z**2) <= 1e-12 * budget:
        raise no_detail()
    # Up to a strength of 1 more and more blocks are moved; beyond it they are all stretched.
    largest = float(np.abs(z).max())
    tuned = tune(
        lambda strength: (
            replace(secret, ceiling=strength * largest)
            if strength < 1
            else replace(secret, stretch=strength)
        )
    )
    if defence == "natural-whitened" and tuned.stretch > _MOST_HIDDEN_STRETCH:
        warn(
            "the host has too little detail for a natural mark this strong, so its part along the "
            "key is stretched, which shows the key: a higher DWR hides it better"
        )
    return tuned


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
