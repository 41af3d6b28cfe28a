"""Several carriers: how many there are, and their bits, from the subspace that they span.

K carriers with independent bits raise K eigenvalues of the blocks' covariance. The eigenvectors
are mixtures of the carriers, and only the fact that each bit is ±1 tells them apart. This is the
attack of Cayre, Fontaine and Furon, "Watermarking security: theory and practice" (2005), with a
separation that is made for binary sources.
"""

import numpy as np

from markleak.arrays import Array, Floats

_STARTS, _ROUNDS, _MOST_PURSUED = 32, 30, 2048
_POLISHES = 10
# Two carriers whose symbols agree this much more than by chance are two views of one.
_ALIKE = 0.4
# The mean size of a standardised Gaussian. That of a sign is 1.
_GAUSSIAN = np.sqrt(2 / np.pi)


def count_by_gap(values: Floats, floor: float) -> int:
    """How many of some falling eigenvalues lie before their widest gap, in ratio.

    `floor` is the largest that noise would give. The last value only marks the end.
    """
    above = int(np.sum(values[:-1] > floor))
    if not above:
        return 0
    return 1 + int(np.argmax(values[:above] / np.maximum(values[1 : above + 1], floor)))


def separate(amplitudes: Floats, weights: Floats) -> Floats:
    """Symbols of ±1 as (n, K), from the blocks' centred (n, K) amplitudes in any basis.

    Each block may have a size of its own, and `weights` says how far each is to be trusted. The
    plainest sources are found first and taken out, which makes the rest easier to find.
    """
    count = amplitudes.shape[1]
    rows = _whitened(amplitudes, weights)
    # With every bit ±1, all blocks lie equally far from the centre.
    rows = _whitened(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-12), weights)
    trusted = np.argsort(-weights)[:_MOST_PURSUED]
    some, shares = rows[trusted], (weights[trusted] / weights[trusted].sum()).astype(np.float32)
    # The seed is fixed so that the attack needs none. The data choose among the starts.
    rng = np.random.default_rng(0)
    found = np.empty((count, 0), np.float32)
    while found.shape[1] < count:
        rest = np.linalg.svd(found)[0][:, found.shape[1] :]
        found = np.hstack([found, rest @ _plainest(some @ rest, shares, rng)])
    return _polished(rows, weights, np.where(rows @ found > 0, 1, -1).astype(np.float32))


def unmixed(amplitudes: Floats, weights: Floats, symbols: Floats) -> Floats:
    """The (n, K) amplitudes in the basis of the carriers, as regression on the symbols gives it."""
    root, design = np.sqrt(weights)[:, None], np.hstack([symbols, np.ones((len(symbols), 1))])
    mixture = np.linalg.lstsq(root * design, root * amplitudes)[0]
    return np.asarray((amplitudes - mixture[-1]) @ np.linalg.pinv(mixture[:-1]))


def distinct(symbols: Floats, merits: Array, reach: int = 0) -> Array:
    """Which columns of (n, K) symbols vary, and are unlike all those of more (K,) merit.

    Each is also compared with the others up to `reach` blocks away, since on a wrong offset the two
    parts of one carrier fall in neighbouring blocks.
    """
    symbols = symbols - symbols.mean(axis=0)
    lengths, order = np.linalg.norm(symbols, axis=0), np.argsort(np.argsort(merits))
    products = [symbols.T @ np.roll(symbols, lag, axis=0) for lag in range(-reach, reach + 1)]
    bound = (_ALIKE + 2 / np.sqrt(len(symbols))) * np.outer(lengths, lengths)
    alike = np.abs(products).max(axis=0) > bound
    return np.asarray((lengths > 0) & ~(alike & (order[:, None] < order)).any(axis=1))


def mirrored_share(axes: Floats, mirrored: Floats) -> float:
    """How much of the span of (K, d) orthonormal `axes` lies in that of their mirror images.

    A host looks the same reversed, so the directions in which it varies most give nearly 1. Random
    carriers give K/d.
    """
    return float(np.sum((axes @ mirrored.T) ** 2)) / len(axes)


def _whitened(rows: Floats, weights: Floats) -> Floats:
    variances, axes = np.linalg.eigh((rows.T * weights) @ rows / weights.sum())
    return np.asarray(rows @ (axes / np.sqrt(variances.clip(min=1e-12))), np.float32)


def _plainest(rows: Floats, shares: Floats, rng: np.random.Generator) -> Floats:
    """The directions, as columns, along which white rows are most nearly ±1."""
    size = rows.shape[1]
    # With few blocks for each source, most starts end at a false peak.
    starts = _STARTS * int(np.clip(8 * size**3 // len(rows) // 32, 1, 64))
    directions = rng.standard_normal((size, starts), np.float32)
    weighted = rows.T * shares
    for step in range(_ROUNDS):
        directions /= np.linalg.norm(directions, axis=0) + 1e-30
        along = rows @ directions
        soft = along.clip(-0.7, 0.7)
        # FastICA's step, shortened so that it always climbs.
        slope = shares @ (soft == along) * (0.9 if step < _ROUNDS - 3 else 0.0)
        directions = weighted @ soft - slope.astype(np.float32) * directions
    directions /= np.linalg.norm(directions, axis=0) + 1e-30
    plainness = shares @ np.abs(rows @ directions) - _GAUSSIAN
    kept = [int(plainness.argmax())]
    for index in np.argsort(-plainness):
        if plainness[index] < 0.9 * plainness[kept[0]] or len(kept) >= max(1, size // 2):
            break
        if np.abs(directions[:, index] @ directions[:, kept]).max() < 0.3:
            kept.append(int(index))
    return directions[:, kept]


def _polished(rows: Floats, weights: Floats, symbols: Floats) -> Floats:
    """Alternate between the mixture that the symbols give, and the symbols that it gives."""
    for _ in range(_POLISHES):
        signs = np.where(unmixed(rows, weights, symbols) > 0, 1, -1)
        before, symbols = symbols, signs.astype(np.float32)
        if (before == symbols).all():
            break
    return symbols
