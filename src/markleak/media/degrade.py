"""Distortions that a marked frame may meet on its way: compression and noise."""

import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from markleak.arrays import Array, Seed
from markleak.errors import InputError
from markleak.media.frame import Frame

_PILLOW_MODES = {1: "L", 3: "RGB", 4: "CMYK"}


def jpeg(frame: Frame, quality: int) -> Frame:
    """Compress a frame as JPEG with libjpeg's defaults, and decode it to its own type and range.

    Deeper samples pass through 8 bits. A video frame's planes are compressed one by one.
    """
    if frame.layout == "audio":
        raise InputError("JPEG compresses pictures, and this is audio: add noise instead")
    if not 1 <= quality <= 100:
        raise InputError(f"the JPEG quality {quality!r} is not usable: give 1 to 100")
    low, high = frame.limits or _float_range(frame)
    step = (high - low) / 255
    groups = [(plane,) for plane in frame.planes] if frame.layout == "yuv" else [frame.planes]
    planes = []
    for group in groups:
        levels = np.rint((np.stack(group, axis=-1, dtype=np.float64) - low) / step)
        decoded = _round_trip(levels.clip(0, 255).astype(np.uint8), int(quality))
        planes += [frame.fitted(plane * step + low) for plane in np.moveaxis(decoded, 2, 0)]
    return replace(frame, planes=tuple(planes))


def write_h264(frames: Sequence[Frame], path: Path, crf: int) -> None:
    """Compress 8-bit 4:2:0 frames into a file, with libx264's defaults at this rate factor."""
    import av

    from markleak.media.video import to_av_frame

    with av.open(path, "w") as file:
        # Its threads would make the file depend on the machine.
        stream = file.add_stream("libx264", 30, options={"crf": str(crf), "threads": "1"})
        stream.height, stream.width = frames[0].planes[0].shape
        for frame in frames:
            file.mux(stream.encode(to_av_frame(frame, "yuv420p")))
        file.mux(stream.encode())


def noise(frame: Frame, sd: float, rng: Seed) -> Frame:
    """Add white Gaussian noise, of `sd` sample units, to each of a frame's colours."""
    if not 0 <= sd < np.inf:
        raise InputError(f"the noise level {sd!r} is not usable: give a number from 0 up")
    generator = np.random.default_rng(rng)
    return frame.shifted([generator.normal(0, sd, colour.shape) for colour in frame.colours()])


def _round_trip(samples: Array, quality: int) -> Array:
    from PIL import Image, JpegImagePlugin

    height, width, channels = samples.shape
    file = io.BytesIO()
    image = Image.frombytes(_PILLOW_MODES[channels], (width, height), samples.tobytes())
    image.save(file, "JPEG", quality=quality)
    file.seek(0)
    return np.asarray(JpegImagePlugin.JpegImageFile(file)).reshape(samples.shape)


def _float_range(frame: Frame) -> tuple[float, float]:
    """Guess black and white in floating point: the usual scale that fits, allowing for a mark."""
    least = min(float(plane.min()) for plane in frame.planes)
    most = max(float(plane.max()) for plane in frame.planes)
    for white in (1.0, 255.0, 65535.0):
        if -white / 4 <= least and white / 16 <= most <= 1.25 * white:
            return 0.0, white
    return least, most if most > least else least + 1
