"""A key that is given bin by bin, made ready for reading and for removal. Chips are such a key."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from markleak.arrays import Array, Floats
from markleak.decoding.spectrum.reading import MOST_BOOST, SpectralReading
from markleak.estimate import Estimate
from markleak.grid import Shape
from markleak.hosts.spectrum.bins import fine_structure, half_shape, size_of_half, without_envelope
from markleak.hosts.spectrum.model import SpectralBlocks, SpectrumHostModel
from markleak.media.strips import Strip


def halves(estimate: Estimate) -> Floats:
    """What bit 0 and bit 1 add, and the second one's variance, as (3, bins of the real DFT)."""
    whole = np.array([estimate.key_zero, estimate.key, np.nan_to_num(estimate.key_sd) ** 2])
    return whole[..., : half_shape(estimate.block)[-1]].reshape(3, -1)


class BinKey:
    """An estimate's keys with their largest values cut down.

    An owner's key has one size throughout, and the rest is the doing of the attacked hosts.

    Attributes
    ----------
    keys
        Of bit 0 and bit 1, as (2, bins).
    variance
        Of the second, as (bins,). It is zero where that was cut down.
    """

    def __init__(self, estimate: Estimate) -> None:
        self.block, self.placement = estimate.block, estimate.placement
        self.switches = estimate.scheme != "constant"
        zero, self._uncut, self._uncut_variance = halves(estimate)
        most = size_of_half(np.abs(self._uncut))
        self.keys = np.clip([zero, self._uncut], -most, most)
        self.variance = self._uncut_variance * (np.abs(self._uncut) <= most)

    @cached_property
    def boosted(self) -> Floats:
        """What to take out for each bit, as (2, bins): the `keys`, less their shrinkage."""
        sure = self._sure_part()
        uncut, cut = self._uncut - sure[1], self.keys[1] - sure[1]
        boost = 1 + self._uncut_variance.sum() / (uncut @ uncut + 1e-30)
        # Cutting the key down has lost a share of its match with the whole, which is made up for.
        boost *= cut @ cut * (uncut @ uncut) / ((cut @ uncut) ** 2 + 1e-30)
        return np.asarray(sure + np.clip(boost, 1, MOST_BOOST) * (self.keys - sure))

    def _sure_part(self) -> Floats:
        """The part of the `keys` that has not shrunk."""
        return np.zeros(self.keys.shape)


def as_seen(keys: Floats, shape: Shape) -> Floats:
    """What is left of (2, bins) keys once a block's envelope has been taken out."""
    return without_envelope(keys.reshape(2, *half_shape(shape)), shape).reshape(2, -1)


class ChipKey(BinKey):
    """A gain for each bin of each block's DFT, in sound."""

    def read(self, blocks: SpectralBlocks) -> SpectralReading:
        logs, weights = fine_structure(blocks)
        static = np.zeros(logs.shape[1], np.float32) if self.switches else None
        host = SpectrumHostModel(logs, weights, static=static)
        return SpectralReading.of(host, as_seen(self.keys, self.block), switches=self.switches)

    def without(
        self,
        planes: Sequence[Array],
        strip: Strip,
        blocks: SpectralBlocks,
        reading: SpectralReading,
    ) -> tuple[slice, list[Floats]]:
        """Where a strip lies in whole `planes`, and each one's samples there without the mark."""
        (span,), (length,) = strip.index, self.block
        gains = np.exp(-reading.amounts() @ self.boosted)
        spectra = (fft.rfft(plane[span].reshape(-1, length).astype(float)) for plane in planes)
        return span, [fft.irfft(each * gains, length).ravel() for each in spectra]
