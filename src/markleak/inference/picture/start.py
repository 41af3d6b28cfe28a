"""First guesses at the bits, from the first and second moments of the whitened blocks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from markleak.arrays import Floats
from markleak.inference.picture.host import Host

_FEWEST_IN_STATE = 4
# Splitting one Gaussian gives 2.7.
_PLAIN_GAP = 4.0


def first_signs(tiles: Sequence[Sequence[Host]], *, on_off: bool) -> list[Floats]:
    """An on-off mark switches along the mean block, which even a weak mark shifts.

    Any other shows only as the direction of greatest variance.
    """
    centred, clarity, mean = _centred(tiles)
    signs, gap = _two_means(centred @ (mean if on_off else leading_direction(centred * clarity)))
    # A strong mark makes its own blocks look unclear, which hides it if they are few.
    unweighted, unweighted_gap = _two_means(centred @ leading_direction(centred))
    return _by_tile(unweighted if unweighted_gap > max(gap, _PLAIN_GAP) else signs, tiles)


def leading_direction(rows: Floats) -> Floats:
    """The first right singular vector, up to scale."""
    wide = rows.shape[1] > len(rows)
    gram = rows @ rows.T if wide else rows.T @ rows
    vector: Floats = linalg.eigh(gram, subset_by_index=(len(gram) - 1,) * 2)[1][:, 0]
    return vector @ rows if wide else vector


def levelled(hosts: Sequence[Host], signs: Floats) -> tuple[Host, ...]:
    """The hosts with no block clearer than is usual for the less clear of the two states.

    Until a strong mark is taken out it passes for noise, and its blocks would hardly count.
    """
    levelled = []
    for host in hosts:
        clarity = host.weights.mean(axis=1)
        states = (clarity[(side * signs.ravel() > 0) & (clarity > 0)] for side in (1, -1))
        usual = [np.quantile(each, 0.75) for each in states if len(each) >= _FEWEST_IN_STATE]
        scale = np.minimum(1, min(usual, default=np.inf) / (clarity + 1e-30), dtype=np.float32)
        levelled.append(replace(host, weights=host.weights * scale[:, None]))
    return tuple(levelled)


def _two_means(values: Floats) -> tuple[Floats, float]:
    """The split with the least variance inside it, and its means' distance in those deviations."""
    values = values - values.mean()
    ordered, below = np.sort(values), np.arange(1, len(values))
    sizes = below * (len(values) - below)
    between = ordered.cumsum(dtype=np.float64)[:-1] ** 2 / sizes
    best = between.argmax()
    within = max(float(values.var() - between[best]), 1e-12)
    gap = len(values) * np.sqrt(between[best] / sizes[best] / within)
    return np.where(values > ordered[best], 1.0, -1.0), float(gap)


def _centred(tiles: Sequence[Sequence[Host]]) -> tuple[Floats, Floats, Floats]:
    """The whitened blocks less their mean, how clearly each shows a mark, and that mean."""
    blocks = np.block([[host.errors * np.sqrt(host.weights) for host in hosts] for hosts in tiles])
    precision = np.concatenate(
        [sum(host.weights.mean(axis=1) for host in hosts) for hosts in tiles]
    )
    # A quiet block shows more of the mark, but a few flat ones must not outvote the rest.
    clarity = np.sqrt(np.minimum(precision, np.quantile(precision, 0.8) or np.inf))[:, None]
    mean = (clarity * blocks).sum(axis=0) / max(float(np.sum(clarity**2)), 1e-12)
    return blocks - clarity * mean, clarity, mean


def _by_tile(signs: Floats, tiles: Sequence[Sequence[Host]]) -> list[Floats]:
    plain = np.concatenate([_burnt_signs(hosts[0]) for hosts in tiles])
    signs = np.where(plain, plain, signs * np.copysign(1, signs @ plain + 0.5)).astype(np.float32)
    parts = np.split(signs, np.cumsum([len(hosts[0].errors) for hosts in tiles])[:-1])
    return [part.reshape(hosts[0].counts) for part, hosts in zip(parts, tiles, strict=True)]


def _burnt_signs(host: Host) -> Floats:
    """Where a burnt-out area has blank blocks among its marked ones, those are the zeros."""
    signs = np.zeros(len(host.errors), np.float32)
    if host.burnt is not None:
        marked = host.burnt.errors.any(axis=1)
        if 0.05 < marked.mean() < 0.95:
            signs[host.burnt.blocks] = 2 * marked - 1
    return signs
