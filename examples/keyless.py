"""Spread spectrum that ignores its key: a seed in the code gives each pixel a sign and a bit.
Anyone who has the code can read the mark, or write one."""

import numpy as np
from scipy.ndimage import laplace

payload_bits = 16


def embed(host, payload, key, strength=2.0):
    chips, bit = layout(host)
    mark = strength * chips * np.where(payload, 1, -1)[bit]
    return host + (mark if host.ndim == 2 else mark[..., None])


def decode(marked, key):
    chips, bit = layout(marked)
    detail = np.sign(-laplace(np.atleast_3d(marked).mean(axis=2)))
    return np.bincount(bit.ravel(), (detail * chips).ravel()) > 0


def layout(picture):
    rng = np.random.default_rng(42)
    return rng.choice([-1, 1], picture.shape[:2]), rng.integers(0, payload_bits, picture.shape[:2])
