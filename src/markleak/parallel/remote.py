"""The executor that works on a Dask cluster, and its shards.

Everything on a worker is the result of a task, and nothing is scattered. The scheduler can
therefore make again whatever a lost worker held.
"""

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from operator import add
from typing import Any, Generic, TypeAlias
from uuid import uuid4
from weakref import WeakSet

from distributed import Future

from markleak.errors import MarkleakError
from markleak.media.ndarrays import ArraySource
from markleak.parallel.shards import (
    READING,
    Reader,
    Result,
    Shard,
    Shards,
    Sum,
    Viewed,
    itself,
    read_shards,
)
from markleak.parallel.tasks import JobResult, SerialisedJob, run_job, status_of
from markleak.parallel.threads import divided, prefetched
from markleak.types import Progress, silent

Pending: TypeAlias = "Future[JobResult]"

NO_WORKERS_SECONDS = 60.0
"""How long to wait for a new worker once all are gone."""

# Enough tasks to even out the workers' loads, and few enough to cost the scheduler little.
_TASKS_PER_WORKER = 4
_MOST_FILES_IN_TASK = 32


class Remote:
    """The `Executor` for a Dask cluster. Close it to free what the workers hold."""

    def __init__(self, client: Any, progress: Progress = silent) -> None:
        self.client, self.progress = client, progress
        self.workers: int = max(1, sum(client.nthreads().values()))
        self._arrays: dict[ArraySource, Pending] = {}
        self._started: WeakSet[Pending] = WeakSet()

    def run(self, job: Callable[[], Result]) -> Result:
        value: Result = self._fetch(self.submit("job", job))
        return value

    def spread(self, jobs: Sequence[Callable[[Progress], Result]]) -> list[Result]:
        futures = [self.submit("job", partial(job, silent)) for job in jobs]
        return list(self.in_order(futures, [1] * len(jobs), "Running on the cluster"))

    def stream(self, readers: Sequence[Reader[Shard]]) -> "_RemoteShards[Shard]":
        n = len(readers)
        count = max(_TASKS_PER_WORKER * self.workers, -(-n // _MOST_FILES_IN_TASK))
        runs = divided(readers, count)
        return _RemoteShards(self, [_FileBatch(run) for run in runs], [len(run) for run in runs])

    def keep(self, readers: Sequence[Reader[Shard]]) -> Shards[Shard]:
        return self.stream(readers).hold(itself)

    def close(self) -> None:
        """Free the workers, even if a traceback keeps the futures alive."""
        for future in list(self._started):
            future.release()

    def submit(self, kind: str, job: Callable[[], object]) -> Pending:
        """Start a job. Futures inside it reach the worker as their values."""
        serialised = SerialisedJob(job, self._held)
        return self.start(kind, run_job, serialised.contents, *serialised.dependencies)

    def start(self, kind: str, task: Callable[..., object], *arguments: object) -> Pending:
        """Submit a bare Dask task, under a key that names its `kind`."""
        with warnings.catch_warnings():
            # Dask advises scattering large data, which would not outlive their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            key = f"markleak-{kind}-{uuid4().hex}"
            future: Pending = self.client.submit(task, *arguments, key=key)
        self._started.add(future)
        return future

    def in_order(
        self, futures: Iterable[Pending], steps: Sequence[int], stage: str = READING
    ) -> Iterator[Any]:
        """Yield each future's value, with only a few for each worker started ahead of it.

        Each counts for its `steps` of progress, if there are any.
        """
        done, total = 0, sum(steps)
        if steps:
            self.progress(stage, done, total)
        for number, future in enumerate(prefetched(futures, _TASKS_PER_WORKER * self.workers)):
            yield self._fetch(future)
            if steps:
                done += steps[number]
                self.progress(stage, done, total)

    def _held(self, item: object) -> "Pending | None":
        """Return the future that stands for `item` in a job. An array is sent only once."""
        if not isinstance(item, ArraySource):
            return item if isinstance(item, Future) else None
        if item not in self._arrays:
            whole = SerialisedJob(partial(itself, item), held=lambda _: None)
            self._arrays[item] = self.start("array", run_job, whole.contents)
        return self._arrays[item]

    def _fetch(self, future: Pending) -> Any:
        """Wait for a job's value, and give up if the cluster stays without workers."""
        last_seen = time.monotonic()
        while not future.done():
            try:
                future.exception(timeout=1)
            except TimeoutError:
                if self.client.nthreads():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > NO_WORKERS_SECONDS:
                    raise MarkleakError(
                        f"every worker has left the scheduler at {self.client.scheduler.address}: "
                        "see their logs, start them again, and run the job again"
                    ) from None
        return future.result().unwrap()


@dataclass(frozen=True)
class _FileBatch(Generic[Shard]):
    readers: Sequence[Reader[Shard]]

    def __iter__(self) -> Iterator[Shard]:
        return read_shards(self.readers)


@dataclass(frozen=True)
class _RemoteShards(Shards[Shard]):
    """Batches of shards, each either decoded anew from its `files` or held as a future."""

    remote: Remote
    batches: Sequence["_FileBatch[Shard] | Pending"]
    files: Sequence[int] = ()

    def gather(self, work: Callable[[Shard], Result]) -> list[Result]:
        return list(self._results(partial(_gather, work)))

    def total(self, work: Callable[[Shard], Sum]) -> Sum:
        terms: Iterator[Sum] = self._results(partial(_total, work))
        return reduce(add, terms)

    def derive(self, prepare: Callable[[Shard], Result]) -> Shards[Result]:
        return Viewed(self, prepare) if self.files else self.hold(prepare)

    def hold(self, prepare: Callable[[Shard], Result]) -> Shards[Result]:
        """Cache the shards on the workers after `prepare`, and wait until all are there."""
        held = list(self._submit("keep", partial(_gather, prepare)))
        receipts = (self.remote.start("receipt", status_of, future) for future in held)
        deque(self.remote.in_order(receipts, self.files), maxlen=0)
        return _RemoteShards(self.remote, held)

    def _results(self, task: Callable[..., list[Any]]) -> Iterator[Any]:
        futures = self._submit("read" if self.files else "round", task)
        return chain.from_iterable(self.remote.in_order(futures, self.files))

    def _submit(self, kind: str, task: Callable[..., list[Any]]) -> Iterator[Pending]:
        return (self.remote.submit(kind, partial(task, batch)) for batch in self.batches)


def _gather(work: Callable[[Shard], Result], shards: Iterable[Shard]) -> list[Result]:
    return list(map(work, shards))


def _total(work: Callable[[Shard], Sum], shards: Iterable[Shard]) -> list[Sum]:
    """Return a batch's sum as a list of one term, or of none if it has no shards."""
    terms = map(work, shards)
    return [reduce(add, terms, first) for first in terms]
