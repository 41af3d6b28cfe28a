"""A key that is sought in files of any medium: from their frames to `search.presence`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from math import prod
from typing import TypeAlias

import numpy as np

from markleak.arrays import Array, Floats
from markleak.attacking.frames import InputFile, InputFrame, sample_units, tile_of
from markleak.attacking.recordings import excerpt_of
from markleak.channels import unit_ratio
from markleak.grid import USUAL_BLOCK, Grid, Shape
from markleak.hosts.audio.prediction import HIGHEST_ORDER, fit_whitening
from markleak.hosts.image.model import PlaneModel
from markleak.hosts.image.tile import Plane
from markleak.placement import placed
from markleak.search.presence import ScoreField, Sighting, Template, locate
from markleak.types import Placement

# These bound time and memory: the side of a piece, by its number of axes, and a look's samples.
_SIDES, _LOOK = {1: 2**18, 2: 2**9}, 2**18
# A piece is at least this many blocks long, so that it holds whole ones at any offset.
_BLOCKS_IN_A_PIECE = 4
# A prime, so that no block or row lines up with it.
_SKETCH = 4093

_Piece: TypeAlias = tuple[InputFrame, Shape]
"""Part of a frame, and where its corner lies."""


@dataclass(frozen=True, eq=False)
class Look:
    """A bounded part of a file. The product of two sketches is about their samples' correlation."""

    fields: Sequence[ScoreField]
    sketch: Floats


@dataclass(frozen=True, eq=False)
class SoughtKey:
    """A key, and how it lies in a file.

    Attributes
    ----------
    template
        Of the key, or of the first piece of one that is as large as a file.
    """

    template: Template
    block: Shape
    channel: str
    placement: Placement

    @classmethod
    def of(
        cls,
        ones: Floats,
        zeros: Floats,
        channel: str,
        placement: Placement,
        *,
        separated: bool = True,
    ) -> "SoughtKey":
        """`ones` and `zeros` are what bit 1 and bit 0 add on each carrier, as (K, *key.shape)."""
        block = part = ones.shape[1:3]
        if placement != "tiled":
            part = tuple(min(side, 2 * _SIDES[len(block)]) for side in block)
        ones, zeros = (each[:, *map(slice, part)] for each in (ones, zeros))
        patterns = np.concatenate([(ones + zeros).sum(axis=0, keepdims=True), ones - zeros]) / 2
        planes = np.moveaxis(patterns.reshape(len(patterns), prod(part), -1), -1, 0)
        return cls(Template.of(planes, part, separated=separated), block, channel, placement)

    def locate(self, looks: Iterable[Look], home: Shape) -> Sighting:
        """Whether a file has the mark, and where. A key for a whole file is sought at its start."""
        fields = (look.fields for look in looks)
        return locate(self.template, fields, home, may_move=self.placement == "tiled")

    def looks(self, file: InputFile) -> Iterator[Look]:
        """All of a file, a bounded part at a time."""
        pieces: list[_Piece] = []
        for piece in (piece for marked in file.frames() for piece in self._pieces(marked)):
            pieces.append(piece)
            if sum(prod(each.shape(self.channel)) for each, _ in pieces) >= _LOOK:
                yield self._look(pieces)
                pieces = []
        if pieces:
            yield self._look(pieces)

    def _pieces(self, marked: InputFrame) -> Iterator[_Piece]:
        shape, part = marked.shape(self.channel), self.template.block
        if self.placement == "tiled":
            axes = (_spans(*each, len(shape)) for each in zip(shape, part, strict=True))
            for corner, size in (zip(*spans, strict=True) for spans in product(*axes)):
                yield marked.cut(corner, size), corner
            return
        if self.placement == "stretched" and shape != self.block:
            marked = marked.stretched(self.block)
        yield marked.cut(corner := (0,) * len(shape), part), corner

    def _look(self, pieces: Sequence[_Piece]) -> Look:
        fields = []
        for marked, corner in pieces:
            scores = _scores(marked, self.channel, corner)
            if self.placement != "tiled":
                scores = placed(scores, self.template.block, "corner")
            fields.append(ScoreField(scores, corner))
        return Look(fields, _sketch(pieces[0][0].frame.planes[0]))


def _sketch(plane: Array) -> Floats:
    samples = plane.ravel() - plane.mean(dtype=np.float64)
    sums = np.pad(samples, (0, -len(samples) % _SKETCH)).reshape(-1, _SKETCH)
    # Random signs keep the products of smooth signals, which would otherwise cancel or pile up.
    sketch = np.random.default_rng(0).choice((-1.0, 1.0), len(sums)) @ sums
    return np.asarray(sketch / (np.linalg.norm(sketch) or 1))


def _spans(length: int, side: int, axes: int) -> list[tuple[int, int]]:
    """The start and the length of each piece along an axis."""
    count = max(1, length // max(_SIDES[axes], _BLOCKS_IN_A_PIECE * side))
    edges = [length * number // count // side * side for number in range(count)]
    return [(start, stop - start) for start, stop in pairwise([*edges, length])]


def _scores(marked: InputFrame, channel: str, corner: Shape) -> Floats:
    """A piece's scores, as (planes, *shape), under the first host model of its medium."""
    shape = marked.shape(channel)
    if marked.frame.layout == "audio":
        excerpt = excerpt_of(marked.frame, 0, *shape, lossy=marked.lossy)
        if marked.host is not None:
            ratio = unit_ratio(marked.host_scale, marked.full_scale)
            excerpt = replace(excerpt, host=ratio * np.array(marked.host.planes, np.float64))
        whitening = fit_whitening(excerpt.track(channel), HIGHEST_ORDER)
        return whitening.apply_transposed(whitening.residuals)[None]
    # The model's own blocks only share out its filters, and have nothing to do with the mark's.
    cells = Grid.at_origin(tuple(map(min, USUAL_BLOCK, shape)))
    tile = tile_of(marked, channel, sample_units([marked], marked.full_scale), corner)
    planes = (_drowned(plane.cut(cells.covered(shape))) for plane in tile.planes)
    models = (PlaneModel.rough(plane, cells.block) for plane in planes)
    return placed(np.array([m.as_image(m.scores(m.residuals)) for m in models]), shape, "corner")


def _drowned(plane: Plane) -> Plane:
    """The plane under noise as large as its own mean step from one sample to the next.

    A sharper model follows the mark, which bends its phases, and leans on what a codec erases.
    """
    return replace(plane, noise=float(np.abs(np.diff(plane.samples.ravel())).mean()) ** 2)
