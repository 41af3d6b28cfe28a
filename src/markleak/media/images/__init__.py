"""Still images."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from markleak.limits import reading
from markleak.media.frame import Frame
from markleak.media.ndarrays import array_frame
from markleak.media.source import FileSource


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageSource(FileSource):
    def frames(self) -> Iterator[Frame]:
        with reading(self.name, "an image"), Image.open(self.path) as image:
            samples = np.asarray(image.convert("RGB") if image.mode == "P" else image)
        yield array_frame(samples, self.name)


def open_image(path: Path, name: str, kind: str) -> ImageSource:
    return ImageSource(name=name, path=path, medium="image", lossy=kind == "jpeg")
