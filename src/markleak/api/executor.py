"""Where an attack's work runs: here, or on a cluster."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from markleak.api.streaming import Reader, Streamed
from markleak.progress import Progress, silent
from markleak.shards import Piece, Result, Shards


class Executor(Protocol):
    def run(self, job: Callable[[], Result]) -> Result:
        """Run one job that reads its own data, wherever the files can be read."""

    def stream(self, readers: Sequence[Reader[Piece]]) -> Shards[Piece]:
        """Shards for a model that passes over its data only a few times."""


@dataclass(frozen=True)
class Local:
    progress: Progress = silent

    def run(self, job: Callable[[], Result]) -> Result:
        return job()

    def stream(self, readers: Sequence[Reader[Piece]]) -> Shards[Piece]:
        return Streamed(readers, self.progress)
