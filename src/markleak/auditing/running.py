"""Run a whole audit, resumably: the key's cases where there is a true key, and then the threats."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

from markleak.auditing import record
from markleak.auditing.adapters import as_watermarker
from markleak.auditing.cases import AuditPlan, focus_cases, focus_dwr, run_case, sweep_cases
from markleak.auditing.distortions import distortions_for
from markleak.auditing.findings import ThreatAudit
from markleak.auditing.hosts import AuditHost
from markleak.auditing.journal import AuditJournal
from markleak.auditing.markers import BuiltInMarker
from markleak.auditing.parts import cut_parts
from markleak.auditing.plugin_marker import PluginMarker, inspect_plugin
from markleak.auditing.plugins import PluginFunction
from markleak.auditing.results import Audit, AuditRow
from markleak.auditing.settings import AuditSettings
from markleak.auditing.threats import audit_threats, unaudited
from markleak.auditing.watermarker import SchemeCode, Watermarker
from markleak.auditing.workers import Workers, start_workers
from markleak.errors import InputError
from markleak.media import Source
from markleak.types import Progress


@dataclass(frozen=True, kw_only=True)
class AuditRun:
    """How an audit is run, none of which changes its results.

    Its methods yield the finished audit. The journal in `folder` is deleted once their `with` block
    ends without an error, so a failure to save the results loses no work. Unless `seed_given`, a
    resumed audit keeps its earlier seed.
    """

    folder: Path | None
    seed_given: bool
    workers: int
    client: object
    progress: Progress

    @contextmanager
    def of_watermarker(
        self, settings: AuditSettings, sources: Sequence[Source], code: SchemeCode
    ) -> Iterator[Audit]:
        """The threats to a user's scheme, at each strength."""
        parts = cut_parts(sources, settings.files, progress=self.progress)
        text = f"{code.embedder.code()} {code.reader.code()} {code.payload_bits} {code.threshold}"
        digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()
        journal = self._journal(settings, parts.format, parts.digest, digest)
        with start_workers(self.workers, self.client) as workers:
            found = [
                audit_threats(
                    Watermarker(code, parts.format, strength),
                    parts,
                    workers,
                    journal,
                    self.progress,
                )
                for strength in settings.strengths or (None,)
            ]
        yield Audit(
            settings=replace(settings, seed=journal.seed),
            sources=sources,
            hosts=(),
            versions=record.versions(),
            threat_audits=found,
        )
        journal.discard()

    @contextmanager
    def of_blocks(
        self,
        settings: AuditSettings,
        hosts: Sequence[AuditHost],
        embedder: PluginFunction | None,
        decoder: PluginFunction | None,
    ) -> Iterator[Audit]:
        """The key's leak and the threats, for a built-in mark or an embedder of block-wise bits."""
        plugin = embedder and inspect_plugin(PluginMarker(settings, embedder, decoder), hosts[0])
        settings = plugin.marker.settings if plugin else settings
        digests = [(host.digest, host.source.rate) for host in hosts]
        journal = self._journal(settings, digests, plugin and plugin.digest)
        settings = replace(settings, seed=journal.seed)
        marker = replace(plugin.marker, settings=settings) if plugin else BuiltInMarker(settings)
        sources = [host.source for host in sorted(hosts, key=lambda host: host.number)]
        plan = AuditPlan(settings, hosts, marker, distortions_for(sources))
        audit = Audit(settings=settings, sources=sources, hosts=hosts, versions=record.versions())
        with start_workers(self.workers, self.client) as workers:
            plugins = [each for each in (embedder, decoder) if each]
            workers = workers.able_to(partial(id, plan), plugins)
            if plugin and plugin.outside:
                audit = replace(audit, outside=plugin.outside)
                # Without a pattern to measure, only the user's own decoder can judge.
                dwr = settings.dwrs[(len(settings.dwrs) - 1) // 2] if decoder else None
            else:
                rows, dwr = self._measure(plan, workers, journal)
                audit = replace(audit, rows=rows, focus=dwr)
            if dwr is not None:
                audit = replace(audit, threat_audits=[self._threats(plan, dwr, workers, journal)])
        yield audit
        journal.discard()

    def _journal(self, settings: AuditSettings, *identity: object) -> AuditJournal:
        unseeded = settings if self.seed_given else replace(settings, seed=-1)
        return AuditJournal(self.folder, (unseeded, identity, record.versions()), settings.seed)

    def _measure(
        self, plan: AuditPlan, workers: Workers, journal: AuditJournal
    ) -> tuple[Sequence[AuditRow], float | None]:
        """Run the sweep, and then the cases at its focus. Return all rows, and that DWR."""
        cases = sweep_cases(plan)
        total = len(cases) + len(focus_cases(plan, plan.settings.dwrs[0]))
        stage = "Auditing, resumed" if any(case in journal for case in cases) else "Auditing"

        def finish() -> list[AuditRow]:
            waiting = [case for case in cases if case not in journal]
            jobs = [partial(run_case, plan, case, workers.scratch) for case in waiting]
            self.progress(stage, before := len(cases) - len(waiting), total)
            for done, (number, rows) in enumerate(workers.run(jobs), before + 1):
                journal[waiting[number]] = list(map(asdict, rows))
                self.progress(stage, done, total)
            return [AuditRow(**row) for case in cases for row in journal[case]]

        focus = focus_dwr(finish())
        if focus is not None:
            cases += focus_cases(plan, focus)
        return finish(), focus

    def _threats(
        self, plan: AuditPlan, dwr: float, workers: Workers, journal: AuditJournal
    ) -> ThreatAudit:
        """A mark that suits the whole hosts may not suit parts of them. That is only noted."""
        settings, sources = plan.settings, [host.source for host in plan.hosts]
        parts = cut_parts(sources, settings.files, luma=bool(settings.embedder))
        audit = unaudited(parts, dwr, 0)
        if not audit.files:
            return audit
        try:
            code = as_watermarker(plan.marker, settings, plan.hosts[0], parts)
            scheme = Watermarker(code, parts.format, dwr)
            return audit_threats(scheme, parts, workers, journal, self.progress)
        except InputError as error:
            note = f"The mark could not be put on parts of {parts.format}: {error}."
            return replace(audit, notes=[*audit.notes, note])
