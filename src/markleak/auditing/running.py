"""Run an audit's cases: here, on this machine's cores or on a cluster, and resumably."""

import hashlib
import json
import pickle
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, TypeAlias

import cloudpickle

from markleak.auditing import record
from markleak.auditing.cases import (
    AuditCase,
    AuditPlan,
    focus_cases,
    focus_dwr,
    run_case,
    sweep_cases,
)
from markleak.auditing.distortions import distortions_for
from markleak.auditing.hosts import AuditHost
from markleak.auditing.markers import BuiltInMarker
from markleak.auditing.plugin_marker import PluginMarker, inspect_plugin
from markleak.auditing.plugins import PluginFunction
from markleak.auditing.results import Audit, AuditRow
from markleak.auditing.settings import AuditSettings
from markleak.errors import InputError, MarkleakError, OutputError, warn
from markleak.types import Progress

if TYPE_CHECKING:
    from markleak.parallel.remote import Remote

CaseRows: TypeAlias = tuple[AuditCase, list[AuditRow]]
Runner: TypeAlias = Callable[[Sequence[AuditCase]], Iterator[CaseRows]]
"""Yields each case with its rows, in any order."""

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Workers whose parent was killed outright leave after this many seconds without work.
_IDLE_SECONDS = 300


class AuditJournal:
    """The finished cases, as a line of JSON each, or in memory where there is no folder.

    The file is named by a hash of `identity`, which must hold all that decides the results, so
    that no other audit can take them up. The exception is a seed that was drawn and not given: the
    lines hold that, and `seed` is the one to go on with.
    """

    def __init__(self, folder: Path | None, identity: object, seed: int) -> None:
        digest = hashlib.sha256(ascii(identity).encode()).hexdigest()[:16]
        self._path = None if folder is None else folder / f".unfinished-{digest}.jsonl"
        self._done: dict[str, list[AuditRow]] = {}
        self.seed = seed
        if self._path is not None and self._path.is_file():
            self._read(self._path.read_bytes().splitlines())

    def __contains__(self, case: AuditCase) -> bool:
        return repr(case) in self._done

    def rows(self, cases: Sequence[AuditCase]) -> list[AuditRow]:
        return [row for case in cases for row in self._done[repr(case)]]

    def add(self, case: AuditCase, rows: list[AuditRow]) -> None:
        self._done[repr(case)] = rows
        if self._path is None:
            return
        entry = {"seed": self.seed, "case": repr(case), "rows": list(map(asdict, rows))}
        try:
            with self._path.open("a", encoding="ascii") as file:
                # Starting a new line keeps this entry apart from one that was cut short.
                file.write("\n" + json.dumps(entry))
        except OSError as error:
            raise OutputError(
                f"cannot write in {self._path.parent}: {error.strerror}; check that it has room"
            ) from error

    def discard(self) -> None:
        if self._path is not None:
            self._path.unlink(missing_ok=True)

    def _read(self, lines: Sequence[bytes]) -> None:
        for line in lines:
            with suppress(ValueError, TypeError, KeyError):
                entry = json.loads(line)
                self._done[entry["case"]] = [AuditRow(**row) for row in entry["rows"]]
                self.seed = int(entry["seed"])


@contextmanager
def run_audit(
    settings: AuditSettings,
    hosts: Sequence[AuditHost],
    *,
    embedder: PluginFunction | None,
    decoder: PluginFunction | None,
    folder: Path | None,
    seed_given: bool,
    workers: int,
    client: object,
    progress: Progress,
) -> Iterator[Audit]:
    """Run every case that the journal in `folder` lacks, and yield the finished audit.

    The journal is deleted once the `with` block ends without an error, so a failure to save the
    results loses no work. Unless `seed_given`, a resumed audit keeps its earlier seed.
    """
    plugin = embedder and inspect_plugin(PluginMarker(settings, embedder, decoder), hosts[0])
    settings = plugin.marker.settings if plugin else settings
    versions = record.versions()
    identity = (
        settings if seed_given else replace(settings, seed=-1),
        [(host.digest, host.source.rate) for host in hosts],
        plugin and plugin.digest,
        versions,
    )
    journal = AuditJournal(folder, identity, settings.seed)
    settings = replace(settings, seed=journal.seed)
    result = Audit(settings=settings, hosts=hosts, versions=versions)
    if plugin and plugin.outside:
        yield replace(result, outside=plugin.outside)
    else:
        marker = plugin.marker if plugin else BuiltInMarker(settings)
        plan = AuditPlan(settings, hosts, marker, distortions_for([each.source for each in hosts]))
        runner = _local_runner(plan, workers) if client is None else _cluster_runner(plan, client)
        with runner as run:
            rows, focus = _measure(plan, run, journal, progress)
        yield replace(result, rows=rows, focus=focus)
    journal.discard()


