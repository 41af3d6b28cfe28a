"""The bits and gains of the blocks, given the patterns and the host model."""

import numpy as np
from scipy import special

from markleak.arrays import Array, Floats
from markleak.inference.audio.host import Doubt, Host, fit_host
from markleak.inference.audio.mark import Blocks, Mark
from markleak.inference.audio.prediction import both_sides, lag_products
from markleak.inference.audio.track import Track
from markleak.inference.loadings import LOADINGS
from markleak.modulation import block_gains
from markleak.types import Gain


def gains_of(track: Track, block: int, gain: Gain, mark: Floats | None = None) -> Floats:
    """The gain of each block, from the best guess at its host."""
    host = track.heard
    if mark is not None and not track.host_known:
        host = np.where(track.lost, host, host - mark)
    return block_gains(host.reshape(-1, block), gain)


def refit_host(track: Track, mark: Mark, blocks: Blocks) -> tuple[Host, Blocks]:
    """The host model and the gains, once the expected mark is taken out."""
    loudness = None
    if mark.gain != "none":
        loudness = gains_of(track, mark.block, mark.gain, blocks.signal(mark))
        is_marked = (blocks.gains > 0) & ~_rounds_away(track, mark, loudness)
        blocks = Blocks(blocks.probability, loudness * is_marked)
    kept = 1 - track.lost.reshape(-1, mark.block).mean(axis=1)
    powers = blocks.amplitudes(mark.scheme, 2) * kept
    doubts: list[Doubt] = list(zip(powers, mark.error_lags, strict=True))
    lags = lag_products(mark.keys[1] - mark.keys[0], mark.order)
    unsure = blocks.probability * (1 - blocks.probability) * blocks.gains**2 * kept
    doubts.append((unsure, lags / mark.block))
    return fit_host(track, mark.order, blocks.signal(mark), doubts, loudness), blocks


def update_bits(host: Host, mark: Mark, blocks: Blocks, known: Floats) -> Blocks:
    """Mean-field updates of the bits. `known` holds NaN where a bit is not given."""
    free = np.isnan(known)
    if mark.scheme == "constant" or not free.any():
        return blocks
    own, spill = _whitened_switches(host, mark, blocks.gains)
    errors = host.errors.reshape(-1, mark.block)
    energy = np.vecdot(own, own) + np.vecdot(spill, spill)
    coupling = np.vecdot(spill[:-1], own[1:, : mark.order])
    field = np.vecdot(own, errors) + energy * (blocks.probability - 0.5)
    field[:-1] += np.vecdot(spill[:-1], errors[1:, : mark.order])
    field += special.logit(mark.rate) - _self_support(host, mark, blocks)

    moved = np.zeros(len(field) + 2)
    left, right = np.append(0, coupling), np.append(coupling, 0)
    for parity in (0, 1) * 3:
        odds = field - left * moved[:-2] - right * moved[2:]
        change = np.where(free, special.expit(odds) - blocks.probability, 0)
        moved[1:-1][parity::2] = change[parity::2]
    return Blocks(np.clip(blocks.probability + moved[1:-1], 0, 1), blocks.gains)


def settle_silence(track: Track, mark: Mark, blocks: Blocks, known: Floats) -> Floats:
    """The bit probabilities, with one half for each block that could not have shown its bit."""
    if mark.scheme == "constant":
        return blocks.probability
    probability = blocks.probability.copy()
    probability[track.lost.reshape(-1, mark.block).all(axis=1) | (blocks.gains == 0)] = 0.5
    if mark.scheme == "on-off" and mark.gain == "none":
        # If the key stands alone somewhere, the embedder marks silence, and so silence is a 0.
        key = mark.keys[1]
        left = (track.heard.reshape(-1, mark.block) - key) ** 2
        if (left.mean(axis=1) < 0.05 * np.mean(key**2)).any():
            probability[track.silent.reshape(-1, mark.block) @ key**2 > key @ key / 4] = 0
    return np.where(np.isnan(known), probability, known)


def _rounds_away(track: Track, mark: Mark, gains: Floats) -> Array:
    """The near-silent blocks, in which the scaled key is well under one step of the samples."""
    return np.asarray((gains**2 * mark.scale < track.floor) & (gains < gains.mean() / 10))


def _whitened_switches(host: Host, mark: Mark, gains: Floats) -> tuple[Floats, Floats]:
    """W times the change that each bit makes: within its block, and spilling into the next."""
    switches = np.outer(gains, mark.keys[1] - mark.keys[0])
    own, spill = np.empty_like(switches), np.zeros((len(gains), mark.order))
    for parity in (0, 1):
        alternate = np.zeros_like(switches)
        alternate[parity::2] = switches[parity::2]
        whitened = host.whiten(alternate.ravel()).reshape(switches.shape)
        own[parity::2] = whitened[parity::2]
        spill[parity:-1:2] = whitened[parity + 1 :: 2, : mark.order]
    return own, spill


def _self_support(host: Host, mark: Mark, blocks: Blocks) -> Floats:
    """The log odds that a block lends itself, because its own noise is in the patterns."""
    zero, one = LOADINGS[mark.scheme]
    leverage = mark.block * both_sides(mark.error_lags) @ host.block_lags(mark.block).T
    return np.asarray((one - zero) @ (leverage * blocks.amplitudes(mark.scheme)) * blocks.gains)
