"""The audit of one watermarker at one strength: mark, study, attack, and gather the findings."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from math import prod

import numpy as np

from markleak.arrays import Array
from markleak.auditing.attacker.study import Study, study_scheme
from markleak.auditing.findings import ThreatAudit, Trial
from markleak.auditing.journal import AuditJournal
from markleak.auditing.judge import Judge
from markleak.auditing.parts import USUAL_FILES, HostParts
from markleak.auditing.trials import Campaign, make_exhibit, plan_campaigns, run_campaign
from markleak.auditing.watermarker import Watermarker, check_marked
from markleak.auditing.workers import Job, Workers
from markleak.errors import warn
from markleak.types import Notice, Progress

MOST_CALLS = 2000
"""To the user's functions, for each strength. More files than usual raise it in proportion."""

# For the page's samples, and for the trial in a worker.
_CALLS_KEPT_BACK = 150
# What a typical audit takes: calls, and seconds of markleak's own for each sample of the hosts.
_USUAL_CALLS, _SECONDS_FOR_A_SAMPLE = 1200, 1.2e-5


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
    scheme: Watermarker,
    parts: HostParts,
    workers: Workers,
    journal: AuditJournal,
    progress: Progress,
) -> ThreatAudit:
    """Run every campaign that the journal lacks, with its seed. Too few hosts run nothing."""
    audit = unaudited(parts, scheme.strength, scheme.payload_bits)
    if not audit.files:
        return audit
    owner, attacker = np.random.default_rng([journal.seed, *b"threats"]).spawn(2)
    # A generator knows the seed that it came from, which would give the key away.
    attacker = np.random.default_rng(attacker.integers(2**63))
    parts = parts.shuffled(owner)

    seconds = try_scheme(scheme, parts.samples[0])
    plugins = (*workers.plugins, scheme.code.embedder, scheme.code.reader)
    workers = workers.able_to(partial(try_scheme, scheme, parts.samples[0]), plugins)
    samples = len(parts.samples) * prod(parts.format.shape)
    expected = (_USUAL_CALLS * seconds + _SECONDS_FOR_A_SAMPLE * samples) / min(workers.count, 4)
    progress(Notice(f"Trying the four threats, which should take {_duration(expected)}"), 0, None)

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
        trials = _run_campaigns(judge, study, spent, workers, journal, progress)
        audit = replace(audit, trials=trials)
    progress("Making the samples", 0, None)
    ((_, (exhibit, calls)),) = workers.run([partial(make_exhibit, judge, study, audit)])
    notes = list(audit.notes)
    if spent.raised:
        notes.append(
            f'The decoder raised an error {spent.raised} times, which counts as "no mark".'
        )
        warn(notes[-1])
    return replace(audit, exhibit=exhibit, calls=spent.calls + calls, notes=notes)


def try_scheme(scheme: Watermarker, host: Array) -> float:
    """Mark a host and read it, so that a fault shows at once. Return the seconds for a call."""
    payload = (np.arange(scheme.payload_bits) % 2).astype(np.uint8)
    # Twice, since the first call may load a model.
    for key in (1, 2):
        start = time.perf_counter()
        marked = scheme.embed(host, payload, key)
        check_marked(scheme, host, marked)
        scheme.read(marked, key, host)
    return (time.perf_counter() - start) / 2


def _duration(seconds: float) -> str:
    if seconds < 80:
        return f"about {max(10, round(seconds, -1)):.0f} seconds"
    return f"about {seconds / 60:.0f} minutes" if seconds > 90 else "about a minute and a half"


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
    spent: _Spent,
    workers: Workers,
    journal: AuditJournal,
    progress: Progress,
) -> list[Trial]:
    """Share out the calls, and then what is left of them among the campaigns that ran short."""
    most = MOST_CALLS * max(1, judge.parts.counts[2] / USUAL_FILES) - _CALLS_KEPT_BACK
    found: dict[Campaign, list[Trial]] = {each: [] for each in plan_campaigns(judge, study)}
    campaigns = list(found)
    for turn in range(2):
        names = {each: (judge.scheme.strength, turn, each) for each in campaigns}
        waiting = [each for each in campaigns if names[each] not in journal]
        share = (most - spent.calls) / sum(each.weight for each in campaigns)
        jobs = [
            partial(run_campaign, judge, study, each, int(share * each.weight), found[each])
            for each in waiting
        ]
        stage = "Attacking" + ", resumed" * (waiting != campaigns)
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
