"""The host model of a JPEG on the mark's own grid, which sees the mark through the quantiser.

A coefficient that quantisation set to zero shows nothing of the key, and one that was near a
threshold shows a great deal. No filter on the pixels can tell those apart.

Every block belongs to one of a few classes, from flat to busy. In each class a DCT coefficient is
logistic, with a scale of its own, around the mark's coefficient. The file shows only which
interval it fell in. The model sums over a block's states outright, so it takes a single carrier.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import fft, sparse
from scipy.special import expit, log_expit

from markleak.arrays import Array, Floats
from markleak.core.bits import BitEvidence
from markleak.core.equations import NormalEquations
from markleak.core.matrices import DenseForm
from markleak.core.model import STATES, Calibration, HostModel, Mark
from markleak.grid import Grid, Shape
from markleak.hosts.calibrations import THROUGH_JPEG
from markleak.hosts.image.tile import Plane

JPEG_GRID = Grid.at_origin((8, 8))
AC_BASIS = np.kron(*[fft.dct(np.eye(8), axis=0, norm="ortho")] * 2)[1:]
"""The DCT of a flattened block but for its level, as (63, 64)."""

_CLASSES = 10
_LEAST_SCALE = 0.3
# No coefficient is less likely than this, so that none can decide a block's bit alone.
_LEAST_LOG_CHANCE = -14.0
_MOST_CLIPPED = 0.1
_STEP = 0.7

_LARGEST = 255
_VALUES = np.arange(2 * _LARGEST + 1)
_STEPS = np.arange(2, _LARGEST + 1)
# Rounding the decoded samples moves about one coefficient in ten off its multiple.
_ON_MULTIPLES = 0.8
_LEAST_QUANTISED = 48
_FEWEST_NONZERO = 12
_BLOCKS_AT_A_GLANCE = 512
# Finer steps do a mark no more harm than a little noise would.
_FINEST = 4
# A mark on a flat area has exact multiples too, but only one of each.
_LEAST_MULTIPLES, _LEAST_VARIED = 4, 6


@dataclass(frozen=True, eq=False)
class _StateLikelihood:
    """The data's likelihood under one mark.

    Attributes
    ----------
    by_bit, classes
        Each block's log likelihood for bit 0 and bit 1, as (n, 2), and its classes' probabilities
        given each, as (n, classes, 2).
    by_mean, by_scale
        Each interval's slopes in the mark and in the log scale, as (intervals, classes, 2).
    """

    by_bit: Floats
    classes: Floats
    by_mean: Floats
    by_scale: Floats

    def beliefs(self, symbols: Floats) -> Floats:
        """The probability of each class and bit, as (n, classes, 2)."""
        return np.asarray(self.classes * (1 + symbols[:, :, None] * STATES[:, 1]) / 2)


@dataclass(frozen=True, eq=False)
class JpegHostModel(HostModel):
    """A plane's quantised DCT coefficients.

    Attributes
    ----------
    coefficient, low, high
        The distinct intervals that occur: which of the 63 coefficients has each, and its ends.
    seen
        Which intervals each block has, as (n, intervals). A block that is no evidence has zeros.
    scales, first_scales, shares
        The classes' scales as (63, classes), now and at the start, and their shares of the blocks.
    """

    layout: Shape
    coefficient: Array
    low: Floats
    high: Floats
    seen: sparse.csr_array
    scales: Floats
    first_scales: Floats
    shares: Floats
    _latest: list[tuple[Mark, _StateLikelihood]] = field(default_factory=list, init=False)

    reading_rounds = 5

    @classmethod
    def of(cls, plane: Plane) -> "JpegHostModel":
        """For a plane that lies in whole blocks of the JPEG's grid."""
        steps: Floats = np.ones(63) if plane.jpeg_steps is None else plane.jpeg_steps
        blocks, counts = JPEG_GRID.rows(plane.samples), JPEG_GRID.counts(plane.samples.shape)
        usable = np.ones(len(blocks), bool)
        if plane.clipped is not None:
            usable &= JPEG_GRID.rows(np.abs(plane.clipped)).mean(axis=1) <= _MOST_CLIPPED
        if plane.visible is not None:
            usable &= JPEG_GRID.rows(plane.visible).all(axis=1)

        values = blocks @ AC_BASIS.T
        if not plane.host_removed:
            levels = blocks.mean(axis=1).reshape(counts)
            values = np.rint(values / steps) * steps - _from_levels(levels)
        # Finely spaced near zero, where the key matters, and coarsely further out to keep them few.
        spacing = 2.0 ** np.floor(np.log2(np.maximum(np.abs(values) / 16, 1))) / 2
        exact = (np.abs(values / steps - np.rint(values / steps)) < 1e-6) & (steps > spacing)
        halves = np.rint(2 * np.where(exact, values, np.rint(values / spacing) * spacing))
        codes, index = np.unique(63 * halves.astype(np.intp) + np.arange(63), return_inverse=True)
        coefficient, centres = codes % 63, codes // 63 / 2
        rows = usable.repeat(63).astype(np.float32), index.ravel(), 63 * np.arange(len(blocks) + 1)

        by_activity = np.argsort(np.sqrt(np.abs(values)).sum(axis=1))
        classes = np.array_split(np.resize(by_activity, max(len(blocks), _CLASSES)), _CLASSES)
        spreads = np.array([np.abs(values[members]).mean(axis=0) for members in classes]).T
        scales = _LEAST_SCALE + steps[:, None] / 20 + (not plane.host_removed) / np.log(4) * spreads
        ends = (centres - steps[coefficient] / 2, centres + steps[coefficient] / 2)
        seen, even = sparse.csr_array(rows, (len(blocks), len(codes))), np.full(_CLASSES, 0.1)
        return cls(counts, coefficient, *ends, seen, scales, scales, even)

    @property
    def block(self) -> Shape:
        return JPEG_GRID.block

    @property
    def counts(self) -> Shape:
        return self.layout

    @property
    def calibration(self) -> Calibration:
        return THROUGH_JPEG

    def refit(self, mark: Mark, symbols: Floats, *, quick: bool = False) -> Self:
        """One round of EM for the classes, with a Newton step for their log scales."""
        found = self._likelihood(mark)
        beliefs, usable = found.beliefs(symbols), self.seen.data[::63]
        counts = (self.seen.T @ beliefs.reshape(len(beliefs), -1)).reshape(found.by_scale.shape)
        slope, curvature = np.zeros((2, *self.scales.shape))
        np.add.at(slope, self.coefficient, (counts * found.by_scale).sum(axis=2))
        np.add.at(curvature, self.coefficient, (counts * found.by_scale**2).sum(axis=2))
        move = (slope - np.log(self.scales / self.first_scales)) / (curvature + 1)
        return replace(
            self,
            scales=np.maximum(self.scales * np.exp(move.clip(-0.5, 0.5)), _LEAST_SCALE),
            shares=(usable @ beliefs.sum(axis=2) + 1) / (usable.sum() + _CLASSES),
        )

    def bit_evidence(self, mark: Mark, symbols: Floats) -> BitEvidence:
        linear = np.diff(self._likelihood(mark).by_bit) / 2
        return BitEvidence(self.counts, linear, np.abs(linear)[:, :, None])

    def normal_equations(self, mark: Mark, symbols: Floats, *, final: bool) -> NormalEquations:
        """Fisher's information, from the blocks' scores. Before the end it shortens the step."""
        found, n = self._likelihood(mark), len(symbols)
        weights = self.seen.data[::63, None, None, None] * found.beliefs(symbols)[..., None]
        slopes = found.by_mean.reshape(len(self.low), -1).astype(np.float32)[self.seen.indices]
        scores = slopes.reshape(n, 63, -1) @ (weights * STATES).astype(np.float32).reshape(n, -1, 2)
        scores = scores.mT.reshape(n, -1).astype(np.float64)
        information = (scores.T @ scores).reshape(2, 63, 2, 63).swapaxes(1, 2)
        curvature = AC_BASIS.T @ information @ AC_BASIS / (1 if final else _STEP)
        slope = scores.sum(axis=0).reshape(2, 63) @ AC_BASIS
        form = DenseForm(self.block)
        equations = NormalEquations.around(mark.patterns, form, curvature[None], slope[None])
        return equations if final else equations.discounted(np.full(2, THROUGH_JPEG.overdispersion))

    def log_likelihood(self, mark: Mark, p_one: float) -> float:
        """Of all the blocks, with their bits summed out."""
        zero, one = self._likelihood(mark).by_bit.T
        return float(np.logaddexp(zero + np.log1p(-p_one), one + np.log(p_one)).sum())

    def _likelihood(self, mark: Mark) -> _StateLikelihood:
        # The bits and then the equations ask about the same mark.
        if self._latest and self._latest[0][0] is mark:
            return self._latest[0][1]
        means = (STATES @ mark.patterns[0] @ AC_BASIS.T).T[self.coefficient, None]
        log_chance, by_mean, by_scale = _logistic_interval(
            self.low[:, None, None] - means,
            self.high[:, None, None] - means,
            self.scales[self.coefficient, :, None],
        )
        joint = (self.seen @ log_chance.reshape(len(means), -1)).reshape(-1, _CLASSES, 2)
        joint += np.log(self.shares)[:, None]
        peak = joint.max(axis=1)
        classes = np.exp(joint - peak[:, None])
        total = classes.sum(axis=1)
        found = _StateLikelihood(peak + np.log(total), classes / total[:, None], by_mean, by_scale)
        self._latest[:] = [(mark, found)]
        return found


