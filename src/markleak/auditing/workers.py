"""Where the cases run: in this process, on this machine's cores, or on a cluster."""

import pickle
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, TypeAlias

import cloudpickle

from markleak.auditing.cases import run_case
from markleak.auditing.own_marker import OwnMarker
from markleak.auditing.plan import Case, Study
from markleak.auditing.rows import Row
from markleak.errors import InputError, MarkleakError, MarkleakWarning
from markleak.parallel.threads import one_core

if TYPE_CHECKING:
    from markleak.parallel.remote import Remote

Runner: TypeAlias = Callable[[Sequence[Case]], Iterator[tuple[Case, list[Row]]]]
"""Yields each case with its rows, in any order."""

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Workers whose parent was killed outright leave after this many seconds without work.
_IDLE_SECONDS = 300


@contextmanager
def on_this_machine(study: Study, workers: int) -> Iterator[Runner]:
    # Loky, unlike multiprocessing, does not run the caller's script again in each worker.
    from joblib.externals.loky import ProcessPoolExecutor

    with ExitStack() as stack:
        scratch = Path(stack.enter_context(TemporaryDirectory(prefix="markleak-")))
        run: Runner = partial(_in_turn, study, scratch)
        if workers > 1:
            pool = ProcessPoolExecutor(
                workers, timeout=_IDLE_SECONDS, initializer=_ignore_interrupts, env=_ONE_THREAD
            )
            stack.callback(pool.shutdown, kill_workers=True)
            try:
                sent = _sent(study, lambda job: pool.submit(job).result())
                run = partial(_in_pool, pool, workers, sent, scratch)
            except InputError as error:
                warnings.warn(f"{error}; using one core", MarkleakWarning, stacklevel=2)
        yield run


@contextmanager
def on_cluster(study: Study, client_or_address: object) -> Iterator[Runner]:
    from markleak.parallel.cluster import connect

    with connect(client_or_address) as client:
        from markleak.parallel.remote import Remote

        with closing(Remote(client)) as remote:
            yield partial(_on_cluster, remote, _sent(study, remote.run))


def _in_turn(
    study: Study, scratch: Path, cases: Sequence[Case]
) -> Iterator[tuple[Case, list[Row]]]:
    for case in cases:
        with one_core():
            rows = run_case(study, case, scratch)
        yield case, rows


def _in_pool(
    pool: Any, workers: int, study: bytes, scratch: Path, cases: Sequence[Case]
) -> Iterator[tuple[Case, list[Row]]]:
    # A few at a time: loky prints a traceback if it is stopped with a backlog.
    waiting = iter(cases)
    running: set[Future[tuple[Case, list[Row]]]] = set()
    try:
        while True:
            more = islice(waiting, workers + 1 - len(running))
            running |= {pool.submit(_run, study, case, scratch) for case in more}
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
    except BrokenExecutor as error:
        raise MarkleakError(
            "a worker process died, perhaps for lack of memory: run the same audit with fewer "
            "workers, and it goes on from here"
        ) from error


def _on_cluster(
    remote: "Remote", study: bytes, cases: Sequence[Case]
) -> Iterator[tuple[Case, list[Row]]]:
    futures = (remote.submit("audit", partial(_run, study, case)) for case in cases)
    return remote.in_order(futures, steps=())


def _sent(study: Study, on_worker: Callable[[Callable[[], None]], object]) -> bytes:
    """The study as bytes that a worker can load.

    The user's own modules travel as code, since a worker may have no way to import them.
    """
    marker = study.marker
    if not isinstance(marker, OwnMarker):
        return pickle.dumps(study)
    modules = {each.module for each in (marker.embedder, marker.decoder) if each}
    try:
        with ExitStack() as stack:
            for module in filter(None, modules):
                if "site-packages" not in (getattr(module, "__file__", None) or "site-packages"):
                    cloudpickle.register_pickle_by_value(module)
                    stack.callback(cloudpickle.unregister_pickle_by_value, module)
            sent: bytes = cloudpickle.dumps(study)
        on_worker(partial(_load, sent))
    except Exception as error:
        raise marker.embedder.fault(f"cannot be sent to a worker ({error})") from error
    return sent


def _load(study: bytes) -> None:
    pickle.loads(study)


def _run(study: bytes, case: Case, scratch: Path | None = None) -> tuple[Case, list[Row]]:
    with one_core():
        return case, run_case(pickle.loads(study), case, scratch)


def _ignore_interrupts() -> None:
    """Ctrl-C reaches every process of the job, and the parent alone should answer it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
