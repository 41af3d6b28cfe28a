"""The key holder's decoder: whitened correlation, with the threshold midway."""

from dataclasses import dataclass, replace

import numpy as np

from markleak.arrays import Floats
from markleak.channels import directions, readings
from markleak.grid import Grid
from markleak.marking import rules, whitening
from markleak.marking.bands import Band, per_block
from markleak.secret import Secret
from markleak.units import unit_ratio

# Fewer blocks than this for each sample of the key give too rough a covariance.
_BLOCKS_PER_SAMPLE = 16
_ROUNDS = 4
_BURNT_SHARE = 0.3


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


def correlate(band: Band, secret: Secret, *, refine: bool = True) -> Correlation:
    """Read the blocks of one band, with a host model that is fitted to them.

    To `refine` is to fit a fuller model, which takes the key's mark to be there at its full size.
    """
    if secret.defence == "natural":
        z = rules.projections(secret, band.blocks)
        typical = float(np.median(np.abs(z))) or 1.0
        return Correlation(0.5 + z / (2 * typical), np.full(band.count, 8.0))
    rejects = secret.defence == "improved"
    secret, blocks = rules.without_rejection(secret, band.blocks)
    unit = unit_ratio(secret.full_scale, band.full_scale)
    one, zero = (
        _centred(_after_clipping(band, pattern), band)
        for pattern in rules.patterns(secret, blocks, band.first, unit)
    )
    blocks = _centred(blocks, band)
    floor = 1e-3 * min(float(np.mean((one - zero) ** 2)), float(np.mean(blocks**2)) or np.inf)
    if not floor:
        return Correlation(np.full(band.count, 0.5), np.zeros(band.count))

    found, unmarked = _project(whitening.by_prediction(blocks, floor), blocks, one, zero)
    # Taken before refining, which can split even an unmarked host in two. Undoing a rejection
    # would do the same.
    evidence = 0.0 if rejects else _evidence(found, unmarked, secret.scheme == "constant")
    if refine and len(band.block) == 2 and band.count >= _BLOCKS_PER_SAMPLE * secret.key.size:
        for _round in range(_ROUNDS):
            whiten = whitening.by_covariance(blocks, found.position > 0.5, floor)
            found, _ = _project(whiten, blocks, one, zero)
    return replace(found, evidence=evidence)


def _evidence(found: Correlation, unmarked: Floats, constant: bool) -> float:
    """Errors get heavy tails and twice their variance, so that a host's outliers prove nothing."""

    def likelihood(centre: Floats | float) -> Floats:
        return (1 + (found.position - centre) ** 2 * found.precision / 16) ** -4.5

    marked = likelihood(1) if constant else (likelihood(0) + likelihood(1)) / 2
    return float(np.log(marked / likelihood(unmarked)).sum())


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


def _centred(blocks: Floats, band: Band) -> Floats:
    """Blocks less their own levels, so that the threshold does not depend on the share of ones."""
    centred: Floats = blocks - blocks.mean(axis=_sample_axes(band), keepdims=True)
    return centred


def _after_clipping(band: Band, pattern: Floats) -> Floats:
    """Where a block's colour is burnt out or black, only a change that points inward is left."""
    frame, grid = band.frame, Grid.at_origin(band.block)
    if frame.limits is None:
        return pattern
    # Black ink makes room for a mark in the darkest colours.
    ends = [(frame.limits[1], -1), (frame.limits[0], 1)][: 1 if frame.layout == "cmyk" else 2]
    colours = frame.colours()
    adds, reads = (
        each(frame.layout, len(colours), band.channel) for each in (directions, readings)
    )
    left = pattern
    for colour, add, read in zip(colours, adds.T, reads.T, strict=True):
        for limit, inward in ends if add.any() else ():
            burnt = grid.rows(colour == limit).mean(axis=1) > _BURNT_SHARE
            if burnt.any():
                lost = inward * np.minimum(inward * add * pattern, 0)
                left = left - per_block(burnt, pattern) * read * lost
    return left


def _sample_axes(band: Band) -> tuple[int, ...]:
    return tuple(range(1, 1 + len(band.block)))
