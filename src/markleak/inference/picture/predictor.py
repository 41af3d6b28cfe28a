"""A bank of causal linear predictors, of which each block uses the one that suits it."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from markleak.arrays import Array, Floats
from markleak.grid import Shape
from markleak.inference.picture.stencil import REACH, TAPS, shifted

_MOST_FILTERS = 16
_SAMPLES_PER_FILTER = 8000
_SAMPLES_FOR_ONE = 50_000
# In units of weighted samples. It makes a flat picture's filter a plain average.
_RIDGE = 10.0
# Samples whose neighbourhoods fit in the processor's cache together.
_BATCH = 8192


@dataclass(frozen=True, eq=False)
class Predictor:
    """
    Attributes
    ----------
    filters
        Prediction-error filters over `TAPS`, as (filters, taps). Each starts with 1.
    choice
        The filter of each block, as (rows, columns).
    """

    filters: Floats
    choice: Array

    @classmethod
    def fixed(cls, counts: Shape, weights: dict[tuple[int, int], float]) -> "Predictor":
        taps = [[1.0, *(-weights.get(tap, 0.0) for tap in TAPS[1:])]]
        return cls(np.array(taps, np.float32), np.zeros(counts, np.intp))

    def errors(self, samples: Floats) -> Floats:
        """The prediction error of each sample."""
        padded = np.pad(samples, REACH, mode="edge")
        bands = (len(self.choice), -1, samples.shape[1])
        total = samples.reshape(bands).copy()
        for tap, weight in self._tap_weights(samples.shape[1]):
            total += weight * shifted(padded, tap).reshape(bands)
        return total.reshape(samples.shape)

    def adjoint(self, errors: Floats) -> Floats:
        """The transpose of `errors`, for a picture that is zero along its border."""
        padded = np.pad(errors, REACH)
        bands = errors.reshape(len(self.choice), -1, errors.shape[1])
        for tap, weight in self._tap_weights(errors.shape[1]):
            shifted(padded, tap)[...] += (weight * bands).reshape(errors.shape)
        return shifted(padded, (0, 0))

    def _tap_weights(self, width: int) -> list[tuple[tuple[int, int], Floats]]:
        used = np.flatnonzero(self.filters.any(axis=0))[1:]
        if len(self.filters) == 1:
            return [(TAPS[tap], self.filters[0, tap]) for tap in used]
        per_block = self.filters.T[used][:, self.choice]
        per_column = per_block.repeat(width // self.choice.shape[1], axis=2)
        return [(TAPS[tap], row[:, None, :]) for tap, row in zip(used, per_column, strict=True)]


def response(taps: Floats, period: Shape) -> Array:
    """A filter's complex gain at each frequency of a pattern with this period."""
    kernel = np.zeros(period)
    np.add.at(kernel, tuple((-np.array(TAPS) % period).T), taps)
    return np.fft.fft2(kernel)


def fit_predictor(
    samples: Floats, weights: Floats, block: Shape, previous: Predictor, *, single: bool = False
) -> Predictor:
    """Cluster the blocks by the filter that predicts them best, as k-means would.

    `weights` holds each sample's inverse error variance, as (n, d). Every filter sums to zero,
    so that the picture's level plays no part.
    """
    # One filter needs few samples, and no block has a choice to make.
    stride = max(1, samples.size // _SAMPLES_FOR_ONE) | 1 if single else 1
    scatter = _difference_scatter(samples, weights, block, stride)
    wanted = min(_MOST_FILTERS, samples.size // _SAMPLES_PER_FILTER, len(scatter) // 4)
    count = 1 if single else max(1, wanted)
    fresh = count == 1 or len(previous.filters) != count
    choice = _by_orientation(scatter, weights, count) if fresh else previous.choice.ravel()
    order = len(TAPS) - 1
    flat = scatter.reshape(len(scatter), -1)
    for _ in range(1 if count == 1 else 3 if fresh else 2):
        pooled = (np.eye(count, dtype=np.float32)[choice].T @ flat).reshape(count, order, order)
        pooled = pooled.astype(np.float64)
        ridge = _RIDGE + 1e-6 * np.trace(pooled, axis1=1, axis2=2)[:, None, None]
        shares = np.linalg.solve(pooled + ridge * np.eye(order), np.ones((count, order, 1)))
        shares = (shares / shares.sum(axis=1, keepdims=True)).astype(np.float32)
        choice = (flat @ (shares * shares.mT).reshape(count, -1).T).argmin(axis=1)
    filters = np.hstack([np.ones((count, 1), np.float32), -shares[:, :, 0]])
    return Predictor(filters, np.resize(choice, previous.choice.shape))


def _difference_scatter(samples: Floats, weights: Floats, block: Shape, stride: int) -> Floats:
    """For every `stride`-th block, the weighted scatter of differences from the neighbours."""
    patch = (block[0] + REACH, block[1] + 2 * REACH)
    padded = np.pad(samples, ((REACH, 0), (REACH, REACH)), mode="edge")
    patches = sliding_window_view(padded, patch)[:: block[0], :: block[1]].reshape(len(weights), -1)
    patches, weights = patches[::stride], weights[::stride]
    down, right = np.indices(block).reshape(2, 1, -1) + np.array(TAPS).T[:, :, None] + REACH
    lags = down * patch[1] + right
    scatter = np.empty((len(patches), len(TAPS) - 1, len(TAPS) - 1), np.float32)
    step = max(1, _BATCH // weights.shape[1])
    for start in range(0, len(patches), step):
        batch = slice(start, start + step)
        differences = patches[batch].take(lags[1:], axis=1)
        differences -= patches[batch].take(lags[:1], axis=1)
        np.matmul(differences * weights[batch, None], differences.mT, out=scatter[batch])
    return scatter


def _by_orientation(scatter: Floats, weights: Floats, count: int) -> Array:
    """A first clustering: the smoothest quarter of the blocks, then the rest by edge direction."""
    if count == 1:
        return np.zeros(len(scatter), np.intp)
    left, up, up_left, up_right = (
        scatter[:, TAPS.index(tap) - 1, TAPS.index(tap) - 1]
        for tap in ((0, -1), (-1, 0), (-1, -1), (-1, 1))
    )
    turn = np.arctan2((up_left - up_right) / 1.5, left - up) / (2 * np.pi)
    sector = 1 + np.rint(turn * (count - 1)).astype(np.intp) % (count - 1)
    smoothness = weights.mean(axis=1)
    return np.where(smoothness > np.quantile(smoothness, 0.75), 0, sector)
