"""Whether the bits belong to the host, as the notes of a loop or a sequencer do.

A message is chosen without regard to the sound, and each bit touches only its own block. So the
sound less the mark cannot foretell the bits, however much either of them repeats by itself.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from markleak.arrays import Array, Floats
from markleak.core.fit import Fit
from markleak.core.model import HostModel
from markleak.core.verdict import DECISIVE
from markleak.hosts.audio.model import StationaryHostModel
from markleak.hosts.audio.prediction import FRAME

# The regression's cost grows with the cube of this.
_MOST_BLOCKS = 512
# What a fit leaves of a mark follows the bits too, and so does a codec's noise around it. The
# regression therefore halves a component of this size: in a block's own samples as a share of the
# host, and in its neighbours' as a share of the mark. Both are round figures. A mark that hides is
# further under its host than the first, and the second is 6 dB over what Vorbis left in one trial.
_OF_THE_HOST, _OF_THE_MARK = 1 / 16, 1 / 4
ALIKE = 0.8
"""Two runs of bits are alike if nine in ten agree, which is this correlation."""


def follows_the_host(null: StationaryHostModel, fit: Fit[HostModel], *, in_time: bool) -> bool:
    """Whether the host accounts for the bits of most carriers.

    `null` is the model of no mark. Unless the blocks are `in_time`, none has neighbours.
    """
    if null.track.host_known:
        return False
    symbols, rows = fit.parts[0].symbols, np.flatnonzero(null.valid)[:_MOST_BLOCKS]
    host = null.track.samples - null.laid_out(fit.mark, symbols)
    signs, follows = np.sign(symbols.T) * null.valid, np.zeros(symbols.shape[1], bool)
    kernels = [_own_sound(null.in_blocks(host - host.mean())[rows])]
    if in_time:
        whitened = null.whitening.apply(host)
        lags = _repeating_lags(null, host, whitened)
        follows |= [bool(np.any(lags & _comes_round(each))) for each in signs]
        kernels += _neighbours_sound(null, fit, null.in_blocks(whitened), rows)
    for k, each in enumerate(signs):
        # Bits may come in runs, so what the neighbours' bits foretell is granted.
        given = np.c_[np.ones_like(each), *(np.roll(each, lag) for lag in (-1, 1) * in_time)]
        follows[k] |= any(is_foretold(each[rows], kernel, given[rows]) for kernel in kernels)
        if 2 * max(follows.sum(), np.sum(~follows[: k + 1])) > len(follows):
            break
    return bool(follows.mean() > 1 / 2)


def is_a_loop(null: StationaryHostModel) -> bool:
    """Whether most of the sound comes round again, a whole number of blocks later."""
    lags = _repeating_lags(null, null.track.observed, null.whitened)
    # Any period has a multiple among the later lags, where a low note has long drifted off.
    return bool(lags[null.n_blocks // 4 :].any()) and not null.track.host_known


def is_foretold(signs: Floats, kernel: Floats, given: Floats) -> bool:
    """Whether a kernel predicts most of what the (n, ·) regressors `given` leave of n signs.

    Each sign is predicted from all the others. The gain must also be decisive.
    """
    if len(signs) <= 2 * given.shape[1]:
        return False
    plain, helped = (np.sum(held_out_errors(signs, k, given) ** 2) for k in (0 * kernel, kernel))
    return bool(plain > max(2.0, np.exp(2 * DECISIVE / len(signs))) * helped + 1e-6)


def held_out_errors(values: Floats, kernel: Floats, given: Floats) -> Floats:
    """The leave-one-out errors of kernel ridge regression, with unit noise and fixed effects."""
    precision: Floats = np.eye(len(values))
    if kernel.any():
        precision = np.linalg.inv(precision + kernel)
    along = precision @ given
    precision -= along @ np.linalg.pinv(given.T @ along) @ along.T
    return np.asarray(precision @ values / np.maximum(precision.diagonal(), 1e-9))


def _own_sound(host: Floats) -> Floats:
    """The kernel of (n, d) blocks, which knows a note that is played for one of the bits."""
    products = host @ host.T
    return np.asarray(products / (_OF_THE_HOST * np.trace(products) or 1))


def _neighbours_sound(
    null: StationaryHostModel, fit: Fit[HostModel], whitened: Floats, rows: Array
) -> Iterator[Floats]:
    """The kernels of the blocks before `rows` and after them, from the (n, d) whitened host.

    They know a stroke that rings on, and a place in a loop, even under other sound.
    """
    # Filters and codecs smear a mark over its borders, which the neighbours' middles are clear of.
    margin = max(FRAME, null.block[0] // 4)
    if null.block[0] <= 2 * margin:
        return
    switched = null.gains[:, None] * (fit.parts[0].symbols @ fit.mark.carriers[0])
    mark = null.in_blocks(null.whitening.apply(switched.ravel()))
    of_host, of_mark = (np.median(np.sum(each[rows] ** 2, axis=1)) for each in (whitened, mark))
    middles = np.pad(whitened[:, margin:-margin], ((1, 1), (0, 0)))
    middles /= np.linalg.norm(middles, axis=1, keepdims=True) + 1e-30
    for side in (middles[rows], middles[rows + 2]) if of_mark else ():
        yield side @ side.T * min(1.0, of_host / (_OF_THE_MARK * of_mark * len(rows)))


def _repeating_lags(null: StationaryHostModel, sound: Floats, whitened: Floats) -> Array:
    """At each of the `_lagged`, whether most of a sound is the same again.

    It must be so as it is, which no mark brings about, and whitened, which no held note does.
    """
    plain: Array = _lagged(null.in_blocks(sound - sound.mean())) > sound.var() / 2
    if plain.any():
        plain &= _lagged(null.in_blocks(whitened)) > np.mean(null.whitened**2) / 2
    return plain


def _comes_round(signs: Floats) -> Array:
    """At each of the `_lagged`, whether the n signs are alike."""
    column = (signs - signs.mean() * (signs != 0))[:, None]
    return np.asarray(_lagged(column) > ALIKE * np.mean(column**2))


def _lagged(rows: Floats) -> Floats:
    """The mean product of (n, d) rows that are 1, 2 and so on up to n / 2 apart."""
    size, lags = fft.next_fast_len(3 * len(rows) // 2, real=True), np.arange(len(rows) // 2) + 1
    power = np.mean(np.abs(fft.rfft(rows, size, axis=0)) ** 2, axis=1)
    return np.asarray(fft.irfft(power, size)[lags] / (len(rows) - lags))
