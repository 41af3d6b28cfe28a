"""Shards that are decoded once and kept on this machine: in memory, and beyond that on disk."""

import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial, reduce
from operator import add
from typing import IO, Any

import numpy as np

from markleak.errors import OutputError
from markleak.parallel.shards import Piece, Result, Shards, Sum, itself
from markleak.parallel.threads import threaded

MEMORY_BYTES = 2**27
# Under this, a pass is over before threads have paid for their start.
_THREADED_BYTES = 2**23


def taken_apart(piece: object) -> list[memoryview]:
    """A piece's outline, followed by the samples of each of its arrays, which are not copied."""
    samples: list[pickle.PickleBuffer] = []
    outline = pickle.dumps(piece, protocol=5, buffer_callback=samples.append)
    return [memoryview(outline), *(each.raw() for each in samples)]


class Kept(Shards[Piece]):
    def __init__(self, pieces: Iterable[Piece]) -> None:
        self._fetchers: list[Callable[[], Piece]] = []
        self._size = 0
        spool = None
        for piece in pieces:
            parts = taken_apart(piece)
            self._size += sum(map(len, parts))
            if self._size <= MEMORY_BYTES:
                self._fetchers.append(partial(itself, piece))
                continue
            try:
                spool = spool or _Spool()
                self._fetchers.append(spool.put(parts))
            except OSError as error:
                raise OutputError(
                    f"the decoded samples cannot be kept in {tempfile.gettempdir()} "
                    f"({error.strerror or error}): make room there, or set TMPDIR to another folder"
                ) from error

    def gather(self, work: Callable[[Piece], Result]) -> list[Result]:
        return list(self._results(work))

    def total(self, work: Callable[[Piece], Sum]) -> Sum:
        return reduce(add, self._results(work))

    def derive(self, prepare: Callable[[Piece], Result]) -> Shards[Result]:
        return Kept(self._results(prepare))

    def _results(self, work: Callable[[Piece], Result]) -> Iterator[Result]:
        if len(self._fetchers) > 1 and self._size >= _THREADED_BYTES:
            return threaded(lambda fetch: work(fetch()), self._fetchers)
        return (work(fetch()) for fetch in self._fetchers)


class _Spool:
    """A file without a name: nobody else opens it, and it is gone however the process ends.

    It is read and not mapped, since mapped pages count as the process's memory.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="markleak-")  # noqa: SIM115 (closed with self)
        self._lock = threading.Lock()
        weakref.finalize(self, _discard, self._file)

    def put(self, parts: list[memoryview]) -> Callable[[], Any]:
        start = self._file.tell()
        self._file.writelines(parts)
        self._file.flush()
        return partial(self._get, start, [len(part) for part in parts])

    def _get(self, start: int, sizes: list[int]) -> Any:
        outline, *samples = parts = [np.empty(size, np.uint8).data for size in sizes]
        with self._lock:
            self._file.seek(start)
            for part in parts:
                self._file.readinto(part)
        return pickle.loads(outline, buffers=samples)


def _discard(file: IO[bytes]) -> None:
    # Closing tries again to write what a full disk has refused.
    with suppress(OSError):
        file.close()
