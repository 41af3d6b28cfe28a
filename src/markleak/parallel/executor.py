"""The interface through which an attack runs its work, and its form for this machine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from markleak.parallel.shards import (
    CachedShards,
    Reader,
    Result,
    Shard,
    Shards,
    Streamed,
    read_shards,
)
from markleak.types import Progress, silent


class Executor(Protocol):
    """Runs jobs and makes shards, on this machine (`Local`) or a cluster (`remote.Remote`)."""

    @property
    def workers(self) -> int:
        """How many readers can run at once, and so how many parts a long video should have."""

    def run(self, job: Callable[[], Result]) -> Result:
        """Run one job that reads its own data, wherever the files can be read."""

    def spread(self, jobs: Sequence[Callable[[Progress], Result]]) -> list[Result]:
        """Run long jobs that read their own data, one to a worker."""

    def stream(self, readers: Sequence[Reader[Shard]]) -> Shards[Shard]:
        """Make shards that are decoded on every pass, for a model that makes few."""

    def keep(self, readers: Sequence[Reader[Shard]]) -> Shards[Shard]:
        """Make shards that are decoded now and cached, for a model that makes many passes."""


@dataclass(frozen=True)
class Local:
    """The executor for this machine. Jobs run in turn, and passes over shards use threads."""

    progress: Progress = silent

    @property
    def workers(self) -> int:
        return 1

    def run(self, job: Callable[[], Result]) -> Result:
        return job()

    def spread(self, jobs: Sequence[Callable[[Progress], Result]]) -> list[Result]:
        return [job(self.progress) for job in jobs]

    def stream(self, readers: Sequence[Reader[Shard]]) -> Shards[Shard]:
        return Streamed(readers, self.progress)

    def keep(self, readers: Sequence[Reader[Shard]]) -> Shards[Shard]:
        return CachedShards(read_shards(readers, self.progress))
