"""The executor that works on a Dask cluster, and its shards.

Everything on a worker is the result of a task, and nothing is scattered. The scheduler can
therefore make again whatever a lost worker held.
"""

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain, pairwise
from operator import add
from typing import Any, Generic
from uuid import uuid4

from distributed import Future, KilledWorker

from markleak.api.parcels import Parcel, perform, receipt
from markleak.api.streaming import READING, Reader, pieces_of
from markleak.errors import MarkleakError
from markleak.media.ndarrays import ArraySource
from markleak.progress import Progress, silent
from markleak.shards import Piece, Result, Shards, Sum, Viewed

DESERTED_SECONDS = 60.0
"""How long to wait for a new worker once all are gone."""

# Enough tasks to even out the workers' loads, and few enough to cost the scheduler little.
_TASKS_PER_WORKER = 4
_MOST_FILES_IN_TASK = 32


class Remote:
    def __init__(self, client: Any, progress: Progress = silent) -> None:
        self.client, self.progress = client, progress
        self.workers: int = max(1, sum(client.nthreads().values()))
        self._arrays: dict[ArraySource, Future] = {}

    def run(self, job: Callable[[], Result]) -> Result:
        value: Result = self._fetch(self.submit("job", job))
        return value

    def spread(self, jobs: Sequence[Callable[[Progress], Result]]) -> list[Result]:
        futures = [self.submit("job", partial(job, silent)) for job in jobs]
        return list(self.in_order(futures, "Running on the cluster", [1] * len(jobs)))

    def stream(self, readers: Sequence[Reader[Piece]]) -> Shards[Piece]:
        return _Streamed(self, self._batches(readers))

    def keep(self, readers: Sequence[Reader[Piece]]) -> Shards[Piece]:
        batches = self._batches(readers)
        held = [self.submit("keep", partial(_gather_read, _same, batch)) for batch in batches]
        self.settle(held, READING, [len(batch) for batch in batches])
        return _Held(self, held)

    def submit(self, kind: str, job: Callable[[], object]) -> Future:
        """Start a job. Futures inside it reach the worker as their values."""
        return self._send(kind, Parcel(job, self._held))

    def settle(self, held: list[Future], stage: str = "", steps: Sequence[int] = ()) -> None:
        """Wait for values that stay on the workers, and raise what their jobs raised."""
        receipts = (self.client.submit(receipt, each, key=_key("receipt")) for each in held)
        deque(self.in_order(receipts, stage, steps), maxlen=0)

    def in_order(
        self, futures: Iterable[Future], stage: str = "", steps: Sequence[int] = ()
    ) -> Iterator[Any]:
        """The value of each future, drawing only a few for each worker ahead of the results.

        With a `stage`, progress is reported, and each future counts for its `steps`.
        """
        done, total = 0, sum(steps)
        if stage:
            self.progress(stage, done, total)
        for number, future in enumerate(_ahead(futures, _TASKS_PER_WORKER * self.workers)):
            yield self._fetch(future)
            if stage:
                done += steps[number]
                self.progress(stage, done, total)

    def _batches(self, readers: Sequence[Reader[Piece]]) -> list[Sequence[Reader[Piece]]]:
        n = len(readers)
        count = max(min(n, _TASKS_PER_WORKER * self.workers), -(-n // _MOST_FILES_IN_TASK), 1)
        return [readers[a:b] for a, b in pairwise(n * i // count for i in range(count + 1))]

    def _held(self, item: object) -> Future | None:
        if isinstance(item, ArraySource):
            if item not in self._arrays:
                self._arrays[item] = self._send("array", Parcel(partial(_same, item), _nowhere))
            return self._arrays[item]
        return item if isinstance(item, Future) else None

    def _send(self, kind: str, parcel: Parcel) -> Future:
        with warnings.catch_warnings():
            # Dask advises scattering large data, which would not outlive their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            future: Future = self.client.submit(
                perform, parcel.contents, *parcel.needs, key=_key(kind)
            )
        return future

    def _fetch(self, future: Future) -> Any:
        try:
            self._await(future)
            outcome = future.result()
        except KilledWorker as error:
            raise MarkleakError(
                "one worker after another died on the same piece of work, perhaps for lack of "
                "memory: see their logs, and give them more memory or fewer threads"
            ) from error
        except CancelledError as error:
            raise MarkleakError(
                "the scheduler stopped or cancelled the work: see its log, and run the job again"
            ) from error
        return outcome.opened()

    def _await(self, future: Future) -> None:
        staffed = time.monotonic()
        while not future.done():
            try:
                future.exception(timeout=1)
            except TimeoutError:
                if self.client.nthreads():
                    staffed = time.monotonic()
            if time.monotonic() - staffed > DESERTED_SECONDS:
                raise MarkleakError(
                    f"every worker has left the scheduler at {self.client.scheduler.address}: "
                    "see their logs, start them again, and run the job again"
                )


@dataclass(frozen=True)
class _Streamed(Generic[Piece]):
    """Workers decode every file once for each call, and keep nothing."""

    remote: Remote
    batches: list[Sequence[Reader[Piece]]]

    def gather(self, work: Callable[[Piece], Result]) -> list[Result]:
        return list(self._each(partial(_gather_read, work)))

    def total(self, work: Callable[[Piece], Sum]) -> Sum:
        terms: Iterator[Sum] = self._each(partial(_total_read, work))
        return reduce(add, terms)

    def derive(self, prepare: Callable[[Piece], Result]) -> Shards[Result]:
        return Viewed(self, prepare)

    def _each(self, task: Callable[..., list[Any]]) -> Iterator[Any]:
        futures = (self.remote.submit("read", partial(task, batch)) for batch in self.batches)
        steps = [len(batch) for batch in self.batches]
        return chain.from_iterable(self.remote.in_order(futures, READING, steps))


@dataclass(frozen=True)
class _Held(Generic[Piece]):
    """Lists of pieces that stay on the workers for as long as these futures live."""

    remote: Remote
    held: list[Future]

    def gather(self, work: Callable[[Piece], Result]) -> list[Result]:
        return list(self._each(partial(_gather, work)))

    def total(self, work: Callable[[Piece], Sum]) -> Sum:
        terms: Iterator[Sum] = self._each(partial(_total, work))
        return reduce(add, terms)

    def derive(self, prepare: Callable[[Piece], Result]) -> Shards[Result]:
        task: Callable[..., list[Result]] = partial(_gather, prepare)
        held = [self.remote.submit("derive", partial(task, each)) for each in self.held]
        self.remote.settle(held)
        return _Held(self.remote, held)

    def _each(self, task: Callable[..., list[Any]]) -> Iterator[Any]:
        futures = (self.remote.submit("round", partial(task, each)) for each in self.held)
        return chain.from_iterable(self.remote.in_order(futures))


def _gather(work: Callable[[Piece], Result], pieces: Iterable[Piece]) -> list[Result]:
    return list(map(work, pieces))


def _total(work: Callable[[Piece], Sum], pieces: Iterable[Piece]) -> list[Sum]:
    """One term, or none where there are no pieces."""
    terms = map(work, pieces)
    return [reduce(add, terms, first) for first in terms]


def _gather_read(work: Callable[[Piece], Result], batch: Sequence[Reader[Piece]]) -> list[Result]:
    return _gather(work, pieces_of(batch))


def _total_read(work: Callable[[Piece], Sum], batch: Sequence[Reader[Piece]]) -> list[Sum]:
    return _total(work, pieces_of(batch))


def _ahead(futures: Iterable[Future], reach: int) -> Iterator[Future]:
    pending: deque[Future] = deque()
    for future in futures:
        pending.append(future)
        if len(pending) >= reach:
            yield pending.popleft()
    while pending:
        yield pending.popleft()


def _key(kind: str) -> str:
    return f"markleak-{kind}-{uuid4().hex}"


def _same(value: Result) -> Result:
    return value


def _nowhere(item: object) -> None:
    return None
