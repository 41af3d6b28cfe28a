"""Direct-sequence spread spectrum: one keyed sequence of 1,024 chips, signed by each frame's bit,
with a gain that follows the frame's loudness. The payload, scrambled by the key, repeats."""

import numpy as np
from scipy.fft import rfft
from scipy.ndimage import uniform_filter1d

payload_bits = 16
FRAME = 1024


def embed(host, payload, key, strength=0.05):
    chips, scramble = secrets(key)
    loudness = frames(host).std(axis=(1, 2))
    symbols = np.resize(np.where(payload, 1, -1) * scramble, len(loudness))
    mark = np.outer(strength * loudness * symbols, chips).ravel()
    mark = np.pad(mark, (0, len(host) % FRAME))
    return host + (mark if host.ndim == 1 else mark[:, None])


def decode(marked, key):
    """Correlate each frame with the chips, trusting most the frequencies where it is quiet."""
    chips, scramble = secrets(key)
    window = np.hanning(FRAME)
    spectra = rfft(frames(marked).mean(axis=2) * window)
    power = uniform_filter1d(abs(spectra) ** 2, 16) + FRAME
    match = (spectra * rfft(chips * window).conj()).real / power
    votes = match.sum(axis=1) / np.sqrt((1 / power).sum(axis=1))
    return np.bincount(np.arange(len(votes)) % payload_bits, votes, payload_bits) * scramble > 0


def secrets(key):
    rng = np.random.default_rng(key)
    return rng.choice([-1, 1], FRAME), rng.choice([-1, 1], payload_bits)


def frames(sound):
    count = len(sound) // FRAME
    return sound[: count * FRAME].reshape(count, FRAME, -1)
