"""The short-time Fourier transform at half overlap. SciPy's takes a step of Python for each frame.

A window has an even length, and frame k is centred on the sample k times half of that.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from markleak.arrays import Array, Floats


def sine_window(length: int) -> Floats:
    """Its squares, which are a Hann window, add to one at half overlap."""
    return np.sin(np.pi * (np.arange(length, dtype=np.float32) + 0.5) / length)


def frames_of(signal: Array, length: int) -> Array:
    """As (frames, length), with zeros beyond the ends so that two frames cover each sample."""
    hop = length // 2
    return sliding_window_view(np.pad(signal, (hop, hop + -len(signal) % hop)), length)[::hop]


def overlap_add(frames: Floats, samples: int) -> Floats:
    """The transpose of `frames_of`, for a signal of this many samples."""
    hop = frames.shape[1] // 2
    return np.asarray((frames[1:, :hop] + frames[:-1, hop:]).ravel()[:samples])


def stft(signal: Floats, window: Floats) -> Array:
    """As (frames, bins)."""
    return np.asarray(fft.rfft(frames_of(signal, len(window)) * window))


def istft(bins: Array, window: Floats, samples: int) -> Floats:
    """The signal whose `stft` is nearest to these bins."""
    dual = window / (window**2 + np.roll(window, len(window) // 2) ** 2)
    return overlap_add(fft.irfft(bins) * dual, samples)
