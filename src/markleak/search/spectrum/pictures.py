"""The search for a ring in the spectra of pictures, and for whether it switches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import log

import numpy as np

from markleak.arrays import Floats
from markleak.core.fit import Fit
from markleak.core.model import AttackOptions, Mark
from markleak.core.starts import principal_axes, two_means
from markleak.core.verdict import DECISIVE
from markleak.grid import Grid
from markleak.hosts.spectrum.bins import BinBasis, fine_structure, gathered
from markleak.hosts.spectrum.model import SpectralBlocks, SpectrumHostModel
from markleak.search.spectrum.fits import SpectralFit, fit_switching, gamma_odds, two_states
from markleak.search.spectrum.rings import Rings, find_rings
from markleak.types import Placement

SMALLEST_SIDE = 32
"""Of a block in which a ring can be told from the envelope."""

_FEWEST_TO_SWITCH = 6
# Two states that are this nearly parallel, and both this far from nothing, are two strengths.
_PARALLEL, _NOTHING = 0.35, 0.12


def search_pictures(
    pictures: Sequence[SpectralBlocks], grid: Grid, options: AttackOptions, known: Floats | None
) -> SpectralFit | None:
    """The best ring in blocks of any shapes, or None if there is clearly none.

    `known` holds their symbols as (n, 1).
    """
    placements: tuple[Placement, ...] = ("tiled",) if options.block else ("stretched",)
    if any(each.shape != grid.block for each in pictures):
        placements = ("stretched", "corner")
    fine = [(each.shape, *fine_structure(each)) for each in pictures]
    found: list[SpectralFit] = []
    for placement in placements:
        placed = partial(gathered, block=grid.block, placement=placement)
        sums = np.concatenate([placed(weights * logs, shape) for shape, logs, weights in fine])
        weights = np.concatenate([placed(weights, shape) for shape, _, weights in fine])
        # A blank block shows nothing, and must not pass for one with the other bit.
        if (seen := weights.any(axis=1)).any():
            search = _RingSearch(
                sums=sums[seen],
                weights=weights[seen],
                known=None if known is None else known[seen],
                known_host=pictures[0].host is not None,
                grid=grid,
                placement=placement,
                options=options,
                cost=log(len(placements)),
            )
            found += search.fits()
    return max(found, key=lambda each: each.rank, default=None)


@dataclass(frozen=True, eq=False, kw_only=True)
class _RingSearch:
    """The search under one placement.

    Attributes
    ----------
    sums, weights
        The weighted fine structure of n blocks and its weights, each as (n, bins).
    cost
        The price of the placement, in nats.
    """

    sums: Floats
    weights: Floats
    known: Floats | None
    known_host: bool
    grid: Grid
    placement: Placement
    options: AttackOptions
    cost: float

    def fits(self) -> Iterator[SpectralFit]:
        """Those to a ring in the mean block, and then to one in the contrast between blocks."""
        if rings := self._rings(np.ones(len(self.sums))):
            basis, host = self._measured(rings)
            yield SpectralFit.constant(self.grid, basis, host, self.options, rings.nats, self.cost)
            if self._may_switch and (fit := self._switching(host)):
                nats = min(
                    two_states(fit), rings.nats, _only_in_ring(basis, fit) - self._price_of_bits
                )
                yield SpectralFit.switching(self.grid, basis, fit, nats, self.cost)
                if nats > DECISIVE + self.cost and fit.choice.scheme == "on-off":
                    # The mean block holds all of such a ring, and owes nothing to guessed bits.
                    return
        if self._may_switch and (rings := self._rings(self._contrast())):
            basis, host = self._measured(rings)
            if fit := self._switching(host):
                # Few blocks cannot show two peaks, but a ring in their contrast shows two signs.
                nats = rings.nats - self._price_of_bits
                yield SpectralFit.switching(self.grid, basis, fit, nats, self.cost)

    @property
    def _price_of_bits(self) -> float:
        return len(self.sums) * log(2) if self.known is None else 0.0

    @property
    def _may_switch(self) -> bool:
        if self.options.scheme == "constant":
            return False
        if self.known is not None:
            return bool(np.ptp(self.known))
        return len(self.sums) >= _FEWEST_TO_SWITCH

    def _rings(self, signs: Floats) -> Rings | None:
        """Those that follow (n,) signs, if any is worth the price."""
        if not signs.any():
            return None
        signs, block = signs.astype(np.float32), self.grid.block
        rings = find_rings(self.sums, self.weights, signs, block, known_host=self.known_host)
        return rings if rings.nats >= self.cost else None

    def _measured(self, rings: Rings) -> tuple[BinBasis, SpectrumHostModel]:
        basis = rings.basis(self.placement, known_host=self.known_host)
        host = basis.of_sums(self.sums[:, basis.bins], self.weights[:, basis.bins])
        return basis, basis.scaled(host)

    def _switching(self, host: SpectrumHostModel) -> Fit[SpectrumHostModel] | None:
        """The fit of a message, unless its states are only two strengths of one ring."""
        rows = host.values * np.sqrt(host.weights)
        rows -= rows.mean(axis=0)
        start = two_means(rows @ principal_axes(rows)[1][0])[0]
        fit = fit_switching(host, self.options, start, self.known)
        return None if self.known is None and _two_strengths(fit.mark) else fit

    def _contrast(self) -> Floats:
        """The (n,) known signs or those by which the blocks agree best, less their weighted mean.

        A ring that is the same in every block cancels under them.
        """
        if self.known is None:
            rows = self.sums / np.sqrt(self.weights + 1e-30)
            gram = rows @ rows.T
            np.fill_diagonal(gram, 0)
            signs = np.sign(np.linalg.eigh(gram)[1][:, -1])
        else:
            signs = self.known[:, 0]
        if not np.ptp(signs):
            return np.zeros(len(signs))
        return np.asarray(signs - np.average(signs, weights=self.weights.sum(axis=1)))


def _only_in_ring(basis: BinBasis, fit: Fit[SpectrumHostModel]) -> float:
    """The log odds that a fit's two groups of blocks differ more in the ring than beside it.

    The frames of two scenes fall into two groups as well, but differ at every radius.
    """
    (part,) = fit.parts
    weights, symbols = part.host.weights, part.symbols
    contrast = symbols - symbols.T @ weights / (weights.sum(axis=0) + 1e-30)
    matched = np.sum(weights * contrast * part.host.values, axis=0)
    squares = matched**2 / (np.sum(weights * contrast**2, axis=0) + 1e-30)
    inside = squares[basis.groups >= 0] / basis.design_effect(squares)
    # Two squared deviates add up to an exponential.
    return float(gamma_odds(inside.sum() / 2, len(inside) / 2))


def _two_strengths(mark: Mark) -> bool:
    """Whether a mark's two states are one pattern at two strengths, as in smooth and busy hosts."""
    states = mark.common[0] + np.array([[-1.0], [1.0]]) * mark.carriers[0]
    weak, strong = sorted(states, key=lambda state: float(state @ state))
    overlap, sizes = float(weak @ strong), np.linalg.norm([weak, strong], axis=1)
    return bool(overlap > max(_PARALLEL * sizes.prod(), _NOTHING * sizes[1] ** 2))
