"""What clipped samples hide of the key, and what they tell of the bits."""

from collections.abc import Sequence

import numpy as np

from markleak.arrays import Floats
from markleak.inference.picture.host import Host
from markleak.inference.picture.mark import Mark

# The chance that a sample stays clipped although the mark pushes it inwards.
_SLIP = 0.1
_MUCH_CLIPPED = 0.25


def seen_by_block(hosts: Sequence[Host], marks: Sequence[Mark]) -> Floats:
    """For each block, the share of the swing's energy that was not filled in."""
    hidden = np.zeros(len(hosts[0].errors), np.float32)
    for host, mark in zip(hosts, marks, strict=True):
        if host.plane.clipped is not None and not host.plane.host_removed:
            filled = host.grid.rows(np.abs(host.plane.clipped)) @ mark.swing.astype(np.float32) ** 2
            if host.burnt is not None:
                filled[host.burnt.blocks] = 0
            hidden += filled
    energy = sum(float(mark.swing @ mark.swing) for mark in marks)
    return (1 - hidden / max(energy, 1e-30)).reshape(hosts[0].counts)


def clipping_field(
    hosts: Sequence[Host], marks: Sequence[Mark], signs: Floats, rate: float
) -> Floats | float:
    """Half the log likelihood ratio of each bit, from the samples that are clipped.

    A mark that pushes a sample inwards would have lifted it off the end of its range, unless the
    scene lay far beyond that end when it was marked. Only the data can tell which happened.
    """
    log_likelihood, share = np.zeros((2, signs.size)), np.zeros(signs.size)
    for host, mark in zip(hosts, marks, strict=True):
        if host.plane.clipped is None:
            continue
        clipped = host.grid.rows(host.plane.clipped)
        touched = np.flatnonzero(clipped.any(axis=1))
        patterns = np.array([mark.centre - mark.swing, mark.centre + mark.swing])
        least = max(0.5, float(np.abs(mark.swing).mean()))
        for end in (1, -1):
            at_end = end * clipped[touched] > 0.99
            # How much likelier each position is to be among a block's clipped ones.
            chance = np.where(end * patterns < -least, _SLIP, 1.0)
            log_likelihood[:, touched] += np.log(chance / chance.mean(axis=1)[:, None]) @ at_end.T
            share[touched] += at_end.mean(axis=1) / len(hosts)
    if not share.any():
        return 0.0
    # Clipped areas should hold as many ones as any other. Those not seen there are hidden.
    area = share >= _MUCH_CLIPPED
    seen = np.sum(1 + signs.ravel()[area & (log_likelihood[1] >= log_likelihood[0])]) / 2
    hidden = np.clip(1 - 1.25 * seen / (rate * area.sum()), 1e-3, 1 - 1e-9) if area.any() else 1e-3
    mixed = np.logaddexp(np.log(hidden), np.log1p(-hidden) + log_likelihood)
    return np.asarray((mixed[1] - mixed[0]) / 2, np.float32).reshape(signs.shape)
