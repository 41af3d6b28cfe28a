"""An input that has been recognised, and is decoded only on demand."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from markleak.errors import InputError, OutputError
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
        try:
            for done, frame in enumerate(self.frames()):
                progress(stage, done, None)
                yield frame
        except InputError as error:
            error.names_its_file = True
            raise


@dataclass(frozen=True, eq=False, kw_only=True)
class FileSource(Source):
    """A source that has a path."""

    path: Path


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
