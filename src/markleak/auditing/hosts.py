"""One pass over the user's media, for what every case needs to know about it."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from markleak.api.holding import naming
from markleak.grid import Grid, Shape
from markleak.marking.survey import survey
from markleak.media import Frame, Source
from markleak.media.strips import plane_shape
from markleak.types import Progress


@dataclass(frozen=True, eq=False)
class Host:
    """
    Attributes
    ----------
    number
        Its place among the inputs.
    counts
        For each frame, its whole blocks along each axis.
    contrast
        The variance of the marked channel, as a share of the squared range.
    digest
        SHA-256 of the decoded samples.
    """

    source: Source
    number: int
    counts: tuple[Shape, ...]
    seconds: float | None
    contrast: float
    digest: str

    @property
    def n_blocks(self) -> int:
        return sum(map(prod, self.counts))

    def first_scene(self) -> Frame:
        """The first frame that holds a block and is not blank, as a film's opening may be."""
        frames = zip(self.source.frames(), self.counts, strict=True)
        scenes = (frame for frame, counts in frames if prod(counts) and frame.planes[0].std())
        return next(scenes, None) or next(self.source.frames())

    def record(self) -> dict[str, object]:
        return {
            "name": self.source.name,
            "medium": self.source.medium,
            "frames": len(self.counts),
            "seconds": self.seconds,
            "n_blocks": self.n_blocks,
            "samples_sha256": self.digest,
        }


def examine_hosts(
    sources: Sequence[Source], block: Shape, channel: str, progress: Progress
) -> tuple[Host, ...]:
    """The hosts in the order in which they are marked.

    The one of median contrast comes first, because its variance sets the size of the shared key.
    """
    hosts = []
    for done, source in enumerate(sources):
        progress("Reading the hosts", done, len(sources))
        with naming(source):
            hosts.append(_examine(source, done, Grid.at_origin(block), channel))
    typical = sorted(hosts, key=lambda host: host.contrast)[len(hosts) // 2]
    return (typical, *(host for host in hosts if host is not typical))


def _examine(source: Source, number: int, grid: Grid, channel: str) -> Host:
    digest = hashlib.sha256()
    shapes: list[Shape] = []

    def noted() -> Iterator[Frame]:
        for frame in source.frames():
            shapes.append(plane_shape(frame, channel))
            for plane in (*frame.planes, *(() if frame.alpha is None else (frame.alpha,))):
                digest.update(repr((frame.layout, frame.limits, plane.shape)).encode())
                digest.update(np.ascontiguousarray(plane).data)
            yield frame

    found = survey(noted(), grid, channel, "none")
    length = shapes[0][0] if source.medium == "audio" else len(shapes)
    return Host(
        source=source,
        number=number,
        counts=tuple(map(grid.counts, shapes)),
        seconds=length / source.rate if source.rate else None,
        contrast=found.variance / (found.full_scale or found.span or 1) ** 2,
        digest=digest.hexdigest(),
    )
