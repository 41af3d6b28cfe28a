"""Keys that are given bin by bin: rings in pictures, and chips in sound."""

from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np
from scipy import interpolate, ndimage

from markleak.arrays import Array, Floats
from markleak.grid import Shape
from markleak.hosts.spectrum.model import (
    FAINT,
    LOG_VARIANCE,
    SpectralBasis,
    SpectralBlocks,
    SpectrumHostModel,
    log_magnitudes,
    mirrored,
    transformed,
)
from markleak.hosts.spectrum.prior import learned_posterior
from markleak.types import Placement

_RADIAL_DEGREE = 4
_SECTORS = 90
_OCTAVES_PER_KNOT = 1.5
# The envelope is a mean over this share of the spectrum's width.
_PICTURE_ENVELOPE, _SOUND_ENVELOPE = 1 / 8, 1 / 64
# In sound, the noise's variance is a mean over this many bins.
_NEIGHBOURS = 49
# Graphics have spectra with exact zeros and lone peaks.
_LOWEST, _HIGHEST = -4.0, 3.0
# No host is known better than this, in natural logs.
_LEAST_NOISE = 0.02
_FEWEST_WITNESSES, _NEAREST_WITNESSES = 64, 1024


def half_shape(shape: Shape) -> Shape:
    """The shape of a block's real DFT."""
    return (*shape[:-1], shape[-1] // 2 + 1)


def frequencies(shape: Shape) -> list[Array]:
    """For each axis, the signed number of each bin of the real DFT, shaped to broadcast."""
    signed = [np.rint(np.fft.fftfreq(side) * side).astype(np.intp) for side in shape[:-1]]
    return list(np.ix_(*signed, np.arange(shape[-1] // 2 + 1)))


def radii(shape: Shape, *, per_sample: bool = True) -> Floats:
    """Each bin's distance from zero frequency, in bins of the shortest side.

    It is a circle in cycles per sample or, without `per_sample`, in cycles per block.
    """
    axes = zip(frequencies(shape), shape, strict=True)
    squares = [(each * (min(shape) / side if per_sample else 1)) ** 2.0 for each, side in axes]
    return np.asarray(np.sqrt(sum(squares)))


def usable(shape: Shape) -> Array:
    """The bins that follow the model. A picture's edges leak into the axes, and some are real."""
    inside = np.ones(half_shape(shape), bool)
    for each, side in zip(frequencies(shape), shape, strict=True):
        inside &= (each != 0) & (2 * np.abs(each) != side)
    return inside


@lru_cache(maxsize=4)
def places(shape: Shape, block: Shape, placement: Placement) -> Array:
    """For each bin of a real DFT of `shape`, the flat index of its bin in `block`, or −1.

    At the "corner" a bin keeps its number, and "stretched" it keeps its cycles per sample.
    """
    index, inside = np.zeros(half_shape(shape), np.intp), usable(shape)
    for each, side, to, size in zip(
        frequencies(shape), shape, block, half_shape(block), strict=True
    ):
        there = np.rint(each * to / side).astype(np.intp) if placement == "stretched" else each
        index, inside = index * size + there % to, inside & (there != 0) & (2 * np.abs(there) < to)
    return np.where(inside, index, -1).ravel()


def gathered(rows: Floats, shape: Shape, block: Shape, placement: Placement) -> Floats:
    """Add up (n, bins) rows of blocks of `shape` in the bins of `block`."""
    if shape == block:
        return rows
    index, size = places(shape, block, placement) + 1, prod(half_shape(block))
    return np.array([np.bincount(index, row, size + 1)[1:] for row in rows], np.float32)


class _PictureEnvelope:
    """Takes out a power law of the radius, each direction's level, lines, and all else smooth."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.inside = shape, usable(shape)
        radius, (down, across) = radii(shape)[self.inside], frequencies(shape)
        angle = np.arctan2(down / shape[0], across / shape[1])[self.inside] / np.pi + 0.5
        self.sector = (angle * min(_SECTORS, min(shape) // 4 + 1)).astype(np.intp)
        self.in_sector = np.maximum(np.bincount(self.sector), 1)
        self.ring = np.rint(2 * radius).astype(np.intp)
        in_ring = np.bincount(self.ring)
        logs = np.log1p(np.arange(len(in_ring)) / 2)
        powers = np.polynomial.legendre.legvander(2 * logs / logs[-1] - 1, _RADIAL_DEGREE)
        self.powers, self.fit = powers, np.linalg.pinv(powers.T * in_ring @ powers) @ powers.T
        self.rows, self.columns = (
            _splines(np.abs(each.ravel()), np.asarray(self.inside.any(axis=1 - axis)))
            for axis, each in enumerate((down, across))
        )
        self.coverage = self._smoothed(self.inside.astype(np.float32))

    def residual(self, logs: Floats) -> Floats:
        left = logs[self.inside]
        left = left - (self.powers @ (self.fit @ np.bincount(self.ring, left)))[self.ring]
        plane = np.zeros(logs.shape, np.float32)
        plane[self.inside] = left
        # Upright and level edges raise the bins beside the axes.
        plane -= self.rows @ (self.rows.T @ plane @ self.columns) @ self.columns.T
        plane[self.inside] -= (np.bincount(self.sector, plane[self.inside]) / self.in_sector)[
            self.sector
        ]
        plane -= self.inside * self._smoothed(plane) / np.maximum(self.coverage, 1e-6)
        # A codec's grid, and resampling, draw lines along the rows and columns.
        for axis in (0, 1):
            count = np.maximum(self.inside.sum(axis, keepdims=True, dtype=np.float32), 1)
            plane -= self.inside * (plane.sum(axis, keepdims=True) / count)
        return plane

    def _smoothed(self, plane: Floats) -> Floats:
        sides = [max(5, int(side * _PICTURE_ENVELOPE) | 1) for side in self.shape]
        for _ in range(2):
            plane = ndimage.uniform_filter(plane, sides, mode=("wrap", "constant"))
        return plane


def _splines(distances: Array, used: Array) -> Floats:
    """Orthonormal columns that span the smooth functions of the log of some distances."""
    octaves = np.log2(distances[used])
    inner = np.linspace(0, octaves.max(), 1 + round(octaves.max() / _OCTAVES_PER_KNOT))
    design = interpolate.BSpline.design_matrix(octaves, np.pad(inner, 2, "edge"), 2).toarray()
    columns = np.zeros((len(used), design.shape[1]), np.float32)
    columns[used] = np.linalg.qr(design)[0]
    return columns


_picture_envelope = lru_cache(maxsize=4)(_PictureEnvelope)


def without_envelope(logs: Floats, shape: Shape) -> Floats:
    """The fine structure of (n, *half_shape) log magnitudes. It is linear in them."""
    if len(shape) == 2:
        return np.array([_picture_envelope(shape).residual(each) for each in logs])
    smooth = logs = np.concatenate([logs[:, 1:2], logs[:, 1:]], axis=1)
    for _ in range(2):
        smooth = ndimage.uniform_filter1d(smooth, max(9, int(shape[0] * _SOUND_ENVELOPE) | 1))
    return np.asarray((logs - smooth) * usable(shape))


def local_variance(logs: Floats) -> Floats:
    """Of (n, bins) fine structure. Partials make some bands noisy, and leakage others quiet."""
    return np.asarray(ndimage.uniform_filter1d(logs**2, _NEIGHBOURS))


def fine_structure(blocks: SpectralBlocks) -> tuple[Floats, Floats]:
    """Log magnitudes less their envelope or their host's, and their precisions, as (n, bins)."""
    shape, count = blocks.shape, len(blocks.samples)
    bins, inside = transformed(blocks.samples), usable(shape).ravel()
    logs, bare = log_magnitudes(bins), None
    if blocks.host is None:
        logs = without_envelope(logs, shape)
    else:
        bare = transformed(blocks.host)
        logs -= log_magnitudes(bare)
    logs = logs.reshape(count, -1).clip(_LOWEST, _HIGHEST)
    if len(shape) == 1:
        variance = local_variance(logs)
    elif bare is None:
        variance = np.maximum(np.sum(logs**2, axis=1, keepdims=True) / inside.sum(), LOG_VARIANCE)
    else:
        # The mark keeps the phase, so what has changed at right angles to the host is all noise.
        power = np.abs(bare.reshape(count, -1)).astype(np.float64) ** 2 + 1e-30
        across = (bins * bare.conj()).imag.reshape(count, -1).astype(np.float64) ** 2 / power
        noise = np.array([around_rings(each, shape) for each in across])
        variance = np.minimum(noise / power, 2 * LOG_VARIANCE)
    weights = (inside & blocks.sounding[:, None]) / (variance + _LEAST_NOISE**2)
    return logs, weights.astype(np.float32)


def around_rings(values: Floats, shape: Shape) -> Floats:
    """Each bin's value replaced by the mean of those at its radius."""
    ring = radii(shape).ravel().astype(np.intp)
    return np.asarray((np.bincount(ring, values) / np.maximum(np.bincount(ring), 1))[ring])


def best_run(values: Floats) -> tuple[int, int]:
    """The start and the stop of the run of values with the greatest sum. It is never empty."""
    running = np.pad(values.cumsum(), (1, 0))
    stop = int(np.argmax(running[1:] - np.minimum.accumulate(running)[:-1])) + 1
    return int(running[:stop].argmin()), stop


def size_of_half(sizes: Floats) -> float:
    """The size under which these sizes add up to half their total. Zeros make no difference."""
    ordered = np.sort(sizes)
    return float(ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)])


@dataclass(frozen=True, eq=False, kw_only=True)
class BinBasis(SpectralBasis):
    """Some bins of a block's real DFT.

    Attributes
    ----------
    bins, groups
        Their flat indices, and for each a number that it shares with those at its radius, as (d,).
        A witness has −1: it lies beside the key, and shows how large the noise really is. The
        nearest come first.
    outline
        A first guess at the key in these bins, so that the envelope does not swallow its smooth
        part. It is (2, d): what the envelope leaves of it, and what it takes.
    host_variance
        Of what the host adds to the key in these bins, however long it lasts.
    static
        Whether the host has a fine structure that never changes.
    """

    bins: Array
    groups: Array
    outline: Floats | None = None
    host_variance: Floats | float = 0.0
    static: bool = False

    def measure(self, blocks: SpectralBlocks) -> SpectrumHostModel:
        logs, weights = fine_structure(blocks)
        sums, weights = (
            gathered(each, blocks.shape, self.block, self.placement)[:, self.bins]
            for each in (weights * logs, weights)
        )
        return self.of_sums(sums, weights)

    def of_sums(self, sums: Floats, weights: Floats) -> SpectrumHostModel:
        """`measure`, from the (n, d) weighted fine structure in these bins."""
        values = sums / np.maximum(weights, 1e-30)
        if self.outline is not None:
            left, taken = self.outline
            values = values + np.outer(sums @ left / np.maximum(weights @ left**2, 1e-30), taken)
        static = np.zeros(len(self.bins), np.float32) if self.static else None
        return SpectrumHostModel(values.astype(np.float32), weights, static=static)

    def design_effect(self, squares: Floats) -> float:
        """The mean of (d,) squared deviates among the nearest witnesses, or 1 if those are few.

        Frames of one scene repeat their host, and then tell less than their number suggests.
        """
        witnesses = np.flatnonzero(self.groups < 0)
        if len(witnesses) < _FEWEST_WITNESSES:
            return 1.0
        nearest = witnesses[: max(_NEAREST_WITNESSES, np.sum(self.groups >= 0) // 2)]
        return max(float(squares[nearest].mean()), 0.1)

    def posterior(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        witness, variance = self.groups < 0, variance + self.host_variance
        variance = variance * self.design_effect(mean**2 / variance)
        # Kept faint rather than zero, these bins later tell whether a file was among those seen.
        key, spread = FAINT**2 * mean / (variance + FAINT**2), np.full(len(mean), FAINT**2)
        learned = learned_posterior(mean[~witness], variance[~witness], self.groups[~witness])
        key[~witness] += learned[0]
        spread[~witness] += learned[1]
        halves = np.zeros((2, prod(half_shape(self.block))))
        halves[1] = FAINT**2
        halves[:, self.bins] = key, spread
        key, spread = (mirrored(h.reshape(half_shape(self.block)), self.block) for h in halves)
        return key, np.sqrt(spread)
