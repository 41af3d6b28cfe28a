"""Data in shards, which a model sees only through small results that can be added up.

A model written against `Shards` runs unchanged in memory, on a stream of files and on a cluster.
Its work must therefore be a pure function of one shard: a module-level function, or a
`functools.partial` of one.
"""

import pickle
import tempfile
import threading
import weakref
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import IO, Any, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from markleak.errors import OutputError
from markleak.parallel.threads import threaded
from markleak.types import Progress, silent


class Addable(Protocol):
    def __add__(self, other: Self, /) -> Self: ...


Shard = TypeVar("Shard", covariant=True)
Result = TypeVar("Result")
Sum = TypeVar("Sum", bound=Addable)


class Shards(Protocol[Shard]):
    """A sequence of shards, each small enough for one thread, wherever they are stored."""

    def gather(self, work: Callable[[Shard], Result]) -> list[Result]:
        """Return the result of `work` on each shard, in order."""

    def total(self, work: Callable[[Shard], Sum]) -> Sum:
        """Sum `work` over the shards, in order, holding only a few terms at once."""

    def derive(self, prepare: Callable[[Shard], Result]) -> "Shards[Result]":
        """Map the shards through `prepare`. Where they are cached, it runs once on each."""


class _LocalShards(Shards[Shard]):
    """Shards on this machine, which differ only in how they map work over themselves."""

    @abstractmethod
    def _map(self, work: Callable[[Shard], Result]) -> Iterator[Result]: ...

    def gather(self, work: Callable[[Shard], Result]) -> list[Result]:
        return list(self._map(work))

    def total(self, work: Callable[[Shard], Sum]) -> Sum:
        return reduce(add, self._map(work))


@dataclass(frozen=True)
class InMemory(_LocalShards[Shard]):
    """Shards in a sequence, worked on in turn by the calling thread."""

    pieces: Sequence[Shard]

    def _map(self, work: Callable[[Shard], Result]) -> Iterator[Result]:
        return map(work, self.pieces)

    def derive(self, prepare: Callable[[Shard], Result]) -> Shards[Result]:
        return InMemory(self.gather(prepare))


@dataclass(frozen=True)
class Viewed(Shards[Shard]):
    """Other shards, seen through a function that runs anew on every pass."""

    shards: Shards[Any]
    view: Callable[[Any], Shard]

    def gather(self, work: Callable[[Shard], Result]) -> list[Result]:
        return self.shards.gather(partial(_composed, self.view, work))

    def total(self, work: Callable[[Shard], Sum]) -> Sum:
        return self.shards.total(partial(_composed, self.view, work))

    def derive(self, prepare: Callable[[Shard], Result]) -> Shards[Result]:
        return self.shards.derive(partial(_composed, self.view, prepare))


def _composed(
    view: Callable[[Any], Shard], work: Callable[[Shard], Result], shard: object
) -> Result:
    return work(view(shard))


# Shards that are read from their files on demand.
Reader: TypeAlias = Callable[[], Iterator[Shard]]
"""Decodes one file, and yields its shards one at a time."""

READING = "Reading files"
_PARTS = "Reading parts of the file"


def read_shards(readers: Sequence[Reader[Shard]], progress: Progress = silent) -> Iterator[Shard]:
    """Yield the shards of each reader in turn, and report progress."""
    for done, read in enumerate(readers):
        for count, shard in enumerate(read()):
            # One long video would otherwise stand at "0 of 1" for minutes.
            progress(*((READING, done, len(readers)) if readers[1:2] else (_PARTS, count, None)))
            yield shard
    progress(READING, len(readers), len(readers))


@dataclass(frozen=True)
class Streamed(_LocalShards[Shard]):
    """Shards that are decoded from their files on every pass, and never stored."""

    readers: Sequence[Reader[Shard]]
    progress: Progress = silent

    def _map(self, work: Callable[[Shard], Result]) -> Iterator[Result]:
        return threaded(work, read_shards(self.readers, self.progress))

    def derive(self, prepare: Callable[[Shard], Result]) -> Shards[Result]:
        return Viewed(self, prepare)


def itself(shard: Result) -> Result:
    """Return the shard unchanged, so that `gather(itself)` gives the shards."""
    return shard


# Shards that are decoded once and cached on this machine.

MEMORY_BYTES = 2**27
# Under this, a pass is over before threads have paid for their start.
_THREADED_BYTES = 2**23


def pickled_buffers(shard: object) -> list[memoryview]:
    """Pickle a shard: its structure first, then each array's buffer, which is not copied."""
    samples: list[pickle.PickleBuffer] = []
    outline = pickle.dumps(shard, protocol=5, buffer_callback=samples.append)
    return [memoryview(outline), *(each.raw() for each in samples)]


class CachedShards(_LocalShards[Shard]):
    """Shards that are stored once: in memory up to `MEMORY_BYTES`, and beyond that on disk."""

    def __init__(self, shards: Iterable[Shard]) -> None:
        self._fetchers: list[Callable[[], Shard]] = []
        self._size = 0
        spill = None
        for shard in shards:
            parts = pickled_buffers(shard)
            self._size += sum(map(len, parts))
            if self._size <= MEMORY_BYTES:
                self._fetchers.append(partial(itself, shard))
                continue
            try:
                spill = spill or _SpillFile()
                self._fetchers.append(spill.put(parts))
            except OSError as error:
                raise OutputError(
                    f"the decoded samples cannot be kept in {tempfile.gettempdir()} "
                    f"({error.strerror or error}): make room there, or set TMPDIR to another folder"
                ) from error

    def derive(self, prepare: Callable[[Shard], Result]) -> Shards[Result]:
        return CachedShards(self._map(prepare))

    def _map(self, work: Callable[[Shard], Result]) -> Iterator[Result]:
        if len(self._fetchers) > 1 and self._size >= _THREADED_BYTES:
            return threaded(lambda fetch: work(fetch()), self._fetchers)
        return (work(fetch()) for fetch in self._fetchers)


class _SpillFile:
    """A file without a name: nobody else opens it, and it is gone however the process ends.

    It is read and not mapped, since mapped pages count as the process's memory.
    """

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="markleak-")  # noqa: SIM115 (closed with self)
        self._lock = threading.Lock()
        weakref.finalize(self, _discard, self._file)

    def put(self, parts: list[memoryview]) -> Callable[[], Any]:
        """Append a shard's buffers, and return a function that loads the shard."""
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
