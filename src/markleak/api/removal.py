"""Taking a mark out of media with a secret or an estimate."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from markleak.api import holding
from markleak.api.holding import NO_KEY, KeyLike
from markleak.archive import PathLike
from markleak.arrays import Array
from markleak.errors import InputError, MarkleakWarning
from markleak.marking.reader import Reader
from markleak.marking.restoring import restore
from markleak.media import Frame, open_source, write_frames
from markleak.media.opening import Input
from markleak.media.strips import Strip, rewrite
from markleak.outputs import check_output
from markleak.types import Progress, silent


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
    """

    mark_found: bool = False
    n_blocks: int = 0
    recorded_blocks: int = 0
    changed_samples: int = 0


def remove(marked: Input, key: KeyLike) -> Array:
    """Subtract a mark, and return an array of the same shape and type.

    `key` is a secret, an estimate, or the path of either. Each block loses the pattern that its
    bit's probability makes likely, which gives the least squared error. An estimate whose verdict
    is "none" holds no key: it gives an unchanged copy, with a warning.
    """
    source, key = open_source(marked), holding.open_key(key)
    with holding.naming(source):
        frames = source.frames()
        if holding.found_nothing(key):
            warnings.warn(f"{NO_KEY}, so nothing was removed", MarkleakWarning, stacklevel=2)
        else:
            frames = _restored(frames, holding.as_reader(key, source), Removal())
        return holding.only_array(frames, source, "remove_file")


def remove_file(
    marked: Input, path: PathLike, key: KeyLike, *, force: bool = False, progress: Progress = silent
) -> Removal:
    """Like `remove`, but from file to file and frame by frame. Without a key it is an error."""
    source = open_source(marked)
    check_output(path, force=force, inputs=[source.path, key])
    key, removal = holding.open_key(key), Removal()
    with holding.naming(source):
        if holding.found_nothing(key):
            raise InputError(f"{NO_KEY}, so there is nothing to remove")
        frames = holding.counted(source, "Removing", progress)
        restored = _restored(frames, holding.as_reader(key, source), removal)
        write_frames(restored, path, source, force=force)
    return removal


def _restored(frames: Iterable[Frame], reader: Reader, removal: Removal) -> Iterator[Frame]:
    secret = reader.secret
    if secret.defence == "natural":
        raise InputError(
            "natural watermarking overwrites the sign of each block's projection, so not even "
            "its secret can restore the host: keep the original instead"
        )

    def edit(strip: Strip) -> Frame:
        restored = restore(strip, secret, reader.read(strip))
        for old, new in zip(strip.frame.planes, restored.planes, strict=True):
            removal.changed_samples += int(np.count_nonzero(old != new))
        return restored

    for frame in frames:
        yield rewrite(frame, reader.grid, secret.channel, reader.n_blocks, edit)
    removal.mark_found = reader.conclude().mark_found
    removal.n_blocks, removal.recorded_blocks = reader.n_blocks, reader.recorded_blocks
    if not removal.mark_found:
        note = "this key's mark was not found, so subtracting it may only have added noise"
        warnings.warn(note, MarkleakWarning, stacklevel=4)
