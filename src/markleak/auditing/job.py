"""An audit from its arguments to its files."""

import os
import secrets
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from markleak.arrays import Seed
from markleak.auditing import plan, record
from markleak.auditing.distortions import distortions_for
from markleak.auditing.hosts import examine_hosts
from markleak.auditing.journal import Journal
from markleak.auditing.markers import BuiltIn
from markleak.auditing.own_functions import own_function
from markleak.auditing.own_marker import OwnMarker
from markleak.auditing.own_probe import probe
from markleak.auditing.results import Audit
from markleak.auditing.rows import Row
from markleak.auditing.settings import USUAL_DWRS, Settings, parse_dwrs
from markleak.auditing.workers import Runner, on_cluster, on_this_machine
from markleak.errors import InputError, require_count
from markleak.grid import ShapeLike, parse_shape
from markleak.limits import check_block
from markleak.media import open_sources
from markleak.media.opening import Input
from markleak.outputs import output_folder, write_together
from markleak.parallel.threads import usable_cores
from markleak.types import Defence, Gain, Progress, Scheme, silent

FILES = {"report": "report.html", "csv": "results.csv", "json": "results.json"}

# Above this many samples the spread over keys is small, and each key is slow.
_LARGE = 2**20


def audit(
    hosts: Input | Iterable[Input],
    output: str | os.PathLike[str] | None = None,
    *,
    dwr: str | float | Iterable[float] = USUAL_DWRS,
    keys: int | None = None,
    scheme: Scheme | None = None,
    block: ShapeLike | None = None,
    channel: str | int | None = None,
    gain: Gain | None = None,
    defence: Defence | None = None,
    embedder: str | Callable[..., Any] | None = None,
    decoder: str | Callable[..., Any] | None = None,
    rng: Seed = None,
    workers: int | None = None,
    client: object = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Audit:
    """Mark the hosts under one key, attack the saved files, and measure what leaks.

    Parameters
    ----------
    hosts
        Unmarked media: a path, a folder, an array, or a list of them.
    output
        A folder for report.html, results.csv and results.json. It also keeps the finished cases
        of an interrupted audit, from which the same call goes on. With None, nothing is written.
    dwr
        The strengths to try, in decibels: a number, several, or "start:end:step".
    keys
        How many keys to try. The default is 5, or 3 above a million samples.
    scheme, block, channel, gain, defence
        The mark, as in `embed`.
    embedder, decoder
        Your own `embedder(host, bits, dwr, seed) -> marked` and `decoder(marked, dwr, seed) ->
        bits`, as callables or "module:function". Of the mark's description, give only `block`.
    rng
        A seed. Without one, a seed is drawn from the operating system, and recorded.
    workers, client
        The number of processes, by default one for each core; or a Dask client or scheduler
        address, to run on a cluster.
    force
        Replace the results of a finished audit.
    """
    progress = progress or silent
    dwrs, sources = parse_dwrs(dwr), open_sources(hosts)
    audio = sources[0].medium == "audio"
    shape = parse_shape((1024 if audio else 8) if block is None else block, 1 if audio else 2)
    check_block(shape, "adaptive")
    workers = usable_cores() if workers is None else require_count("workers", workers)
    if embedder is None and decoder is not None:
        raise InputError("a decoder of your own needs its embedder: give both")
    if embedder is not None and any((scheme, channel, gain, defence)):
        raise InputError(
            "your own embedder decides the scheme, channel, gain and defence: give only its block"
        )

    with ExitStack() as stack:
        own_embedder = stack.enter_context(own_function("embedder", embedder))
        own_decoder = stack.enter_context(own_function("decoder", decoder))
        folder = None
        if output is not None:
            folder = stack.enter_context(
                output_folder(output, FILES.values(), force, [each.path for each in sources])
            )
        channel = ("mix" if audio else "luma") if channel is None else str(channel)
        examined = examine_hosts(sources, shape, channel, progress)
        large = sum(host.n_blocks for host in examined) * prod(shape) > _LARGE
        settings = Settings(
            dwrs=dwrs,
            keys=(3 if large else 5) if keys is None else require_count("keys", keys),
            seed=_seed(rng),
            scheme=scheme or "on-off",
            block=shape,
            channel=channel,
            gain=gain or "none",
            defence=defence or "none",
            embedder=own_embedder.name if own_embedder else None,
            decoder=own_decoder.name if own_decoder else None,
        )
        tried = own_embedder and probe(OwnMarker(settings, own_embedder, own_decoder), examined[0])
        settings = tried.marker.settings if tried else settings
        versions = record.versions()
        identity = (
            replace(settings, seed=-1) if rng is None else settings,
            [(host.digest, host.source.rate) for host in examined],
            tried and tried.digest,
            versions,
        )
        journal = Journal(folder, identity, settings.seed)
        settings = replace(settings, seed=journal.seed)
        result = Audit(settings=settings, hosts=examined, versions=versions)
        if tried and tried.outside:
            result = replace(result, outside=tried.outside)
        else:
            marker = tried.marker if tried else BuiltIn(settings)
            study = plan.Study(settings, examined, marker, distortions_for(sources))
            place = on_this_machine(study, workers) if client is None else on_cluster(study, client)
            with place as run:
                rows, focus = _measure(study, run, journal, progress)
            result = replace(result, rows=rows, focus=focus)
        if folder is not None:
            progress("Writing the report", 0, None)
            _write(result, folder, force)
        journal.discard()
    return result


def _seed(rng: Seed) -> int:
    """A number that can be written down, and typed after --seed."""
    if rng is None:
        return secrets.randbits(32)
    if isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**32))
    return require_count("the seed", rng, least=0)


def _measure(
    study: plan.Study, run: Runner, journal: Journal, progress: Progress
) -> tuple[Sequence[Row], float | None]:
    cases = plan.sweep(study)
    total = len(cases) + len(plan.close_look(study, study.settings.dwrs[0]))

    stage = "Auditing, resumed" if any(case in journal for case in cases) else "Auditing"

    def finish() -> list[Row]:
        waiting = [case for case in cases if case not in journal]
        progress(stage, len(cases) - len(waiting), total)
        for done, (case, rows) in enumerate(run(waiting), len(cases) - len(waiting) + 1):
            journal.add(case, rows)
            progress(stage, done, total)
        return journal.rows(cases)

    focus = plan.focus(finish())
    if focus is not None:
        cases += plan.close_look(study, focus)
    return finish(), focus


def summary(result: Audit) -> dict[str, object]:
    """What results.json holds, but for the rows."""
    from markleak.report.audit_words import audit_finding

    finding = audit_finding(result)
    words = " ".join([f"{finding.headline}.", *finding.sentences])
    return {"finding": words.replace("\N{NO-BREAK SPACE}", " ")} | record.overview(result)


def _write(result: Audit, folder: Path, force: bool) -> None:
    from markleak.report.audit_page import audit_page
    from markleak.report.tables import csv_text, json_text

    contents = {
        FILES["report"]: audit_page(result),
        FILES["csv"]: csv_text(record.table(result)).encode(),
        FILES["json"]: json_text(summary(result) | {"rows": result.rows}).encode(),
    }
    write_together(folder, contents, force)
