"""Data in pieces, which a model sees only through small results that can be added up.

A model written against `Shards` runs unchanged in memory, on a stream of files and on a cluster.
Its work must therefore be a pure function of one piece: a module-level function, or a
`functools.partial` of one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, Protocol, Self, TypeAlias, TypeVar

from markleak.parallel.threads import threaded
from markleak.types import Progress, silent


class Addable(Protocol):
    def __add__(self, other: Self, /) -> Self: ...


Piece = TypeVar("Piece", covariant=True)
Result = TypeVar("Result")
Sum = TypeVar("Sum", bound=Addable)


class Shards(Protocol[Piece]):
    def gather(self, work: Callable[[Piece], Result]) -> list[Result]:
        """The result of `work` on each piece, in order."""

    def total(self, work: Callable[[Piece], Sum]) -> Sum:
        """The sum of `work` over the pieces, holding only a few of its terms at once."""

    def derive(self, prepare: Callable[[Piece], Result]) -> "Shards[Result]":
        """The pieces after `prepare`, which runs only once on each wherever pieces are kept."""


@dataclass(frozen=True)
class InMemory(Shards[Piece]):
    pieces: Sequence[Piece]

    def gather(self, work: Callable[[Piece], Result]) -> list[Result]:
        return [work(piece) for piece in self.pieces]

    def total(self, work: Callable[[Piece], Sum]) -> Sum:
        return reduce(add, map(work, self.pieces))

    def derive(self, prepare: Callable[[Piece], Result]) -> Shards[Result]:
        return InMemory(self.gather(prepare))


@dataclass(frozen=True)
class Viewed(Shards[Piece]):
    """Other shards, seen through a function that runs anew on every pass."""

    shards: Shards[Any]
    view: Callable[[Any], Piece]

    def gather(self, work: Callable[[Piece], Result]) -> list[Result]:
        return self.shards.gather(partial(_after, self.view, work))

    def total(self, work: Callable[[Piece], Sum]) -> Sum:
        return self.shards.total(partial(_after, self.view, work))

    def derive(self, prepare: Callable[[Piece], Result]) -> Shards[Result]:
        return self.shards.derive(partial(_after, self.view, prepare))


def _after(view: Callable[[Any], Piece], work: Callable[[Piece], Result], piece: object) -> Result:
    return work(view(piece))


# Shards that are read from their files on demand.
Reader: TypeAlias = Callable[[], Iterator[Piece]]
"""Decodes one file, and yields its pieces one at a time."""

READING = "Reading files"
_PARTS = "Reading parts of the file"


def pieces_of(readers: Sequence[Reader[Piece]], progress: Progress = silent) -> Iterator[Piece]:
    for done, read in enumerate(readers):
        for count, piece in enumerate(read()):
            # One long film would otherwise stand at "0 of 1" for minutes.
            progress(*((READING, done, len(readers)) if readers[1:2] else (_PARTS, count, None)))
            yield piece
    progress(READING, len(readers), len(readers))


@dataclass(frozen=True)
class Streamed(Shards[Piece]):
    """Decodes every file once for each call, and keeps nothing."""

    readers: Sequence[Reader[Piece]]
    progress: Progress = silent

    def gather(self, work: Callable[[Piece], Result]) -> list[Result]:
        return list(threaded(work, pieces_of(self.readers, self.progress)))

    def total(self, work: Callable[[Piece], Sum]) -> Sum:
        return reduce(add, threaded(work, pieces_of(self.readers, self.progress)))

    def derive(self, prepare: Callable[[Piece], Result]) -> Shards[Result]:
        return Viewed(self, prepare)


def itself(piece: Result) -> Result:
    """The work that gathers the pieces themselves."""
    return piece
