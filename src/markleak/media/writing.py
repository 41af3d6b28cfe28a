"""Frames to files and arrays."""

import os
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from markleak.arrays import Array
from markleak.errors import InputError
from markleak.media.frame import Frame
from markleak.media.ndarrays import ArraySource, stacked
from markleak.media.source import Destination, FileSource, Source
from markleak.outputs import atomic_output, check_output


def write_frames(
    frames: Iterable[Frame], path: str | os.PathLike[str], like: Source, *, force: bool = False
) -> None:
    """Save frames in the format that the suffix names, with what else `like` carries.

    That is an image's profile and orientation, a recording's rate, and a video's timing and audio.
    A lossy format warns with its cost, and one that cannot hold the samples is refused.
    """
    target = Path(path)
    check_output(target, force=force, inputs=[like.path])
    with atomic_output(target, force=force) as temporary:
        to = Destination(temporary, str(target), target.suffix.lower())
        remaining = iter(frames)
        first = next(remaining, None)
        if first is None:
            raise to.refusal("there are no frames to write")
        remaining = chain([first], remaining)
        if like.medium == "video" and isinstance(like, FileSource):
            from markleak.media.video_writing import write_video

            write_video(remaining, to, like)
        elif to.suffix == ".npy":
            _write_npy(_only(remaining, to), to, like)
        elif like.medium == "audio":
            from markleak.media.audio import write_audio

            write_audio(_only(remaining, to), to, like)
        else:
            from markleak.media.images import write_image

            write_image(remaining, to, like)


def to_array(frame: Frame, like: Source) -> Array:
    """Copy a frame's samples into an array of the shape and type that `like` was made from.

    For a file it is (height, width[, channels]) with alpha last, or (samples[, channels]).
    Subsampled chroma is repeated to the size of the luma.
    """
    samples = stacked(frame)
    if isinstance(like, ArraySource):
        samples = np.atleast_3d(samples) if like.array.ndim == 3 else samples
        return samples.astype(like.array.dtype, copy=False)
    return samples


def _only(frames: Iterator[Frame], to: Destination) -> Frame:
    frame = next(frames)
    if next(frames, None) is not None:
        raise to.refusal("this format holds one frame, and there are more: save pages as .tiff")
    return frame


def _write_npy(frame: Frame, to: Destination, like: Source) -> None:
    if frame.layout == "cmyk":
        raise to.refusal("an array of four inks would be read back as RGBA: save as .tiff")
    if frame.layout == "audio" and len(frame.planes) > 1:
        raise to.refusal("an array of several channels would be read back as a picture: use .wav")
    samples = np.ascontiguousarray(to_array(frame, like))
    # np.save writes through a C buffer, and does not notice when its last part finds no room.
    with to.path.open("wb") as file:
        npy.write_array_header_1_0(file, npy.header_data_from_array_1_0(samples))
        file.write(samples.reshape(-1).view(np.uint8).data)


def only_array(frames: Iterator[Frame], source: Source, instead: str) -> Array:
    """`to_array` of the only frame. `instead` names the function that can take several."""
    first = next(frames)
    if next(frames, None) is not None:
        raise InputError(f"it has several frames, which one array does not hold: use {instead}")
    return to_array(first, source)
