"""A finished audit, and the summaries over its keys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import median
from typing import Literal

from markleak.auditing.distortions import UNDISTORTED
from markleak.auditing.hosts import Host
from markleak.auditing.rows import ATTACKS, Attack, Row
from markleak.auditing.security import TARGETS, Basis, crossing
from markleak.auditing.settings import Settings
from markleak.types import Defence

# A code of rate ¼ can still correct this share of wrong bits.
READABLE = 0.2
LEAKED, PARTLY_LEAKED = 0.9, 0.4

Leak = Literal["leaks", "partly", "not found"]
Outcome = Literal["leaks", "partly", "not found", "unreadable", "rounds away", "outside"]

_MEASURES = (
    *("dwr_reached", "psnr", "ssim", "key_error", "key_correlation", "bit_error_rate"),
    *("holder_bit_error_rate", "removal_bit_error_rate", "forgery_bit_error_rate"),
)


@dataclass(frozen=True)
class Spread:
    median: float
    low: float
    high: float


@dataclass(frozen=True)
class Summary:
    """One setting, over the keys that could be measured. Correlations count without their sign.

    `best_correlation` is the highest that any blind attack reached. For undistorted files that
    includes attacks on a part or on a distorted copy, since an attacker can make those too.
    """

    defence: Defence
    dwr: float
    distortion: str
    keys: int
    measures: Mapping[str, Spread]
    best_correlation: float

    @property
    def readable(self) -> bool:
        return self.reads("holder_bit_error_rate")

    def reads(self, measure: str) -> bool:
        return measure in self.measures and self.measures[measure].median <= READABLE

    @property
    def leak(self) -> Leak | None:
        """It leaks if it does for a typical key, and partly if it does at all for any."""
        correlation = self.measures.get("key_correlation")
        if correlation is None:
            return None
        if correlation.median >= LEAKED:
            return "leaks"
        return "partly" if self.best_correlation >= PARTLY_LEAKED else "not found"


@dataclass(frozen=True)
class SecurityLevel:
    """The blocks that give a key correlation: for the median key, and the least and most for any.

    Where the target was not reached, and the curve could not be continued, the number is infinite.
    """

    attack: Attack
    dwr: float
    correlation: float
    basis: Basis
    blocks: float
    fewest: float
    most: float
    pictures: float | None
    seconds: float | None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Audit:
    """
    Attributes
    ----------
    rows
        Every measurement, as in results.csv.
    focus
        The DWR at which distortions, defences and better-informed attackers were measured.
    outside
        Why the user's embedder could not be judged, or None if it could.
    """

    settings: Settings
    hosts: Sequence[Host]
    versions: Mapping[str, str]
    rows: Sequence[Row] = ()
    focus: float | None = None
    outside: str | None = None

    def __repr__(self) -> str:
        return f"<Audit: {self.outcome}, {len(self.rows)} rows, seed {self.settings.seed}>"

    @property
    def outcome(self) -> Outcome:
        """How the key fares at the readable strength that hides it best."""
        if self.outside is not None:
            return "outside"
        if self.focus is None:
            return "rounds away"
        leaks = {each.leak for each in self.strengths if each.readable}
        best_first: tuple[Leak, ...] = ("not found", "partly", "leaks")
        return next((leak for leak in best_first if leak in leaks), "unreadable")

    @cached_property
    def strengths(self) -> list[Summary]:
        return [self.summary(dwr) for dwr in self.settings.dwrs] if self.rows else []

    @cached_property
    def distortions(self) -> list[Summary]:
        names = dict.fromkeys(row.distortion for row in self.rows)
        return [] if self.focus is None else [self.summary(self.focus, name) for name in names]

    @cached_property
    def defences(self) -> list[Summary]:
        names = dict.fromkeys(row.defence for row in self.rows)
        return [] if self.focus is None else [self.summary(self.focus, defence=n) for n in names]

    @cached_property
    def security_levels(self) -> list[SecurityLevel]:
        return [
            self._security_level(attack, dwr, target)
            for attack in ATTACKS
            for dwr in self.settings.dwrs
            if self.exposure(attack, dwr)
            for target in TARGETS
        ]

    @property
    def n_blocks(self) -> int:
        return sum(host.n_blocks for host in self.hosts)

    def summary(
        self, dwr: float, distortion: str = UNDISTORTED, defence: Defence | None = None
    ) -> Summary:
        setting = (defence or self.settings.defence, dwr, distortion)
        rows = [
            row
            for row in self.rows
            if row.status == "measured" and row.experiment != "exposure"
            if (row.defence, row.dwr, row.distortion) == setting
        ]
        reached = [
            abs(row.key_correlation or 0)
            for row in self.rows
            if (row.defence, row.dwr, row.attack) == (*setting[:2], "blind")
            if distortion in (row.distortion, UNDISTORTED)
        ]
        return Summary(*setting, len(rows), spreads(rows), max(reached, default=0))

    def levels(self, attack: Attack, dwr: float) -> list[SecurityLevel]:
        """One for each target correlation, or none where this attack was not run."""
        return [each for each in self.security_levels if (each.attack, each.dwr) == (attack, dwr)]

    def exposure(self, attack: Attack, dwr: float) -> list[Row]:
        """The attacks on more and more of the undistorted files."""
        setting = (attack, dwr, self.settings.defence, UNDISTORTED, "measured")
        rows = [
            r for r in self.rows if (r.attack, r.dwr, r.defence, r.distortion, r.status) == setting
        ]
        return sorted(rows, key=lambda row: row.n_blocks or 0)

    def _security_level(self, attack: Attack, dwr: float, target: float) -> SecurityLevel:
        curves: dict[int, dict[int, float]] = {}
        for row in self.exposure(attack, dwr):
            curves.setdefault(row.seed, {})[row.n_blocks or 0] = abs(row.key_correlation or 0)
        found = [crossing(list(curve.items()), target) for curve in curves.values()]
        found.sort(key=lambda each: each.blocks)
        typical = found[(len(found) - 1) // 2]
        share = typical.blocks / self.n_blocks
        durations = [host.seconds or 0 for host in self.hosts]
        pictures = sum(len(host.counts) for host in self.hosts)
        return SecurityLevel(
            attack=attack,
            dwr=dwr,
            correlation=target,
            basis=typical.basis,
            blocks=typical.blocks,
            fewest=found[0].blocks,
            most=found[-1].blocks,
            pictures=share * pictures if len(self.settings.block) == 2 else None,
            seconds=share * sum(durations) if all(durations) else None,
        )


def spreads(rows: Sequence[Row]) -> dict[str, Spread]:
    found = {}
    for name in _MEASURES:
        values = [value for row in rows if (value := getattr(row, name)) is not None]
        if name == "key_correlation":
            values = list(map(abs, values))
        if values:
            found[name] = Spread(median(values), min(values), max(values))
    return found
