"""Chips: a gain for each bin of each block's DFT, in sound.

Notes and rooms give sound a lasting fine structure too, but one that ignores where blocks begin.
So a key is learned from some blocks, and must show more in the others than in blocks that lie half
a block later. Music with a strict beat passes that test too. But a gain on a DFT is a circular
filter, which carries the end of a block round to its start, and no instrument does that.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log

import numpy as np
from scipy import fft, linalg, ndimage, signal

from markleak.arrays import Array, Floats
from markleak.core.starts import principal_axes
from markleak.core.verdict import DECISIVE
from markleak.grid import Grid
from markleak.hosts.audio.prediction import lag_products
from markleak.hosts.spectrum.bins import BinBasis, best_run, fine_structure, size_of_half
from markleak.hosts.spectrum.model import SpectralBlocks, transformed

FEWEST_BLOCKS, MOST_BLOCKS = 16, 512
USUAL_LENGTHS = tuple(2**power for power in range(8, 15))

# Blocks go to the two folds in runs, since each overlaps its shifted neighbours.
_RUN = 8
_STARTS, _ROUNDS = 3, 4
# The key's power is a mean over this many bins.
_BAND = 33
# Bins that lie this far apart are independent. A partial is cut down to this many times its band.
_APART, _LOUDEST_BIN = 4, 2.0
# A click is an error of a linear predictor of this order, beside the mean over so many samples.
_ORDER, _LEVEL_SAMPLES = 16, 129
# In deviations: of a click's own size, and of the clicks on a grid.
_LOUDEST_CLICK, _NOTABLE = 4.0, 7.0


def click_grids(sounds: Sequence[Floats], lengths: Array, offset: int | None) -> list[Grid]:
    """The grids on which the sounds click, as they do where each block was filtered by itself."""
    clicks = [_clicks(sound) for sound in sounds if len(sound) > 2 * lengths.min()]
    if not clicks:
        return []
    repeats = np.zeros(max(map(len, clicks)))
    for each in clicks:
        size = fft.next_fast_len(2 * len(each), real=True)
        repeats[: len(each)] += fft.irfft(np.abs(fft.rfft(each, size)) ** 2, size)[: len(each)]
    multiples = lengths[:, None] * np.arange(1, FEWEST_BLOCKS + 1)
    length = int(lengths[repeats.take(multiples, mode="clip").sum(axis=1).argmax()])
    rows = np.concatenate([Grid.at_origin((length,)).rows(each) for each in clicks])
    folded = rows.sum(axis=0) / (rows.std() * np.sqrt(len(rows)) + 1e-30)
    if folded.max() < _NOTABLE:
        return []
    # A click rings on for a few samples, so the edge is at or just before the greatest rise.
    rise = int(np.argmax(folded - np.roll(folded, 1)))
    starts = [(rise - early) % length for early in range(3)] if offset is None else [offset]
    return [Grid((length,), (start,)) for start in ([0] if 0 in starts else starts)]


def _clicks(sound: Floats) -> Floats:
    """The size of each sample's prediction error beside those around it, less the mean."""
    sound = (sound - sound.mean()) * signal.windows.tukey(len(sound), 0.01)
    lags = lag_products(sound, _ORDER)
    lags[0] = lags[0] * (1 + 1e-9) + 1e-30
    taps = np.append(1, -linalg.solve_toeplitz(lags[:-1], lags[1:]))
    errors = np.abs(np.convolve(sound, taps)[: len(sound)])
    level = ndimage.uniform_filter1d(errors, _LEVEL_SAMPLES) + 1e-3 * errors.mean() + 1e-30
    sizes = np.minimum(errors / level, _LOUDEST_CLICK)
    return np.asarray(sizes - ndimage.uniform_filter1d(sizes, _LEVEL_SAMPLES), np.float32)


@dataclass(frozen=True, eq=False)
class Chips:
    """What one grid shows of chips.

    Attributes
    ----------
    nats
        The log odds that they keep to the grid.
    excess
        For each sample, the energy that they have on the grid and not beside it.
    symbols
        A guess at each block's, as (n,). They are all 1 for a constant key.
    """

    search: "ChipSearch"
    nats: float
    excess: float
    symbols: Floats

    @property
    def switches(self) -> bool:
        return bool(np.ptp(self.symbols))