def _from_levels(levels: Floats) -> Floats:
    """The coefficients of a smooth surface through the levels of each block and its neighbours.

    Without this, a sky that brightens towards the horizon would pass for part of the key.
    """
    padded = np.pad(levels, 1, mode="edge")
    before = np.stack([padded[:-2, 1:-1].ravel(), padded[1:-1, :-2].ravel()], axis=1)
    after = np.stack([padded[2:, 1:-1].ravel(), padded[1:-1, 2:].ravel()], axis=1)
    slopes, bends = (after - before) / 2, (after + before) / 2 - levels.reshape(-1, 1)
    places = (np.indices((8, 8)).reshape(2, -1) - 3.5) / 8
    return np.asarray(slopes @ (places @ AC_BASIS.T) + bends @ (places**2 @ AC_BASIS.T))


def _logistic_interval(low: Floats, high: Floats, scale: Floats) -> tuple[Floats, Floats, Floats]:
    """The log probability of an interval, and its slopes in the mean and in the log scale."""
    a, b = low / scale, high / scale
    log_chance = log_expit(b) + log_expit(-a) + np.log1p(-np.exp(a - b))
    by_mean = (expit(a) - expit(-b)) / scale
    by_scale = a * expit(a) - b * expit(-b) - (b - a) / np.expm1(np.minimum(b - a, 50))
    trusted = expit(log_chance - _LEAST_LOG_CHANCE)
    return np.logaddexp(log_chance, _LEAST_LOG_CHANCE), trusted * by_mean, trusted * by_scale


