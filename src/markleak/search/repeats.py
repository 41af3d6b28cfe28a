"""What a few large blocks have in common, from the Gram matrix of their scores.

With more samples in a block than there are blocks, a fitted key holds so much of each block's own
noise that it confirms any bits at all. The products of different blocks hold none of it. Where
block j holds v_jq of pattern q, whose variance is σ_q², entry (j, m) of the Gram matrix is about
Σ_q σ_q²·v_jq·v_mq. The scheme, the carriers, their bits and the evidence are all read from that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import inf, log

import numpy as np
from scipy import fft, linalg

from markleak.arrays import Array, Floats
from markleak.core.bits import BitEvidence
from markleak.core.model import AttackOptions
from markleak.core.subspace import count_by_gap, separate
from markleak.core.verdict import DECISIVE, LogOdds
from markleak.types import Scheme

# A pattern must show in most of this many parts of the block, which a logo or a border does not.
_CELLS = 16
_MEDIAN_VARIANCE = np.pi / 2
# Samples over which the scores' variance is taken as level.
_POOLED = 16
# Hosts are less alike in their spectra than their mean spectrum says.
_OVERDISPERSION = 1.25
_FEWEST_FOR_A_CARRIER = 4
# A further freedom must explain this share more, since it also soaks up uneven strengths.
_ALLOWANCE = 0.1
# Bits explain at least this share of what their carriers' subspace does. A circle gives 0.66.
_SEPARATED = 0.8
# Misread ones, and whatever all hosts share, give the zeros of an on-off mark something in common.
# A second pattern needs this share of the first one's power, which is a third of its size.
_FAINTEST_ZERO = 0.12
_SWEEPS = 3
# Times the usual. The ones of an on-off mark stay under it unless they are rarer than 1 in 9.
_MOST_RESPONSE = 3.0
# Pairs at different places must hold this share of a tile's evidence, and show this much of it.
_FEW_ACROSS, _HELD = 0.01, 0.6


@dataclass(frozen=True, eq=False)
class SharedPatterns:
    """A mark as the Gram matrix shows it.

    Attributes
    ----------
    symbols
        The blocks' soft symbols as (n, K), each judged by the other blocks alone.
    separated
        False if no bits explain the subspace, so that the symbols are only signs within it.
    """

    scheme: Scheme
    symbols: Floats
    odds: LogOdds
    separated: bool = True

    @property
    def amounts(self) -> Floats:
        """How much of each independent pattern each block holds, as (n, Q)."""
        return _amounts(self.scheme, self.symbols)


def _amounts(scheme: Scheme, symbols: Floats) -> Floats:
    ones = np.ones((len(symbols), 1), np.float32)
    if scheme == "two-pattern":
        return np.hstack([ones, symbols])
    return {"constant": ones, "antipodal": symbols, "on-off": 1 + symbols}[scheme]


@dataclass(frozen=True, eq=False)
class BlockGram:
    """The products of different blocks' scores, and their variances where nothing is shared.

    Both are (cells, n, n), and are zero for each block with itself and with any related host.
    """

    products: Floats
    variances: Floats

    @classmethod
    def of(cls, scores: Floats, related: Array | None = None) -> "BlockGram":
        """`scores` is (n, *block): each block times its host's precision.

        `related` is (n, n), and says which blocks show the same scene or sound. Those prove
        nothing together, and each such group counts as one block.
        """
        related = np.eye(len(scores), dtype=bool) | (False if related is None else related)
        shares = 1 / related.sum(axis=1)
        counted = (np.outer(shares, shares) * ~related).astype(np.float32)
        inflation, products, variances = _inflation(scores), [], []
        for cell in _cells(scores):
            rows = cell.reshape(len(cell), -1)
            products.append(rows @ rows.T * counted)
            power = _pooled(cell**2)
            variances.append(power @ power.T * (counted * inflation * rows.size / power.size))
        gram = cls(np.array(products), np.array(variances))
        for _ in range(_SWEEPS):
            if (excess := gram._excess_response()).max() <= 1:
                break
            gram = replace(gram, variances=gram.variances * np.outer(excess, excess))
        return gram

    def _excess_response(self) -> Floats:
        """For each block, how many times too clearly it shows what is shared, or else 1.

        Where a host is perfectly flat, its scores hold the mark and no noise. A few such blocks
        would outweigh all the rest, unless they are given more variance.
        """
        shared = np.sum(self._equalised**2 - 2 * self._noise**2, axis=1).clip(min=0)
        usual = self._sizes**2 * shared.sum() / (np.sum(self._sizes**2) + 1e-300)
        excess = np.sqrt(shared / (usual + 1e-300)) / _MOST_RESPONSE
        return np.asarray(excess.clip(min=1), np.float32)

    def __len__(self) -> int:
        return int(self.products.shape[1])

    def shared(self, options: AttackOptions, most: int, known: Floats | None) -> SharedPatterns:
        """The likeliest mark that `options` allow, with up to `most` carriers.

        `known` holds the (n, K) symbols of a known message.
        """
        ones = np.ones((len(self), 1), np.float32)
        repeats = self._nats(ones @ ones.T) - log(len(self))
        constant = SharedPatterns("constant", ones, LogOdds(repeats=repeats, two_states=-inf))
        if options.scheme == "constant" or not self._sizes.any():
            return constant
        symbols, subspace = (known, None) if known is not None else self._carriers(options, most)
        if symbols is None:
            return constant
        scheme, symbols = self._scheme(symbols, options.scheme, may_flip=known is None)
        if known is None:
            symbols = self._judged_by_the_others(scheme, symbols)
        # Choosing the bits to suit the data buys up to about a nat for each.
        paid = 0.0 if known is not None else float(symbols.size)
        amounts, centred = _amounts(scheme, symbols), self._centred(symbols)
        explained, plain = self._fitted(amounts)[0], self._fitted(ones)[0]
        switching = self._nats(centred @ centred.T) - paid
        many = len(self) >= 8 * _FEWEST_FOR_A_CARRIER * symbols.shape[1]
        separated = subspace is None or self._share_in_bits(centred, subspace) >= _SEPARATED
        if not (explained > (1 + _ALLOWANCE) * plain or (many and separated and known is None)):
            switching = -inf
        if switching < DECISIVE and (options.scheme == "auto" and known is None):
            return replace(constant, odds=replace(constant.odds, two_states=switching))
        either = max(repeats, self._nats(amounts @ amounts.T) - paid)
        odds = LogOdds(repeats=either, two_states=switching if separated else -inf)
        return SharedPatterns(scheme, symbols, replace(odds, varies_freely=switching), separated)

    def holds_across(self, amounts: Floats, places: Array) -> bool:
        """Whether blocks at different (n,) places share the patterns, as tiles do.

        Under a key as large as the frame, only blocks at the same place have anything in common.
        """
        columns = self._sizes[:, None] * amounts
        expected = (columns * self._fitted(amounts)[1]) @ columns.T * (self._noise > 0)
        apart = places[:, None] != places
        across, here = (each & (self._noise > 0) for each in (apart, ~apart))
        size, shown = np.sum(expected[across] ** 2), expected[across] @ self._equalised[across]
        if size <= _FEW_ACROSS * np.vdot(expected, expected) or shown < _HELD * size:
            return False
        # The parts of one large key overlap by chance, but far less than each does with itself.
        left = (self._equalised - expected) ** 2
        return bool(np.sum(left[here] - 2 * left[across].mean()) <= np.sum(expected[here] ** 2))

    def _nats(self, expected: Floats) -> float:
        """The log likelihood ratio for products that follow an (n, n) matrix, in a median cell."""
        expected = expected.astype(np.float32).ravel()
        totals = self.products.reshape(len(self.products), -1) @ expected
        variances = 2 * self.variances.reshape(len(totals), -1) @ expected**2
        seen = variances > 1e-6 * variances.max()
        if not seen.any():
            return 0.0
        typical = max(0.0, float(np.median(totals[seen] / np.sqrt(variances[seen]))))
        return typical**2 * float(seen.sum() / _MEDIAN_VARIANCE) / 2

    @cached_property
    def _deviations(self) -> Floats:
        return np.asarray(np.sqrt(self.variances.sum(axis=0, dtype=np.float64)))

    @cached_property
    def _sizes(self) -> Floats:
        """How clearly each block shows a mark. Their products are nearly `_deviations`."""
        seen, sizes = self._deviations > 0, np.ones(len(self))
        for _ in range(8):
            sizes = np.sqrt(sizes * self._deviations.sum(axis=1) / (seen @ sizes + 1e-300))
        return sizes

    @cached_property
    def _noise(self) -> Floats:
        """The deviation of each entry of `_equalised`, which is about one, or zero if unseen."""
        seen = self._deviations > 1e-3 * np.outer(self._sizes, self._sizes)
        return np.asarray(seen * np.outer(self._sizes, self._sizes) / (self._deviations + 1e-300))

    @cached_property
    def _equalised(self) -> Floats:
        """The products, scaled so that a mark adds the product of the `_sizes` times its own."""
        return np.asarray(self.products.sum(axis=0) * self._noise / (self._deviations + 1e-300))

    def _centred(self, symbols: Floats) -> Floats:
        return np.asarray(symbols - np.average(symbols, axis=0, weights=self._sizes**2))

    def _carriers(self, options: AttackOptions, most: int) -> tuple[Floats | None, Floats | None]:
        """Symbols of ±1, and the blocks' amplitudes that they came from, each as (n, K)."""
        count, mean = len(self), self._sizes / np.linalg.norm(self._sizes)
        across = np.eye(count) - np.outer(mean, mean)
        most = min(max(most, options.carriers or 1), count - 1)
        top = (count - most - 1, count - 1)
        values, vectors = linalg.eigh(across @ self._equalised @ across, subset_by_index=top)
        # Wigner's semicircle ends here.
        floor = 2 * np.sqrt(np.sum(self._noise**2) / count)
        carriers = min(options.carriers or count_by_gap(values[::-1], floor), most)
        if not carriers:
            return None, None
        amplitudes = vectors[:, ::-1][:, :carriers]
        weights = self._sizes**2 / (self._sizes**2 + np.median(self._sizes**2) + 1e-300)
        if carriers == 1:
            return self._split(amplitudes[:, 0]), amplitudes
        return separate(amplitudes, weights + 1e-6), amplitudes

    def _split(self, amplitudes: Floats) -> Floats:
        """The two groups that explain most of (n,) amplitudes, which grow with the sizes."""
        order = np.argsort(amplitudes / (self._sizes + 1e-300))
        below = np.cumsum(self._sizes[order] ** 2)
        sums = np.cumsum((amplitudes * self._sizes)[order])[:-1]
        best = np.argmax(sums**2 / (below[:-1] * (below[-1] - below[:-1]) + 1e-300))
        return np.where(np.argsort(order) > best, 1, -1).astype(np.float32)[:, None]

    def _fitted(self, amounts: Floats) -> tuple[float, Floats]:
        """The squares that (n, Q) amounts explain, and the Q variances with which they do."""
        columns = self._sizes[:, None] * amounts
        matched = np.sum(columns * (self._equalised @ columns), axis=0)
        pairs = (columns[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
        overlaps = np.sum(pairs * ((self._noise > 0) @ pairs), axis=0).reshape(len(matched), -1)
        variances = np.linalg.lstsq(overlaps, matched)[0].clip(min=0)
        return float(2 * variances @ matched - variances @ overlaps @ variances), variances

    def _scheme(self, symbols: Floats, given: str, *, may_flip: bool) -> tuple[Scheme, Floats]:
        """The scheme that explains most, and the symbols with the labels that it needs."""
        if may_flip:
            along_mean = self._sizes @ self._equalised * self._sizes @ self._centred(symbols)
            symbols = symbols * np.where(along_mean < 0, -1, 1).astype(np.float32)
        schemes: tuple[Scheme, ...] = ("antipodal", "on-off", "two-pattern")
        merits = {
            scheme: self._fitted(_amounts(scheme, symbols))[0] / (1 + _ALLOWANCE * (index == 2))
            for index, scheme in enumerate(schemes)
            if given in ("auto", scheme)
        }
        best = max(merits, key=merits.__getitem__)
        if best == "on-off" and given == "auto" and symbols.shape[1] == 1:
            # Two patterns of different sizes are nearer on-off than they are to two of one size.
            zeros, (on, off) = 1 - symbols, self._fitted(np.hstack([1 + symbols, 1 - symbols]))[1]
            if off > _FAINTEST_ZERO * on and self._nats(zeros @ zeros.T) > DECISIVE + len(self):
                best = "two-pattern"
        return best, symbols

    def _judged_by_the_others(self, scheme: Scheme, symbols: Floats) -> Floats:
        """Soft symbols, each from its block's products with all the other blocks."""
        count, seen, sizes = symbols.shape[1], self._noise > 0, self._sizes
        spread = np.sum(self._noise**2, axis=1) / np.maximum(seen.sum(axis=1), 1) + 1e-12
        for _ in range(_SWEEPS):
            amounts = _amounts(scheme, symbols)
            others = sizes[:, None] * amounts * self._fitted(amounts)[1]
            carriers, common = others[:, -count:], others @ _amounts(scheme, 0 * symbols[:1])[0]
            pairs = (carriers[:, :, None] * carriers[:, None, :]).reshape(len(self), -1)
            energy = (seen @ pairs * (sizes**2 / spread)[:, None]).reshape(-1, count, count)
            left = self._equalised - seen * np.outer(sizes, common)
            evidence = BitEvidence(
                (len(self),), left @ carriers * (sizes / spread)[:, None], energy
            )
            # All blocks move at once, so they go only half way.
            updated = evidence.mean_field(symbols, 0.0, None)
            symbols = (symbols + updated) / 2
        return np.asarray(updated, np.float32)

    def _share_in_bits(self, centred: Floats, subspace: Floats) -> float:
        """How much of the subspace's squares the bits explain, with a free size for each block."""
        if len(self) < _FEWEST_FOR_A_CARRIER * centred.shape[1] and centred.shape[1] > 1:
            return 0.0
        bits = self._sizes[:, None] * centred
        for _ in range(_SWEEPS):
            fitted = subspace @ (subspace.T @ bits)
            bits *= (np.vecdot(fitted, bits) / (np.vecdot(bits, bits) + 1e-300)).clip(min=0)[
                :, None
            ]
        basis = np.linalg.qr(bits)[0]
        squares = [np.sum((each.T @ self._equalised @ each) ** 2) for each in (basis, subspace)]
        return float(squares[0] / (squares[1] + 1e-300))


def _cells(scores: Floats) -> Iterator[Floats]:
    parts = round(_CELLS ** (1 / (scores.ndim - 1)))
    edges = [np.unique(np.linspace(0, side, parts + 1).astype(int)) for side in scores.shape[1:]]
    for index in product(*([*map(slice, each[:-1], each[1:])] for each in edges)):
        yield scores[:, *index]


def _pooled(squares: Floats) -> Floats:
    """Means of (n, *cell) values over small runs or squares, as (n, ·)."""
    step = round(_POOLED ** (1 / (squares.ndim - 1)))
    for axis, side in enumerate(squares.shape[1:], start=1):
        if side >= step:
            runs = np.moveaxis(squares, axis, 0)
            squares = np.moveaxis(
                sum(runs[at : side // step * step : step] for at in range(step)) / step, 0, axis
            )
    return squares.reshape(len(squares), -1)


def _inflation(scores: Floats) -> float:
    """The variance of a product of two blocks' scores, over what white scores would give."""
    some = scores[:: max(1, len(scores) // 16)]
    some = some[:, *(slice(round(2 ** (14 / (scores.ndim - 1)))),) * (scores.ndim - 1)]
    power = np.abs(fft.fftn(some, axes=tuple(range(1, scores.ndim)))).reshape(len(some), -1) ** 2
    power /= power.mean(axis=1, keepdims=True) + 1e-30
    # Shifted by one bin, a shared key's own peaks no longer line up.
    overlaps = power @ np.roll(power, 1, axis=1).T / power.shape[1]
    return _OVERDISPERSION * max(1.0, float(overlaps[~np.eye(len(some), dtype=bool)].mean()))
