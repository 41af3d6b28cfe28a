"""Shards that are read from their files on demand, on this machine's cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Generic, TypeAlias, TypeVar

from markleak.progress import Progress, silent
from markleak.shards import Piece, Result, Sum

Item = TypeVar("Item")

Reader: TypeAlias = Callable[[], Iterator[Piece]]
"""Decodes one file, and yields its pieces one at a time."""

# Each thread holds one piece and its working arrays, so this also bounds memory.
_MOST_THREADS = 8


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threaded(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` on several threads, which draws only a few items ahead of its results."""
    threads = min(usable_cores(), _MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@dataclass(frozen=True)
class Streamed(Generic[Piece]):
    """Decodes every file once for each call, and keeps nothing."""

    readers: Sequence[Reader[Piece]]
    progress: Progress = silent

    def gather(self, work: Callable[[Piece], Result]) -> list[Result]:
        return list(threaded(work, self._pieces()))

    def total(self, work: Callable[[Piece], Sum]) -> Sum:
        return reduce(add, threaded(work, self._pieces()))

    def _pieces(self) -> Iterator[Piece]:
        for done, read in enumerate(self.readers):
            for piece in read():
                self.progress("Reading files", done, len(self.readers))
                yield piece
        self.progress("Reading files", len(self.readers), len(self.readers))