def quantisation_steps(blocks: Floats) -> Floats | None:
    """The step of each of the 63 AC coefficients, from (n, 64) blocks that are unclipped.

    None unless quantisation was the last thing that happened to them.
    """
    # Most pictures are far from quantised, which a few of their blocks already show.
    stride = len(blocks) // _BLOCKS_AT_A_GLANCE | 1
    if stride > 1 and _gapped(_size_counts(blocks[::stride])) < _LEAST_QUANTISED / 2:
        return None
    counts = _size_counts(blocks)
    values = _VALUES[: counts.shape[1]]
    if not len(blocks) or _gapped(counts) < _LEAST_QUANTISED:
        return None
    steps = _likeliest_steps(counts)
    multiples = counts * (values % steps[:, None] == 0)
    quantised = multiples.sum(axis=1) >= _ON_MULTIPLES * counts.sum(axis=1)
    varied = quantised & (np.count_nonzero(multiples > 1, axis=1) >= _LEAST_MULTIPLES)
    if quantised.sum() < _LEAST_QUANTISED or varied.sum() < _LEAST_VARIED:
        return None
    steps = np.where(quantised, steps, 1)
    return steps.astype(np.float64) if np.median(steps) >= _FINEST else None


def _size_counts(blocks: Floats) -> Array:
    """How often each of the 63 coefficients has each whole size, from 0 up."""
    sizes = np.rint(np.abs(blocks @ AC_BASIS.T.astype(np.float32))).astype(np.intp)
    places = np.minimum(sizes, _VALUES[-1]) + len(_VALUES) * np.arange(63)
    counts = np.bincount(places.ravel(), minlength=63 * len(_VALUES)).reshape(63, -1)[:, :-1]
    return counts[:, : np.flatnonzero(counts.any(axis=0)).max(initial=0) + 1]


def _likeliest_steps(counts: Array) -> Array:
    """By each size's likelihood ratio against a remainder drawn evenly."""
    sizes, counts = np.arange(counts.shape[1])[3:, None], counts[:, 3:]
    off = np.abs((sizes + _STEPS // 2) % _STEPS - _STEPS // 2)
    fit = counts @ np.log(0.02 + _STEPS * np.select([off == 0, off == 1], [0.88, 0.05]))
    steps = _STEPS[fit.argmax(axis=1)]
    # A few strays do not make a fine step. Such a coefficient is all zeros, and shows nothing.
    unseen = (counts.sum(axis=1) < _FEWEST_NONZERO) & ((steps < 16) | (fit.max(axis=1) <= 0))
    return np.where(unseen, _LARGEST, steps)


def _gapped(counts: Array) -> int:
    """How many coefficients seldom have size one, as under any step but 1."""
    ones = counts[:, 1:2].sum(axis=1) / np.maximum(counts[:, :2].sum(axis=1), 1)
    return int(np.sum(ones < 0.35))
