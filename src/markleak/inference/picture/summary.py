"""Everything that a tile contributes to the key and to the verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from markleak.estimate import Evidence
from markleak.inference.picture.coherence import Coherence, tile_coherence
from markleak.inference.picture.fit import Fit, TileFit
from markleak.inference.picture.mark import Mark
from markleak.inference.picture.redundancy import Redundancy, tile_redundancy
from markleak.inference.picture.repetition import Repetition, tile_repetition
from markleak.inference.picture.sums import Sums, tile_sums
from markleak.inference.picture.switching import Switching, tile_switching
from markleak.inference.picture.variance import CODEC_PERIOD

DECISIVE = Evidence.DECISIVE * np.log(10)
# A narrowband swing is believed only if it is this plain, in nats for each block.
_PLAIN = 0.25


@dataclass(frozen=True, eq=False)
class Summary:
    """
    Attributes
    ----------
    keyed
        Where the bits are known, the repetition of a pattern that follows them.
    information
        The sum of the samples' weights.

    The properties are log likelihood ratios in nats, before the price of any search.
    """

    sums: Sums
    repetition: Repetition
    coherence: Coherence
    switching: Switching
    redundancy: Redundancy
    keyed: Repetition | None
    information: float

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            self.sums + other.sums,
            self.repetition + other.repetition,
            self.coherence + other.coherence,
            self.switching + other.switching,
            self.redundancy + other.redundancy,
            self.keyed + other.keyed if self.keyed and other.keyed else None,
            self.information + other.information,
        )

    @property
    def repeats(self) -> float:
        """For a pattern in the mean block."""
        return self.repetition.log_odds(self.redundancy.of_centre)

    @property
    def two_peaks(self) -> float:
        """For two states that can be told apart block by block."""
        redundancy, switching = self.redundancy.of_swing, self.switching
        if self.keyed is not None:
            return self.keyed.log_odds(redundancy)
        odds = switching.broadband.against_any_peak
        if not switching.coded:
            odds = max(odds, switching.whole.against_any_peak - _PLAIN * self.sums.blocks)
        # Choosing the swing to suit the data buys up to half a nat for each unknown.
        return odds / redundancy - min(self.sums.target[:, 0].size, self.sums.blocks) / 2

    @property
    def varies_along_mean(self) -> float:
        """For on-off against constant. The mean was not chosen for its variance, so any counts."""
        # With fewer blocks than samples, each block shapes the mean that it is measured along.
        unknowns = max(0.0, self.sums.target[:, 0].size - self.sums.blocks)
        return self.switching.tied.against_no_swing / self.redundancy.of_swing - unknowns / 2

    @property
    def varies_freely(self) -> float:
        """For a pattern that is missing from the mean block, but comes and goes in the blocks."""
        unknowns = self.sums.target[:, 0].size
        return self.coherence.log_odds(unknowns, self.redundancy.of_swing)

    def shows_swing(self, search_cost: float) -> bool:
        """Whether the fitted swing is real. If not, only the mean block can be trusted."""
        needed = search_cost + DECISIVE
        return self.two_peaks >= needed or self.varies_freely >= max(needed, self.repeats)

    def evidence(self, search_cost: float, *, may_switch: bool = True) -> Evidence:
        """`search_cost` is minus the log of the prior probability of this grid and channel."""
        message = self.two_peaks if may_switch else 0.0
        if may_switch and not self.switching.coded and self.keyed is None:
            message = max(message, min(self.repeats, self.varies_along_mean))
        odds = np.array([max(self.repeats, self.varies_freely, message), message]) - search_cost
        return Evidence(*(odds / np.log(10)).tolist())


def tile_summary(tile: TileFit, marks: Sequence[Mark], rate: float, fitted_to: float) -> Summary:
    """`fitted_to` is the information of all the data that `marks` were fitted to."""
    information = tile.information
    share = information / max(fitted_to, information, 1e-30)
    scores = [host.grid.split(host.scores(host.errors)) for host in tile.hosts]
    keyed = None
    if tile.signs_known:
        factors = (tile.signs - tile.signs.mean()).reshape(-1, 1, 1)
        keyed = tile_repetition(tile.hosts, [factors * blocks for blocks in scores])
    return Summary(
        tile_sums(tile.hosts, tile.signs, marks),
        tile_repetition(tile.hosts, scores),
        tile_coherence(scores, marks, symmetric=_symmetric(tile)),
        tile_switching(tile.hosts, marks, tile.signs, rate, share),
        tile_redundancy(tile.hosts, marks, tile.signs, tile.origin),
        keyed,
        information,
    )


def _symmetric(tile: TileFit) -> bool:
    """A codec's block edges make a host lopsided, unless they are known to lie on the grid's."""
    aligned = not np.mod([*tile.origin, *tile.hosts[0].stencil.block], CODEC_PERIOD).any()
    return all(
        not host.coded or (aligned and host.plane.jpeg_steps is not None) for host in tile.hosts
    )


def fit_summary(fit: Fit) -> Summary:
    information = fit.information
    return reduce(add, (tile_summary(tile, fit.marks, fit.rate, information) for tile in fit.tiles))
