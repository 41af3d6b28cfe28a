"""Whole files as an attack sees them: as samples, or as log magnitudes.

Either view turns files into planes of one shape, in which the mark is a gain times a pattern, and
turns such patterns back into a change to a file. Arrays are (files or keys, *shape).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, special

from markleak.arrays import Array, Floats
from markleak.auditing.attacker.spectra import Spectrogram
from markleak.auditing.attacker.study import Attacker
from markleak.core.equations import NormalEquations
from markleak.core.fit import BlockPosterior, refine_fit, start_fit
from markleak.core.matrices import DiagonalForm
from markleak.core.model import AttackOptions, regressors, second_moments
from markleak.core.schemes import given_scheme
from markleak.core.spectrum import as_prior
from markleak.hosts.audio.cosines import CosineHostModel
from markleak.hosts.audio.prediction import Track
from markleak.hosts.image.large import BlockStack, LargeBlockHostModel
from markleak.types import Scheme

_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class FilePlane(ABC):
    """One plane of some files, with the patterns that other keys put there."""

    values: Floats
    others: Floats

    def less(self, mark: Floats) -> "FilePlane":
        return replace(self, values=self.values - mark)

    @abstractmethod
    def fitted(self, gains: Floats, signs: Floats, scheme: Scheme) -> Floats:
        """The posterior mean of the (1 + K, *shape) patterns, given the files' (n, K) symbols."""

    @abstractmethod
    def scores(self, gains: Floats) -> Floats:
        """Each file with its host suppressed. Its product with a pattern is a matched filter."""

    def shared(self, gains: Floats) -> Floats:
        """The posterior mean of the one pattern that all the files hold."""
        return np.asarray(self.fitted(gains, np.ones((len(gains), 1)), "constant")[0])


class FileView(ABC):
    """A way to see files, for an attacker with a study of their scheme."""

    attacker: Attacker

    @property
    @abstractmethod
    def layout(self) -> Array | None:
        """The bit that each place in a plane carries, where that is public."""

    @abstractmethod
    def planes(self, files: Sequence[Array]) -> Sequence[FilePlane]: ...

    @abstractmethod
    def gains(self, files: Sequence[Array]) -> Floats: ...

    @abstractmethod
    def change(self, patterns: Floats, samples: Array) -> Floats:
        """What adding (planes, *shape) patterns does to a file, up to a factor."""


@dataclass(frozen=True, eq=False)
class SampleView(FileView):
    """The planes of colour or of sound that the scheme marks, under its own mask."""

    attacker: Attacker

    @property
    def layout(self) -> Array | None:
        return self.attacker.study.structure.layout

    def planes(self, files: Sequence[Array]) -> Sequence["SamplePlane"]:
        format, study = self.attacker.format, self.attacker.study
        colours = np.array([format.real(each) for each in files])
        clipped = np.asarray(np.isin(colours, format.limits or ()).any(axis=-1))
        rounding = format.step**2 / 12
        return [
            SamplePlane(colours @ row, study.patterns @ row, clipped, rounding * (row @ row))
            for row in study.readings
        ]

    def gains(self, files: Sequence[Array]) -> Floats:
        return np.array([self.attacker.gain(each) for each in files])

    def change(self, patterns: Floats, samples: Array) -> Floats:
        masked = self.gains([samples]) * patterns
        return np.tensordot(masked, self.attacker.study.directions, (0, 0))


@dataclass(frozen=True, eq=False)
class SamplePlane(FilePlane):
    """Samples under the core's host models, with the other keys' spectrum and size as the prior."""

    clipped: Array
    floor: float

    def fitted(self, gains: Floats, signs: Floats, scheme: Scheme) -> Floats:
        count, shape, spectrum = signs.shape[1], self.values.shape[1:], None
        if len(shape) == 2:
            power = np.mean(np.abs(fft.fft2(self.others)) ** 2, axis=0) + 1e-30
            spectrum = as_prior(ndimage.uniform_filter(power / power.mean(), 3, mode="wrap"))
        size = float(np.sqrt(np.mean(self.others**2) / count)) or 1.0
        options = AttackOptions(scheme=scheme, key_sd=size, key_spectrum=spectrum)
        blocks = BlockPosterior.given(self._host(gains, count), signs.astype(np.float32))
        fit = refine_fit(start_fit([blocks], options), options, _ROUNDS)
        return fit.mark.patterns.reshape(-1, *shape)

    def scores(self, gains: Floats) -> Floats:
        host = self._host(gains, 1)
        if isinstance(host, CosineHostModel):
            return host.form.samples(host.weights * host.marked)
        return host.slopes.reshape(gains.shape)

    def scattered(self, gains: Floats, signs: Floats, run: int) -> Floats:
        """As `fitted`, for pictures in which each sample carries one bit, and the key says which.

        Each sample's posterior is a mixture over the bits. About `run` samples in a row share one.
        """
        host = self._host(gains, 1)
        assert isinstance(host, LargeBlockHostModel)
        shape, variance = gains.shape[1:], np.mean(self.others**2)
        sums = (signs.T.astype(np.float32) @ host.slopes[0]).reshape(-1, *shape)
        shrink = variance / (1 + variance * host.precisions[0].sum(axis=0).reshape(shape))
        nats = run**2 * ndimage.uniform_filter(shrink * sums**2 / 2, run, axes=(1, 2))
        return np.concatenate(
            [np.zeros((1, *shape)), special.softmax(nats, axis=0) * shrink * sums]
        )

    def _host(self, gains: Floats, carriers: int) -> LargeBlockHostModel | CosineHostModel:
        if gains.ndim == 3:
            each = np.ones((1, len(gains), 1, 1), np.float32)
            samples, seen, gain = (
                values[None].astype(np.float32) for values in (self.values, ~self.clipped, gains)
            )
            stack = BlockStack(samples, self.floor * each, 0 * each, each, seen, gain)
            return LargeBlockHostModel.of(stack, carriers)
        # Sound's gain changes slowly, so it can be divided out and left to the host's variance.
        unseen = self.clipped | (np.abs(gains) <= 0.01 * np.abs(gains).mean())
        samples = np.divide(self.values, gains, np.zeros_like(gains), where=~unseen).ravel()
        floor = self.floor / float(np.mean(gains**2) or 1)
        track = Track(samples, samples, unseen.ravel(), np.zeros(len(samples), bool), floor)
        return CosineHostModel.of(track, gains.shape[1]).with_colour_of(self.others)


