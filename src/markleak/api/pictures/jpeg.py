"""A second look at pictures that were compressed as JPEG on the mark's own grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from markleak.api.pictures.pieces import Cutter
from markleak.arrays import Floats
from markleak.inference.jpeg.choice import choose_key
from markleak.inference.jpeg.coefficients import Coefficients, Terms, coefficients_of
from markleak.inference.jpeg.fit import CosineKey, fit_tile
from markleak.inference.jpeg.steps import JPEG_GRID
from markleak.inference.picture.pooling import Piece, Runs, State
from markleak.inference.picture.posterior import Posterior
from markleak.parallel.executor import Executor
from markleak.parallel.threads import one_thread

_PILOT_PIECES = 3
_MOST_CLIPPED = 0.1


@dataclass(frozen=True, eq=False)
class _Read:
    terms: Terms
    signs: Runs

    def __add__(self, other: "_Read") -> "_Read":
        return _Read(self.terms + other.terms, self.signs + other.signs)


def on_jpeg_grid(state: State) -> bool:
    grid = state.grid
    return grid.block == JPEG_GRID.block and not np.mod(grid.offset, grid.block).any()


def through_quantiser(
    found: Posterior, state: State, cutters: Sequence[Cutter], executor: Executor
) -> tuple[Posterior, Runs, float | None]:
    """Fit the first pieces together, and then take one Newton step with all of them.

    Also gives the nats by which the coefficients show switching, if that was in question.
    """
    first = [replace(each, parts=1) for each in cutters if each.part == 0][:_PILOT_PIECES]
    key, switching = executor.run(partial(_fit_pilot, found, state, first))
    read = executor.stream(cutters).total(partial(_read, key))
    key_one, key_zero, key_sd = (each[None] for each in key.updated(read.terms).in_pixels())
    return Posterior(key.scheme, key_one, key_zero, key_sd, flip=False), read.signs, switching


def _fit_pilot(
    found: Posterior, state: State, cutters: Sequence[Cutter]
) -> tuple[CosineKey, float | None]:
    pieces = list(islice((piece for cutter in cutters for piece in cutter()), _PILOT_PIECES))
    with one_thread():
        tiles = [_coefficients(piece) for piece in pieces]
        return choose_key(found, state, tiles, [piece.known_signs for piece in pieces])


def _read(key: CosineKey, piece: Piece) -> _Read:
    chances, terms = fit_tile(key, _coefficients(piece), piece.known_signs)
    signs = (2 * chances - 1).reshape(JPEG_GRID.counts(piece.tile.shape)).astype(np.float32)
    return _Read(terms, ((piece.place, signs[piece.core]),))


def _coefficients(piece: Piece) -> Coefficients:
    plane = piece.tile.planes[0]
    steps: Floats = np.ones(63) if plane.jpeg_steps is None else plane.jpeg_steps
    blocks, counts = JPEG_GRID.rows(plane.samples), JPEG_GRID.counts(piece.tile.shape)
    usable = np.ones(len(blocks), bool)
    if plane.clipped is not None:
        usable &= JPEG_GRID.rows(np.abs(plane.clipped)).mean(axis=1) <= _MOST_CLIPPED
    if plane.visible is not None:
        usable &= JPEG_GRID.rows(plane.visible).all(axis=1)
    return coefficients_of(blocks, counts, steps, usable, host_removed=plane.host_removed)
