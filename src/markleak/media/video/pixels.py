"""FFmpeg's pixel formats as frames and back, without changing a sample."""

import re
from collections.abc import Iterator

import numpy as np
from av import VideoFormat, VideoFrame
from av.video.plane import VideoPlane

from markleak.arrays import Array
from markleak.media.frame import Frame, Layout
from markleak.media.ndarrays import check_finite
from markleak.media.orientation import TURNS

# The order of the interleaved channels: "y" is grey, and "0" is padding.
_PACKED = {
    **{name: name for name in ("rgba", "bgra", "argb", "abgr", "rgb0", "bgr0", "0rgb", "0bgr")},
    **{"rgb24": "rgb", "bgr24": "bgr", "rgb48": "rgb", "rgba64": "rgba", "ya8": "ya", "ya16": "ya"},
}
_PLANAR = re.compile(r"(yuv[aj]?4\d\dp|gbra?p|gray)(f?\d+)?")
# By how many luma samples share one of chroma, down and across.
_SUBSAMPLINGS = {(1, 1): 444, (1, 2): 422, (2, 2): 420, (2, 1): 440, (1, 4): 411, (4, 4): 410}
_DEPTHS = (8, 9, 10, 12, 14, 16)


def to_frame(picture: VideoFrame, name: str) -> Frame:
    """Views of a decoded picture's planes, in stored order."""
    if not _is_direct(picture.format):
        span = picture.color_range
        picture = picture.reformat(
            format=_nearest_planar(picture.format), src_color_range=span, dst_color_range=span
        )
    channels = {
        letter: plane.astype(plane.dtype.newbyteorder("="), copy=False)
        for letter, plane in _channels(picture).items()
    }
    layout: Layout = "rgb" if "r" in channels else "yuv" if "u" in channels else "grey"
    planes = tuple(channels[letter] for letter in _letters(layout))
    if planes[0].dtype.kind == "f":
        for plane in planes:
            check_finite(plane, name)
        return Frame(planes, layout, None, channels.get("a"))
    return Frame(planes, layout, (0, 2 ** picture.format.components[0].bits - 1), channels.get("a"))


def to_picture(frame: Frame, format: str) -> VideoFrame:
    height, width = frame.planes[0].shape
    picture = VideoFrame(width, height, format)
    given = dict(zip(_letters(frame.layout), frame.planes, strict=True)) | {"a": frame.alpha}
    for letter, plane in _channels(picture).items():
        plane[...] = given.get(letter, 0)
    return picture


def formats_for(frame: Frame) -> Iterator[str]:
    """The names of the pixel formats that would hold a frame exactly. Some may not exist."""
    dtype, alpha = frame.planes[0].dtype, "" if frame.alpha is None else "a"
    bits = int(frame.full_scale or 0).bit_length()
    depth = f"f{8 * dtype.itemsize}le" if dtype.kind == "f" else "" if bits == 8 else f"{bits}le"
    if frame.layout == "grey":
        yield f"ya{depth or 8}" if alpha else f"gray{depth}"
    elif frame.layout == "rgb":
        yield f"gbr{alpha}p{depth}"
        if not depth:
            yield "bgra" if alpha else "bgr0"
    elif frame.layout == "yuv":
        height, width = frame.planes[0].shape
        for (down, across), code in _SUBSAMPLINGS.items():
            if frame.planes[1].shape == (-(-height // down), -(-width // across)):
                yield f"yuv{alpha}{code}p{depth}"


def orientation(picture: VideoFrame) -> int:
    """The EXIF orientation that is nearest to the picture's display matrix."""
    matrix = picture.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return 1
    # A player shows the stored (x, y) at (a x + c y, b x + d y).
    a, b, _, c, d, *_ = np.frombuffer(matrix, np.int32).tolist()
    transpose = abs(b) > abs(a)
    down, across = (b, c) if transpose else (d, a)
    turn = (transpose, -1 if down < 0 else 1, -1 if across < 0 else 1)
    return next(number for number, each in TURNS.items() if each == turn)


def _letters(layout: Layout) -> str:
    return "y" if layout == "grey" else layout


def _stem(format: VideoFormat) -> str:
    return re.sub("[bl]e$", "", format.name)


def _is_direct(format: VideoFormat) -> bool:
    return _stem(format) in _PACKED or bool(_PLANAR.fullmatch(_stem(format)))


def _nearest_planar(format: VideoFormat) -> str:
    """For the rarer arrangements, such as NV12 and YUYV, which FFmpeg only has to reorder."""
    if format.has_palette:
        return "rgba"
    bits = next((bits for bits in _DEPTHS if bits >= format.components[0].bits), 16)
    depth = "" if bits == 8 else f"{bits}le"
    alpha = "a" if len(format.components) == 4 else ""
    if format.is_rgb:
        return f"gbr{alpha}p{depth}"
    if len(format.components) < 3:
        return f"gray{depth}"
    code = _SUBSAMPLINGS[4 // format.chroma_height(4), 4 // format.chroma_width(4)]
    return f"yuv{alpha}{code}p{depth}"


def _channels(picture: VideoFrame) -> dict[str, Array]:
    """A view of each channel, by its letter."""
    format, stem = picture.format, _stem(picture.format)
    kind = "f" if re.search(r"f\d+$", stem) else "u"
    order = ">" if format.is_big_endian else "<"
    dtype = np.dtype(f"{order}{kind}{-(-format.components[0].bits // 8)}")
    if letters := _PACKED.get(stem):
        samples = _view(picture.planes[0], dtype, len(letters))
        return dict(zip(letters, np.moveaxis(samples, 2, 0), strict=True))
    planes = (_view(plane, dtype, 1)[..., 0] for plane in picture.planes)
    return dict(zip("gbra" if format.is_rgb else "yuva", planes, strict=False))


def _view(plane: VideoPlane, dtype: np.dtype[np.generic], channels: int) -> Array:
    shape = (plane.height, plane.width, channels)
    strides = (plane.line_size, channels * dtype.itemsize, dtype.itemsize)
    return np.ndarray(shape, dtype, memoryview(plane), strides=strides)
