"""Where an audit's jobs run: here, on this machine's cores, or on a cluster."""

import os
import pickle
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, TypeAlias

import cloudpickle

from markleak.auditing.plugins import PluginFunction
from markleak.errors import MarkleakError, warn
from markleak.parallel.threads import one_core

if TYPE_CHECKING:
    from markleak.parallel.remote import Remote

Job: TypeAlias = Callable[[], Any]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Workers whose parent was killed outright leave after this many seconds without work.
_IDLE_SECONDS = 300


@dataclass(frozen=True, eq=False)
class Workers:
    """A pool of `count` processes, a cluster, or with neither this process.

    `scratch` is a folder that all of them see, if there is one. `plugins` are the user's functions.
    """

    count: int = 1
    scratch: Path | None = None
    pool: Any = None
    remote: "Remote | None" = None
    plugins: Sequence[PluginFunction] = ()

    def able_to(self, trial: Job, plugins: Sequence[PluginFunction]) -> "Workers":
        """These workers if one can run a job with the user's functions, and else this process."""
        workers = replace(self, plugins=plugins)
        if not plugins or not (self.pool or self.remote):
            return workers
        try:
            list(workers.run([trial]))
        except Exception as error:
            fault = plugins[0].fault(f"cannot be sent to a worker, or run there ({error})")
            if self.remote:
                raise fault from error
            warn(f"{fault}; using one core")
            return Workers(scratch=self.scratch)
        return workers

    def run(self, jobs: Sequence[Job]) -> Iterator[tuple[int, Any]]:
        """Yield each job's number with its result, in any order."""
        if not (self.pool or self.remote):
            return ((number, _on_one_core(job)) for number, job in enumerate(jobs))
        sent = (partial(_run_sent, n, self._serialised(job)) for n, job in enumerate(jobs))
        if remote := self.remote:
            return remote.in_order((remote.submit("audit", job) for job in sent), steps=())
        return self._in_pool(sent)

    def _in_pool(self, jobs: Iterator[Job]) -> Iterator[tuple[int, Any]]:
        # A few at a time: loky prints a traceback if it is stopped with a backlog.
        running: set[Future[tuple[int, Any]]] = set()
        try:
            while True:
                running |= set(map(self.pool.submit, islice(jobs, self.count + 1 - len(running))))
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
        except BrokenExecutor as error:
            raise MarkleakError(
                "a worker process died, perhaps for lack of memory: run the same audit with fewer "
                "workers, and it goes on from here"
            ) from error

    def _serialised(self, job: Job) -> bytes:
        """The user's own modules travel as code, since a worker may have no way to import them."""
        with ExitStack() as stack:
            for module in filter(None, {each.module for each in self.plugins}):
                file = getattr(module, "__file__", None) or "site-packages"
                if "site-packages" not in file and not module.__name__.startswith("markleak."):
                    cloudpickle.register_pickle_by_value(module)
                    stack.callback(cloudpickle.unregister_pickle_by_value, module)
            return bytes(cloudpickle.dumps(job))


@contextmanager
def start_workers(count: int, client_or_address: object) -> Iterator[Workers]:
    """A Dask cluster's workers if there is a client, and else `count` local ones."""
    with ExitStack() as stack:
        if client_or_address is not None:
            from markleak.parallel.cluster import connect

            client = stack.enter_context(connect(client_or_address))
            from markleak.parallel.remote import Remote

            remote = stack.enter_context(closing(Remote(client)))
            yield Workers(remote.workers, remote=remote)
            return
        scratch, pool = Path(stack.enter_context(TemporaryDirectory(prefix="markleak-"))), None
        if count > 1:
            # Loky, unlike multiprocessing, does not run the caller's script again in each worker.
            from joblib.externals.loky import ProcessPoolExecutor

            pool = ProcessPoolExecutor(
                count, timeout=_IDLE_SECONDS, initializer=_prepare_worker, env=_ONE_THREAD
            )
            stack.callback(pool.shutdown, kill_workers=True)
            # Loky renews a worker whose memory has grown, which loses no job.
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        yield Workers(count, scratch, pool)


def _on_one_core(job: Job) -> Any:
    with one_core():
        return job()


def _run_sent(number: int, job: bytes) -> tuple[int, Any]:
    return number, _on_one_core(pickle.loads(job))


def _prepare_worker() -> None:
    # Ctrl-C reaches every process of the job, and the parent alone should answer it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Standard output is kept for the results, whatever a compiled library prints.
    os.dup2(2, 1)
