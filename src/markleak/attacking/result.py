"""What a search hands on to pooling and to the conclusion."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from markleak.arrays import Floats
from markleak.core.equations import NormalEquations
from markleak.core.evidence import Statistics
from markleak.core.fit import Fit
from markleak.core.model import AttackOptions, HostModel, Mark
from markleak.core.verdict import LogOdds
from markleak.grid import Grid, Shape
from markleak.types import Cause, Doubt, Placement


@dataclass(frozen=True)
class SampleUnits:
    """How a host model's samples relate to those of the first file.

    Attributes
    ----------
    full_scale
        The span of that file's range, where it has one.
    unit, step
        The model's unit, and the spacing of the samples' values or 0, in that file's units.
    """

    full_scale: float | None = None
    unit: float = 1.0
    step: float = 0.0


@dataclass(frozen=True, order=True)
class BitPlace:
    """Where some bits belong. `corner` is in blocks, of a frame that has `counts` of them."""

    file: int
    frame: int
    corner: Shape
    counts: Shape


BitSegments: TypeAlias = tuple[tuple[BitPlace, Floats], ...]
"""Soft symbols, each shaped (*blocks, K), with their places."""


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchResult:
    """A fit without its samples, which is small enough to travel.

    Attributes
    ----------
    options
        What was given, with the channel and the gain filled in, and the scheme if it is settled.
    statistics
        Of the data that `mark` was fitted to.
    bits
        Of those data, unless they must be read again.
    rest
        After pooling, the part of the normal equations that came from the chunks.
    settled
        The (n, K) symbols of chunks whose bits the search has read better than pooling could.
    shares
        How much each of those chunks counts, where some repeat the same scene.
    skimmed
        For each file that was only skimmed, whether it clearly showed the mark on this grid.
    separated, placement, doubts, cause
        As in an `Estimate`. A pattern that has a cause gives no message.
    spread
        The sample's `excess_spread`, by which the key's variance is multiplied.
    quantised, alone
        For images: whether the samples come straight from a JPEG, and whether the mark is known to
        be in one of red, green and blue alone.
    """

    grid: Grid
    units: SampleUnits = SampleUnits()
    options: AttackOptions
    mark: Mark
    statistics: Statistics
    odds: LogOdds
    bits: BitSegments = ()
    rest: NormalEquations | None = None
    settled: Mapping[BitPlace, Floats] = field(default_factory=dict)
    shares: Mapping[BitPlace, float] = field(default_factory=dict)
    skimmed: Mapping[int, bool] = field(default_factory=dict)
    separated: bool = True
    placement: Placement = "tiled"
    doubts: frozenset[Doubt] = frozenset()
    cause: Cause | None = None
    spread: float = 1.0
    quantised: bool = False
    alone: bool = False
    trace: tuple[float, ...] = ()
    converged: bool = True

    @classmethod
    def of_whole(
        cls, fit: Fit[HostModel], grid: Grid, options: AttackOptions, odds: LogOdds | None = None
    ) -> "SearchResult":
        """For a fit to all of the first input. Without `odds`, the core's tests give them."""
        statistics, (part,) = Statistics.of_fit(fit), fit.parts
        place = BitPlace(0, 0, (0,) * len(part.host.counts), part.host.counts)
        return cls(
            grid=grid,
            options=options,
            mark=fit.mark,
            statistics=statistics,
            odds=odds or statistics.log_odds(0.0, may_switch=options.scheme != "constant"),
            bits=((place, part.reported(fit.mark, eroded=options.eroded)),),
            trace=fit.trace,
            converged=fit.converged,
        )
