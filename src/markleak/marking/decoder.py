"""The key holder's decoder: whitened correlation, with the threshold midway."""

from dataclasses import dataclass, replace

import numpy as np

from markleak.arrays import Floats
from markleak.channels import unit_ratio
from markleak.marking import rules, whitening
from markleak.marking.clipping import after_clipping
from markleak.media.strips import Strip
from markleak.secret import Secret

# Fewer blocks than this for each sample of the key give too rough a covariance.
_BLOCKS_PER_SAMPLE = 16
_FEWEST_TO_SHOW_WEAR = 64
_WORN_FLOOR = 16


@dataclass(frozen=True, eq=False)
class Correlation:
    """Where each block lies between key_zero, at 0, and key, at 1, and how sure that is.

    `evidence` is the log likelihood ratio of this key's mark, with unknown bits, against no mark.
    """

    position: Floats
    precision: Floats
    evidence: float = 0.0

    @property
    def probability(self) -> Floats:
        """That each bit is 1, from even odds."""
        return 0.5 + 0.5 * np.tanh((self.position - 0.5) * self.precision / 2)

    @property
    def strength(self) -> float:
        """The weighted mean position: 1 under a constant mark, and 0 without it."""
        weight = float(self.precision.sum())
        return float(self.position @ self.precision) / weight if weight else 0.0

    def bears_out(self, probability: Floats) -> bool:
        """Whether the first blocks carry the given bits, and not others or none.

        The slope of position on probability is 1 if they do, and 0 if they do not.
        """
        if not len(probability):
            return False
        varied = probability.std() > 0.1
        contrast = probability - (probability.mean() if varied else 0.5)
        follows = contrast @ (np.clip(self.position[: len(contrast)], -2, 3) - 0.5)
        return bool(follows > 0.5 * contrast @ contrast)


def correlate(strip: Strip, secret: Secret, *, refine: bool = True) -> Correlation:
    """Read the blocks of one strip, with a host model that is fitted to them.

    To `refine` is to fit a fuller model, which takes the key's mark to be there at its full size.
    """
    if secret.defence == "natural":
        z = rules.projections(secret, strip.blocks)
        typical = float(np.median(np.abs(z))) or 1.0
        return Correlation(0.5 + z / (2 * typical), np.full(strip.count, 8.0))
    blocks, one, zero = _blocks_and_patterns(strip, secret)
    floor = 1e-3 * min(float(np.mean((one - zero) ** 2)), float(np.mean(blocks**2)) or np.inf)
    if not floor:
        return Correlation(np.full(strip.count, 0.5), np.zeros(strip.count))

    found, unmarked = _project(whitening.by_prediction(blocks, floor), blocks, one, zero)
    # Weighed before refining, which can split even an unmarked host in two. So can undoing a
    # rejection.
    share = 1 if secret.scheme == "constant" else 0.5
    evidence = 0.0 if secret.defence == "improved" else _evidence(found, unmarked, share)
    if refine and _shows_covariance(strip, secret):
        # The mark in the covariance leaves the best filter as it is, but understates how sure
        # the bits are. A second round takes it out.
        found, _ = _project(whitening.by_covariance(blocks, floor), blocks, one, zero)
        whiten = whitening.by_covariance(blocks, floor, found.position > 0.5)
        found, _ = _project(whiten, blocks, one, zero)
    return replace(found, evidence=evidence)


def allowing_for_wear(strip: Strip, secret: Secret, found: Correlation) -> Floats:
    """Bit probabilities as `found`, or read anew if compression has weakened the mark.

    Full whitening leans on the very frequencies that a codec erases, so the new reading whitens
    only what is much louder than the key. Its threshold is where balanced bits would have it.
    """
    if (
        secret.defence == "natural"
        or strip.count < _FEWEST_TO_SHOW_WEAR
        or not found.precision.any()
    ):
        return found.probability
    blocks, one, zero = _blocks_and_patterns(strip, secret)
    floor = _WORN_FLOOR * float(np.mean((one - zero) ** 2))
    if _shows_covariance(strip, secret):
        whiten = whitening.by_covariance(blocks, floor)
    else:
        whiten = whitening.by_prediction(blocks, floor)
    gentle = _project(whiten, blocks, one, zero)[0].position
    # A whole mark gives both filters the same mean, and t(t − 1) the mean of the squared error.
    faded = secret.scheme == "on-off" and _below(found.position - 0.9 * gentle, 0)
    weight = np.minimum(found.precision, 100)
    if not (faded or _below(weight * found.position * (found.position - 1), -0.05 * weight.mean())):
        return found.probability
    lean = gentle - (0.5 if secret.scheme == "antipodal" else gentle.mean())
    return 0.5 + 0.5 * np.tanh(lean / (2 * float(lean.std()) or 1))


def _below(values: Floats, limit: float) -> bool:
    """Whether the mean lies at least three standard errors under the limit."""
    return bool(values.mean() + 3 * values.std() / np.sqrt(len(values)) < limit)


def _blocks_and_patterns(strip: Strip, secret: Secret) -> tuple[Floats, Floats, Floats]:
    """The blocks, and what bit 1 and bit 0 would have added to them."""
    secret, blocks = rules.without_rejection(secret, strip.blocks)
    unit = unit_ratio(secret.full_scale, strip.full_scale)
    one, zero = (
        _centred(after_clipping(strip, pattern), strip)
        for pattern in rules.patterns(secret, blocks, strip.first, unit)
    )
    return _centred(blocks, strip), one, zero


def _shows_covariance(strip: Strip, secret: Secret) -> bool:
    return len(strip.block) == 2 and strip.count >= _BLOCKS_PER_SAMPLE * secret.key.size


def _evidence(found: Correlation, unmarked: Floats, share_of_ones: float) -> float:
    """Errors get heavy tails and twice their variance, so that a host's outliers prove nothing."""
    one, zero, neither = (
        (1 + (found.position - centre) ** 2 * found.precision / 16) ** -4.5
        for centre in (1, 0, unmarked)
    )
    return float(np.log((share_of_ones * one + (1 - share_of_ones) * zero) / neither).sum())


def _project(
    whiten: whitening.Whitener, blocks: Floats, one: Floats, zero: Floats
) -> tuple[Correlation, Floats]:
    """t = ⟨W(y − w₀), W(w − w₀)⟩ / ‖W(w − w₀)‖², with each block's own noise level.

    Also returns the t that a block with no mark would have.
    """
    origin, step = whiten(zero), whiten(one - zero)
    rows = whiten(blocks) - origin
    energy = np.broadcast_to(np.vecdot(step, step), len(rows))
    position, unmarked = (
        np.divide(np.vecdot(each, step), energy, np.full(len(rows), 0.5), where=energy > 0)
        for each in (rows, -origin)
    )
    rest = rows - position[:, None] * step
    # The host has unit variance on average, and no block is trusted to be far quieter.
    noise = np.maximum(np.vecdot(rest, rest) / max(1, rows.shape[1] - 1), 1e-3)
    return Correlation(position, energy / noise), unmarked


def _centred(blocks: Floats, strip: Strip) -> Floats:
    """Blocks less their own levels, so that the threshold does not depend on the share of ones."""
    axes = tuple(range(1, 1 + len(strip.block)))
    centred: Floats = blocks - blocks.mean(axis=axes, keepdims=True)
    return centred
