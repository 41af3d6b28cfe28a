"""A finished audit: its rows, their summaries over the keys, and the security level."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from math import ceil, inf, log, sqrt
from statistics import median
from typing import Literal, TypeAlias

from markleak.auditing.distortions import UNDISTORTED
from markleak.auditing.findings import THREATS, Threat, ThreatAudit, Trial, ease
from markleak.auditing.hosts import AuditHost
from markleak.auditing.settings import AuditSettings
from markleak.media import Source
from markleak.types import Defence, Verdict

Experiment = Literal["strength", "exposure", "defence"]
AttackerKnowledge = Literal["blind", "known-message", "known-host"]

ATTACKS: tuple[AttackerKnowledge, ...] = ("blind", "known-message", "known-host")

# A code of rate ¼ can still correct this share of wrong bits.
READABLE = 0.2
LEAKED, PARTLY_LEAKED = 0.9, 0.4

Leak = Literal["leaks", "partly", "not found"]
Outcome = Literal["leaks", "partly", "not found", "unreadable", "rounds away", "outside"]

_WORST_LAST = ("unreadable", "not found", "partly", "leaks")
_MEASURES = (
    *("dwr_reached", "psnr", "ssim", "key_error", "key_correlation", "bit_error_rate"),
    *("holder_bit_error_rate", "removal_bit_error_rate", "forgery_bit_error_rate"),
    "subspace_overlap",
)

# The key correlations for which a security level is given.
TARGETS = (0.9, 0.99)

Curve: TypeAlias = Sequence[tuple[int, float]]
"""Blocks seen and the key correlation that they gave, for one key, from fewest blocks to most."""

CrossingBasis = Literal["at most", "measured", "extrapolated", "not reached"]

# Below this, an estimate says too little of the key for its growth to be continued.
_LEAST_TO_EXTRAPOLATE = 0.5
# The odds must have grown at least as this power of the blocks. The law's own power is 1.
_LEAST_GROWTH = 0.25


@dataclass(frozen=True, kw_only=True)
class AuditRow:
    """One measurement, which is one line of results.csv. What was not measured is None.

    Attributes
    ----------
    seed
        Draws the key, as in `markleak embed --seed`.
    status, note
        Whether the case could be run, and why not; or any warning that it gave.
    n_blocks, n_blocks_asked
        How many blocks the attack saw, and the round number that this stands for in a curve.
    holder_bit_error_rate
        Of the key holder's decoder, on the same files that were attacked.
    removal_bit_error_rate
        Of that decoder, after the attacker subtracted the estimate.
    forgery_bit_error_rate
        Of that decoder, for a new message that the attacker wrote on another host.
    subspace_overlap
        For a mark of several carriers, the share of their span that lies in the estimate's.
    """

    experiment: Experiment
    defence: Defence
    dwr: float
    seed: int
    distortion: str
    attack: AttackerKnowledge | None
    status: Literal["measured", "rounds away", "refused"] = "measured"
    n_blocks: int | None = None
    n_blocks_asked: int | None = None
    dwr_reached: float | None = None
    psnr: float | None = None
    ssim: float | None = None
    verdict: Verdict | None = None
    key_error: float | None = None
    key_correlation: float | None = None
    bit_error_rate: float | None = None
    holder_bit_error_rate: float | None = None
    removal_bit_error_rate: float | None = None
    forgery_bit_error_rate: float | None = None
    note: str = ""
    subspace_overlap: float | None = None

    @property
    def learned(self) -> float:
        """The unsigned key correlation; for several carriers, that with the estimate's span.

        Carriers that are not separated correlate with the true ones only by chance.
        """
        overlap = self.subspace_overlap
        return abs(self.key_correlation or 0) if overlap is None else sqrt(max(overlap, 0))

    def record(self) -> dict[str, object]:
        """The columns of results.csv."""
        return asdict(self)


@dataclass(frozen=True)
class MedianRange:
    """The median of a measure over the keys, with its least and greatest value."""

    median: float
    low: float
    high: float


@dataclass(frozen=True)
class AuditSummary:
    """One setting, over the keys that could be measured. Correlations count without their sign.

    `best_correlation` is the highest that any blind attack reached. For undistorted files that
    includes attacks on a part or on a distorted copy, since an attacker can make those too.
    """

    defence: Defence
    dwr: float
    distortion: str
    keys: int
    measures: Mapping[str, MedianRange]
    best_correlation: float

    @property
    def readable(self) -> bool:
        return self.reads("holder_bit_error_rate")

    def reads(self, measure: str) -> bool:
        """Whether this bit error rate was measured, and leaves the message readable."""
        return measure in self.measures and self.measures[measure].median <= READABLE

    @property
    def leak(self) -> Leak | None:
        """ "leaks" if a typical key leaks, and "partly" if any key does at all."""
        correlation = self.measures.get("key_correlation")
        if correlation is None:
            return None
        overlap = self.measures.get("subspace_overlap")
        if correlation.median >= LEAKED or (overlap and overlap.median >= LEAKED**2):
            return "leaks"
        return "partly" if self.best_correlation >= PARTLY_LEAKED else "not found"


@dataclass(frozen=True)
class SecurityLevel:
    """The blocks needed for a key correlation: for the median key, and the range over the keys.

    Where the target was not reached, and the curve could not be continued, the number is infinite.
    """

    attack: AttackerKnowledge
    dwr: float
    correlation: float
    basis: CrossingBasis
    blocks: float
    fewest: float
    most: float
    pictures: float | None
    seconds: float | None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Audit:
    """The results of `markleak.audit`.

    Attributes
    ----------
    rows
        Every measurement, as in results.csv.
    focus
        The DWR at which distortions, defences and better-informed attackers were measured.
    outside
        Why the key of the user's embedder could not be measured, or None if it could.
    threat_audits
        The trials of the four threats: for a watermarker at each strength, and else at the focus.
    """

    settings: AuditSettings
    sources: Sequence[Source] = ()
    hosts: Sequence[AuditHost]
    versions: Mapping[str, str]
    rows: Sequence[AuditRow] = ()
    focus: float | None = None
    outside: str | None = None
    threat_audits: Sequence[ThreatAudit] = ()

    def __repr__(self) -> str:
        count = len(self.trials if self.settings.watermarker else self.rows)
        return f"<Audit: {self.outcome}, {count} rows, seed {self.settings.seed}>"

    @property
    def outcome(self) -> Outcome:
        """The threats' outcome at the strength that fared worst, or else how the key fares."""
        worst = self.worst
        if worst is None:
            return self.key_outcome
        judged_by_decoder_alone = self.outside is not None and worst.baseline is not None
        if self.settings.watermarker or judged_by_decoder_alone or worst.outcome == "leaks":
            return worst.outcome
        if worst.outcome == "partly" and self.key_outcome == "not found":
            return "partly"
        return self.key_outcome

    @property
    def worst(self) -> ThreatAudit | None:
        """The strength at which most threats were achieved, and with the fewest files."""

        def harm(audit: ThreatAudit) -> tuple[int, int, int]:
            files = [each.files for each in map(audit.easiest, THREATS) if each]
            return _WORST_LAST.index(audit.outcome), len(files), -sum(files)

        return max(self.threat_audits, key=harm, default=None)

    @property
    def keyed(self) -> bool | None:
        """False if the key makes no difference, or if other keys read the mark."""
        return self.worst.keyed if self.worst else None

    @property
    def trials(self) -> list[Trial]:
        return [trial for audit in self.threat_audits for trial in audit.trials]

    @property
    def threats(self) -> dict[Threat, dict[str, object]]:
        """For each threat, whether it was `achieved` at any strength, and the easiest way found."""
        names = ("files", "attack", "knowledge", "success", "control", "psnr", "strength")
        found: dict[Threat, dict[str, object]] = {}
        for threat in THREATS:
            ways = filter(None, (audit.easiest(threat) for audit in self.threat_audits))
            way = min(ways, key=ease, default=None)
            found[threat] = {"achieved": way is not None}
            found[threat] |= {name: getattr(way, name, None) for name in names}
            found[threat]["interval"] = way and [way.low, way.high]
        return found

    @property
    def key_outcome(self) -> Outcome:
        """How the key fares at the readable strength that hides it best."""
        if self.outside is not None:
            return "outside"
        if self.focus is None:
            return "rounds away"
        leaks = {each.leak for each in self.strengths if each.readable}
        best_first: tuple[Leak, ...] = ("not found", "partly", "leaks")
        return next((leak for leak in best_first if leak in leaks), "unreadable")

    @cached_property
    def strengths(self) -> list[AuditSummary]:
        """A summary for each DWR."""
        return [self.summary(dwr) for dwr in self.settings.dwrs] if self.rows else []

    @cached_property
    def distortions(self) -> list[AuditSummary]:
        """A summary for each distortion, at the focus."""
        names = dict.fromkeys(row.distortion for row in self.rows)
        return [] if self.focus is None else [self.summary(self.focus, name) for name in names]

    @cached_property
    def defences(self) -> list[AuditSummary]:
        """A summary for each defence, at the focus."""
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

    @property
    def blocks_attacked(self) -> int:
        """The blocks that share a key: all, or under a key per file those of the first host."""
        return self.hosts[0].n_blocks if self.settings.defence == "key-per-file" else self.n_blocks

    def summary(
        self, dwr: float, distortion: str = UNDISTORTED, defence: Defence | None = None
    ) -> AuditSummary:
        """Summarise one setting over the keys. The default defence is the audited one."""
        setting = (defence or self.settings.defence, dwr, distortion)
        rows = [
            row
            for row in self.rows
            if row.status == "measured" and row.experiment != "exposure"
            if (row.defence, row.dwr, row.distortion) == setting
        ]
        reached = [
            row.learned
            for row in self.rows
            if (row.defence, row.dwr, row.attack) == (*setting[:2], "blind")
            if distortion in (row.distortion, UNDISTORTED)
        ]
        return AuditSummary(*setting, len(rows), median_ranges(rows), max(reached, default=0))

    def levels(self, attack: AttackerKnowledge, dwr: float) -> list[SecurityLevel]:
        """The security level for each target correlation, or none if this attack was not run."""
        return [each for each in self.security_levels if (each.attack, each.dwr) == (attack, dwr)]

    def exposure(self, attack: AttackerKnowledge, dwr: float) -> list[AuditRow]:
        """The rows of one attack on the undistorted files, by the number of blocks observed."""
        setting = (attack, dwr, self.settings.defence, UNDISTORTED, "measured")
        rows = [
            r for r in self.rows if (r.attack, r.dwr, r.defence, r.distortion, r.status) == setting
        ]
        return sorted(rows, key=lambda row: row.n_blocks or 0)

    def _security_level(
        self, attack: AttackerKnowledge, dwr: float, target: float
    ) -> SecurityLevel:
        curves: dict[int, dict[int, float]] = {}
        for row in self.exposure(attack, dwr):
            curves.setdefault(row.seed, {})[row.n_blocks or 0] = row.learned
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


