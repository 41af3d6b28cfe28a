"""How a scheme's mark follows its payload, from a few payloads in the same host."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from markleak.arrays import Array, Floats
from markleak.auditing.attacker.own import OwnMarks, rms
from markleak.grid import Grid

# A model may miss this share of what the payload changes.
_MISFIT = 0.25
_LONGEST_RUN = 7


@dataclass(frozen=True, eq=False)
class PayloadStructure:
    """What the payload does to the mark.

    Attributes
    ----------
    linear
        Whether the mark is a sum of one pattern for each bit. None without a payload.
    antipodal
        Whether inverting the payload inverts the mark.
    disjoint, run
        Whether each sample carries one bit, and about how many in a row carry the same.
    layout
        The bit that each sample carries, if that is the same under any key.
    """

    linear: bool | None = None
    antipodal: bool = False
    disjoint: bool = False
    run: int = 1
    layout: Array | None = None

    def layout_on(self, grid: Grid) -> Array | None:
        """The bit that each block carries, if the layout is public and no block holds several."""
        if self.layout is None:
            return None
        rows = grid.rows(self.layout)
        usual = np.median(rows, axis=1).astype(np.intp)
        return usual if np.mean(rows != usual[:, None]) < _MISFIT else None


def find_structure(own: OwnMarks, other_key: int, rng: np.random.Generator) -> PayloadStructure:
    """It takes about log₂ of the payload's length in calls, and nine more."""
    numbers = np.arange(own.scheme.payload_bits)
    if not len(numbers):
        return PayloadStructure()
    # A mark may round away in the faintest hosts.
    host, another, *_ = (own.hosts[n] for n in np.argsort([-rms(mark) for mark in own.marks]))

    def mark(payload: Array, marker: OwnMarks = own, host: Array = host) -> Floats:
        return marker.on(host, payload).marks[0]

    half = rng.permutation(numbers % 2 == 0)
    zeros, ones, some, rest = map(mark, (numbers < 0, numbers >= 0, half, ~half))
    # An embedder may also cancel part of each host, which two hosts do not share.
    more, others = (mark(each, host=another) for each in (half, ~half))
    common, switching = (np.vdot(some + sign * rest, more + sign * others) for sign in (1, -1))
    found = PayloadStructure(
        linear=_explains(zeros + ones, some + rest, some - rest),
        antipodal=_explains(-rest, some, some) or bool(abs(common) < _MISFIT * switching),
    )
    swing = np.sum((ones - zeros) ** 2, axis=-1)
    if not swing.any():
        return found

    # One call for each binary digit of a bit's number tells which bit each sample follows.
    layout = np.zeros(swing.shape, np.intp)
    for digit in range(int(numbers[-1]).bit_length()):
        lean = (mark(numbers >> digit & 1) - (ones + zeros) / 2) * (ones - zeros)
        layout += (lean.sum(axis=-1) > 0) << digit
    unsure = swing <= 0.1 * ndimage.maximum_filter(swing, 3)
    nearest = ndimage.distance_transform_edt(unsure, return_distances=False, return_indices=True)
    layout = layout[tuple(nearest)].clip(max=numbers[-1])

    def follows_layout(zeros: Floats, ones: Floats, some: Floats) -> bool:
        return _explains(np.where(half[layout][..., None], ones, zeros), some, (ones - zeros) / 2)

    run = int(1 / max(float(np.mean(np.diff(layout) != 0)), 1 / _LONGEST_RUN))
    if not follows_layout(zeros, ones, some):
        # Long runs show separate bits even where some of them are parity bits.
        return replace(found, disjoint=run == _LONGEST_RUN, run=run)
    other = replace(own, key=other_key)
    public = follows_layout(*(mark(each, other) for each in (numbers < 0, numbers >= 0, half)))
    return replace(found, disjoint=True, run=run, layout=layout if public else None)


def _explains(guess: Floats, found: Floats, swing: Floats) -> bool:
    return rms(guess - found) ** 2 <= _MISFIT * rms(swing) ** 2
