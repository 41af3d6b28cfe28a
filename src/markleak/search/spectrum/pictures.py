"""The search for a ring in the spectra of pictures, and for whether it switches."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf, log

import numpy as np

from markleak.arrays import Floats
from markleak.core.model import AttackOptions, Mark
from markleak.core.starts import principal_axes, two_means
from markleak.core.verdict import DECISIVE, LogOdds
from markleak.grid import Grid
from markleak.hosts.spectrum.bins import fine_structure, gathered
from markleak.hosts.spectrum.model import SpectralBlocks
from markleak.search.spectrum.fits import SpectralFit, fit_constant, fit_switching, two_states
from markleak.search.spectrum.rings import find_rings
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
    fine = [(each.shape, *fine_structure(each)) for each in pictures]
    placements: tuple[Placement, ...] = ("tiled",) if options.block else ("stretched",)
    if any(each.shape != grid.block for each in pictures):
        placements = ("stretched", "corner")
    found: list[SpectralFit] = []
    for placement in placements:
        sums, weights = (
            np.concatenate(
                [gathered(row(logs, w), shape, grid.block, placement) for shape, logs, w in fine]
            )
            for row in (np.multiply, lambda _, weights: weights)
        )
        if weights.any():
            search = _RingSearch(sums, weights, grid, placement, pictures[0].host is not None)
            found += search.fits(options, known, log(len(placements)))
    return max(found, key=lambda each: each.rank, default=None)


class _RingSearch:
    """The weighted fine structure of n blocks and its weights, each as (n, bins)."""

    def __init__(
        self, sums: Floats, weights: Floats, grid: Grid, placement: Placement, known_host: bool
    ) -> None:
        self.sums, self.weights, self.grid = sums, weights, grid
        self.placement, self.known_host = placement, known_host

    def fits(
        self, options: AttackOptions, known: Floats | None, cost: float
    ) -> Iterator[SpectralFit]:
        count = len(self.sums)
        may_switch = options.scheme != "constant" and count >= _FEWEST_TO_SWITCH
        if known is not None:
            may_switch = options.scheme != "constant" and bool(np.ptp(known))
        for steady in (True, False) if may_switch else (True,):
            # A ring that changes its sign leaves nothing in the mean.
            signs = (
                np.ones(count) if steady else self._two_groups() if known is None else known[:, 0]
            )
            if not signs.any():
                return
            rings = find_rings(
                self.sums,
                self.weights,
                signs.astype(np.float32),
                self.grid.block,
                known_host=self.known_host,
            )
            if rings.nats < cost:
                continue
            basis = rings.basis(self.placement, known_host=self.known_host)
            sums, weights = self.sums[:, basis.bins], self.weights[:, basis.bins]
            host = basis.scaled(basis.of_sums(sums, weights))
            odds = LogOdds(repeats=rings.nats, two_states=-inf, search_cost=cost)
            if steady:
                yield SpectralFit(self.grid, basis, fit_constant(host, options), odds)
            if not may_switch:
                return
            rows = host.values * np.sqrt(host.weights)
            rows -= rows.mean(axis=0)
            start = two_means(rows @ principal_axes(rows)[1][0])[0]
            fit = fit_switching(host, options, start, known)
            if known is not None or not _two_strengths(fit.mark):
                # Few blocks cannot show two peaks, but a ring in their contrast shows two signs.
                nats = two_states(fit) if steady else rings.nats - (known is None) * count * log(2)
                odds = replace(odds, repeats=-inf, two_states=min(nats, rings.nats))
                yield SpectralFit(self.grid, basis, fit, odds)
                if odds.two_states > DECISIVE + cost:
                    return

    def _two_groups(self) -> Floats:
        """Signs by which the blocks agree best, as (n,)."""
        rows = self.sums / np.sqrt(self.weights + 1e-30)
        gram = rows @ rows.T
        np.fill_diagonal(gram, 0)
        signs = np.sign(np.linalg.eigh(gram)[1][:, -1])
        return np.asarray(signs - signs.mean())


def _two_strengths(mark: Mark) -> bool:
    """Whether a mark's two states are one pattern at two strengths, as in smooth and busy hosts."""
    states = mark.common[0] + np.array([[-1.0], [1.0]]) * mark.carriers[0]
    weak, strong = sorted(states, key=lambda state: float(state @ state))
    overlap, sizes = float(weak @ strong), np.linalg.norm([weak, strong], axis=1)
    return bool(overlap > max(_PARALLEL * sizes.prod(), _NOTHING * sizes[1] ** 2))
