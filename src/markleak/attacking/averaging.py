"""Attacks with no model of the host: the mean of the files, or of what a Wiener filter removes.

They are the baselines of the benchmarks and of the audit.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter

from markleak.arrays import Floats
from markleak.grid import Grid
from markleak.hosts.audio.stft import istft, sine_window, stft

WIENER_WINDOW = 9
"""Narrower windows take less of the key, and wider ones more of the host."""

_SOUND_FRAME = 512
# The mark's power is taken from the local powers. Edges would make their mean far too large, and
# most cells of a spectrogram lie above the host's band.
_PICTURE_QUANTILE, _SOUND_QUANTILE = 0.5, 0.8


def plain_mean(files: Sequence[Floats], grid: Grid) -> Floats:
    """The mean block of all files, after Yang and others (2024), as (*block, ...).

    They subtract the mean of unmarked pictures. With none at hand, each channel's level stands in.
    """
    mean = np.mean([grid.split(file).mean(axis=0) for file in files], axis=0)
    return np.asarray(mean - mean.mean(axis=tuple(range(len(grid.block)))))


def wiener_mean(files: Sequence[Floats], grid: Grid, window: int = WIENER_WINDOW) -> Floats:
    """The mean block of the `wiener_residual`s of some planes."""
    return plain_mean([wiener_residual(file, window) for file in files], grid)


def wiener_residual(
    plane: Floats, window: int = WIENER_WINDOW, noise: float | None = None
) -> Floats:
    """What a local Wiener filter removes: round each pixel, or each cell of sound's spectrogram.

    `noise` is the variance of the white noise that it assumes, by default a usual local one. Unlike
    `scipy.signal.wiener` it pads with no zeros, which would put a false pattern along the borders.
    """

    def share(power: Floats, quantile: float) -> Floats:
        assumed = max(float(np.quantile(power, quantile)) if noise is None else noise, 1e-30)
        return np.asarray(assumed / np.maximum(power, assumed))

    if plane.ndim == 2:
        mean = uniform_filter(plane, window)
        variance = uniform_filter(plane**2, window) - mean**2
        return np.asarray((plane - mean) * share(variance, _PICTURE_QUANTILE))
    hann = sine_window(_SOUND_FRAME) ** 2
    cells = stft(plane, hann)
    power = uniform_filter(np.abs(cells) ** 2, window) / (hann @ hann)
    return istft(cells * share(power, _SOUND_QUANTILE), hann, len(plane))
