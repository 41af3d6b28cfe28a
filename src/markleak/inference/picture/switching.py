"""Evidence that a pattern switches between two states.

Each block's matched filter gives the amplitude of the swing in that block. A message puts the
amplitudes at ±1. Texture can vary just as much along one direction, but with a single peak.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from markleak.arrays import Floats
from markleak.grid import Shape
from markleak.inference.picture.bits import sign_model
from markleak.inference.picture.host import Host
from markleak.inference.picture.mark import Mark

# The rivals: how far the noise may be from its model, and how widely one peak may spread.
_NOISE_SCALES = (0.6, 0.8, 1.0, 1.3)
_PEAK_VARIANCES = (0.0, 0.15, 0.4, 0.7, 1.0, 1.5)
_OUTLIERS = 0.02
# In levels of 255. No watermark swings further.
_LOUDEST = 32.0


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """Log likelihoods of the blocks' amplitudes, for each noise scale.

    Attributes
    ----------
    two_peaks
        Under a message, as (scales,).
    one_peak
        Under a Gaussian amplitude of each variance, as (scales, variances).
    """

    two_peaks: Floats
    one_peak: Floats

    def __add__(self, other: "Amplitudes") -> "Amplitudes":
        return Amplitudes(self.two_peaks + other.two_peaks, self.one_peak + other.one_peak)

    @property
    def against_any_peak(self) -> float:
        return float(self.two_peaks.max() - self.one_peak.max())

    @property
    def against_no_swing(self) -> float:
        return float(self.two_peaks.max() - self.one_peak[:, 0].max())


@dataclass(frozen=True, eq=False)
class Switching:
    """
    Attributes
    ----------
    whole, broadband
        The amplitudes of the swing, and of its part that no codec could have made.
    tied
        The amplitudes along the mean block's broadband part, where an on-off mark would switch.
    coded
        The number of blocks in tiles that bear the traces of a block codec.
    """

    whole: Amplitudes
    broadband: Amplitudes
    tied: Amplitudes
    coded: int

    def __add__(self, other: "Switching") -> "Switching":
        return Switching(
            self.whole + other.whole,
            self.broadband + other.broadband,
            self.tied + other.tied,
            self.coded + other.coded,
        )


def tile_switching(
    hosts: Sequence[Host], marks: Sequence[Mark], signs: Floats, rate: float, share: float
) -> Switching:
    """`share` is this tile's share of the data that `marks` were fitted to."""
    block, fitted = hosts[0].stencil.block, share * len(marks) * hosts[0].stencil.size
    if any(_is_drawing(host, mark) for host, mark in zip(hosts, marks, strict=True)):
        marks = [Mark.absent(hosts[0].stencil.size)] * len(marks)
    means = [mark.centre + (2 * rate - 1) * mark.swing for mark in marks]
    broad = [broadband_part(mark.swing, block) for mark in marks]
    narrowed = [Mark(mean - (2 * rate - 1) * b, b) for mean, b in zip(means, broad, strict=True)]
    tied = [Mark(mean, broadband_part(mean, block)) for mean in means]
    return Switching(
        whole=_amplitudes(hosts, marks, signs, rate, fitted),
        broadband=_amplitudes(hosts, narrowed, signs, rate, fitted),
        tied=_amplitudes(hosts, tied, np.zeros_like(signs), 0.5, 0.0),
        coded=signs.size * any(host.codec is not None for host in hosts),
    )


def _is_drawing(host: Host, mark: Mark) -> bool:
    """A chessboard has two states too, but they are the picture and not a mark on it."""
    coarse = host.plane.floor > 1 / 16 and not host.plane.host_removed
    return coarse and bool(np.mean(mark.swing**2) > _LOUDEST**2)


def broadband_part(pattern: Floats, block: Shape) -> Floats:
    """A pattern without its stripes and its two strongest cosines.

    A quantised coefficient that is 0 in some blocks and one step in others looks exactly like a
    bit. It is a single cosine, though, and a spread-spectrum key is not.
    """
    cosines = fft.dctn(pattern.reshape(block), norm="ortho")
    if min(block) > 1:
        cosines[0, :] = cosines[:, 0] = 0
    cosines.flat[np.abs(cosines).argsort(axis=None)[-2:]] = 0
    return np.asarray(fft.idctn(cosines, norm="ortho")).ravel()


def _amplitudes(
    hosts: Sequence[Host], marks: Sequence[Mark], signs: Floats, rate: float, fitted: float
) -> Amplitudes:
    model = sign_model(hosts, marks, signs)
    seen = model.energy > 1e-6
    energy = model.energy[seen]
    # Fitting adds about one unit of energy for each unknown, which lines up with the signs even
    # in pure noise. Taking it out leaves each block judged by a swing fitted to the others.
    own = min(1.0, fitted / max(float(energy.sum()), 1e-6))
    reach = np.sqrt(energy)
    scores = model.cavity(signs)[seen] / reach - own * signs[seen] * reach
    peak = (1 - own) * reach
    scales = np.array(_NOISE_SCALES, np.float32)[:, None]
    spreads = scales[:, None] + np.array(_PEAK_VARIANCES, np.float32)[:, None] * peak**2
    two = rate * _density(scores - peak, scales) + (1 - rate) * _density(scores + peak, scales)
    one = _density(scores - (2 * rate - 1) * peak, spreads)
    return Amplitudes(*(np.log(each).sum(axis=-1, dtype=np.float64) for each in (two, one)))


def _density(deviations: Floats, variances: Floats) -> Floats:
    """A Gaussian with a few Cauchy outliers, so that no single block can decide the matter."""
    squares = deviations**2 / variances
    bell = np.float32(1 - _OUTLIERS) * np.exp(-np.minimum(squares, 100) / 2)
    tail = np.float32(_OUTLIERS * np.sqrt(2 / np.pi) / 3) / (1 + squares / 9)
    return np.asarray((bell + tail) / np.sqrt(variances))
