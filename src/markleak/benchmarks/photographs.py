"""The user's pictures as 8-bit grey hosts."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from zlib import crc32

import numpy as np

from markleak.arrays import Array
from markleak.errors import InputError, MarkleakWarning
from markleak.media import Source, open_sources
from markleak.media.ndarrays import open_array
from markleak.media.strips import read_channel

# The baselines need more 8×8 blocks than a block has samples, and so do cropped 16×16 ones.
_LEAST_SIDE = 128


@dataclass(frozen=True, eq=False)
class Photograph:
    name: str
    samples: Array

    def generator(self, *seeds: int) -> np.random.Generator:
        """Random numbers that do not depend on the other photographs or cases of a run."""
        return np.random.default_rng([crc32(self.samples.tobytes()), *seeds])


def open_photographs(paths: Sequence[Path]) -> list[Source]:
    """The files in `paths`, or scikit-image's `camera` where there are none."""
    if not paths:
        from skimage.data import camera

        return [open_array(camera(), "camera")]
    sources = open_sources(paths)
    if sources[0].medium == "audio":
        raise InputError(f"{sources[0].name} is audio: the benchmarks need photographs")
    return sources


def read_photographs(sources: Sequence[Source]) -> Iterator[Photograph]:
    """Each file's first frame in turn. One that is too small or flat is left out, with a note."""
    complaints = []
    for source in sources:
        samples = read_grey(source)
        if min(samples.shape) < _LEAST_SIDE:
            complaints.append(f"{source.name} is under {_LEAST_SIDE} pixels on a side")
        elif not np.ptp(samples):
            complaints.append(f"{source.name} is flat")
        else:
            yield Photograph(source.name, samples)
    if len(complaints) == len(sources):
        raise InputError(f"{complaints[0]}: give a photograph of about 512×512 or more")
    for complaint in complaints:
        warnings.warn(f"{complaint}, so it was left out", MarkleakWarning, stacklevel=2)


def read_grey(source: Source) -> Array:
    """The first frame's luma, on a scale of 0 to 255."""
    frame = next(source.frames())
    luma = read_channel(frame, "luma")
    low, high = frame.limits or (min(luma.min(), 0), max(luma.max(), 1))
    if frame.limits is None and 2 < high <= 255:
        high = 255
    grey: Array = np.rint((luma - low) * (255 / (high - low))).astype(np.uint8)
    return grey
