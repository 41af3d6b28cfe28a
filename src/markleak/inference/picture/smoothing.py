"""Local means."""

import numpy as np

from markleak.arrays import Floats

# Averaging pairs of samples this far apart, in turn, gives a bell of deviation 1.6 samples.
_GAPS = (1, 1, 2, 2)


def smooth(picture: Floats) -> Floats:
    """A bell-shaped local mean, built from sums of shifted pairs because they are quick."""
    total = np.pad(picture, sum(_GAPS) // 2, mode="reflect")
    for gap in _GAPS:
        total = total[gap:] + total[:-gap]
        total = total[:, gap:] + total[:, :-gap]
    return total * np.float32(0.25 ** len(_GAPS))
