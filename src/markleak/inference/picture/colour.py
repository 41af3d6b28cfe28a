"""Which colour channel a mark lies in, once one view of the picture has shown its bits."""

from collections.abc import Mapping, Sequence

import numpy as np

from markleak.channels import directions, readings
from markleak.inference.picture.attempt import Attempt
from markleak.inference.picture.host import first_host
from markleak.inference.picture.mark import Mark
from markleak.inference.picture.schemes import moment_sd
from markleak.inference.picture.sums import Sums, tile_sums
from markleak.inference.picture.system import MarkPrior, System
from markleak.inference.picture.tile import Tile

# A host's errors are nearly independent in these, and every mark shows in at least one.
VIEWS = ("luma", "cb", "cr")
_SINGLE_KEYS = (*VIEWS, "red", "green", "blue")
# Rounding and clipping leak a little of a mark into other colours. More takes a key for each.
_MOST_LEAK = 0.25


def find_channel(found: Attempt, found_in: str, others: Mapping[str, Sequence[Tile]]) -> str:
    """`others` holds the tiles of the two other views, in whole blocks of the grid."""
    stencil, part = found.fit.stencil, int(found.shows_swing)
    sums = [found.summary.sums if v == found_in else _sums(others[v], found) for v in VIEWS]
    normals = np.array([each.normal[0] for each in sums])
    targets = np.array([each.target[0] for each in sums])
    deviations = [moment_sd(stencil, each, (1 - part, part)) for each in sums]

    def system(mix: np.ndarray, deviation: float) -> System:
        prior = MarkPrior(0, deviation * part, deviation * (1 - part))
        return System(
            stencil, np.tensordot(mix**2, normals, 1), np.tensordot(mix, targets, 1), prior
        )

    to_views = np.concatenate([readings("rgb", 3, view) for view in VIEWS])
    seen = VIEWS.index(found_in)
    mixes = {name: to_views @ directions("rgb", 3, name)[0] for name in _SINGLE_KEYS}
    evidence = {
        name: system(mix, deviations[seen] / abs(mix[seen])).log_evidence
        for name, mix in mixes.items()
        if abs(mix[seen]) > 0.01
    }
    channel = max(evidence, key=evidence.__getitem__)

    marks = [system(mix, sd).mark for mix, sd in zip(np.eye(3), deviations, strict=True)]
    colours = np.linalg.solve(to_views, [mark.centre + mark.swing for mark in marks])
    direction = directions("rgb", 3, channel)[0]
    along = np.sum((direction @ colours) ** 2) / (direction @ direction)
    return channel if along >= (1 - _MOST_LEAK) * np.sum(colours**2) else "rgb"


def _sums(tiles: Sequence[Tile], found: Attempt) -> Sums:
    absent = [Mark.absent(found.grid.size)]
    first, *rest = (
        tile_sums([first_host(tile.planes[0], found.grid.block)], fitted.signs, absent)
        for tile, fitted in zip(tiles, found.fit.tiles, strict=True)
    )
    return sum(rest, first)
