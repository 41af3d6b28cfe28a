"""Linear maps that turn a host's blocks into white noise."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from markleak.arrays import Array, Floats
from markleak.grid import Shape
from markleak.media.strips import flat

Whitener: TypeAlias = Callable[[Floats], Floats]
"""From blocks (n, *key.shape) to rows (n, m)."""

_AUDIO_ORDER = 32
_MOST_WINDOWS = 2**15


def _loaded(covariance: Floats, floor: float) -> Floats:
    """The covariance with a little white noise added, so that a flat host has an inverse too."""
    loading = floor + 1e-10 * float(np.trace(covariance)) / len(covariance)
    return covariance + loading * np.eye(len(covariance))


def by_covariance(blocks: Floats, floor: float, bits: Array | None = None) -> Whitener:
    """Whiten by the blocks' covariance. With `bits`, the mark is left out of it."""
    rows = flat(blocks).copy()
    for members in (np.ones(len(rows), bool),) if bits is None else (bits, ~bits):
        if members.any():
            rows[members] -= rows[members].mean(axis=0)
    root = np.linalg.inv(np.linalg.cholesky(_loaded(rows.T @ rows / len(rows), floor)))
    return lambda samples: flat(samples) @ root.T


def by_prediction(blocks: Floats, floor: float) -> Whitener:
    """Whiten by predicting each sample from earlier ones in its block, which needs few blocks."""
    window = _window(blocks.shape[1:])
    windows = sliding_window_view(blocks, (1, *window))
    places = windows.shape[: blocks.ndim]
    total = int(np.prod(places))
    chosen = np.linspace(0, total - 1, min(total, _MOST_WINDOWS)).astype(np.intp)
    rows = flat(windows[np.unravel_index(chosen, places)])
    # The last row of the precision matrix is the last sample's prediction error filter.
    taps = np.linalg.inv(_loaded(rows.T @ rows / len(rows), floor))[-1].reshape(window)

    def whiten(samples: Floats) -> Floats:
        errors = np.zeros((len(samples), *places[1:]))
        for lag, tap in np.ndenumerate(taps / np.sqrt(taps.flat[-1])):
            reach = (
                slice(start, start + size) for start, size in zip(lag, places[1:], strict=True)
            )
            errors += tap * samples[(slice(None), *reach)]
        return flat(errors)

    return whiten


def _window(shape: Shape) -> Shape:
    """Samples at a block's edge lack predecessors and are lost, so short blocks get few taps."""
    if len(shape) == 1:
        return (1 + min(_AUDIO_ORDER, shape[0] // 4),)
    sides = tuple(1 if side < 3 else 2 if side < 12 else 3 for side in shape[:2])
    return sides + (1,) * len(shape[2:])
