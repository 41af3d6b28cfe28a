"""The host model of audio, and a quicker approximation to it for the search."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, sparse

from markleak.arrays import Array, Floats
from markleak.core.bits import BitEvidence
from markleak.core.equations import NormalEquations
from markleak.core.matrices import CyclicBandForm, ToeplitzForm
from markleak.core.model import Calibration, HostModel, Mark, regressors, second_moments
from markleak.grid import Shape
from markleak.hosts.audio.prediction import (
    FRAME,
    Track,
    Whitening,
    both_sides,
    fit_whitening,
    lag_products,
    order_for,
)
from markleak.hosts.calibrations import PREDICTED_SOUND, SOUND_WITH_A_GAIN
from markleak.types import Gain

# In nats: the prior odds against a block that the embedder has skipped.
UNMARKED_COST = 6.0


@dataclass(frozen=True, eq=False)
class _AudioBlocks(HostModel):
    """A track that lies in whole blocks.

    Attributes
    ----------
    gain, gains
        The rule by which the mark follows the host, and each block's gain, as (n,). It is zero
        for a block that is not marked.
    whitened
        W times the marked track, less the recorder's level.
    """

    track: Track
    gain: Gain
    gains: Floats
    whitening: Whitening
    whitened: Floats

    @property
    def block(self) -> Shape:
        return (len(self.whitened) // len(self.gains),)

    @property
    def counts(self) -> Shape:
        return self.gains.shape

    @property
    def calibration(self) -> Calibration:
        plain = self.gain == "none" or self.track.host_known
        return PREDICTED_SOUND if plain else SOUND_WITH_A_GAIN

    def laid_out(self, mark: Mark, symbols: Floats) -> Floats:
        """The expected mark, sample by sample."""
        return np.asarray(
            np.dot(self.gains[:, None] * regressors(symbols), mark.patterns[0]).ravel()
        )

    def in_blocks(self, samples: Array) -> Array:
        return samples.reshape(len(self.gains), -1)

    def error_lags(self, mark: Mark) -> Floats:
        """The autocovariance of the patterns' errors, as (P, P, order + 1)."""
        count, taps = mark.patterns.shape[1], self.whitening.order + 1
        if mark.error_spectrum is None:
            return np.zeros((count, count, taps))
        return np.asarray(fft.ifft(mark.error_spectrum[0]).real[..., :taps])


@dataclass(frozen=True, eq=False)
class StationaryHostModel(_AudioBlocks):
    """The host model of no mark, with each block taken as stationary and apart from the rest.

    W stays as fitted to the marked track, so every candidate mark faces the same null, and a round
    of the fit costs two matrix products.

    Attributes
    ----------
    matched, lags
        Q times the track, as (n, d), and the mean of each diagonal of Q in each block.
    full_gains
        The gains that the blocks would have if all were marked.
    """

    matched: Floats
    lags: Floats
    full_gains: Floats

    @classmethod
    def of(cls, track: Track, block: int, gain: Gain = "none") -> "StationaryHostModel":
        whitening = fit_whitening(track, order_for(block))
        matched = whitening.apply_transposed(whitening.residuals).reshape(-1, block)
        ones, lags = np.ones(len(matched)), whitening.block_lags(block)
        plain = cls(track, "none", ones, whitening, whitening.residuals, matched, lags, ones)
        return plain.with_gain(gain)

    def with_gain(self, gain: Gain) -> Self:
        gains = self.track.gains(self.block[0], gain)
        return replace(self, gain=gain, gains=gains, full_gains=gains)

    @property
    def valid(self) -> Array:
        """Whether each block holds any evidence."""
        return self.lags[:, 0] > 0

    def refit(self, mark: Mark, symbols: Floats, *, quick: bool = False) -> Self:
        """Give no gain to a block that clearly holds no state of the mark.

        One unmarked block is far quieter than the marked ones, and would outweigh them all.
        """
        if not mark.carriers.any():
            return self
        matched, overlaps = self._matches(mark, self.full_gains)
        linear = np.abs(matched[:, 1:] - overlaps[:, 0, 1:]).sum(axis=1)
        best = matched[:, 0] + linear - np.einsum("naa->n", overlaps) / 2
        return replace(self, gains=self.full_gains * (best > -UNMARKED_COST))

    def bit_evidence(self, mark: Mark, symbols: Floats) -> BitEvidence:
        matched, overlaps = self._matches(mark, self.gains)
        return BitEvidence(self.counts, matched[:, 1:] - overlaps[:, 0, 1:], overlaps[:, 1:, 1:])

    def normal_equations(self, mark: Mark, symbols: Floats, *, final: bool) -> NormalEquations:
        rhs = (self.gains[:, None] * regressors(symbols)).T @ self.matched
        moments = self.gains[:, None, None] ** 2 * second_moments(symbols)
        matrix = np.tensordot(moments, self.lags, (0, 0))
        return NormalEquations(ToeplitzForm(self.block), matrix[None], rhs[None])

    def energy(self, patterns: Floats) -> Floats:
        """The square of (..., d) patterns under each block's Q, as (..., n)."""
        return np.asarray(both_sides(lag_products(patterns, self.whitening.order)) @ self.lags.T)

    def unrefined(self) -> "AudioHostModel":
        """The full model with this one's W and gains."""
        return AudioHostModel(self.track, self.gain, self.gains, self.whitening, self.whitened)

    def _matches(self, mark: Mark, gains: Floats) -> tuple[Floats, Floats]:
        """Each block's matched filters, as (n, P), and its patterns' expected overlaps."""
        patterns, order = mark.patterns[0], self.whitening.order
        plus, minus = (lag_products(patterns[:, None] + s * patterns, order) for s in (1, -1))
        lags = both_sides((plus - minus) / 4 + self.block[0] * self.error_lags(mark))
        overlaps = np.tensordot(gains[:, None] ** 2 * self.lags, lags, (1, 2))
        return gains[:, None] * (self.matched @ patterns.T), overlaps


