"""One keyed 8×8 pattern, added to or subtracted from each block by its bit. The payload is
scrambled with the key, and repeats over the blocks. Copy this file to start your own."""

import numpy as np
from scipy.ndimage import laplace

payload_bits = 16


def embed(host, payload, key, strength=2.0):
    chips, bit = layout(host, key)
    mark = strength * chips * np.where(payload, 1, -1)[bit]
    return host + (mark if host.ndim == 2 else mark[..., None])


def decode(marked, key):
    chips, bit = layout(marked, key)
    detail = np.sign(-laplace(np.atleast_3d(marked).mean(axis=2)))
    return np.bincount(bit.ravel(), (detail * chips).ravel()) > 0


def layout(picture, key):
    """For each pixel, its secret sign, and which bit its block carries."""
    y, x = np.indices(picture.shape[:2])
    bit = (y // 8 * (picture.shape[1] // 8) + x // 8) % payload_bits
    rng = np.random.default_rng(key)
    pattern, scramble = rng.choice([-1, 1], (8, 8)), rng.choice([-1, 1], payload_bits)
    return pattern[y % 8, x % 8] * scramble[bit], bit
