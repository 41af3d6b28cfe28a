"""Spread spectrum whose carriers are drawn from the key and a keyed fingerprint of the picture, so
different pictures share none, and a mark means nothing on another host. The fingerprint is coarse
enough to outlast marking and noise, and the decoder takes it from the marked picture."""

from itertools import product

import numpy as np
from scipy.ndimage import laplace

payload_bits = 16


def embed(host, payload, key, strength=2.0):
    chips, bit = layout(host, key, fingerprint(host, key) > 0)
    mark = strength * chips * np.where(payload, 1, -1)[bit]
    return host + (mark if host.ndim == 2 else mark[..., None])


def decode(marked, key):
    detail = np.sign(-laplace(np.atleast_3d(marked).mean(axis=2))).ravel()
    projections = fingerprint(marked, key)
    doubtful = np.argsort(abs(projections))[:4]
    for flips in product([False, True], repeat=len(doubtful)):
        signs = projections > 0
        signs[doubtful] ^= flips
        chips, bit = layout(marked, key, signs)
        votes = np.bincount(bit.ravel(), detail * chips.ravel())
        # With the wrong carriers this ratio is near 1, and passes 4 about once in ten million.
        if votes @ votes > 4 * detail.size:
            return votes > 0
    return None


def fingerprint(picture, key):
    """Project an 8×8 thumbnail on 32 secret directions. The signs are the fingerprint."""
    height, width = picture.shape[0] // 8, picture.shape[1] // 8
    thumbnail = picture[: 8 * height, : 8 * width].reshape(8, height, 8, -1).mean(axis=(1, 3))
    return np.random.default_rng(key).normal(size=(32, 64)) @ (thumbnail - thumbnail.mean()).ravel()


def layout(picture, key, signs):
    """For each pixel, its sign and which bit it carries."""
    rng = np.random.default_rng([key, *np.packbits(signs)])
    return rng.choice([-1, 1], picture.shape[:2]), rng.integers(0, payload_bits, picture.shape[:2])
