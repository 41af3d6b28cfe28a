"""Run a whole audit, resumably: the key's cases where there is a true key, and then the threats."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from markleak.auditing import record
from markleak.auditing.adapters import as_watermarker
from markleak.auditing.cases import AuditPlan, focus_cases, focus_dwr, run_case, sweep_cases
from markleak.auditing.distortions import distortions_for
from markleak.auditing.findings import ThreatAudit
from markleak.auditing.hosts import AuditHost
from markleak.auditing.journal import AuditJournal
from markleak.auditing.markers import BuiltInMarker
from markleak.auditing.parts import HostParts, cut_parts
from markleak.auditing.plugin_marker import PluginMarker, inspect_plugin
from markleak.auditing.plugins import PluginFunction
from markleak.auditing.results import Audit, AuditRow
from markleak.auditing.settings import AuditSettings
from markleak.auditing.threats import audit_threats, unaudited
from markleak.auditing.watermarker import SchemeCode, Watermarker, try_scheme
from markleak.auditing.workers import Workers, start_workers
from markleak.errors import InputError, OutputError, warn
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
        strengths = settings.strengths or (None,)
        parts = self._parts_for(code, strengths[0], sources, settings.files)
        journal = self._journal(settings, parts.format, parts.digest, code.text)
        schemes = [Watermarker(code, parts.format, each) for each in strengths]
        with start_workers(self.workers, self.client) as workers:
            found = audit_threats(schemes, parts, workers, journal, self.progress)
            unreadable = all(each.outcome == "unreadable" for each in found)
            if unreadable and (larger := self._larger_parts(parts, sources)):
                for scheme, first in zip(schemes, found, strict=True):
                    scheme.format, scheme.calls = larger.format, first.calls
                with suppress(InputError):
                    found = audit_threats(schemes, larger, workers, journal, self.progress)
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
                # The scheme that was measured means nothing here, and may say that no bit switches.
                plan = replace(plan, settings=replace(settings, scheme="two-pattern"))
                # Without a pattern to measure, only the user's own decoder can judge.
                dwr = settings.dwrs[(len(settings.dwrs) - 1) // 2] if decoder else None
            else:
                rows, dwr = self._measure(plan, workers, journal)
                audit = replace(audit, rows=rows, focus=dwr)
            if dwr is not None:
                audit = replace(audit, threat_audits=[self._threats(plan, dwr, workers, journal)])
        yield audit
        journal.discard()

    def _parts_for(
        self, code: SchemeCode, strength: float | None, sources: Sequence[Source], files: int
    ) -> HostParts:
        """The usual parts or, if the scheme fails on those, larger ones or ones in colour."""
        parts = cut_parts(sources, files, progress=self.progress)
        if not parts.samples:
            return parts
        try:
            try_scheme(Watermarker(code, parts.format, strength), parts.samples[0])
            return parts
        except InputError as error:
            refusal = error
        for form in _other_forms(parts):
            with suppress(InputError):
                try_scheme(Watermarker(code, form.format, strength), form.samples[0])
                break
        else:
            raise refusal
        usual, changes = parts.format, []
        if form.format.shape != usual.shape:
            parts = cut_parts(sources, files, shape=form.format.shape, progress=self.progress)
            changes.append(f"at {parts.format}")
        if form.format.channels != usual.channels:
            parts = parts.in_colour()
            changes.append("in RGB")
        grey, instead = "grey " if usual.layout == "grey" else "", " and ".join(changes)
        warn(f"{refusal}; so it is given the hosts {instead}")
        note = f"The scheme failed on {grey}hosts of {usual}, so it was given them {instead}."
        return replace(parts, notes=(*parts.notes, note))

    def _larger_parts(self, parts: HostParts, sources: Sequence[Source]) -> HostParts | None:
        """The next size up, if there are enough of it. A mark may need more room to be read."""
        if not parts.larger:
            return None
        larger = cut_parts(sources, parts.files, shape=parts.larger[0], progress=self.progress)
        notes = [f"The mark was unreadable in parts of {parts.format}, so larger ones were used."]
        if larger.format.channels != parts.format.channels:
            larger = larger.in_colour()
            notes.append("The scheme failed on grey hosts, so it was given them in RGB.")
        return replace(larger, notes=(*larger.notes, *notes)) if any(larger.counts) else None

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
            schemes = [Watermarker(code, parts.format, dwr)]
            return audit_threats(schemes, parts, workers, journal, self.progress)[0]
        except OutputError:
            raise
        except InputError as error:
            # The adapter's own name would mean nothing to the user.
            cause = error.__cause__ if isinstance(error.__cause__, InputError) else error
            note = f"The mark could not be put on parts of {parts.format}: {cause}."
        except Exception as error:
            # What was measured of the key is complete, and must not be lost.
            note = f"The threats could not be tried: {type(error).__name__}: {error}."
            warn(note)
        return replace(audit, notes=[*audit.notes, note])


def _other_forms(parts: HostParts) -> Iterator[HostParts]:
    """The first part in colour, and mirrored out to each larger shape, with no more reading."""
    first = replace(parts, samples=parts.samples[:1])
    forms = [first, first.in_colour()] if parts.format.layout == "grey" else [first]
    yield from forms[1:]
    for shape, form in product(parts.larger, forms):
        format = replace(form.format, shape=shape)
        widths = [(0, new - old) for new, old in zip(shape, form.format.shape, strict=True)]
        padded = np.pad(form.format.real(form.samples[0]), [*widths, (0, 0)], "symmetric")
        yield HostParts(format, [format.fitted(padded)])
