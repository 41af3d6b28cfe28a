"""Shards that are read from their files on demand."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import TypeAlias

from markleak.api.executor.cores import threaded
from markleak.progress import Progress, silent
from markleak.shards import Piece, Result, Shards, Sum, Viewed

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
