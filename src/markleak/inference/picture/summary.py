"""Everything that a tile contributes to the key and to the verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from markleak.estimate import Evidence
from markleak.inference.picture.fit import Fit, TileFit
from markleak.inference.picture.mark import Mark
from markleak.inference.picture.redundancy import Redundancy, tile_redundancy
from markleak.inference.picture.repetition import Repetition, tile_repetition
from markleak.inference.picture.sums import Sums, tile_sums
from markleak.inference.picture.switching import Switching, tile_switching

# A narrowband swing is believed only if it is this plain, in nats for each block.
_PLAIN = 0.25


@dataclass(frozen=True, eq=False)
class Summary:
    sums: Sums
    repetition: Repetition
    switching: Switching
    redundancy: Redundancy

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            self.sums + other.sums,
            self.repetition + other.repetition,
            self.switching + other.switching,
            self.redundancy + other.redundancy,
        )

    def evidence(self, search_cost: float) -> Evidence:
        """`search_cost` is minus the log of the prior probability of this grid and channel."""
        redundancy, switching = self.redundancy.factor, self.switching
        pattern = self.repetition.log_odds(redundancy) - search_cost
        # Choosing the swing to suit the data buys up to half a nat for each unknown.
        fitting = min(self.sums.target[:, 0].size, self.sums.blocks) / 2
        message = switching.broadband.against_any_peak / redundancy - fitting
        if not switching.coded:
            plain = switching.whole.against_any_peak - _PLAIN * self.sums.blocks
            message = max(message, plain / redundancy - fitting)
            # The mean block was not chosen for its variance, so any excess along it counts.
            message = max(message, min(pattern, switching.tied.against_no_swing / redundancy))
        message -= search_cost
        return Evidence(float(max(pattern, message) / np.log(10)), float(message / np.log(10)))


def tile_summary(tile: TileFit, marks: Sequence[Mark], rate: float, share: float) -> Summary:
    """`share` is this tile's share of the data that `marks` were fitted to."""
    return Summary(
        tile_sums(tile.hosts, tile.signs, marks),
        tile_repetition(tile.hosts),
        tile_switching(tile.hosts, marks, tile.signs, rate, share),
        tile_redundancy(tile.hosts, marks, tile.signs, tile.origin),
    )


def fit_summary(fit: Fit) -> Summary:
    information = [sum(float(host.weights.sum()) for host in tile.hosts) for tile in fit.tiles]
    shares = np.array(information) / max(sum(information), 1e-30)
    pairs = zip(fit.tiles, shares, strict=True)
    return reduce(add, (tile_summary(tile, fit.marks, fit.rate, share) for tile, share in pairs))