@dataclass(frozen=True, eq=False)
class SpectrumView(FileView):
    """The fine structure of a picture's spectrum, or of a recording's spectrogram."""

    attacker: Attacker

    @property
    def spectrogram(self) -> Spectrogram:
        return self.attacker.study.spectrogram

    @cached_property
    def layout(self) -> Array | None:
        layout = self.attacker.study.structure.layout
        if layout is None or layout.ndim == 2:
            return None
        return np.broadcast_to(layout[self.spectrogram.centres, None], self._hosts.shape[1:])

    def planes(self, files: Sequence[Array]) -> Sequence["SpectrumPlane"]:
        values = np.array([self.spectrogram.evidence(each) for each in files])
        return [SpectrumPlane(values, self.attacker.study.log_gains, self._hosts)]

    def gains(self, files: Sequence[Array]) -> Floats:
        return np.ones((len(files), *self._hosts.shape[1:]), np.float32)

    def change(self, patterns: Floats, samples: Array) -> Floats:
        # A pattern that has shrunk towards zero would miss the curve of the exponential.
        size = np.linalg.norm(self.attacker.study.log_gains[0]) / (np.linalg.norm(patterns) or 1)
        return self.spectrogram.change(size * patterns[0], samples)

    @cached_property
    def _hosts(self) -> Floats:
        return np.array([self.spectrogram.evidence(h) for h in self.attacker.study.hosts])


@dataclass(frozen=True, eq=False)
class SpectrumPlane(FilePlane):
    """Log magnitudes, with the key's spectrum from other keys and the host's from unmarked `hosts`.

    Both are diagonal in a plane's cosines, which for sound are the cepstrum and its rate of change.
    """

    hosts: Floats

    def fitted(self, gains: Floats, signs: Floats, scheme: Scheme) -> Floats:
        (key, host), count = self._powers, signs.shape[1]
        # In units of the key's deviation in each cosine, the prior is white.
        sums = self._cosines(np.tensordot(regressors(signs).T, gains * self.values, 1))
        rhs = (sums * np.sqrt(key) / host).reshape(1 + count, -1)
        moments = np.mean(gains**2) * second_moments(signs).sum(axis=0)
        matrix = np.multiply.outer(moments, np.ravel(key / host))
        equations = NormalEquations(DiagonalForm((key.size,)), matrix[None], rhs[None])
        prior = given_scheme(scheme, count, count**-0.5, AttackOptions())
        cosines = prior.posterior(equations).mean.reshape(sums.shape) * np.sqrt(key)
        return np.asarray(fft.idctn(cosines, axes=(1, 2), norm="ortho"))

    def scores(self, gains: Floats) -> Floats:
        key, host = self._powers
        cosines = self._cosines(self.values) * np.sqrt(key) / host
        return np.asarray(gains * fft.idctn(cosines, axes=(1, 2), norm="ortho"))

    @cached_property
    def _support(self) -> Floats:
        """From 0 to 1, where other keys put their mark."""
        power = ndimage.gaussian_filter(np.mean(self.others**2, axis=0), 1)
        if not power.any():
            return np.asarray(power)
        return np.asarray(np.minimum(power * power.sum() / np.sum(power**2), 1))

    @cached_property
    def _powers(self) -> tuple[Floats, Floats]:
        widths = [1 + 2 * (side // 128 + 1) for side in self._support.shape]
        key, host = (
            ndimage.uniform_filter(np.mean(self._cosines(each) ** 2, axis=0), widths).clip(1e-12)
            for each in (self.others, self.hosts)
        )
        return key, host

    def _cosines(self, planes: Floats) -> Floats:
        return np.asarray(fft.dctn(planes * self._support, axes=(1, 2), norm="ortho"))