@dataclass(frozen=True, eq=False)
class AudioHostModel(_AudioBlocks):
    """The full model, in which W is refitted to the track less its mark, and spans the blocks.

    `sample_gains` is a further (n, d) factor on a white mark, which can be read but not learned:
    `normal_equations` refuses it.
    """

    sample_gains: Floats | None = None

    def laid_out(self, mark: Mark, symbols: Floats) -> Floats:
        plain = super().laid_out(mark, symbols)
        return plain if self.sample_gains is None else plain * self.sample_gains.ravel()

    @property
    def refits_at_once(self) -> bool:
        return self.gain == "none"

    @cached_property
    def lags(self) -> Floats:
        """The mean of each diagonal of Q in each block, as (n, order + 1)."""
        return self.whitening.block_lags(*self.block)

    @cached_property
    def matched(self) -> Floats:
        """Q times the track, sample by sample."""
        return self.whitening.apply_transposed(self.whitened)

    def refit(self, mark: Mark, symbols: Floats, *, quick: bool = False) -> Self:
        track, order, model, followed = self.track, self.whitening.order, self, None
        if self.gain != "none":
            followed = track.gains(self.block[0], self.gain, self.laid_out(mark, symbols))
            # In a near-silent block, the scaled key is well under one step of the samples.
            power = float(np.max(np.mean(_states(mark) ** 2, axis=1)))
            rounds_away = (followed**2 * power < track.floor) & (followed < followed.mean() / 10)
            model = replace(self, gains=followed * ((self.gains > 0) & ~rounds_away))
        unsure = np.tensordot(second_moments(symbols), self.error_lags(mark), 2)
        unsure += (1 - symbols**2) @ lag_products(mark.carriers[0], order) / self.block[0]
        if self.sample_gains is not None:
            unsure[:, 1:] = 0
        unsure *= (model.gains**2 * (1 - self.in_blocks(track.masked).mean(axis=1)))[:, None]
        whitening = fit_whitening(track, order, model.laid_out(mark, symbols), unsure, followed)
        whitened = whitening.apply(track.samples) - whitening.level
        return replace(model, whitening=whitening, whitened=whitened)

    def bit_evidence(self, mark: Mark, symbols: Floats) -> BitEvidence:
        order, residuals = self.whitening.order, self.whitened
        if mark.common.any():
            residuals = residuals - self.whitening.apply(self.laid_out(mark, 0 * symbols))
        residuals = self.in_blocks(residuals)
        own, spill = self._responses(mark.carriers[0])
        linear = np.vecdot(own, residuals[:, None])
        linear[:-1] += np.vecdot(spill[:-1], residuals[1:, None, :order])
        # A block's own noise is in the patterns, which lends it support that is not real.
        leverage = np.tensordot(self.lags, both_sides(self.error_lags(mark)[1:]), (1, 2))
        support = np.vecdot(leverage, regressors(symbols)[:, None])
        linear -= self.block[0] * self.gains[:, None] ** 2 * support
        forward = spill @ np.roll(own[:, :, :order], -1, axis=0).mT
        couplings: dict[Shape, Floats] = {(1,): forward, (-1,): np.roll(forward, 1, axis=0).mT}
        return BitEvidence(self.counts, linear, own @ own.mT + spill @ spill.mT, couplings)

    def normal_equations(
        self, mark: Mark, symbols: Floats, *, final: bool, shift: int = 0
    ) -> NormalEquations:
        """E[M′QM] and E[M]′Qy, where M lays the patterns along the track, `shift` samples late.

        Q has only `order` diagonals each side, so the matrix is banded, but for corners where a
        block's first samples meet the last of the block before. These are EM's equations even at
        the end: the bits of a long block are nearly always sure.
        """
        if self.sample_gains is not None:
            raise ValueError("a key cannot be learned from audio under a gain for each sample")
        (block,), order = self.block, self.whitening.order
        means = self.gains[:, None] * regressors(symbols)
        moments = self.gains[:, None, None] ** 2 * second_moments(symbols)
        before = np.pad(means[:-1], ((1, 0), (0, 0)))
        inside = _diagonal_sums(self.whitening, block, block, shift, moments)
        across = means[:, :, None] * before[:, None, :]
        straddles = np.arange(order)[:, None] < np.arange(order + 1)
        corner = _diagonal_sums(self.whitening, block, order, shift, across)
        np.copyto(inside[:, :, :order], corner, where=straddles)
        inside[..., 0] /= 2
        stationary = np.tensordot(moments, self.lags, (0, 0))
        matrix = np.concatenate([inside, stationary[:, :, None]], axis=2)
        rhs = means.T @ self.in_blocks(_shifted(self.matched, shift, len(self.matched)))
        return NormalEquations(CyclicBandForm(self.block), matrix[None], rhs[None])

    def reported_symbols(self, mark: Mark, symbols: Floats) -> Floats:
        """Even odds for each block that could not have shown its bit."""
        hidden = self.in_blocks(self.track.masked).all(axis=1) | (self.gains == 0)
        symbols = np.where(hidden[:, None], 0, symbols)
        zero, key = _states(mark)
        if self.gain == "none" and zero @ zero < 1e-9 * key @ key:
            # If an on-off key stands alone somewhere, the embedder marks silence, so silence is 0.
            left = np.mean((self.in_blocks(self.track.observed) - key) ** 2, axis=1)
            if (left < 0.05 * np.mean(key**2)).any():
                symbols[self.in_blocks(self.track.silent) @ key**2 > key @ key / 4] = -1
        return symbols

    def _responses(self, carriers: Floats) -> tuple[Floats, Floats]:
        """W times each block's carriers: in its block as (n, K, d), and in the next one's start."""
        n, order = len(self.gains), self.whitening.order
        own, spill = np.zeros((n, *carriers.shape)), np.zeros((n, len(carriers), order))
        for k, parity in np.ndindex(len(carriers), 2):
            alternate = np.outer(self.gains * (np.arange(n) % 2 == parity), carriers[k])
            if self.sample_gains is not None:
                alternate *= self.sample_gains
            whitened = self.in_blocks(self.whitening.apply(alternate.ravel()))
            own[parity::2, k] = whitened[parity::2]
            spill[parity:-1:2, k] = whitened[parity + 1 :: 2, :order]
        return own, spill


