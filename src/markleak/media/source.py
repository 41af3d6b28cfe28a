"""An input that has been recognised, and is decoded only on demand."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields
from itertools import zip_longest
from math import log10, sqrt
from pathlib import Path
from typing import Literal

import numpy as np

from markleak.arrays import Array
from markleak.errors import InputError, OutputError, already_named, warn
from markleak.grid import describe_shape
from markleak.media.frame import Frame
from markleak.types import Progress, silent

Medium = Literal["image", "audio", "video"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Source(ABC):
    """A file or an array. It is picklable, and holds neither a file's samples nor its handle.

    Attributes
    ----------
    name
        What messages call it: the path as it was given, or "the array".
    path
        The absolute path, or None for an array.
    rate
        Samples or frames per second, where the file says.
    lossy
        Whether the file's codec discards detail.
    lossless_suffix
        Names a format that holds its frames exactly.
    """

    name: str
    path: Path | None
    medium: Medium
    rate: float | None = None
    lossy: bool = False
    lossless_suffix: str = ".npy"

    @abstractmethod
    def frames(self) -> Iterator[Frame]:
        """Decode each page or video frame in turn, or a whole recording as one frame."""

    def counted(self, stage: str = "", progress: Progress = silent) -> Iterator[Frame]:
        """`frames`, with progress. Its errors have the file's name, so `naming` adds none."""
        with already_named():
            for done, frame in enumerate(self.frames()):
                progress(stage, done, None)
                yield frame

    def mapped(self, change: Callable[[Frame], Frame]) -> "Source":
        """This source with a picklable `change` made to each frame as it is read."""
        shared = {each.name: getattr(self, each.name) for each in fields(Source)}
        return _MappedSource(**shared, original=self, change=change)


@dataclass(frozen=True, eq=False, kw_only=True)
class _MappedSource(Source):
    original: Source
    change: Callable[[Frame], Frame]

    def frames(self) -> Iterator[Frame]:
        return map(self.change, self.original.frames())


@dataclass(frozen=True, eq=False, kw_only=True)
class FileSource(Source):
    """A source that has a path."""

    path: Path


@dataclass(frozen=True, eq=False, kw_only=True)
class FrameSource(Source):
    """One frame that is already in memory."""

    frame: Frame

    def frames(self) -> Iterator[Frame]:
        yield self.frame


@dataclass(frozen=True)
class Destination:
    """The temporary file that a writer fills, with the name and suffix that the user chose."""

    path: Path
    name: str
    suffix: str

    def refusal(self, cause: str) -> OutputError:
        return OutputError(f"cannot write {self.name}: {cause}")

    def wrong_suffix(self, medium: str, suffixes: Iterable[str]) -> OutputError:
        return self.refusal(f"to save {medium}, end its name in one of {', '.join(suffixes)}")


def paired_frames(source: Source, host: Source | None) -> Iterator[tuple[Frame, Frame | None]]:
    """Each marked frame with its host's, if there is a host. One of another form is refused."""
    for number, (frame, bare) in enumerate(
        zip_longest(source.frames(), host.frames() if host else ())
    ):
        if host is not None and _form(frame) != _form(bare):
            which = "the sound" if source.medium == "audio" else f"frame {number + 1}"
            raise InputError(
                f"{host.name} is not the host of {source.name}: {which} is {_form(bare)} in one "
                f"and {_form(frame)} in the other; give its own host"
            )
        yield frame, bare


def _form(frame: Frame | None) -> str:
    if frame is not None and frame.layout == "audio":
        return f"{len(frame.planes[0]):,} samples in {len(frame.planes)} channel(s)"
    return f"{describe_shape(frame.planes[0].shape[::-1])} {frame.layout}" if frame else "missing"


def warn_of_loss(name: str, codec: str, given: Array, stored: Array, lossless: str) -> None:
    """Warn with the rms error of `stored` against `given`, and the DWR of a mark as strong."""
    rows = max(1, 2**20 * len(given) // given.size)
    mean, power, error = given.mean(dtype=np.float64), 0.0, 0.0
    for start in range(0, len(given), rows):
        part = given[start : start + rows].astype(np.float64)
        power += np.square(part - mean).sum()
        error += np.square(part - stored[start : start + rows]).sum()
    loss = f"it changed the samples by {sqrt(error / given.size):.3g} rms"
    if error and power:
        loss += f", like noise at a DWR of {10 * log10(power / error):.1f} dB"
    warn(f"{name} is saved as {codec}, which is lossy: {loss}. Save as {lossless} to lose nothing")
