"""Still images, their pages and their animations: one module for each format."""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from markleak.limits import reading
from markleak.media.frame import Frame
from markleak.media.images.page import Page
from markleak.media.orientation import upright
from markleak.media.source import FileSource


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageSource(FileSource):
    format: str

    def frames(self) -> Iterator[Frame]:
        for page in self.pages():
            with reading(self.name, self.format.upper()):
                frame = page.decode()
            yield upright(frame, page.orientation)

    def pages(self) -> Iterator[Page]:
        """Each page's description, without decoding it."""
        return _pages(self.path, self.name, self.format)


def open_image(path: Path, name: str, format: str) -> ImageSource:
    first = next(_pages(path, name, format))
    return ImageSource(
        name=name,
        path=path,
        medium="image",
        format=format,
        lossy=first.lossy,
        lossless_suffix=first.lossless_suffix,
    )


def _pages(path: Path, name: str, format: str) -> Iterator[Page]:
    # Imported by name, so that a file loads no other format's library.
    module = import_module(f"{__name__}.{format}")
    with reading(name, format.upper()), path.open("rb") as file:
        yield from module.read(file, name)
