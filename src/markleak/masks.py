"""Perceptual masks: a gain for each sample of a picture, as a function of its surroundings.

A mask is a table, shaped (features, knots). Each feature of the picture is looked up in its row,
with straight lines between the knots, and the rows' values add up to the log of the gain. That is
flexible enough to follow the usual formulas without knowing them.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from markleak.arrays import Floats

_WINDOWS = (3, 5, 7, 15)
FEATURES = (*(f"deviation in {side}×{side}" for side in _WINDOWS), "gradient", "level")
KNOTS = 8
MASK_REACH = max(_WINDOWS) // 2
"""A sample's gain depends on the samples up to this far away."""

# The knots of an activity a lie evenly in log(1 + a), up to this. All is in levels of 255.
_MOST_ACTIVITY = 64.0


def mask_features(picture: Floats) -> Floats:
    """Each feature's position along its knots, as (features, ..., height, width).

    `picture` is (..., height, width), in levels from 0 to 255.
    """
    return np.array(list(_features(picture, range(len(FEATURES)))))


def cell_features(cells: Floats) -> Floats:
    """In place of `mask_features`, the deviation and the level of (n, d) patches, as (2, n)."""
    levels = cells.mean(axis=1)
    centred = cells - levels[:, None]
    shares = [_activity(np.vecdot(centred, centred) / cells.shape[1]), levels / 255]
    return np.asarray(np.clip(shares, 0, 1) * (KNOTS - 1))


def gains_at(features: Iterable[Floats], mask: Floats) -> Floats:
    """The gain at each sample, from its `mask_features`."""
    logs: Floats | float = 0.0
    for feature, row in zip(features, mask.astype(np.float32), strict=True):
        before = np.minimum(np.floor(feature), len(row) - 2)
        knot = before.astype(np.intp)
        logs = logs + row.take(knot) + (feature - before) * np.diff(row).take(knot)
    return np.asarray(np.exp(logs))


def mask_gains(picture: Floats, mask: Floats) -> Floats:
    """The gain at each sample of a (..., height, width) picture in levels from 0 to 255."""
    used = np.flatnonzero(mask.any(axis=1))
    if not len(used):
        return np.ones(picture.shape, np.float32)
    return gains_at(_features(picture, used), mask[used])


def texture_mask() -> Floats:
    """The mask of `gain="texture"`: the root of one plus the deviation in 7×7 samples."""
    mask = np.zeros((len(FEATURES), KNOTS))
    mask[_WINDOWS.index(7)] = np.linspace(0, np.log1p(_MOST_ACTIVITY), KNOTS) / 2
    return mask


def _features(picture: Floats, wanted: Iterable[int]) -> Iterator[Floats]:
    # Around the middle of the range, sums of squares of whole levels are exact in single precision.
    widths = [(0, 0)] * (picture.ndim - 2) + [(MASK_REACH, MASK_REACH)] * 2
    padded = np.pad(picture.astype(np.float32) - 128, widths, mode="symmetric")

    def within(reach: int) -> Floats:
        spare = MASK_REACH - reach
        return padded[..., spare : padded.shape[-2] - spare, spare : padded.shape[-1] - spare]

    for index in wanted:
        share: Floats
        if FEATURES[index] == "level":
            share = (_box_sums(within(1), 3) / 9 + 128) / 255
        else:
            if FEATURES[index] == "gradient":
                square = _sobel_square(within(1))
            else:
                side, near = _WINDOWS[index], within(_WINDOWS[index] // 2)
                square = (_box_sums(near**2, side) - _box_sums(near, side) ** 2 / side**2) / side**2
            share = _activity(square)
        yield share.clip(0, 1) * (KNOTS - 1)


def _activity(square: Floats) -> Floats:
    return np.asarray(np.log(1 + np.sqrt(np.maximum(square, 0))) / float(np.log1p(_MOST_ACTIVITY)))


def _box_sums(padded: Floats, side: int) -> Floats:
    """The sum over each square of an odd side, from runs that double in length."""
    for _ in range(2):
        length = padded.shape[-1] - side + 1
        total, runs, done = padded[..., :length], padded, 1
        for power in range(1, side.bit_length()):
            half = 2 ** (power - 1)
            runs = runs[..., half:] + runs[..., :-half]
            if side >> power & 1:
                total, done = total + runs[..., done : done + length], done + 2 * half
        padded = total.mT
    return padded


def _sobel_square(padded: Floats) -> Floats:
    """The squared gradient by Sobel's operator, in levels for each sample."""
    total = np.zeros((*padded.shape[:-2], padded.shape[-2] - 2, padded.shape[-1] - 2), np.float32)
    for image, out in ((padded, total), (padded.mT, total.mT)):
        steps = image[..., 2:] - image[..., :-2]
        out += (steps[..., 2:, :] + 2 * steps[..., 1:-1, :] + steps[..., :-2, :]) ** 2
    return total / 64