def _measure(
    plan: AuditPlan, run: Runner, journal: AuditJournal, progress: Progress
) -> tuple[Sequence[AuditRow], float | None]:
    """Run the sweep, and then the cases at its focus. Return all rows, and that DWR."""
    cases = sweep_cases(plan)
    total = len(cases) + len(focus_cases(plan, plan.settings.dwrs[0]))
    stage = "Auditing, resumed" if any(case in journal for case in cases) else "Auditing"

    def finish() -> list[AuditRow]:
        waiting = [case for case in cases if case not in journal]
        progress(stage, len(cases) - len(waiting), total)
        for done, (case, rows) in enumerate(run(waiting), len(cases) - len(waiting) + 1):
            journal.add(case, rows)
            progress(stage, done, total)
        return journal.rows(cases)

    focus = focus_dwr(finish())
    if focus is not None:
        cases += focus_cases(plan, focus)
    return finish(), focus


@contextmanager
def _local_runner(plan: AuditPlan, workers: int) -> Iterator[Runner]:
    # Loky, unlike multiprocessing, does not run the caller's script again in each worker.
    from joblib.externals.loky import ProcessPoolExecutor

    with ExitStack() as stack:
        scratch = Path(stack.enter_context(TemporaryDirectory(prefix="markleak-")))
        run: Runner = partial(_in_turn, plan, scratch)
        if workers > 1:
            pool = ProcessPoolExecutor(
                workers, timeout=_IDLE_SECONDS, initializer=_ignore_interrupts, env=_ONE_THREAD
            )
            stack.callback(pool.shutdown, kill_workers=True)
            try:
                sent = _serialise(plan, lambda job: pool.submit(job).result())
                run = partial(_in_pool, pool, workers, sent, scratch)
            except InputError as error:
                warn(f"{error}; using one core")
        yield run


@contextmanager
def _cluster_runner(plan: AuditPlan, client_or_address: object) -> Iterator[Runner]:
    from markleak.parallel.cluster import connect

    with connect(client_or_address) as client:
        from markleak.parallel.remote import Remote

        with closing(Remote(client)) as remote:
            yield partial(_on_cluster, remote, _serialise(plan, remote.run))


def _in_turn(plan: AuditPlan, scratch: Path, cases: Sequence[AuditCase]) -> Iterator[CaseRows]:
    return ((case, run_case(plan, case, scratch)) for case in cases)


def _in_pool(
    pool: Any, workers: int, plan: bytes, scratch: Path, cases: Sequence[AuditCase]
) -> Iterator[CaseRows]:
    # A few at a time: loky prints a traceback if it is stopped with a backlog.
    waiting = iter(cases)
    running: set[Future[CaseRows]] = set()
    try:
        while True:
            more = islice(waiting, workers + 1 - len(running))
            running |= {pool.submit(_run, plan, case, scratch) for case in more}
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    except BrokenExecutor as error:
        raise MarkleakError(
            "a worker process died, perhaps for lack of memory: run the same audit with fewer "
            "workers, and it goes on from here"
        ) from error


def _on_cluster(remote: "Remote", plan: bytes, cases: Sequence[AuditCase]) -> Iterator[CaseRows]:
    futures = (remote.submit("audit", partial(_run, plan, case)) for case in cases)
    return remote.in_order(futures, steps=())


def _serialise(plan: AuditPlan, on_worker: Callable[[Callable[[], None]], object]) -> bytes:
    """Pickle the plan, so that a worker can load it.

    The user's own modules travel as code, since a worker may have no way to import them.
    """
    marker = plan.marker
    if not isinstance(marker, PluginMarker):
        return pickle.dumps(plan)
    modules = {each.module for each in (marker.embedder, marker.decoder) if each}
    try:
        with ExitStack() as stack:
            for module in filter(None, modules):
                if "site-packages" not in (getattr(module, "__file__", None) or "site-packages"):
                    cloudpickle.register_pickle_by_value(module)
                    stack.callback(cloudpickle.unregister_pickle_by_value, module)
            sent: bytes = cloudpickle.dumps(plan)
        on_worker(partial(_load, sent))
    except Exception as error:
        raise marker.embedder.fault(f"cannot be sent to a worker ({error})") from error
    return sent


def _load(plan: bytes) -> None:
    pickle.loads(plan)


def _run(plan: bytes, case: AuditCase, scratch: Path | None = None) -> CaseRows:
    return case, run_case(pickle.loads(plan), case, scratch)


def _ignore_interrupts() -> None:
    """Ctrl-C reaches every process of the job, and the parent alone should answer it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
