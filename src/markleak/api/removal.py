"""Taking a mark out of media with a secret or an estimate."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from markleak.api.holding import (
    NO_KEY,
    Held,
    KeyLike,
    counted,
    found_nothing,
    hold,
    naming,
    only_array,
    open_key,
)
from markleak.archive import PathLike
from markleak.arrays import Array
from markleak.errors import InputError, MarkleakWarning
from markleak.marking.bands import Band, count_blocks, rewrite
from markleak.marking.decoder import correlate
from markleak.marking.restoring import restore
from markleak.media import Frame, open_source, write_frames
from markleak.media.opening import Input
from markleak.outputs import check_output
from markleak.progress import Progress, silent


@dataclass
class Removal:
    """How many blocks a removal saw, took from the key's own record of bits, and changed."""

    n_blocks: int = 0
    recorded_blocks: int = 0
    changed_samples: int = 0


def remove(marked: Input, key: KeyLike) -> Array:
    """Subtract a mark, and return an array of the same shape and type.

    `key` is a secret, an estimate, or the path of either. Each block loses the pattern that its
    bit's probability makes likely, which gives the least squared error. An estimate whose verdict
    is "none" holds no key: it gives an unchanged copy, with a warning.
    """
    source, key = open_source(marked), open_key(key)
    with naming(source):
        if found_nothing(key):
            warnings.warn(f"{NO_KEY}, so nothing was removed", MarkleakWarning, stacklevel=2)
            frames = source.frames()
        else:
            frames = _restored(source.frames(), hold(key, source), Removal())
        return only_array(frames, source, "remove_file")


def remove_file(
    marked: Input, path: PathLike, key: KeyLike, *, force: bool = False, progress: Progress = silent
) -> Removal:
    """Like `remove`, but from file to file and frame by frame. Without a key it is an error."""
    source = open_source(marked)
    check_output(path, force=force, inputs=[source.path, key])
    key, removal = open_key(key), Removal()
    with naming(source):
        if found_nothing(key):
            raise InputError(f"{NO_KEY}, so there is nothing to remove")
        frames = _restored(counted(source, "Removing", progress), hold(key, source), removal)
        write_frames(frames, path, source, force=force)
    return removal


def _restored(frames: Iterable[Frame], held: Held, removal: Removal) -> Iterator[Frame]:
    secret = held.secret
    if secret.defence == "natural":
        raise InputError(
            "natural watermarking overwrites the sign of each block's projection, so not even "
            "its secret can restore the host: keep the original instead"
        )

    def edit(band: Band) -> Frame:
        probability, recorded = held.probability(band, correlate(band, secret))
        restored = restore(band, secret, probability)
        removal.recorded_blocks += recorded * band.count
        for old, new in zip(band.frame.planes, restored.planes, strict=True):
            removal.changed_samples += int(np.count_nonzero(old != new))
        return restored

    for frame in frames:
        yield rewrite(frame, held.grid, secret.channel, removal.n_blocks, edit)
        removal.n_blocks += count_blocks(frame, held.grid, secret.channel)
    if not removal.n_blocks:
        raise held.too_small()
    if not removal.changed_samples:
        warnings.warn(
            "removal changed no sample: this key's mark is not there, or not at this scale",
            MarkleakWarning,
            stacklevel=4,
        )
