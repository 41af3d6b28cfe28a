"""What a lossy format did to the samples that were given to it."""

import warnings
from math import log10, sqrt

import numpy as np

from markleak.arrays import Array
from markleak.errors import MarkleakWarning

_SAMPLES_AT_ONCE = 2**20


def warn_of_loss(name: str, codec: str, given: Array, stored: Array, lossless: str) -> None:
    """Warn with the rms error of `stored` against `given`, and the DWR of a mark as strong."""
    rows = max(1, _SAMPLES_AT_ONCE * len(given) // given.size)
    mean, power, error = given.mean(dtype=np.float64), 0.0, 0.0
    for start in range(0, len(given), rows):
        part = given[start : start + rows].astype(np.float64)
        power += np.square(part - mean).sum()
        error += np.square(part - stored[start : start + rows]).sum()
    loss = f"it changed the samples by {sqrt(error / given.size):.3g} rms"
    if error and power:
        loss += f", like noise at a DWR of {10 * log10(power / error):.1f} dB"
    warnings.warn(
        f"{name} is saved as {codec}, which is lossy: {loss}. Save as {lossless} to lose nothing",
        MarkleakWarning,
        stacklevel=2,
    )
