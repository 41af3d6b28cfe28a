"""Ordinary distortions as controls for removal, each as strong as an attack is allowed to be."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from markleak.arrays import Array, Floats
from markleak.attacking.averaging import wiener_residual
from markleak.auditing.findings import MOST_EXCESS
from markleak.auditing.parts import SampleFormat
from markleak.media import degrade

_BLURS = (0.3, 0.4, 0.5, 0.65, 0.8, 1.0, 1.4, 2.0)
# The noise that a denoiser assumes, over the mark's power.
_ASSUMED_NOISE = (0.5, 1, 2, 4, 8, 16)
_QUALITIES = (98, 95, 92, 88, 83, 75, 65, 50, 35, 20)
_WINDOW = 5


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

    def denoised(level: float) -> Floats:
        planes = np.moveaxis(real, -1, 0)
        return real - np.stack([wiener_residual(p, _WINDOW, level * power) for p in planes], -1)

    def jpeg(quality: float) -> Floats:
        return format.real(format.samples(degrade.jpeg(format.frame(marked), int(quality))))

    controls = {
        "noise": format.fitted(real + rng.normal(0, np.sqrt(bound - power), real.shape)),
        "blur": strongest(partial(ndimage.gaussian_filter, real, axes=axes), _BLURS),
        "denoising": strongest(denoised, _ASSUMED_NOISE),
    }
    return controls if format.rate else controls | {"JPEG": strongest(jpeg, _QUALITIES)}
