"""The host model of audio for several carriers: independent cosines, each with its own variance.

Under a predictor, the band of K carriers' equations is K times as wide and its factor costs K³
times as much. In a basis of cosines they fall apart into one small problem for each frequency.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter

from markleak.arrays import Array, Floats
from markleak.core.bits import BitEvidence
from markleak.core.equations import NormalEquations
from markleak.core.matrices import Factor, MatrixForm
from markleak.core.model import Calibration, HostModel, Mark, regressors
from markleak.core.posterior import MarkPosterior
from markleak.core.spectrum import spectrum_from_power
from markleak.grid import Shape
from markleak.hosts.audio.prediction import Track
from markleak.hosts.calibrations import SOUND_IN_COSINES
from markleak.types import Gain

# A longer frame follows the sound less closely, and in a shorter one its loud notes leak further.
_LONGEST_FRAME = 1024
# A variance is averaged under a bell this many cosines wide, and short frames borrow from others.
_WIDEST_BELL, _SAMPLES_FOR_A_VARIANCE = 6.0, 128
# A frame with more than this share of masked samples is no evidence.
_MOST_MASKED = 0.1
# A prior this many times wider than the sound is as good as none.
_FLAT, _FLAT_ROUNDS = 10.0, 3
# A cosine with less than this share of the key's mean power holds mostly leakage.
_LEAKAGE = 0.1


def bandwidth(carrier: Floats) -> float:
    """The share of the frequencies that a pattern fills, which is about 1 if it is white."""
    power = np.abs(fft.fft(carrier / (np.abs(carrier).max() or 1))) ** 2 + 1e-30
    return float(2 * power.mean() ** 2 / np.mean(power**2))


@dataclass(frozen=True, eq=False)
class CosineForm(MatrixForm):
    """Each part is diagonal in the cosines of a block's frames, and is stored as (d,).

    `colour` is the key's relative power in each cosine, or None if it is white. A factor then has
    its inverse in the place of the identity.
    """

    colour: Floats | None = None

    @property
    def spectrum(self) -> Floats:
        return np.ones(self.size) if self.colour is None else self.colour

    @cached_property
    def frames(self) -> list[slice]:
        edges = np.linspace(0, self.size, 1 - (-self.size // _LONGEST_FRAME)).astype(int)
        return list(map(slice, edges[:-1], edges[1:]))

    def cosines(self, samples: Floats) -> Floats:
        """The orthonormal transform of (..., d) samples."""
        return np.concatenate([fft.dct(samples[..., f], norm="ortho") for f in self.frames], -1)

    def samples(self, cosines: Floats) -> Floats:
        """The inverse of `cosines`."""
        return np.concatenate([fft.idct(cosines[..., f], norm="ortho") for f in self.frames], -1)

    def in_dft_order(self, variances: Floats) -> Floats:
        """(..., d) variances of cosines, as those of the first frame at each bin of the DFT."""
        size = self.frames[0].stop
        nearest = np.rint(2 * size * np.abs(fft.fftfreq(self.size))).astype(int)
        return variances[..., nearest.clip(max=size - 1)]

    def multiply(self, matrix: Floats, patterns: Floats) -> Floats:
        return self.samples(np.einsum("abf,bf->af", matrix, self.cosines(patterns)))

    def diagonalise(self, matrix: Floats, rhs: Floats) -> tuple[Floats, Array]:
        return matrix, self.cosines(rhs)

    def factorise(self, matrix: Floats) -> Factor:
        return CosineFactor(self, matrix)


class CosineFactor(Factor):
    """The prior's precision plus the matrix, as a (Q, Q) precision for each cosine."""

    def __init__(self, form: CosineForm, matrix: Floats) -> None:
        self._form, parts = form, np.moveaxis(matrix, -1, 0)
        prior = 1 / form.spectrum[:, None, None]
        self._precision = parts + np.eye(len(matrix)) * (prior + 1e-12 * np.abs(parts))

    @property
    def log_determinant(self) -> float:
        return float(
            np.linalg.slogdet(self._precision * self._form.spectrum[:, None, None])[1].sum()
        )

    def solve(self, rhs: Floats) -> Floats:
        solved = np.linalg.solve(self._precision, self._form.cosines(rhs).T[..., None])
        return self._form.samples(solved[..., 0].T)

    def variance(self, mix: Floats) -> Floats:
        """Each sample is given the mean of its frame."""
        variance = self._covariance @ mix @ mix
        for frame in self._form.frames:
            variance[frame] = variance[frame].mean()
        return np.asarray(variance)

    @cached_property
    def _covariance(self) -> Floats:
        return np.linalg.inv(self._precision)


