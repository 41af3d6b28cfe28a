"""A keyed ring of signs that raise or lower the picture's Fourier magnitudes, and keep the phases.
There is no payload. The detector correlates the ring with the log magnitudes."""

import numpy as np
from scipy.fft import fftfreq, irfft2, rfft2, rfftfreq

payload_bits = 0
threshold = 5.0  # The score of an unmarked picture is standard normal.


def embed(host, payload, key, strength=2.05):
    luma = np.atleast_3d(host).mean(axis=2)
    spectrum = rfft2(luma, norm="ortho")
    inside, signs = ring(luma.shape, key)
    change = np.zeros_like(spectrum)
    # A magnitude cannot go below zero.
    amount = np.maximum(strength / np.sqrt(inside.mean()) * signs, -abs(spectrum[inside]))
    change[inside] = amount * np.exp(1j * np.angle(spectrum[inside]))
    mark = irfft2(change, luma.shape, norm="ortho")
    return host + (mark if host.ndim == 2 else mark[..., None])


def detect(marked, key):
    luma = np.atleast_3d(marked).mean(axis=2)
    inside, signs = ring(luma.shape, key)
    level = np.log1p(abs(rfft2(luma, norm="ortho")[inside]))
    level -= level.mean()
    return level @ signs / (np.linalg.norm(level) + 1e-9)


def ring(shape, key):
    """Which frequencies are in the ring, and the secret sign of each."""
    down, across = fftfreq(shape[0])[:, None], rfftfreq(shape[1])
    inside = (abs(np.hypot(down, across) - 0.25) < 0.05) & (across > 0)
    return inside, np.random.default_rng(key).choice([-1, 1], inside.sum())
