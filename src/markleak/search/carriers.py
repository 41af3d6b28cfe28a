"""Several carriers in small blocks: propose them from the scores, and keep those that switch.

Eigenvalues alone cannot tell a carrier from a direction in which the host varies. A carrier's
amplitude also has two peaks, and it keeps them only in the one basis that separates it.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import TypeAlias, TypeVar

import numpy as np

from markleak.arrays import Array, Floats
from markleak.core.evidence import broadband_part, carrier_log_odds
from markleak.core.fit import Fit
from markleak.core.model import HostModel
from markleak.core.starts import principal_axes, standardised_cosines
from markleak.core.subspace import count_by_gap, distinct, mirrored_share, separate, unmixed
from markleak.core.verdict import DECISIVE
from markleak.grid import Shape
from markleak.limits import most_carriers

# Ratios of neighbouring eigenvalues: the least that is worth a fit, and one that no host makes.
_LEAST_GAP, _PLAIN_GAP = 1.25, 2.0
# For singular values: a gap that no host makes, and how many times it the carriers may differ.
_CLEAR_GAP, _WIDEST_SPREAD = 1.6, 3.0
_MOST_CROSSED = 1024
# However many blocks there are, a host's even and odd cosines stay this much correlated.
_LOPSIDED = 0.12
# A subspace with more `mirrored_share` than this is likely the host's own. Hosts give 0.9.
_MIRRORED = 0.7
_BLOCKS_FOR_A_CARRIER = 8
_MOST_SAMPLES = 2**21
# A quantiser makes things that switch: single cosines, and products of the true carriers' symbols.
# Without its strongest cosines, none reached a fifth of a true carrier's power in JPEG files.
_FAINTEST_AFTER_A_CODEC = 0.25
# Bits give 0.29 without noise, and amplitudes that lie evenly on a sphere give none.
_LEAST_CONTRAST, _PLAIN_CONTRAST, _STARK_CONTRAST = 0.04, 0.1, 0.12
# Times the root of carriers over blocks. A sphere gives about 0.2, and a weak mark over 1.
_CHANCE_CONTRAST = 0.7
# An amplitude's mean size over its root mean square is 0.8 for a Gaussian, and 1 for a bit.
_TWO_PEAKS, _LEAD = 0.85, 0.04

Model = TypeVar("Model", bound=HostModel)
_Subspace: TypeAlias = tuple[Floats, bool]
"""Axes as (K, d), and whether they are `even`."""


@dataclass(frozen=True, eq=False)
class CarrierProposal:
    """A start for a fit of K carriers.

    Attributes
    ----------
    symbols
        ±1, as (n, K).
    binary
        Whether the blocks' amplitudes lie nearer these symbols than chance would put them.
    even
        Whether all K directions stand well clear of the rest, as those of a subspace do.
    """

    symbols: Floats
    binary: bool
    even: bool


def fit_carriers(
    proposals: Iterable[CarrierProposal],
    count: int | None,
    fit_from: Callable[[Floats], Fit[Model] | None],
    *,
    after_codec: bool = False,
) -> tuple[Fit[Model], bool] | None:
    """A fit of two or more carriers, and whether they are separated. None if there is only one.

    `count` is the number of carriers if it is given. `fit_from` fits the blocks from (n, K)
    symbols, or declines. `after_codec` says that the marked signal was compressed. A subspace that
    is not separated may be the host's own, so it needs other evidence.
    """
    unseparated = None
    for proposal in proposals:
        fit = fit_from(proposal.symbols)
        if fit and (count or (proposal.even and not (after_codec and _is_partly_a_codec_s(fit)))):
            unseparated = unseparated or (fit, False)
        if not proposal.binary:
            continue
        if not count:
            fit = pruned(fit, lambda fit: _switching(fit, after_codec=after_codec), fit_from)
        if fit and _is_separated(fit):
            return fit, True
    return unseparated


def pruned(
    fit: Fit[Model] | None,
    real: Callable[[Fit[Model]], Array],
    fit_from: Callable[[Floats], Fit[Model] | None],
) -> Fit[Model] | None:
    """Drop carriers that are not `real` and fit again, until all are. None if under two are."""
    while fit and not (kept := real(fit)).all():
        symbols = np.concatenate([part.symbols for part in fit.parts])
        fit = fit_from(symbols[:, kept]) if kept.sum() > 1 else None
    return fit


def propose_carriers(
    scores: Floats, block: Shape, count: int | None, design_effect: float = 1.0
) -> Iterator[CarrierProposal]:
    """The subspaces of two or more carriers that are worth a fit, the likeliest first.

    `scores` is (planes, n, d), and `design_effect` how many times over they hold the same host.
    Only their spectrum is levelled here, so a host that is not stationary must come whitened.
    """
    scaled = [standardised_cosines(plane, block, centred=True) for plane in scores]
    if any(each is None for each in scaled):
        return
    rows = np.hstack([each[0] / np.sqrt(each[1])[:, None] for each in scaled if each is not None])
    some = rows[:: -(-rows.size // _MOST_SAMPLES)]
    independent = min(len(some), len(rows) / design_effect)
    most = count or min(most_carriers(block), int(independent) // _BLOCKS_FOR_A_CARRIER)
    if not 2 <= most < min(some.shape):
        return
    odd = np.tile(np.indices(block).sum(axis=0).ravel()[1:] % 2 == 1, len(scores))
    tried = set()
    crossed = _crossed(some, odd, most, count, independent)
    for axes, even in chain(crossed, _widest(some, most, count, independent)):
        if len(axes) in tried:
            continue
        amplitudes = rows @ axes.T
        weights = np.sum(amplitudes**2, axis=1) + 1e-9
        symbols = separate(amplitudes, weights)
        # Turning the subspace to suit the data buys some contrast even in noise.
        needed = min(_PLAIN_CONTRAST, _CHANCE_CONTRAST * np.sqrt(len(axes) / independent))
        if mirrored_share(axes, axes * np.where(odd, -1, 1)) > _MIRRORED:
            # A host's own directions are even or odd, and a codec gives them something like bits.
            needed, even = _STARK_CONTRAST, False
        each = unmixed(amplitudes, weights, symbols)
        if not (count or even) and _only_one_switches(each):
            continue
        binary = _contrast(each, weights) > needed
        if not count and not (kept := distinct(symbols, -np.arange(len(axes)))).all():
            symbols, even = symbols[:, kept], False
        if symbols.shape[1] > 1 and (binary or even or count):
            tried.add(len(axes))
            yield CarrierProposal(symbols, bool(binary), even)


def _crossed(
    rows: Floats, odd: Array, most: int, count: int | None, independent: float
) -> Iterator[_Subspace]:
    """The subspace in which the even cosines move with the odd ones.

    A host looks the same reversed, so the two are unrelated in it, whatever its texture.
    """
    if rows.shape[1] > _MOST_CROSSED:
        return
    left, values, right = np.linalg.svd(rows[:, ~odd].T @ rows[:, odd], full_matrices=False)
    # The largest singular value that white noise would give.
    chance = max(_LOPSIDED, np.sqrt(2 * rows.shape[1] / independent))
    floor = float(chance * np.vdot(rows, rows) / rows.shape[1])
    values = np.append(values, 0.0)[: most + 1]
    gaps = values[:-1] / np.maximum(values[1:], floor)
    counts = np.arange(1, len(values))
    # Carriers of different strengths make several gaps, so each clear one may be their end.
    needed = np.where(counts == 1 + count_by_gap(values[1:], floor), _LEAST_GAP, _CLEAR_GAP)
    likely = gaps >= needed if count is None else (gaps >= _LEAST_GAP) & (counts == count)
    # One strong carrier under a mask leaves a faint tail of its own.
    spreads = values[0] / (values[:-1] + 1e-30)
    for each in counts[likely & (counts > 1) & (spreads < _WIDEST_SPREAD * gaps)][::-1][:2]:
        # Each pair of singular vectors is the two parts of one mix of the carriers.
        axes = np.zeros((each, len(odd)), rows.dtype)
        axes[:, ~odd], axes[:, odd] = left.T[:each], right[:each]
        even = gaps[each - 1] >= max(_CLEAR_GAP, spreads[each - 1] / 1.5)
        yield axes / np.float32(np.sqrt(2)), bool(even)


def _widest(rows: Floats, most: int, count: int | None, independent: float) -> Iterator[_Subspace]:
    """The leading eigenvectors, which also show carriers that are even or odd, as cosines are."""
    values, axes = principal_axes(rows, most + 1)
    # Half of where Marchenko and Pastur's law ends, for the noise beside the widest directions.
    noise = (np.vdot(rows, rows) - values[: most // 2].sum()) / (rows.shape[1] - most // 2)
    floor = float(noise * (1 + np.sqrt(rows.shape[1] / independent)) ** 2) / 2
    gaps, widest = values[:-1] / np.maximum(values[1:], floor), count_by_gap(values, floor)
    needed = np.where(np.arange(1, most + 1) == widest, _LEAST_GAP, _PLAIN_GAP)
    for each in [count] if count else (2 + np.flatnonzero((gaps >= needed)[1:]))[::-1][:2]:
        yield axes[:each], bool(gaps[each - 1] >= max(_PLAIN_GAP, values[0] / values[each - 1]))


def _only_one_switches(amplitudes: Floats) -> bool:
    """Whether one column of (n, K) amplitudes is far nearer ±1 than any other.

    One carrier looks a little different in each kind of texture, which passes for more directions.
    """
    # Each is judged where the others show clearly, so that its own size chooses nothing.
    others = np.sum(amplitudes**2, axis=1, keepdims=True) - amplitudes**2
    clear = others >= np.median(others, axis=0)
    sizes, squares = (np.mean(each, 0, where=clear) for each in (abs(amplitudes), amplitudes**2))
    second, first = np.sort(sizes / np.sqrt(squares + 1e-30))[-2:]
    return bool(second < min(_TWO_PEAKS, first - _LEAD))


def _switching(fit: Fit[HostModel], *, after_codec: bool) -> Array:
    """Which carriers have two states and bits of their own, and were not made by a codec."""
    odds = carrier_log_odds(fit)
    symbols = np.concatenate([part.symbols for part in fit.parts])
    real = (odds > DECISIVE) & distinct(symbols, odds)
    if after_codec:
        powers = np.sum(_broadband_carriers(fit) ** 2, axis=1)
        real &= powers >= _FAINTEST_AFTER_A_CODEC * powers.max()
    return np.asarray(real)


def _is_partly_a_codec_s(fit: Fit[HostModel]) -> bool:
    """Carriers that are not separated are mixtures, so their principal axes are compared."""
    powers = np.linalg.svd(_broadband_carriers(fit), compute_uv=False) ** 2
    return bool(powers.min() < _FAINTEST_AFTER_A_CODEC * powers.max())


def _broadband_carriers(fit: Fit[HostModel]) -> Floats:
    """As (K, planes·d)."""
    return np.hstack(list(broadband_part(fit.mark.carriers, fit.parts[0].host.block)))


def _is_separated(fit: Fit[HostModel]) -> bool:
    """Whether the amplitudes are nearer ±1 than are those of the carriers mixed in pairs."""
    each = [part.host.bit_evidence(fit.mark, part.symbols) for part in fit.parts]
    fields = np.concatenate([e.cavity(p.symbols) for e, p in zip(each, fit.parts, strict=True)])
    energy = np.concatenate([np.einsum("nkk->nk", evidence.energy) for evidence in each]) + 1e-12
    clear = energy.min(axis=1) >= np.median(energy.min(axis=1))
    return _contrast(fields / energy, clear) > _LEAST_CONTRAST


def _contrast(amplitudes: Floats, weights: Array) -> float:
    """How much larger (n, K) amplitudes are on average than those of carriers mixed in pairs."""
    # At one length, so that a mark whose strength varies counts alike.
    amplitudes = amplitudes / (np.sqrt(np.mean(amplitudes**2, axis=1, keepdims=True)) + 1e-30)
    others = np.roll(amplitudes, 1, axis=1)
    mixed = (np.abs(amplitudes + others) + np.abs(amplitudes - others)) / np.sqrt(8)
    return float(np.average(np.mean(np.abs(amplitudes) - mixed, axis=1), weights=weights))
