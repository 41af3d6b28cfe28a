"""First guesses at the bits, from the first and second moments of the whitened blocks."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from markleak.arrays import Floats
from markleak.inference.picture.host import Host


def signs_along_mean(tiles: Sequence[Sequence[Host]]) -> list[Floats]:
    """An on-off mark switches along the mean block, which even a weak mark shifts."""
    centred, _, mean = _centred(tiles)
    return _by_tile(np.sign(centred @ mean), tiles)


def signs_along_variance(tiles: Sequence[Sequence[Host]]) -> list[Floats]:
    """Any other mark shows only as the direction of greatest variance."""
    centred, clarity, _ = _centred(tiles)
    return _by_tile(np.sign(centred @ leading_direction(centred * clarity)), tiles)


def leading_direction(rows: Floats) -> Floats:
    """The first right singular vector, up to scale."""
    wide = rows.shape[1] > len(rows)
    gram = rows @ rows.T if wide else rows.T @ rows
    vector: Floats = linalg.eigh(gram, subset_by_index=(len(gram) - 1,) * 2)[1][:, 0]
    return vector @ rows if wide else vector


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