@dataclass(frozen=True, eq=False)
class CosineHostModel(HostModel):
    """A track that lies in whole blocks.

    Attributes
    ----------
    gain, gains
        The rule by which the mark follows the host, and each block's gain, as (n,).
    marked, weights
        The track's cosines, and the host's precision in each, both (n, d).
    """

    track: Track
    form: CosineForm
    gain: Gain
    gains: Floats
    marked: Floats
    weights: Floats

    @classmethod
    def of(cls, track: Track, block: int, gain: Gain = "none") -> "CosineHostModel":
        """The model of no mark."""
        form, level = CosineForm((block,)), 0.0 if track.host_known else np.mean(track.samples)
        if track.silent.any():
            level = np.median(track.samples[track.silent])
        marked = form.cosines(track.samples.reshape(-1, block) - level)
        ones = np.ones(len(marked))
        plain = cls(track, form, "none", ones, marked, marked)
        weights = plain._precisions(marked**2 + track.least_power)
        return replace(plain, weights=weights).with_gain(gain)

    def with_gain(self, gain: Gain) -> Self:
        return replace(self, gain=gain, gains=self.track.gains(self.form.size, gain))

    def steady(self) -> Self:
        """The model in which each cosine has its mean variance in every block."""
        usable = self.weights > 0
        variances = np.divide(1, self.weights, where=usable, out=np.zeros_like(self.weights))
        total = variances.sum(axis=0) + self.track.floor
        return replace(self, weights=usable * (usable.sum(axis=0) / total))

    def with_colour_of(self, carriers: Floats) -> Self:
        """The model for these (K, d) carriers, where they are known."""
        power = gaussian_filter(np.mean(self.form.cosines(carriers) ** 2, axis=0), 1.0) + 1e-300
        return replace(self, form=CosineForm(self.block, power / power.mean()))

    def least_squares(self, symbols: Floats) -> tuple[Self, Mark]:
        """The model refitted round the mark that these (n, K) symbols give, and that mark.

        The prior is flat. Under a white one, a lone line would be left to the host.
        """
        host, count = replace(self, form=CosineForm(self.block)), symbols.shape[1]
        mark = Mark.absent(1, self.form.size, count)
        loadings = _FLAT * float(np.std(self.marked) / np.mean(self.gains)) * np.eye(1 + count)
        for _ in range(_FLAT_ROUNDS):
            mark = MarkPosterior(host.normal_equations(mark, symbols, final=False), loadings).mark
            host = host.refit(mark, symbols)
        return host, mark

    def with_colour(self, symbols: Floats) -> Self:
        """Take out the least-squares mark for these symbols, and learn its carriers' spectrum."""
        (host, mark), count = self.least_squares(symbols), symbols.shape[1]
        assert mark.error_spectrum is not None
        frames, power = self.form.frames, self.form.cosines(mark.carriers[0]) ** 2
        noise = SOUND_IN_COSINES.overdispersion * np.einsum("aaf->af", mark.error_spectrum[0])[1:]
        # A sharp resonance is louder than the mean round it, and must not pass for the key's line.
        left = host.marked - host.gains[:, None] * self.form.cosines(mark.in_blocks(symbols)[0])
        claimed = host.gains[:, None] ** 2 * host.weights
        noise *= np.maximum(
            np.sum(claimed * host.weights * left**2, 0) / (claimed.sum(0) + 1e-300), 1
        )
        size = min(frame.stop - frame.start for frame in frames)
        sums = sum(np.array([power, noise])[..., frame][..., :size].sum(axis=1) for frame in frames)
        # Cosines are the spectrum of a mirrored block, which holds each of them twice.
        total, own = np.hstack([sums, np.flip(sums, 1)])
        learned = spectrum_from_power(total, own, np.ones(2 * size), len(frames) * count / 2)
        if learned is None:
            return host
        colour = np.concatenate([learned[: frame.stop - frame.start] for frame in frames])
        return replace(host, form=CosineForm(self.block, colour))

    @property
    def block(self) -> Shape:
        return self.form.block

    @property
    def counts(self) -> Shape:
        return self.gains.shape

    @property
    def valid(self) -> Array:
        """Whether each block holds any evidence."""
        return np.asarray(self.weights.any(axis=1))

    @property
    def calibration(self) -> Calibration:
        return SOUND_IN_COSINES

    def refit(self, mark: Mark, symbols: Floats, *, quick: bool = False) -> Self:
        gains = self.gains
        if self.gain != "none":
            added = gains[:, None] * mark.in_blocks(symbols)[0]
            gains = self.track.gains(self.form.size, self.gain, added.ravel())
        patterns = self.form.cosines(mark.patterns[0])
        left = self.marked - (gains[:, None] * regressors(symbols)) @ patterns
        unsure = (1 - symbols**2) @ patterns[1:] ** 2
        if mark.error_spectrum is not None:
            unsure += np.einsum("aaf->f", mark.error_spectrum[0])
        first, level = self._levelled, np.zeros(self.form.size)
        total = self.weights[:, first].sum(axis=0) + 1e-300
        level[first] = np.sum(self.weights[:, first] * left[:, first], axis=0) / total
        weights = self._precisions((left - level) ** 2 + gains[:, None] ** 2 * unsure)
        return replace(self, gains=gains, marked=self.marked - level, weights=weights)

    def bit_evidence(self, mark: Mark, symbols: Floats) -> BitEvidence:
        patterns = self.form.cosines(mark.patterns[0])
        common, carriers = patterns[0], patterns[1:]
        gains, count = self.gains[:, None], len(carriers)
        # Far from a key's band lies only what leaks from its two ends. The host's ends leak in the
        # same way, so those cosines are not the independent witnesses that they seem.
        trusted = 1.0 if (colour := self.form.colour) is None else colour / (colour + _LEAKAGE)
        linear = (gains * self.weights * (self.marked - gains * common)) @ (trusted * carriers).T
        products = (trusted * carriers[:, None] * carriers).reshape(count**2, -1).astype(np.float32)
        energy = (self._scaled_weights @ products.T).reshape(-1, count, count)
        if mark.error_spectrum is not None:
            # A block's own noise is in the carriers, which lends its bits support that is not real.
            errors = np.einsum("aaf->af", mark.error_spectrum[0])[1:]
            # The weights may have grown since, but no block can have lent more than its share.
            errors = np.minimum(errors, 1 / (self._scaled_weights.sum(axis=0) + 1e-30))
            linear -= self._scaled_weights @ (trusted * errors).T * symbols
        return BitEvidence(self.counts, linear, energy)

    def normal_equations(self, mark: Mark, symbols: Floats, *, final: bool) -> NormalEquations:
        means, weights = regressors(symbols).astype(float), self.gains[:, None] ** 2 * self.weights
        matrix = np.empty((means.shape[1], means.shape[1], self.form.size))
        for a, column in enumerate(means.T):
            matrix[a, a] = weights.sum(axis=0)
            matrix[a, :a] = matrix[:a, a] = (column * means[:, :a].T) @ weights
        rhs = (self.gains[:, None] * means).T @ (self.weights * self.marked)
        for first in self._levelled:
            # The recorder's level is unknown, so it is integrated out.
            own = self.weights[:, first]
            shared, total = (self.gains * own) @ means, own.sum() + 1e-300
            matrix[..., first] -= np.outer(shared, shared / total)
            rhs[:, first] -= shared / total * (own @ self.marked[:, first])
        return NormalEquations(self.form, matrix[None], self.form.samples(rhs)[None])

    def reported_symbols(self, mark: Mark, symbols: Floats) -> Floats:
        """Even odds for each block that could not have shown its bits."""
        return symbols * (self.valid & (self.gains > 0))[:, None]

    @property
    def _levelled(self) -> list[int]:
        """The cosines that a recorder's steady level falls on, unless silence shows it outright."""
        is_known = self.track.host_known or self.track.silent.any()
        return [] if is_known else [frame.start for frame in self.form.frames]

    @cached_property
    def _scaled_weights(self) -> Floats:
        return (self.gains[:, None] ** 2 * self.weights).astype(np.float32)

    def _precisions(self, power: Floats) -> Floats:
        """One over the mean power round each cosine."""
        masked, weights = self.track.masked.reshape(power.shape), np.empty_like(power)
        for frame in self.form.frames:
            size = frame.stop - frame.start
            bell = (_SAMPLES_FOR_A_VARIANCE // size, np.clip(size / 32, 1, _WIDEST_BELL))
            variance = gaussian_filter(power[:, frame], bell, truncate=3) + self.track.floor
            usable = masked[:, frame].mean(axis=1, keepdims=True) <= _MOST_MASKED
            weights[:, frame] = usable / variance
        return weights
