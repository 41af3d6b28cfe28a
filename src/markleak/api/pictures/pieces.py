"""Frames cut into tiles of bounded size, and their bits put together again."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count, groupby, pairwise, product

import numpy as np

from markleak.api.pictures.message import signs_within
from markleak.api.pictures.planes import Scale, tile_of
from markleak.api.pictures.shots import Reel, Shot
from markleak.arrays import Floats
from markleak.errors import InputError
from markleak.estimate import FileSpan
from markleak.grid import Grid, describe_shape
from markleak.inference.picture.pooling import Piece, Place, Runs
from markleak.inference.picture.stencil import REACH

_TILE_SIDE = 800


@dataclass(frozen=True, eq=False)
class Cutter:
    """Reads every `parts`-th tile of one input, so that several workers can share a film."""

    reel: Reel
    grid: Grid
    channel: str
    scale: Scale
    known_signs: Mapping[int, Floats] | None
    part: int
    parts: int

    def __call__(self) -> Iterator[Piece]:
        turns = count()
        for shot in self.reel.shots():
            counts = self.grid.counts(shot.shape(self.channel))
            if not all(counts):
                raise InputError(
                    f"{shot.name} is too small to attack: it holds no whole block of "
                    f"{describe_shape(self.grid.block)}; leave it out"
                )
            for rows, columns in product(*map(_spans, counts, self.grid.block)):
                if next(turns) % self.parts == self.part:
                    yield self._piece(
                        shot,
                        Place(shot.file, shot.number, (rows[0], columns[0]), counts),
                        rows,
                        columns,
                    )

    def _piece(self, shot: Shot, place: Place, rows: range, columns: range) -> Piece:
        # Samples next to a tile's edge cannot be predicted, which would cost a small block dearly.
        above, beside = (-(-REACH // side) if side < 4 * REACH else 0 for side in self.grid.block)
        first = np.maximum((rows.start - above, columns.start - beside), 0)
        last = np.minimum((rows.stop, columns.stop + beside), place.counts)
        origin = tuple((first * self.grid.block + self.grid.offset).tolist())
        shape = tuple(((last - first) * self.grid.block).tolist())
        tile = tile_of(shot.cut(origin, shape), self.channel, self.scale, origin)
        core = (
            slice(rows.start - first[0], rows.stop - first[0]),
            slice(columns.start - first[1], columns.stop - first[1]),
        )
        if self.known_signs is None:
            return Piece(tile, place, core)
        signs = signs_within(self.known_signs[shot.number], self.grid, origin, shape)
        return Piece(tile, place, core, signs)


def _spans(blocks: int, side: int) -> list[range]:
    parts = min(blocks, -(-blocks * side // _TILE_SIDE))
    return [range(*ends) for ends in pairwise(blocks * part // parts for part in range(parts + 1))]


def assemble(runs: Runs, names: Sequence[str]) -> tuple[Floats, tuple[FileSpan, ...]]:
    """All the signs, row by row, frame by frame and file by file, and what each file holds."""
    frames: list[list[Floats]] = [[] for _ in names]
    ordered = sorted(runs, key=lambda run: run[0])
    for (file, _, counts), tiles in groupby(
        ordered, lambda r: (r[0].file, r[0].frame, r[0].counts)
    ):
        frames[file].append(whole := np.empty(counts, np.float32))
        for place, signs in tiles:
            whole[place.corner[0] :, place.corner[1] :][: len(signs), : signs.shape[1]] = signs
    files = tuple(_span(name, each) for name, each in zip(names, frames, strict=True))
    return np.concatenate([frame.ravel() for each in frames for frame in each]), files


def _span(name: str, frames: Sequence[Floats]) -> FileSpan:
    if len({frame.shape for frame in frames}) > 1:
        return FileSpan(name, (sum(frame.size for frame in frames),))
    return FileSpan(name, (len(frames), *frames[0].shape))
