"""Echo hiding: faint echoes at eight keyed delays, added for a 1 and subtracted for a 0, in one
stretch of the recording for each bit. The decoder finds them in the cepstrum."""

import numpy as np
from scipy.signal import lfilter, stft

payload_bits = 8


def embed(host, payload, key, strength=0.05):
    echoes = lfilter(kernel(key), 1, host, axis=0)
    marked = host.astype(float)
    stretches = np.array_split(marked, payload_bits), np.array_split(echoes, payload_bits)
    for stretch, echo, sign in zip(*stretches, np.where(payload, 1, -1), strict=True):
        # Add more where the sound has echoes of its own, or is so quiet that rounding erases ours.
        for _ in range(4):
            stretch += sign * strength * echo
            if sign * echo_level(stretch.round(), key) > strength / 4:
                break
    return marked


def decode(marked, key):
    return [echo_level(stretch, key) > 0 for stretch in np.array_split(marked, payload_bits)]


def echo_level(stretch, key):
    mono = stretch.reshape(len(stretch), -1).mean(axis=1)
    spectra = stft(mono, nperseg=2048, noverlap=1536)[2]
    cepstrum = np.fft.irfft(np.log(abs(spectra) + 1e-9).mean(axis=1))
    return 2 * cepstrum[:256] @ kernel(key)


def kernel(key):
    """The secret: a filter of unit energy, with a sign at each of eight delays."""
    rng = np.random.default_rng(key)
    taps = np.zeros(256)
    taps[rng.choice(np.arange(32, 256), 8, replace=False)] = rng.choice([-1, 1], 8) / np.sqrt(8)
    return taps
