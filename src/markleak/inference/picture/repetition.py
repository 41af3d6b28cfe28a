"""Evidence that a pattern repeats from block to block, whether or not it switches."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from markleak.arrays import Floats
from markleak.inference.picture.host import Host
from markleak.inference.picture.predictor import response

# An unmarked host may have a pattern this large, in levels of 255. Rounding in a codec does.
HOST_PATTERN_SD = 0.02


@dataclass(frozen=True, eq=False)
class Repetition:
    """Sums over blocks of their scores' Fourier coefficients, each shaped (planes, *block).

    Attributes
    ----------
    total, power
        The sum of the coefficients, and of their squared sizes. The second is the first's
        variance where nothing repeats, however poorly the host model fits.
    information
        What a pattern of size one at each frequency would add to `total`.
    """

    total: Floats
    power: Floats
    information: Floats

    def __add__(self, other: "Repetition") -> "Repetition":
        return Repetition(
            self.total + other.total,
            self.power + other.power,
            self.information + other.information,
        )

    def log_odds(self, redundancy: float = 1.0) -> float:
        """The log likelihood ratio of a broadband pattern against none.

        Stripes are left out, because a codec's grid and a sensor's lines make them. So is the
        strongest pair of lines, because a colour filter or a halftone makes that.
        """
        noise = redundancy * self.power + (HOST_PATTERN_SD * self.information) ** 2
        ratios = np.abs(self.total) ** 2 / np.maximum(noise, 1e-30)
        lines = ratios[:, 1:, 1:] if min(ratios.shape[1:]) > 1 else ratios
        kept = np.sort(lines, axis=None)[:-2]
        return excess_log_odds(float(kept.mean()), len(kept) / 2) if len(kept) else 0.0


def excess_log_odds(mean: float, count: float) -> float:
    """For `count` exponential variables, the log likelihood ratio of their mean against 1."""
    mean = max(mean, 1.0)
    return float(count * (mean - 1 - np.log(mean)))


def tile_repetition(hosts: Sequence[Host], scores: Sequence[Floats]) -> Repetition:
    """`scores` holds each plane's blocks, as (n, height, width)."""
    total, power, information = [], [], []
    for host, blocks in zip(hosts, scores, strict=True):
        lines = fft.fft2(blocks, norm="ortho")
        total.append(lines.sum(axis=0, dtype=np.complex128))
        power.append((lines.real**2 + lines.imag**2).sum(axis=0, dtype=np.float64))
        gains = (np.abs(response(group.taps, host.stencil.block)) ** 2 for group in host.groups)
        weights = (float(each.sum()) / host.stencil.size for _, _, each in host.parts)
        information.append(sum(gain * weight for gain, weight in zip(gains, weights, strict=True)))
    return Repetition(np.array(total), np.array(power), np.array(information))
