"""The audit of one watermarker at each strength: mark, study, attack, and gather the findings."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from markleak.arrays import Array
from markleak.auditing.attacker.study import Study, study_scheme
from markleak.auditing.findings import ThreatAudit, Trial
from markleak.auditing.journal import AuditJournal
from markleak.auditing.judge import Judge
from markleak.auditing.parts import USUAL_FILES, HostParts
from markleak.auditing.trials import Campaign, make_exhibit, plan_campaigns, run_campaign
from markleak.auditing.watermarker import Watermarker, try_scheme
from markleak.auditing.workers import Job, Workers
from markleak.types import Notice, Progress

MOST_CALLS = 2000
"""To the user's functions, for each strength. More files than usual raise it in proportion."""

# For the page's samples, and for trying the scheme on the hosts and in a worker.
_CALLS_KEPT_BACK = 150
# What a typical audit takes: calls, and seconds of markleak's own for each sample of the hosts.
_USUAL_CALLS, _SECONDS_FOR_A_SAMPLE = 1200, 1.2e-5
# More than these would wait for the slowest campaigns.
_USEFUL_WORKERS = 4


def unaudited(parts: HostParts, strength: float | None, payload_bits: int) -> ThreatAudit:
    """An audit in which nothing has been run."""
    own, scored, files = parts.counts
    return ThreatAudit(
        strength=strength,
        payload_bits=payload_bits,
        format=parts.format,
        own=own,
        scored=scored,
        files=files,
        notes=parts.notes,
    )


def audit_threats(
    schemes: Sequence[Watermarker],
    parts: HostParts,
    workers: Workers,
    journal: AuditJournal,
    progress: Progress,
) -> list[ThreatAudit]:
    """Audit one scheme at each of its strengths. Too few hosts run nothing.

    The journal gives the seed, and the campaigns that need not be run again.
    """
    if not any(parts.counts):
        return [unaudited(parts, each.strength, each.payload_bits) for each in schemes]
    host, code = parts.samples[0], schemes[0].code
    rehearsals = [_rehearse(each, host) for each in schemes]
    plugins = (*workers.plugins, code.embedder, code.reader)
    workers = workers.able_to(partial(try_scheme, replace(schemes[0]), host), plugins)
    own_work = _SECONDS_FOR_A_SAMPLE * len(parts.samples) * prod(parts.format.shape)
    seconds = sum(_USUAL_CALLS * each.seconds + own_work for each in rehearsals)
    expected = _duration(seconds / min(workers.count, _USEFUL_WORKERS))
    progress(Notice(f"Trying the four threats, which should take {expected}"), 0, None)
    return [
        _audit_strength(scheme, rehearsal.digest, parts, workers, journal, progress)
        for scheme, rehearsal in zip(schemes, rehearsals, strict=True)
    ]


def _audit_strength(
    scheme: Watermarker,
    digest: str | None,
    parts: HostParts,
    workers: Workers,
    journal: AuditJournal,
    progress: Progress,
) -> ThreatAudit:
    audit = unaudited(parts, scheme.strength, scheme.payload_bits)
    owner, attacker = np.random.default_rng([journal.seed, *b"threats"]).spawn(2)
    # A generator knows the seed that it came from, which would give the key away.
    attacker = np.random.default_rng(attacker.integers(2**63))
    parts = parts.shuffled(owner)

    progress("Marking the hosts, and studying the scheme", 0, None)
    lenient = replace(scheme, lenient=True)
    jobs: list[Job] = [
        partial(Judge.of, lenient, parts, owner),
        partial(_study, replace(lenient), parts.samples[: audit.own], attacker),
    ]
    prepared = dict(workers.run(jobs))
    judge, (study, studied) = prepared[0], prepared[1]
    spent = _Spent(scheme.calls + judge.scheme.calls + studied, judge.scheme.raised)
    audit = replace(audit, baseline=judge.baseline, profile=study.profile)
    if judge.baseline.readable:
        trials = _run_campaigns(judge, study, digest, spent, workers, journal, progress)
        audit = replace(audit, trials=trials)
    progress("Making the samples", 0, None)
    ((_, (exhibit, calls)),) = workers.run([partial(make_exhibit, judge, study, audit)])
    if spent.raised:
        times = "once" if spent.raised == 1 else f"{spent.raised:,} times"
        note = f'The decoder raised an error or gave no usable result {times}, taken as "no mark".'
        audit = replace(audit, notes=[*audit.notes, note])
    return replace(audit, exhibit=exhibit, calls=spent.calls + calls)


class _Rehearsal(NamedTuple):
    """The seconds for a call, and a digest of the results unless they vary from call to call."""

    seconds: float
    digest: str | None


def _rehearse(scheme: Watermarker, host: Array) -> _Rehearsal:
    # The first call may load a model, so it is not timed.
    first, start = try_scheme(scheme, host), time.perf_counter()
    second = try_scheme(scheme, host)
    return _Rehearsal((time.perf_counter() - start) / 2, first if first == second else None)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"about {max(10, round(seconds, -1)):.0f} seconds"
    minutes = seconds / 60
    return f"about {minutes:.0f} minutes" if minutes < 100 else f"about {minutes / 60:.0f} hours"


def _study(
    scheme: Watermarker, hosts: Sequence[Array], rng: np.random.Generator
) -> tuple[Study, int]:
    return study_scheme(scheme, hosts, rng), scheme.calls


@dataclass
class _Spent:
    """Calls so far, and those in which the decoder raised."""

    calls: int
    raised: int


def _run_campaigns(
    judge: Judge,
    study: Study,
    digest: str | None,
    spent: _Spent,
    workers: Workers,
    journal: AuditJournal,
    progress: Progress,
) -> list[Trial]:
    """Share out the calls, and then what is left of them among the campaigns that ran short.

    The `digest` keeps a scheme whose results have changed from taking up the journal's campaigns.
    """
    most = (MOST_CALLS - _CALLS_KEPT_BACK) * max(1, judge.parts.counts[2] / USUAL_FILES)
    found: dict[Campaign, list[Trial]] = {each: [] for each in plan_campaigns(judge, study)}
    campaigns = list(found)
    for turn in range(2):
        names = {each: (judge.scheme.strength, digest, turn, each) for each in campaigns}
        waiting = [each for each in campaigns if names[each] not in journal]
        share = (most - spent.calls) / sum(each.weight for each in campaigns)
        jobs = [
            partial(run_campaign, judge, study, each, int(share * each.weight), found[each])
            for each in waiting
        ]
        stage = "Attacking" if waiting == campaigns else "Attacking, resumed"
        progress(stage, before := len(campaigns) - len(waiting), len(campaigns))
        for done, (number, result) in enumerate(workers.run(jobs), before + 1):
            journal[names[waiting[number]]] = asdict(result)
            progress(stage, done, len(campaigns))
        for campaign, name in names.items():
            found[campaign] = [Trial(**row) for row in journal[name]["trials"]]
            spent.calls += journal[name]["calls"]
            spent.raised += journal[name]["raised"]
        campaigns = [each for each in campaigns if any(trial.cut_short for trial in found[each])]
        if not campaigns:
            break
    return [trial for trials in found.values() for trial in trials]
