"""GIF, which is only read: its palette could not hold a marked picture."""

from collections.abc import Iterator
from typing import BinaryIO

from PIL.GifImagePlugin import GifImageFile

from markleak.limits import check_pixels
from markleak.media.images.page import Page
from markleak.media.images.pillow import animation, to_frame

_MOST_PADDING = 32


def read(file: BinaryIO, name: str) -> Iterator[Page]:
    # Pillow takes a cut between two frames for the end.
    if b"\0;" not in file.read()[-_MOST_PADDING:]:
        raise EOFError("its end is missing")
    file.seek(0)
    image = GifImageFile(file)
    check_pixels(name, image.height, image.width)
    still = Page(lambda: to_frame(image))
    if not image.is_animated:
        yield still
        return
    repeats = image.info.get("loop")
    yield from animation(image, name, still, 1 if repeats is None else repeats and repeats + 1)
