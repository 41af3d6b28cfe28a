"""Pillow's pictures as frames and back, for the formats that it reads without narrowing.

Callers open a file with its plugin's class, so that markleak's limit on pixels applies in place of
Pillow's, which is lower and belongs to the whole process.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from PIL import Image

from markleak.limits import check_pixels
from markleak.media.frame import Frame
from markleak.media.images.page import Page, grey_if_colourless
from markleak.media.ndarrays import picture_frame, stacked

_PIXELS_AT_ONCE = 2**20


def to_frame(image: Image.Image, mode: str | None = None) -> Frame:
    """Decode a picture as 8-bit samples, in `mode` or else in the one that suits it."""
    palette = mode is None and image.mode in ("1", "P")
    mode = mode or _plain_mode(image)
    samples = np.empty((image.height, image.width, Image.getmodebands(mode)), np.uint8)
    # In strips, because Pillow makes two more copies of whatever it hands to NumPy.
    rows = max(1, _PIXELS_AT_ONCE // image.width)
    for top in range(0, image.height, rows):
        strip = image.crop((0, top, image.width, min(top + rows, image.height)))
        samples[top : top + rows] = np.atleast_3d(np.asarray(strip.convert(mode)))
    frame = picture_frame(samples, (0, 255), inks=mode == "CMYK")
    return grey_if_colourless(frame) if palette else frame


def to_image(frame: Frame) -> Image.Image:
    mode = {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}[frame.layout]
    mode += "" if frame.alpha is None else "A"
    height, width = frame.planes[0].shape
    return Image.frombytes(mode, (width, height), stacked(frame).data)


def animation(image: Image.Image, name: str, still: Page, plays: int) -> Iterator[Page]:
    """Each step of an animation as it is shown, with the details of `still`."""
    mode = _plain_mode(image)
    # An animated PNG may begin with a picture for viewers that cannot play it.
    for index in range(bool(image.info.get("default_image")), getattr(image, "n_frames", 1)):
        image.seek(index)
        check_pixels(name, image.height, image.width)
        image.load()
        seconds = image.info.get("duration", 100) / 1000
        yield replace(still, decode=partial(to_frame, image, mode), seconds=seconds, plays=plays)


def _plain_mode(image: Image.Image) -> str:
    if image.mode == "CMYK":
        return "CMYK"
    colours = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return colours + "A" if image.has_transparency_data else colours
