"""What an attack asks of an executor, and the one for this machine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from markleak.parallel.cache import Kept
from markleak.parallel.shards import Piece, Reader, Result, Shards, Streamed, pieces_of
from markleak.types import Progress, silent


class Executor(Protocol):
    @property
    def workers(self) -> int:
        """How many readers can run at once, and so how many parts a long video should have."""

    def run(self, job: Callable[[], Result]) -> Result:
        """Run one job that reads its own data, wherever the files can be read."""

    def spread(self, jobs: Sequence[Callable[[Progress], Result]]) -> list[Result]:
        """Run long jobs that read their own data, one to a worker."""

    def stream(self, readers: Sequence[Reader[Piece]]) -> Shards[Piece]:
        """Shards for a model that passes over its data only a few times."""

    def keep(self, readers: Sequence[Reader[Piece]]) -> Shards[Piece]:
        """Shards for a model that makes many passes. The files are decoded now, and once."""


@dataclass(frozen=True)
class Local:
    progress: Progress = silent

    @property
    def workers(self) -> int:
        return 1

    def run(self, job: Callable[[], Result]) -> Result:
        return job()

    def spread(self, jobs: Sequence[Callable[[Progress], Result]]) -> list[Result]:
        return [job(self.progress) for job in jobs]

    def stream(self, readers: Sequence[Reader[Piece]]) -> Shards[Piece]:
        return Streamed(readers, self.progress)

    def keep(self, readers: Sequence[Reader[Piece]]) -> Shards[Piece]:
        return Kept(pieces_of(readers, self.progress))
