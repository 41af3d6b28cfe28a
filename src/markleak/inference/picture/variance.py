"""The local variance of the prediction errors."""

import numpy as np

from markleak.arrays import Array, Floats
from markleak.inference.picture.smoothing import smooth
from markleak.inference.picture.stencil import REACH, TAPS, shifted
from markleak.inference.picture.tile import Plane

# Each error is part of its own local mean, so errors times weights come out too small.
_SELF_WEIGHT = 1.15
CODEC_PERIOD = 8
FEWEST_CODEC_BLOCKS = 64


def local_weights(plane: Plane, squares: Floats, pattern: Floats | None = None) -> Floats:
    """Inverse local variances. They are zero where a tap falls outside what can be seen.

    `pattern` is a factor on the variance that repeats with `CODEC_PERIOD`, from `codec_pattern`.
    """
    if plane.host_removed:
        # Nothing is predicted, so a sample that cannot be seen spoils no other.
        seen = np.float32(1) if plane.visible is None else plane.visible
        return np.asarray(seen / (smooth(squares * seen) + np.float32(plane.floor)))
    if pattern is None:
        variance = smooth(squares)
    else:
        repeats = [-(-side // CODEC_PERIOD) for side in squares.shape]
        factor = np.tile(pattern, repeats)[: squares.shape[0], : squares.shape[1]]
        variance = smooth(squares / factor) * factor
    weights: Floats = np.float32(_SELF_WEIGHT) / (variance + np.float32(plane.floor))
    if plane.clipped is not None:
        # Clipping flattens the host, and its quiet must not be taken for a clear view of the key.
        shown = plane.shown
        clear = shown > 0.99
        usual = np.float32(weights.mean(where=clear) if clear.any() else np.median(weights))
        weights = np.maximum(shown, 0) * weights / (1 + 2 * (1 - shown) * weights / usual)
    if plane.visible is not None:
        weights[reaches(~plane.visible)] = 0
    weights[:REACH] = weights[:, :REACH] = weights[:, -REACH:] = 0
    return weights


def codec_pattern(standardised: Floats, previous: Floats | None) -> Floats | None:
    """How the variance depends on a sample's row and column within a codec's blocks.

    A picture that was once a JPEG is smooth inside each block and jumps at the edges. Left out
    of the model, those jumps pass for a switching mark. `standardised` holds squared errors times
    the weights that `previous` gave. None means that the picture shows no such pattern.
    """
    height, width = (side // CODEC_PERIOD for side in standardised.shape)
    if height * width < FEWEST_CODEC_BLOCKS:
        return None
    capped = np.minimum(standardised[: height * CODEC_PERIOD, : width * CODEC_PERIOD], 16)
    folded = capped.reshape(height, -1).sum(axis=0).reshape(CODEC_PERIOD, width, -1).sum(axis=1)
    folded += 0.02 * height * width
    if previous is not None:
        folded *= previous
    rows, columns = (folded.mean(axis=axis) / folded.mean() for axis in (1, 0))
    if max(rows.max(), columns.max()) < 1.15:
        return None
    return np.outer(rows, columns).astype(np.float32)


def reaches(flags: Array) -> Array:
    """Where some tap falls on a flagged sample."""
    padded = np.pad(flags, REACH)
    reached = flags.copy()
    for tap in TAPS[1:]:
        reached |= shifted(padded, tap)
    return reached