def _states(mark: Mark) -> Floats:
    """What a block gains when all its bits are 0, and when all are 1, as (2, d)."""
    return np.asarray(mark.common + np.outer([-1, 1], mark.carriers[0].sum(axis=0)))


def _diagonal_sums(
    whitening: Whitening, block: int, width: int, shift: int, factors: Floats
) -> Floats:
    """Σᵢ factors[i]·Q[i·block + t, i·block + t − lag] for t < width, as (P, P, width, order + 1).

    Filters and weights change only now and then, so it sums their steps and then integrates.
    """
    filters, taps = whitening.filters.taps, whitening.order + 1
    length, reach = len(whitening.scales), width + whitening.order
    weights = _shifted(whitening.scales**2, shift, length + reach)
    changes = np.append(True, weights[1:] != weights[:-1])
    changes[-shift % FRAME :: FRAME] = True
    steps = sliding_window_view(changes, reach)[:length:block].copy()
    steps[:, 0] = True
    owner, time = np.divmod(np.flatnonzero(steps), reach)
    sample, later = owner * block + time, time > 0
    # Each step starts one run, and all but a block's first end another.
    samples, sizes = (
        np.concatenate([sample, sample[later] - 1]),
        np.concatenate([weights[sample], -weights[sample[later] - 1]]),
    )
    owners, times = np.concatenate([owner, owner[later]]), np.concatenate([time, time[later]])
    frames = np.clip((samples + shift) // FRAME, 0, len(filters) - 1)

    # Several of the P² factors are the same, and each is summed once.
    columns = factors.reshape(len(factors), -1).T
    first = [next(j for j, b in enumerate(columns) if np.array_equal(a, b)) for a in columns]
    distinct, which = np.unique(first, return_inverse=True)
    rows = np.arange(len(distinct))[:, None] * reach + times
    places = (rows.ravel(), np.tile(frames, len(distinct)))
    entries = (sizes * columns[distinct][:, owners]).ravel()
    by_frame = sparse.csr_array((entries, places), shape=(len(distinct) * reach, len(filters)))
    total = np.zeros((len(distinct), reach + taps, taps))
    for tap in range(taps):
        sums = by_frame @ (filters[:, tap, None] * filters[:, tap:])
        total[:, taps - tap : taps - tap + reach, : taps - tap] += sums.reshape(
            -1, reach, taps - tap
        )
    summed = np.cumsum(total, axis=1)[which, taps : taps + width]
    return summed.reshape(*factors.shape[1:], width, taps)


def _shifted(values: Array, shift: int, length: int) -> Array:
    """`length` values from index `shift` on, with zeros beyond either end."""
    moved = np.zeros(length, values.dtype)
    kept = values[max(shift, 0) :][: length - max(-shift, 0)]
    moved[max(-shift, 0) :][: len(kept)] = kept
    return moved
