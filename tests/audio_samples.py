"""Generated sound for the tests."""

import numpy as np
import soundfile
from scipy import signal


def music(length, seed=0):
    """Resonant noise whose loudness swells and fades, over a faint hiss."""
    rng = np.random.default_rng(seed)
    poles = 0.97 * np.exp(1j * np.array([0.03, -0.03, 0.12, -0.12]))
    sound = signal.lfilter([1], np.poly(poles).real, rng.standard_normal(length))
    sound += 0.004 * sound.std() * rng.standard_normal(length)
    knots = np.arange(0, length + 3000, 3000)
    sound *= np.interp(np.arange(length), knots, rng.uniform(0.1, 1, len(knots)))
    return 0.1 * sound / sound.std()


def speech(length, seed=0):
    """Bursts of sound, each followed by 2,500 samples of digital silence."""
    return music(length, seed) * (np.arange(length) % 9_973 < 7_473)


def pcm(sound):
    return np.rint(sound * 2**15).astype(np.int16)


def saved(path, samples, subtype="PCM_16"):
    soundfile.write(path, samples, 44_100, subtype)
    return path
