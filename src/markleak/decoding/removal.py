"""Taking a mark out of media with a secret or an estimate."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from markleak.archive import PathLike
from markleak.arrays import Array, Floats
from markleak.decoding.decoder import Decoder
from markleak.errors import InputError, naming, warn
from markleak.estimate import Estimate
from markleak.grid import Grid, Shape
from markleak.marking import rules
from markleak.marking.keys import NO_KEY, found_nothing, resized
from markleak.media import Frame, Source, write_frames
from markleak.media.strips import Strip, per_block, rewrite
from markleak.media.writing import only_array
from markleak.secret import Secret
from markleak.types import NATURAL_DEFENCES, Progress, silent


@dataclass
class Removal:
    """What a removal did.

    Attributes
    ----------
    mark_found
        Whether the file showed the key's mark.
    n_blocks, recorded_blocks
        The whole blocks, and those whose bits were taken from the key's file instead of decoded.
    changed_samples
        Over all channels.
    offset, scale
        Where the first whole block starts, and the mark's size as a multiple of the key's.
    """

    mark_found: bool = False
    n_blocks: int = 0
    recorded_blocks: int = 0
    changed_samples: int = 0
    offset: Shape = ()
    scale: float = 1.0


Restorer: TypeAlias = Callable[[Iterable[Frame], Removal], Iterator[Frame]]
"""From frames to the frames without their mark. It fills the `Removal` in on the way."""
RestorerFor: TypeAlias = Callable[[Secret | Estimate, Source], Restorer]


def in_samples(key: Secret | Estimate, source: Source, *, search: bool = False) -> Restorer:
    """The restorer for a key that was added to a source's samples. `search` is the decoder's."""
    return partial(_restored, Decoder.of(key, source, removing=True, search=search))


def restore_array(
    source: Source, key: Secret | Estimate, restorer: RestorerFor = in_samples
) -> Array:
    """The samples of a source with one frame, less the key's mark if there is a key."""
    with naming(source.name):
        frames = source.counted()
        if found_nothing(key):
            warn(f"{NO_KEY}, so nothing was removed")
        else:
            frames = restorer(key, source)(frames, Removal())
        return only_array(frames, source, "remove_file")


def restore_file(
    source: Source,
    path: PathLike,
    key: Secret | Estimate,
    restorer: RestorerFor = in_samples,
    *,
    force: bool = False,
    progress: Progress = silent,
) -> Removal:
    """Write a source less the key's mark, frame by frame."""
    with naming(source.name):
        if found_nothing(key):
            raise InputError(f"{NO_KEY}, so there is nothing to remove")
        removal = Removal()
        restored = restorer(key, source)(source.counted("Removing", progress), removal)
        write_frames(restored, path, source, force=force)
    return removal


def _restored(decoder: Decoder, frames: Iterable[Frame], removal: Removal) -> Iterator[Frame]:
    secret = decoder.secret
    if secret.defence in NATURAL_DEFENCES:
        raise InputError(
            "natural watermarking overwrites the sign of each block's projection, so not even "
            "its secret can restore the host: keep the original instead"
        )

    def edit(strip: Strip) -> Frame:
        restored = _restore(strip, resized(secret, strip.block), decoder.read(strip))
        for old, new in zip(strip.frame.planes, restored.planes, strict=True):
            removal.changed_samples += int(np.count_nonzero(old != new))
        return restored

    for frame in frames:
        yield rewrite(frame, decoder.enter(frame), secret.channel, decoder.n_blocks, edit)
    removal.mark_found = decoder.conclude().mark_found
    removal.n_blocks, removal.recorded_blocks = decoder.n_blocks, decoder.recorded_blocks
    removal.offset, removal.scale = secret.offset, decoder.scale
    if not removal.mark_found:
        note = "this key's mark was not found, so subtracting it may only have added noise"
        warn(note)


def _restore(strip: Strip, secret: Secret, probability: Floats) -> Frame:
    """The strip less its expected mark, which is the guess with the least squared error."""
    changes = strip.spread(rules.unmarked(strip, secret, probability) - strip.blocks)
    if strip.frame.limits is not None:
        ink = -1 if strip.frame.layout == "cmyk" else 1
        grid = Grid.at_origin(strip.block)
        changes = [
            None if step is None else ink * _censored(plane, ink * step, strip.frame.limits, grid)
            for plane, step in zip(strip.frame.planes, changes, strict=False)
        ]
    return strip.frame.shifted(changes)


def _censored(plane: Array, step: Floats, limits: tuple[int, int], grid: Grid) -> Floats:
    """Shorten the steps back from samples that the mark pushed against the end of the range.

    Such a sample's host lies anywhere from a whole step back to the limit itself. It is at the
    limit where the rest of its block is, as in a saturated sky, and otherwise midway is best.
    """
    samples, steps = grid.split(plane), grid.split(step).copy()
    axes = tuple(range(1, samples.ndim))
    for limit, outward in zip(limits, (-1, 1), strict=True):
        clipped = (samples == limit) & (outward * steps < 0)
        if clipped.any():
            saturated = (outward * (samples + steps - limit) >= -0.5) & ~clipped
            share = (saturated.sum(axes) + 1e-9) / ((~clipped).sum(axes) + 1e-9)
            # A step of one is a toss-up between two values, and goes to the whole step.
            steps = np.where(clipped, per_block(0.51 * (1 - share), steps) * steps, steps)
    return grid.join(steps, plane.shape)
