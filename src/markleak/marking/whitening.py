"""A domain in which a host's blocks are close to white, as natural watermarking assumes.

It is a band of each block's DCT, with every coefficient divided by the host's deviation there. A
`whitening` holds those deviations, shaped like a block, with zeros outside the band.
"""

import numpy as np

from markleak.arrays import Array, Floats
from markleak.errors import InputError
from markleak.media.strips import flat

FEWEST_BLOCKS = 8
"""Fewer give deviations that are little more than the blocks themselves."""

# The band can spend this much more than it is asked to, since the bits decide what it does spend.
_RESERVE = 1.5
_ROUNDS = 3


def whitened_key(white: Floats, host: Floats, budget: float) -> tuple[Floats, Floats]:
    """A pattern in samples whose whitened coefficients are those of `white`, and its whitening.

    The band starts as the quieter half of the coefficients that `host`, shaped (n, *white.shape),
    really uses. It takes in louder ones until changing signs alone can spend `budget`, the mean
    squared change of a sample: a key that has to be stretched stands out.
    """
    if len(host) < FEWEST_BLOCKS:
        raise InputError(
            f"natural-whitened measures the host's spectrum over its blocks, and needs "
            f"{FEWEST_BLOCKS} or more at a time: choose a smaller block or another defence"
        )
    rows, key = flat(_cosines(host, white.ndim)), _cosines(white, white.ndim).ravel()
    power = np.mean(rows**2, axis=0).reshape(white.shape)
    power[(0,) * min(white.ndim, 2)] = 0
    power = power.ravel()
    # Whitening would magnify rounding and noise where the host is fainter than the mark.
    faintest = max(min(budget, float(np.median(power))), 1e-12 * budget)
    order = np.argsort(power, kind="stable")[np.count_nonzero(power < faintest) :]
    if not len(order):
        raise no_detail()
    rows, key = rows[:, order], key[order]
    deviations = _deviations(rows)
    # For each width of the band, the mean of z². Half of the signs change, at 4z² each.
    whitened = np.mean(np.cumsum(rows * key / deviations, axis=1) ** 2, axis=0)
    spent = 2 * whitened * np.cumsum((deviations * key) ** 2) / (np.cumsum(key**2) + 1e-300) ** 2
    enough = spent >= _RESERVE * budget * white.size
    enough[: len(order) // 2], enough[-1] = False, True
    width = int(enough.argmax()) + 1
    whitening = np.zeros(white.shape)
    whitening.flat[order[:width]] = _deviations(rows[:, :width])
    return _filtered(white, whitening, 1), whitening


def rewhitened(key: Floats, whitening: Floats, host: Floats) -> tuple[Floats, Floats]:
    """The key and whitening for another host, with the same band and the same `reader`."""
    band = whitening > 0
    rows = _cosines(host, key.ndim)[:, band]
    if len(host) < FEWEST_BLOCKS or not rows.any(axis=0).all():
        return key, whitening
    own = np.zeros_like(whitening)
    own[band] = _deviations(rows)
    pattern = _filtered(reader(key, whitening), own, 2)
    return pattern * key.std() / pattern.std(), own


def reader(key: Floats, whitening: Floats) -> Floats:
    """The pattern whose product with a block is the whitened block's projection on the key.

    It is scaled so that the unit key has a projection of one.
    """
    pattern = _filtered(key, whitening, -2)
    if not (overlap := float(np.vdot(pattern, key))) > 0:
        raise InputError("the key has nothing in the band of its whitening: check its file")
    return pattern * float(np.linalg.norm(key)) / overlap


def no_detail() -> InputError:
    return InputError(
        "natural watermarking reuses the host's own detail, and these blocks have none: "
        "choose another defence or another host"
    )


def _deviations(rows: Floats) -> Floats:
    """Each column's deviation up to a common factor, by Tyler's estimator of a diagonal scatter.

    Every block counts alike. A plain variance would be that of the few blocks with edges, and
    would leave the smooth ones, where an attacker looks, far from white.
    """
    squares = rows**2
    variances = squares.mean(axis=0)
    for _ in range(_ROUNDS):
        levels = np.mean(squares / variances, axis=1, keepdims=True)
        variances = np.mean(squares / (levels + 1e-6 * levels.mean()), axis=0)
    return np.asarray(np.sqrt(variances))


def _cosines(samples: Array, axes: int) -> Floats:
    """The orthonormal DCT along the last axes. Along colour, it parts brightness from hue."""
    from scipy.fft import dctn

    return np.asarray(dctn(samples, axes=range(-axes, 0), norm="ortho"))


def _filtered(pattern: Floats, whitening: Floats, power: int) -> Floats:
    """A pattern within the band, with each coefficient times this power of its deviation."""
    from scipy.fft import idctn

    weights = np.power(whitening, power, out=np.zeros_like(whitening), where=whitening > 0)
    return np.asarray(idctn(weights * _cosines(pattern, pattern.ndim), norm="ortho"))
