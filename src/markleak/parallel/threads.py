"""Sharing work among this machine's cores, and limiting the threads that BLAS starts."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar, cast

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each thread holds one shard and its working arrays, so this also bounds memory.
_MOST_THREADS = 8

_confined = ContextVar("confined", default=False)


def one_thread() -> AbstractContextManager[object]:
    """Keep BLAS on one thread, which is faster for small matrices and always rounds alike."""
    return cast(AbstractContextManager[object], _controller().limit(limits=1, user_api="blas"))


@cache
def _controller() -> Any:
    # SciPy has a BLAS of its own, and the controller sees only what is already loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


class SharedSetting:
    """A setting of the whole process, which holds for as long as any thread is inside."""

    def __init__(self, setting: Callable[[], AbstractContextManager[object]]) -> None:
        self._setting, self._undo = setting, ExitStack()
        self._inside, self._lock = 0, threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._undo.enter_context(self._setting())
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._undo.close()


_one_blas_thread = SharedSetting(one_thread)


@contextmanager
def one_core() -> Iterator[None]:
    """Stop BLAS and `threaded` from starting threads, for work that runs beside other work."""
    before = _confined.set(True)
    try:
        with _one_blas_thread:
            yield
    finally:
        _confined.reset(before)


def usable_cores() -> int:
    """Count the cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threaded(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Map `work` over `items` on several threads, in order, drawing only a few items ahead."""
    if _confined.get():
        yield from map(work, items)
        return
    threads = min(usable_cores(), _MOST_THREADS)
    with _one_blas_thread, ExitStack() as stack:
        pool = ThreadPoolExecutor(threads, thread_name_prefix="markleak")
        # After an error or Ctrl-C, nobody wants the results that are still to come.
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        futures = (pool.submit(copy_context().run, _on_one_core, work, item) for item in items)
        for future in prefetched(futures, threads):
            yield future.result()


def _on_one_core(work: Callable[[Item], Result], item: Item) -> Result:
    with one_core():
        return work(item)


def prefetched(items: Iterable[Item], reach: int) -> Iterator[Item]:
    """Yield each item only once `reach` more have been drawn."""
    drawn: deque[Item] = deque()
    for item in items:
        drawn.append(item)
        if len(drawn) > reach:
            yield drawn.popleft()
    while drawn:
        yield drawn.popleft()


def divided(items: Sequence[Item], most: int) -> list[Sequence[Item]]:
    """Split `items` into at most `most` runs, in order and nearly equal in length."""
    count = max(1, min(len(items), most))
    return [items[a:b] for a, b in pairwise(len(items) * i // count for i in range(count + 1))]
