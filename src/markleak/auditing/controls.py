"""Ordinary distortions as controls for removal, each as strong as an attack is allowed to be."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy import ndimage, signal

from markleak.arrays import Array, Floats
from markleak.auditing.findings import MOST_EXCESS
from markleak.auditing.parts import SampleFormat
from markleak.media import degrade

_BLURS = (0.3, 0.4, 0.5, 0.65, 0.8, 1.0, 1.4, 2.0)
# The noise that a denoiser assumes, over the mark's power.
_ASSUMED_NOISE = (0.5, 1, 2, 4, 8, 16)
_QUALITIES = (98, 95, 92, 88, 83, 75, 65, 50, 35, 20)
_WINDOW, _SOUND_FRAME = 5, 512


def bounded_controls(
    host: Array, marked: Array, format: SampleFormat, rng: np.random.Generator
) -> dict[str, Array]:
    """A marked file after noise, blur, denoising and for pictures JPEG, by those names."""
    real, true = format.real(marked), format.real(host)
    power = float(np.mean((real - true) ** 2))
    bound, axes = power * 10 ** (MOST_EXCESS / 10), tuple(range(len(format.shape)))

    def strongest(distort: Callable[[float], Floats], levels: Sequence[float]) -> Array:
        """The last level within the bound or, if the first is beyond it, part of the first."""
        versions: Iterator[Floats] = map(distort, levels)
        last = next(versions)
        if np.mean((last - true) ** 2) > bound:
            change = last - real
            square, cross = np.mean(change**2), np.mean(change * (real - true))
            share = (np.sqrt(cross**2 + square * (bound - power)) - cross) / square
            return format.fitted(real + share * change)
        for version in versions:
            if np.mean((version - true) ** 2) > bound:
                break
            last = version
        return format.fitted(last)

    def jpeg(quality: float) -> Floats:
        return format.real(format.samples(degrade.jpeg(format.frame(marked), int(quality))))

    controls = {
        "noise": format.fitted(real + rng.normal(0, np.sqrt(bound - power), real.shape)),
        "blur": strongest(partial(ndimage.gaussian_filter, real, axes=axes), _BLURS),
        "denoising": strongest(lambda level: _denoised(real, level * power), _ASSUMED_NOISE),
    }
    return controls if format.rate else controls | {"JPEG": strongest(jpeg, _QUALITIES)}


def _denoised(samples: Floats, noise: float) -> Floats:
    """A local Wiener filter: round each pixel, or in each cell of a spectrogram."""
    if samples.ndim == 3:
        mean = ndimage.uniform_filter(samples, _WINDOW, axes=(0, 1))
        variance = ndimage.uniform_filter(samples**2, _WINDOW, axes=(0, 1)) - mean**2
        return np.asarray(samples - (samples - mean) * noise / np.maximum(variance, noise + 1e-30))
    frame = min(_SOUND_FRAME, len(samples) // 2 * 2)
    transform = signal.ShortTimeFFT.from_window("hann", 1, frame, frame // 2)
    cells, noise = transform.stft(samples.T), noise * np.sum(transform.win**2)
    power = ndimage.uniform_filter(np.abs(cells) ** 2, _WINDOW, axes=(1, 2))
    kept = cells * (1 - noise / np.maximum(power, noise + 1e-30))
    return np.asarray(transform.istft(kept, k1=len(samples)).T)