class ChipSearch:
    """The standardised fine structure of n blocks, `on` a grid and half a block `off` it."""

    def __init__(self, grid: Grid, on: SpectralBlocks, off: SpectralBlocks) -> None:
        self.grid, self.blocks = grid, (on, off)
        self.logs, self.weights = fine_structure(on)
        logs, weights = fine_structure(off)
        self.on, self.off = self.logs * np.sqrt(self.weights), logs * np.sqrt(weights)
        self.first = np.arange(len(self.on)) // _RUN % 2 == 0

    def constant(self) -> Chips:
        folds = (self.first, ~self.first)
        ones = np.ones(len(self.on), np.float32)
        keys = [_shrunk(self.on[fold], ones[fold]) for fold in folds]
        on, off = self._held_out(keys, self.on), self._held_out(keys, self.off)
        return self._judged(on, off, ones)

    def switching(self, known: Floats | None) -> Chips:
        """`known` holds the (n,) symbols of a known message."""
        centred, later = (each - each.mean(axis=0) for each in (self.on, self.off))
        # Notes outlast a block, so they cancel here.
        sudden = centred - (later + np.roll(later, 1, axis=0)) / 2
        keys = []
        for fold in (self.first, ~self.first):
            signs = _two_signs(sudden[fold], centred[fold]) if known is None else known[fold]
            keys.append(_shrunk(centred[fold], signs))
        keys[1] *= np.copysign(1, keys[0] @ keys[1])
        on, off = self._held_out(keys, centred), self._held_out(keys, later)
        symbols = np.where(on > 0, 1, -1).astype(np.float32) if known is None else known
        return self._judged(np.abs(on), np.abs(off), symbols)

    def basis(self, chips: Chips) -> BinBasis:
        """The band that holds the chips, with the host's own lasting structure as noise."""
        signs = chips.symbols - chips.symbols.mean() * chips.switches
        on, off = (signs @ each / np.linalg.norm(signs) for each in (self.on, self.off))
        # Noise alone gives each bin one, and the host adds as much off the grid as on it.
        beyond = on**2 - 1 if chips.switches else on * (on - off)
        smooth = ndimage.uniform_filter1d(beyond, _BAND).clip(min=0)
        usual = size_of_half(smooth)
        # A bin with under an eighth of the usual power counts against the band.
        bins = np.arange(*best_run(np.minimum(beyond, 2 * usual) - usual / 8))
        information = signs**2 @ self.weights[:, bins] + 1e-9
        mean = signs @ (self.weights * self.logs)[:, bins] / information
        power = ndimage.uniform_filter1d(mean**2, _BAND)
        size = np.sqrt(np.median(power)) + 1e-9
        # Chips have one size throughout, so what a band has beyond that is the host's.
        host = (power - 1.5 * size**2).clip(min=0) + (size / 4) ** 2 * (not chips.switches)
        return BinBasis(
            block=self.grid.block,
            scale=np.full(len(bins), size),
            bins=bins,
            groups=bins // _BAND,
            host_variance=host,
            static=chips.switches,
        )

    def _held_out(self, keys: Sequence[Floats], rows: Floats) -> Floats:
        """Each row's match with the key of the fold that it is not in, as (n,)."""
        return np.where(self.first, rows @ keys[1], rows @ keys[0])

    def _judged(self, on: Floats, off: Floats, symbols: Floats) -> Chips:
        """From each block's score on the grid and off it, which unmarked sound may swap."""
        nats = _positive(on - off)
        if nats > DECISIVE:
            nats = min(nats, self._circular(symbols))
        excess = float(np.mean(on**2 - off**2)) / self.grid.size
        return Chips(self, nats - log(2), excess, symbols)

    def _circular(self, symbols: Floats) -> float:
        """The log odds that what follows the symbols inside the blocks also wraps round them."""
        (inside, wrapped), (_, beside) = map(_inside_and_wrapped, self.blocks)
        switches, products = bool(np.ptp(symbols)), np.zeros(inside.shape[1])
        for fold in (self.first, ~self.first):
            key = (symbols[fold] - symbols[fold].mean() * switches) @ inside[fold]
            # The given symbols have seen the wrapped part, so they may not weigh it.
            signs = (
                np.sign((inside[~fold] - inside.mean(axis=0)) @ key) if switches else symbols[~fold]
            )
            products += key * (signs @ (wrapped - beside)[~fold])
        sums = np.add.reduceat(products, np.arange(0, len(products), _APART))
        return _positive(np.sign(sums) * np.sqrt(np.abs(sums)))


def _positive(terms: Floats) -> float:
    """The log odds against terms with random signs, by Hoeffding's bound on their sum."""
    return max(float(terms.sum()), 0) ** 2 / (2 * float(terms @ terms) + 1e-30)


def _inside_and_wrapped(blocks: SpectralBlocks) -> Floats:
    """The two parts of whitened blocks' fine power spectra, as (2, n, bins).

    A circular autocorrelation at lag q is the linear one at q, plus that at the length less q.
    """
    (length,), bins = blocks.shape, transformed(blocks.samples)
    # The jump from a block's end to its start leaks into every bin. This makes it one sample.
    bins *= 1 - np.exp(-2j * np.pi * np.fft.rfftfreq(length))
    sizes = np.abs(bins) + np.float32(1e-30)
    white = fft.irfft(
        bins / np.maximum(ndimage.uniform_filter1d(sizes, _BAND), sizes / _LOUDEST_BIN), length
    )
    linear = fft.irfft(np.abs(fft.rfft(white, 2 * length)) ** 2)
    lags = np.arange(length // 2)
    # The shortest lags hold what is left of the envelope.
    parts = np.array([linear[:, lags], linear[:, length - lags]]) * (lags > length // _BAND)
    return np.asarray(fft.rfft(parts, length).real)


def _shrunk(rows: Floats, signs: Floats) -> Floats:
    """The unit vector that follows the signs in (n, bins) rows, less the bands of mere noise."""
    total = signs @ rows / np.sqrt(len(rows))
    power = ndimage.uniform_filter1d(total**2, _BAND) + 1e-30
    # Bands with far more power hold notes, and must not outvote the rest.
    key = total * (1 - 1 / power).clip(min=0.05) / np.sqrt(np.maximum(power, 1))
    return np.asarray(key / (np.linalg.norm(key) + 1e-30))


def _two_signs(sudden: Floats, rows: Floats) -> Floats:
    """The (n,) signs that explain most of `sudden`, polished on the `rows` themselves."""

    def settled(signs: Floats, rows: Floats) -> Floats:
        for _ in range(_ROUNDS):
            signs = np.sign(rows @ _shrunk(rows, signs))
        return signs

    axes = principal_axes(sudden, _STARTS)[1]
    starts = [settled(np.sign(sudden @ axis), sudden) for axis in axes]
    return settled(max(starts, key=lambda signs: np.abs(signs @ sudden).sum()), rows)