def median_ranges(rows: Sequence[AuditRow]) -> dict[str, MedianRange]:
    """Each measure that any of the rows has, by its name."""
    found = {}
    for name in _MEASURES:
        values = [value for row in rows if (value := getattr(row, name)) is not None]
        if name == "key_correlation":
            values = list(map(abs, values))
        if values:
            found[name] = MedianRange(median(values), min(values), max(values))
    return found


@dataclass(frozen=True)
class Crossing:
    """Where a curve passes a target. "at most" means that its first point was past it already."""

    blocks: float
    basis: CrossingBasis


def crossing(curve: Curve, target: float) -> Crossing:
    """The number of blocks from which the correlation stays at or above the target.

    The error of an average of n blocks has a variance that falls as 1/n, so the odds ρ²/(1 − ρ²)
    grow in proportion to n. Between measured points their logarithm is interpolated. Beyond the
    last, the curve's own final slope is followed, but never one steeper than that law's.
    """
    short = [index for index, (_, correlation) in enumerate(curve) if correlation < target]
    if curve and not short:
        return Crossing(curve[0][0], "at most")
    if curve and short[-1] < len(curve) - 1:
        (few, low), (many, high) = curve[short[-1] : short[-1] + 2]
        if low < _LEAST_TO_EXTRAPOLATE:
            return Crossing(many, "measured")
        share = log(_odds(target) / _odds(low)) / log(_odds(high) / _odds(low))
        return Crossing(ceil(few * (many / few) ** share), "measured")
    if (power := _final_power(curve)) >= _LEAST_GROWTH:
        blocks, correlation = curve[-1]
        more = (_odds(target) / _odds(correlation)) ** (1 / min(power, 1))
        return Crossing(ceil(blocks * more), "extrapolated")
    return Crossing(inf, "not reached")


def _final_power(curve: Curve) -> float:
    """The power of the blocks at which the odds grew over the last three points."""
    if len(curve) < 2 or curve[-1][1] < _LEAST_TO_EXTRAPOLATE:
        return 0.0
    (few, low), (many, high) = curve[-3:][0], curve[-1]
    return log(_odds(high) / _odds(low)) / log(many / few) if low else 1.0


def _odds(correlation: float) -> float:
    # An exact key would have infinite odds, and pull every crossing to the point before it.
    square = min(correlation, 0.999) ** 2
    return square / (1 - square)
