"""Evidence that a pattern switches between two states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from markleak.arrays import Floats
from markleak.grid import Shape
from markleak.inference.picture.amplitudes import Amplitudes, amplitudes, strata_of
from markleak.inference.picture.host import Host
from markleak.inference.picture.mark import Mark

# In levels of 255. A mark in whole numbers swings no less than the first, and none beyond the last.
_FAINTEST, _LOUDEST = 0.25, 32.0


@dataclass(frozen=True, eq=False)
class Switching:
    """
    Attributes
    ----------
    whole, broadband
        The amplitudes of the swing, and of its part that no codec could have made.
    tied
        The amplitudes along the mean block's broadband part, where an on-off mark would switch.
    coded
        The number of blocks in tiles that bear the traces of a block codec.
    """

    whole: Amplitudes
    broadband: Amplitudes
    tied: Amplitudes
    coded: int

    def __add__(self, other: "Switching") -> "Switching":
        return Switching(
            self.whole + other.whole,
            self.broadband + other.broadband,
            self.tied + other.tied,
            self.coded + other.coded,
        )


def tile_switching(
    hosts: Sequence[Host], marks: Sequence[Mark], signs: Floats, rate: float, share: float
) -> Switching:
    """`share` is this tile's share of the data that `marks` were fitted to."""
    block, fitted = hosts[0].stencil.block, share * len(marks) * hosts[0].stencil.size
    if all(_is_the_host_s(host, mark) for host, mark in zip(hosts, marks, strict=True)):
        marks = [Mark(mark.mean(rate), 0 * mark.swing) for mark in marks]
    means = [mark.mean(rate) for mark in marks]
    broad = [broadband_part(mark.swing, block) for mark in marks]
    narrowed = [Mark(mean - (2 * rate - 1) * b, b) for mean, b in zip(means, broad, strict=True)]
    tied = [Mark(mean, broadband_part(mean, block)) for mean in means]
    strata = strata_of(hosts[0])
    return Switching(
        whole=amplitudes(hosts, strata, marks, signs, rate, fitted),
        broadband=amplitudes(hosts, strata, narrowed, signs, rate, fitted),
        tied=amplitudes(hosts, strata, tied, np.zeros_like(signs), 0.5, 0.0),
        coded=signs.size * any(host.coded for host in hosts),
    )


def _is_the_host_s(host: Host, mark: Mark) -> bool:
    """A chessboard has two states too, and so has a codec's rounding in a smooth area."""
    if host.plane.host_removed or host.plane.floor < 1 / 16:
        return False
    return not _FAINTEST * host.coded <= np.sqrt(np.mean(mark.swing**2)) <= _LOUDEST


def broadband_part(pattern: Floats, block: Shape) -> Floats:
    """A pattern without its stripes and its two strongest cosines.

    A quantised coefficient that is 0 in some blocks and one step in others looks exactly like a
    bit. It is a single cosine, though, and a spread-spectrum key is not.
    """
    cosines = fft.dctn(pattern.reshape(block), norm="ortho")
    if min(block) > 1:
        cosines[0, :] = cosines[:, 0] = 0
    cosines.flat[np.abs(cosines).argsort(axis=None)[-2:]] = 0
    return np.asarray(fft.idctn(cosines, norm="ortho")).ravel()
