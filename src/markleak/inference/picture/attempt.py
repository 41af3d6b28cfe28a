"""One fit on one grid, with the evidence that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from markleak.arrays import Floats
from markleak.estimate import Evidence
from markleak.grid import Grid
from markleak.inference.picture.fit import Fit, TileFit, refine_fit, start_fit
from markleak.inference.picture.host import first_host
from markleak.inference.picture.schemes import Told, systems
from markleak.inference.picture.start import first_signs, levelled
from markleak.inference.picture.summary import DECISIVE, Summary, fit_summary
from markleak.inference.picture.tile import Tile

# A fit that shows no sign of a mark after this many rounds is given up.
_TRIAL_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Attempt:
    """
    Attributes
    ----------
    search_cost
        Minus the log of the prior probability of this grid and channel.
    """

    grid: Grid
    told: Told
    fit: Fit
    summary: Summary
    search_cost: float

    @cached_property
    def evidence(self) -> Evidence:
        return self.summary.evidence(self.search_cost, may_switch=self.told.scheme != "constant")

    @property
    def shows_swing(self) -> bool:
        return self.summary.shows_swing(self.search_cost)

    @property
    def switches(self) -> bool:
        return self.shows_swing or self.evidence.verdict == "message"

    @property
    def has_edges(self) -> bool:
        """Whether an offset means anything. That takes less evidence than a verdict does."""
        return self.switches or self.summary.varies_along_mean > DECISIVE

    @cached_property
    def rank(self) -> tuple[bool, bool, float]:
        """Sorts the attempts on one picture. Of two messages, the one that explains more wins."""
        found = self.evidence.verdict == "message"
        if not self.shows_swing:
            return False, found, self.evidence.message if found else self.evidence.pattern
        solved = systems(self.fit.stencil, self.summary.sums, self.fit.reading.prior)
        area = self.summary.sums.blocks * self.grid.size
        return True, found, sum(system.log_evidence for system in solved) / area


def attempt(
    tiles: Sequence[Tile],
    grid: Grid,
    told: Told,
    search_cost: float,
    signs: Sequence[Floats] | None = None,
    *,
    signs_known: bool = False,
) -> Attempt:
    """Fit tiles that lie in whole blocks of the grid, from `signs` or else from the data alone."""
    hosts = [tuple(first_host(plane, grid.block) for plane in tile.planes) for tile in tiles]
    if told.scheme == "constant":
        signs, signs_known = [np.ones(each[0].counts, np.float32) for each in hosts], True
    elif signs is None:
        signs = first_signs(hosts, on_off=told.scheme == "on-off")
    starts = zip(hosts, signs, tiles, strict=True)
    fit = start_fit(
        [TileFit(levelled(h, s), s, signs_known, tile.origin) for h, s, tile in starts], told
    )
    fit = refine_fit(fit, told, _TRIAL_ROUNDS)
    trial = Attempt(grid, told, fit, fit_summary(fit), search_cost)
    promising = trial.shows_swing or (told.scheme != "auto" and trial.evidence.pattern > 0)
    if fit.converged or not (promising or trial.summary.two_peaks > 0):
        return trial
    fit = refine_fit(fit, told, told.rounds)
    return Attempt(grid, told, fit, fit_summary(fit), search_cost)
