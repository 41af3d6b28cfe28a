"""Sixteen keyed carriers, each as large as the picture and signed by one bit.
A mask makes their sum stronger in texture, where the eye misses it."""

import numpy as np
from scipy.ndimage import laplace, uniform_filter

payload_bits = 16


def embed(host, payload, key, strength=2.0):
    mark = mask(grey(host)) * np.tensordot(np.where(payload, 1, -1), carriers(host, key), 1)
    mark *= strength / mark.std()
    return host + (mark if host.ndim == 2 else mark[..., None])


def decode(marked, key):
    detail = -laplace(grey(marked)) / mask(grey(marked))
    return np.tensordot(carriers(marked, key), detail) > 0


def carriers(picture, key):
    return np.random.default_rng(key).choice([-1.0, 1.0], (payload_bits, *picture.shape[:2]))


def mask(luma):
    """The local standard deviation, with a floor for flat areas and a ceiling for edges."""
    variance = uniform_filter(luma**2, 7) - uniform_filter(luma, 7) ** 2
    return np.sqrt(np.clip(variance, 3**2, 20**2))


def grey(picture):
    return np.atleast_3d(picture).mean(axis=2)
