"""A scheme's mask, whatever its formula: mark a file with an own key, and see how large that is.

A marked file has nearly its host's mask, so the attacker needs no host for this.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from markleak.arrays import Array, Floats
from markleak.auditing.attacker.own import OwnMarks, cosine, rms
from markleak.auditing.parts import SampleFormat

# The widths over which a mask is measured, in samples. The whole file's is tried too.
_PICTURE_WIDTHS, _SOUND_WIDTHS = (1, 2, 4, 12), (32, 256, 2048)
# Where a pattern or a gain has less than this share of its mean power, it shows next to nothing.
_FAINT = 0.05


@dataclass(frozen=True, eq=False)
class MaskProbe:
    """`pattern` is an own mark in a host where any mask is level, as (*shape, channels)."""

    pattern: Floats
    width: int

    def gain(self, mark: Floats) -> Floats:
        """The factor on `pattern` at each sample of the same key's mark in a file, as (*shape,)."""
        along, power = (np.sum(each * self.pattern, axis=-1) for each in (mark, self.pattern))
        # Where the pattern is faint, the file's mean gain stands in.
        along, power = (self._smoothed(each) + _FAINT * each.mean() for each in (along, power))
        return np.asarray(np.maximum(along, 0) / power)

    def unmasked(self, mark: Floats, own: Floats) -> Floats:
        """Any key's mark, less the mask that the `own` mark in the same host shows."""
        gain = self.gain(own)[..., None]
        return np.asarray(mark * gain / (gain**2 + _FAINT * np.mean(gain**2) + 1e-30))

    def _smoothed(self, values: Floats) -> Floats:
        """Under a triangle whose deviation is about `width`."""
        for _ in range(2):
            values = ndimage.uniform_filter(values, 2 * self.width + 1)
        return values


def find_probe(first: OwnMarks, second: OwnMarks, even: Sequence[Array]) -> MaskProbe | None:
    """The probe whose masks, measured under one key, best predict the marks of another.

    None if a mark of one size everywhere predicts them about as well.
    """
    format = first.scheme.format
    own, other = (np.mean(replace(each, hosts=even).marks, axis=0) for each in (first, second))
    if not (own.any() and other.any()):
        return None
    # At one size, so that each host counts alike.
    sizes = [rms(mark) + format.step / 4 for mark in second.marks]
    found = np.array([mark / size for mark, size in zip(second.marks, sizes, strict=True)])

    def misfit(gains: Sequence[Floats]) -> float:
        predicted = [
            gain[..., None] * other / size for gain, size in zip(gains, sizes, strict=True)
        ]
        return 1 - cosine(np.array(predicted), found) ** 2

    widths = (*(_SOUND_WIDTHS if format.rate else _PICTURE_WIDTHS), max(format.shape))
    probes = [MaskProbe(own, width) for width in widths]
    misfits = [misfit([probe.gain(mark) for mark in first.marks]) for probe in probes]
    plain = misfit([np.ones(format.shape)] * len(sizes))
    return probes[np.argmin(misfits)] if min(misfits) < 0.9 * plain - 0.01 else None


def even_host(host: Array, format: SampleFormat, rng: np.random.Generator) -> Array:
    """Noise in which any mask is level: grain on grey, or sound with this host's spectrum."""
    real = format.real(host)
    if format.rate is None:
        grain = rng.normal(0, 1, (*format.shape, 1)) + rng.normal(0, 0.3, real.shape)
        # Some schemes size their mark by the host's variance, and it must not round away.
        contrast = np.clip(real.std() / format.full_scale, 0.03, 0.1)
        return format.fitted(format.lowest + format.full_scale * (0.5 + contrast * grain))
    lines = fft.rfft(real - real.mean(axis=0), axis=0)
    lines *= np.exp(2j * np.pi * rng.random((len(lines), 1)))
    return format.fitted(fft.irfft(lines, len(real), axis=0) + real.mean(axis=0))
