"""Whether the blocks' amplitudes along a pattern have two peaks or one.

Each block's matched filter gives the amplitude of the swing in that block. A message puts the
amplitudes at ±1. Texture can vary just as much along one direction, but with a single peak.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from markleak.arrays import Array, Floats
from markleak.inference.picture.bits import sign_model
from markleak.inference.picture.host import Host
from markleak.inference.picture.mark import Mark

# How far the noise may be from its model.
_NOISE_SCALES = np.array([0.6, 0.8, 1.0, 1.3], np.float32)[:, None, None]
# The amplitude's own variance: around each of two peaks, and around a single one.
_NARROW = np.array([0.005, 0.1], np.float32)[:, None]
_WIDE = np.array([0.0, 0.15, 0.4, 0.7, 1.0, 1.5], np.float32)[:, None]
_OUTLIERS = 0.02
_WIDE_ENOUGH = 8

# Clipping changes how a constant mark looks, so only blocks that are clipped alike are compared.
_CLEAR, _BURNT_HIGH, _BURNT_LOW, _PARTLY_CLIPPED = _STRATA = range(4)
_MOST_CLIPPED = 0.1
# No two partly clipped blocks are quite alike. They count beyond this many nats each.
_DOUBT = 0.3


@dataclass(frozen=True, eq=False)
class Amplitudes:
    """Log likelihoods of the amplitudes, each as (strata, noise scales, rivals).

    Attributes
    ----------
    two_peaks
        Under a message.
    one_peak
        Under a Gaussian amplitude, first with no variance; and with every block in one state.
    """

    two_peaks: Floats
    one_peak: Floats

    def __add__(self, other: "Amplitudes") -> "Amplitudes":
        return Amplitudes(self.two_peaks + other.two_peaks, self.one_peak + other.one_peak)

    @property
    def against_any_peak(self) -> float:
        return self._against(self.one_peak)

    @property
    def against_no_swing(self) -> float:
        return self._against(self.one_peak[..., :1])

    def _against(self, rivals: Floats) -> float:
        odds = self.two_peaks.max(axis=(1, 2)) - rivals.max(axis=(1, 2))
        return float(odds[_CLEAR] + odds[_CLEAR + 1 :].clip(min=0).sum())


def strata_of(host: Host) -> Array:
    strata = np.full(len(host.errors), _CLEAR)
    if host.plane.clipped is not None:
        clipped = host.grid.rows(np.trunc(1.01 * host.plane.clipped))
        strata[np.abs(clipped).mean(axis=1) > _MOST_CLIPPED] = _PARTLY_CLIPPED
        if host.burnt is not None:
            high = clipped[host.burnt.blocks].sum(axis=1) > 0
            strata[host.burnt.blocks] = np.where(high, _BURNT_HIGH, _BURNT_LOW)
    return strata.reshape(host.counts)


def amplitudes(
    hosts: Sequence[Host],
    strata: Array,
    marks: Sequence[Mark],
    signs: Floats,
    rate: float,
    fitted: float,
) -> Amplitudes:
    """`fitted` is the number of the marks' unknowns that this tile has paid for."""
    model = sign_model(hosts, marks, signs)
    seen = model.energy > 1e-6
    if min(seen.shape) >= _WIDE_ENOUGH:
        # An embedder leaves a margin unmarked, and blocks that reach into it would look switched.
        seen[[0, -1]] = seen[:, [0, -1]] = False
    energy = model.energy[seen]
    # Fitting adds about one unit of energy for each unknown, which lines up with the signs even
    # in pure noise. Taking it out leaves each block judged by a swing fitted to the others.
    own = min(1.0, fitted / max(float(energy.sum()), 1e-6))
    reach = np.sqrt(energy)
    scores = model.cavity(signs)[seen] / reach - own * signs[seen] * reach
    peak = (1 - own) * reach
    one, zero = (
        _density(scores - side, _NOISE_SCALES + _NARROW * peak**2) for side in (peak, -peak)
    )
    between = _density(scores - (2 * rate - 1) * peak, _NOISE_SCALES + _WIDE * peak**2)
    members = (strata[seen][:, None] == _STRATA).astype(np.float64)
    two_peaks, one_peak = (
        np.moveaxis(np.log(each) @ members, -1, 0)
        for each in (rate * one + (1 - rate) * zero, np.hstack([between, one, zero]))
    )
    two_peaks[_PARTLY_CLIPPED] -= _DOUBT * members[:, _PARTLY_CLIPPED].sum()
    return Amplitudes(two_peaks, one_peak)


def _density(deviations: Floats, variances: Floats) -> Floats:
    """A Gaussian with a few Cauchy outliers, so that no single block can decide the matter."""
    squares = deviations**2 / variances
    bell = np.float32(1 - _OUTLIERS) * np.exp(-np.minimum(squares, 100) / 2)
    tail = np.float32(_OUTLIERS * np.sqrt(2 / np.pi) / 3) / (1 + squares / 9)
    return np.asarray((bell + tail) / np.sqrt(variances))
