"""Frames to files and arrays."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from markleak.arrays import Array
from markleak.media.frame import Frame
from markleak.media.ndarrays import ArraySource, stacked
from markleak.media.source import Source
from markleak.outputs import atomic_output, check_output


def write_frames(
    frames: Iterable[Frame], path: str | os.PathLike[str], like: Source, *, force: bool = False
) -> None:
    target = Path(path)
    check_output(target, force=force, inputs=[like.path])
    with atomic_output(target, force=force) as temporary:
        (frame,) = frames
        if target.suffix == ".npy":
            np.save(temporary, to_array(frame, like))
        elif like.medium == "audio":
            from markleak.media.audio import write_audio

            write_audio(frame, temporary, like)
        else:
            from PIL import Image

            Image.fromarray(stacked(frame)).save(temporary)


def to_array(frame: Frame, like: Source) -> Array:
    """A new array of a frame's samples, in the shape and type of the array `like` was made from."""
    samples = stacked(frame)
    if isinstance(like, ArraySource):
        return samples.reshape(like.array.shape).astype(like.array.dtype, copy=False)
    return samples
