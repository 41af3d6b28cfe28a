"""One keyed pattern of white noise, as large as the picture, with no payload.
The detector correlates it with the picture's fine detail."""

import numpy as np
from scipy.ndimage import laplace

payload_bits = 0
threshold = 5.0  # The score of an unmarked picture is standard normal.


def embed(host, payload, key, strength=2.0):
    mark = strength * pattern(host, key)
    return host + (mark if host.ndim == 2 else mark[..., None])


def detect(marked, key):
    detail = -laplace(np.atleast_3d(marked).mean(axis=2))
    return np.sum(detail * pattern(marked, key)) / (np.linalg.norm(detail) + 1e-9)


def pattern(picture, key):
    return np.random.default_rng(key).standard_normal(picture.shape[:2])
