"""What may be said of each threat. The words, tables and figures all start from here."""

from dataclasses import dataclass
from typing import Literal, get_args

from markleak.auditing.findings import (
    ACHIEVED,
    FEW_FILES,
    PLAIN_MEAN,
    THREATS,
    Threat,
    ThreatAudit,
    Trial,
    ease,
)
from markleak.auditing.results import Audit

Status = Literal[
    "achieved", "in part", "inconclusive", "fragile", "not found", "not run", "no payload"
]
_WORST_FIRST: tuple[Status, ...] = get_args(Status)


@dataclass(frozen=True)
class ThreatVerdict:
    """One threat at one strength, with the trial that stands for it, if any was scored.

    "inconclusive" is a high score that could not be told from its control on so few hosts. It
    counts as not found, but to call it that would hide the score.
    """

    threat: Threat
    status: Status
    trial: Trial | None
    found: ThreatAudit

    @property
    def tried(self) -> list[Trial]:
        """Its trials, without those that were cut short."""
        return [t for t in self.found.trials if t.threat == self.threat and not t.cut_short]

    @property
    def cut_short(self) -> int:
        return sum(t.cut_short for t in self.found.trials if t.threat == self.threat)

    @property
    def most_files(self) -> int:
        return max((trial.files for trial in self.tried), default=0)


def verdict(found: ThreatAudit, threat: Threat) -> ThreatVerdict:
    best = found.best(threat)
    status: Status = "not found"
    if threat not in found.threats:
        status = "no payload"
    elif best and best.achieved:
        status = "achieved"
    elif found.in_part(threat):
        status = "in part"
    elif threat == "remove" and found.baseline and found.baseline.fragile:
        status = "fragile"
    elif best and (best.control or 0) < ACHIEVED <= (best.success or 0):
        status = "inconclusive"
    elif all(trial.cut_short for trial in found.trials if trial.threat == threat):
        status = "not run"
    return ThreatVerdict(threat, status, best, found)


def verdicts(audit: Audit) -> list[ThreatVerdict]:
    """Each threat at the strength where it went furthest, or none if no attack could be run."""

    def harm(each: ThreatVerdict) -> tuple[float, ...]:
        rank, trial = _WORST_FIRST.index(each.status), each.trial
        if trial and trial.achieved:
            return rank, *ease(trial)
        return rank, -(trial.preview or 0) if trial else 1

    attacked = [found for found in audit.threat_audits if was_attacked(found)]
    if not attacked:
        return []
    return [min((verdict(found, threat) for found in attacked), key=harm) for threat in THREATS]


def was_attacked(found: ThreatAudit) -> bool:
    return found.baseline is not None and found.baseline.readable


def too_few(found: ThreatAudit) -> bool:
    return found.files < FEW_FILES


def curve(found: ThreatAudit, threat: Threat, *, plain_mean: bool) -> list[Trial]:
    """One scored trial for each count of files: of the plain mean, or of the other attacks.

    To choose by success would flatter the attacker, so the choice is by preview, but for the trial
    that achieved the threat. An attack stops once it works, so beyond that count the others' points
    would look like a fall, and are left out.
    """
    scored = [t for t in found.trials if t.threat == threat and t.success is not None]
    scored = [trial for trial in scored if (trial.attack == PLAIN_MEAN) == plain_mean]
    if first := min((trial for trial in scored if trial.achieved), key=ease, default=None):
        way = first.attack, first.knowledge
        scored = [t for t in scored if t.files <= first.files or (t.attack, t.knowledge) == way]
    chosen = {first.files: first} if first else {}
    for trial in sorted(scored, key=lambda each: (-(each.preview or 0), ease(each))):
        chosen.setdefault(trial.files, trial)
    return [chosen[files] for files in sorted(chosen)]
