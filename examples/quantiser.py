"""Dither modulation: the mean of each 8×8 block moves to the nearest point of one of two lattices,
chosen by its bit. The key shifts each block's lattices. The payload repeats over the blocks."""

import numpy as np

payload_bits = 32


def embed(host, payload, key, strength=7.0):
    """The strength is the lattice's step, in grey levels."""
    means, dither, bit = blocks(host, key)
    offset = dither + np.asarray(payload)[bit] / 2
    target = strength * (np.round(means / strength - offset) + offset)
    change = np.kron(target - means, np.ones((8, 8)))
    mark = np.pad(change, [(0, host.shape[0] % 8), (0, host.shape[1] % 8)])
    return host + (mark if host.ndim == 2 else mark[..., None])


def decode(marked, key, strength=7.0):
    means, dither, bit = blocks(marked, key)
    votes = -np.cos(2 * np.pi * (means / strength - dither))
    return np.bincount(bit.ravel(), votes.ravel()) > 0


def blocks(picture, key):
    """For each whole block: its mean, its secret dither in steps, and which bit it carries."""
    rows, columns = picture.shape[0] // 8, picture.shape[1] // 8
    means = picture[: rows * 8, : columns * 8].reshape(rows, 8, columns, -1).mean(axis=(1, 3))
    dither = np.random.default_rng(key).random(means.shape)
    return means, dither, np.arange(means.size).reshape(means.shape) % payload_bits
