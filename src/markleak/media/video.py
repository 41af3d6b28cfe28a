"""Video through the optional PyAV: reading it frame by frame, and FFmpeg's pixel formats."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import av
import numpy as np
from av import VideoFormat, VideoFrame
from av.container import InputContainer
from av.stream import Disposition, Stream
from av.video.plane import VideoPlane

from markleak.arrays import Array
from markleak.errors import InputError
from markleak.limits import MAX_PIXELS, check_pixels, reading
from markleak.media.frame import TURNS, Frame, Layout, upright
from markleak.media.integrity import check_video, passes_ffv1_checksum
from markleak.media.ndarrays import check_finite
from markleak.media.source import FileSource

# Playlists and scripts are left out: they would have FFmpeg open other files and addresses.
_OPTIONS = {
    "format_whitelist": (
        "asf,avi,flv,ivf,matroska,mov,mpeg,mpegts,mpegvideo,mxf,nut,ogg,yuv4mpegpipe"
    ),
    "protocol_whitelist": "file",
    "max_pixels": str(MAX_PIXELS),
}
# Tags need not be UTF-8. PyAV 18 has to be told so; later versions know, and lack the argument.
_LENIENT_TAGS: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
)
_X264_LOSSLESS = b"rc=cqp mbtree=0 qp=0"


@dataclass(frozen=True, eq=False, kw_only=True)
class VideoSource(FileSource):
    """A video file, whose frames are decoded one at a time."""

    def frames(self) -> Iterator[Frame]:
        with opened(self.path, self.name) as (container, stream), decoding(self.name):
            for av_frame in demux(container, stream):
                if isinstance(av_frame, av.VideoFrame):
                    yield upright(to_frame(av_frame, self.name), orientation(av_frame))


def open_video(path: Path, name: str) -> VideoSource:
    """Recognise a video from its header."""
    with opened(path, name) as (container, stream), decoding(name):
        codec, rate = stream.codec_context.codec, stream.average_rate or stream.guessed_rate
        lossy = codec.lossy or not codec.lossless
        if codec.name == "h264":
            lossy = _X264_LOSSLESS not in bytes(next(container.demux(stream)))
    return VideoSource(
        name=name,
        path=path,
        medium="video",
        rate=float(rate) if rate else None,
        lossy=lossy,
        lossless_suffix=".mkv",
    )


@contextmanager
def opened(path: Path, name: str) -> Iterator[tuple[InputContainer, av.VideoStream]]:
    """Open a whole video, and give its container and its first video stream."""
    with decoding(name):
        check_video(path)
        container = av.open(str(path), "r", options=dict(_OPTIONS), **_LENIENT_TAGS)
    with container:
        with decoding(name):
            stream = _main_stream(container, name)
        yield container, stream


@contextmanager
def decoding(name: str) -> Iterator[None]:
    """Report FFmpeg's errors as damage to the named file."""
    with reading(name, "video"):
        try:
            yield
        except av.FFmpegError as error:
            raise ValueError(error.strerror) from error


def demux(
    container: InputContainer, stream: av.VideoStream, *others: Stream
) -> Iterator["av.VideoFrame | av.Packet[Any]"]:
    """Yield the decoded frames of `stream`, among the undecoded packets of any `others`."""
    count, end, checksums = 0, 0, set()
    for packet in container.demux(stream, *others):
        if packet.stream.index != stream.index:
            yield packet
            continue
        if not packet.size and packet.pts is not None:  # Theora's way to repeat a frame.
            continue
        if packet.size:
            end = (packet.pos or 0) + packet.size
            # FFmpeg hides a damaged FFV1 slice behind the last frame's, and says nothing.
            checksums.add(
                stream.codec_context.name == "ffv1" and passes_ffv1_checksum(bytes(packet))
            )
        av_frames = stream.decode(packet)
        if len(checksums) > 1 or packet.is_corrupt or any(each.is_corrupt for each in av_frames):
            raise ValueError(f"it breaks after {count:,} frames")
        count += len(av_frames)
        yield from av_frames
    if not count:
        raise EOFError("it holds no frames")
    if container.format.name == "yuv4mpegpipe" and end < (container.size or 0):
        raise EOFError("its last frame is incomplete")


def _main_stream(container: InputContainer, name: str) -> av.VideoStream:
    candidates = (
        each for each in container.streams.video if not each.disposition & Disposition.attached_pic
    )
    stream = next(candidates, None)
    if stream is None and container.streams.audio:
        raise InputError(f"{name} holds only sound, in a video's container: save it as WAV or FLAC")
    if stream is None:
        raise EOFError("it holds no pictures")
    if stream.codec_context is None:
        raise InputError(f"{name} uses a codec that PyAV lacks: convert it to FFV1 or H.264")
    check_pixels(name, stream.codec_context.height, stream.codec_context.width)
    stream.codec_context.options = {"max_pixels": str(MAX_PIXELS)}
    return stream


# FFmpeg's pixel formats as frames and back, without changing a sample.

# The order of the interleaved channels: "y" is grey, and "0" is padding.
_PACKED = {
    **{name: name for name in ("rgba", "bgra", "argb", "abgr", "rgb0", "bgr0", "0rgb", "0bgr")},
    **{"rgb24": "rgb", "bgr24": "bgr", "rgb48": "rgb", "rgba64": "rgba", "ya8": "ya", "ya16": "ya"},
}
_PLANAR = re.compile(r"(yuv[aj]?4\d\dp|gbra?p|gray)(f?\d+)?")
# By how many luma samples share one of chroma, down and across.
_SUBSAMPLINGS = {(1, 1): 444, (1, 2): 422, (2, 2): 420, (2, 1): 440, (1, 4): 411, (4, 4): 410}
_DEPTHS = (8, 9, 10, 12, 14, 16)


def to_frame(av_frame: VideoFrame, name: str) -> Frame:
    """View a decoded frame's planes, in stored order."""
    if not _is_direct(av_frame.format):
        span = av_frame.color_range
        av_frame = av_frame.reformat(
            format=_nearest_planar(av_frame.format), src_color_range=span, dst_color_range=span
        )
    channels = {
        letter: plane.astype(plane.dtype.newbyteorder("="), copy=False)
        for letter, plane in _channels(av_frame).items()
    }
    layout: Layout = "rgb" if "r" in channels else "yuv" if "u" in channels else "grey"
    planes = tuple(channels[letter] for letter in _letters(layout))
    if planes[0].dtype.kind == "f":
        for plane in planes:
            check_finite(plane, name)
        return Frame(planes, layout, None, channels.get("a"))
    return Frame(
        planes, layout, (0, 2 ** av_frame.format.components[0].bits - 1), channels.get("a")
    )


def to_av_frame(frame: Frame, format: str) -> VideoFrame:
    """Copy a frame into PyAV's form, in a pixel format from `formats_for`."""
    height, width = frame.planes[0].shape
    av_frame = VideoFrame(width, height, format)
    given = dict(zip(_letters(frame.layout), frame.planes, strict=True)) | {"a": frame.alpha}
    for letter, plane in _channels(av_frame).items():
        plane[...] = given.get(letter, 0)
    return av_frame


def to_rgb(frame: Frame) -> Frame:
    """A YUV frame as RGB in 8 or 16 bits, by FFmpeg's usual conversion."""
    deep = frame.bit_depth > 8
    av_frame = to_av_frame(frame, next(formats_for(frame)))
    colours = av_frame.to_ndarray(format="rgb48le" if deep else "rgb24")
    return Frame(tuple(np.moveaxis(colours, -1, 0)), "rgb", (0, 2 ** (16 if deep else 8) - 1))


def formats_for(frame: Frame) -> Iterator[str]:
    """Name the pixel formats that would hold a frame exactly. Some may not exist."""
    dtype, alpha = frame.planes[0].dtype, "" if frame.alpha is None else "a"
    depth = f"f{8 * dtype.itemsize}le" if dtype.kind == "f" else _depth_suffix(frame.bit_depth)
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


def orientation(av_frame: VideoFrame) -> int:
    """Return the EXIF orientation that is nearest to the frame's display matrix."""
    matrix = av_frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return 1
    # A player shows the stored (x, y) at (a x + c y, b x + d y).
    a, b, _, c, d, *_ = np.frombuffer(matrix, np.int32).tolist()
    transpose = abs(b) > abs(a)
    down, across = (b, c) if transpose else (d, a)
    turn = (transpose, -1 if down < 0 else 1, -1 if across < 0 else 1)
    return next(number for number, each in TURNS.items() if each == turn)


def _depth_suffix(bits: int) -> str:
    return "" if bits == 8 else f"{bits}le"


def _letters(layout: Layout) -> str:
    return "y" if layout == "grey" else layout


def _stem(format: VideoFormat) -> str:
    return re.sub("[bl]e$", "", format.name)


def _is_direct(format: VideoFormat) -> bool:
    return _stem(format) in _PACKED or bool(_PLANAR.fullmatch(_stem(format)))


def _nearest_planar(format: VideoFormat) -> str:
    """Name a planar format for a rarer one, such as NV12, that FFmpeg only has to reorder."""
    if format.has_palette:
        return "rgba"
    depth = _depth_suffix(next((bits for bits in _DEPTHS if bits >= format.components[0].bits), 16))
    alpha = "a" if len(format.components) == 4 else ""
    if format.is_rgb:
        return f"gbr{alpha}p{depth}"
    if len(format.components) < 3:
        return f"gray{depth}"
    code = _SUBSAMPLINGS[4 // format.chroma_height(4), 4 // format.chroma_width(4)]
    return f"yuv{alpha}{code}p{depth}"


def _channels(av_frame: VideoFrame) -> dict[str, Array]:
    """View each channel as (height, width), by its letter."""
    format, stem = av_frame.format, _stem(av_frame.format)
    kind = "f" if re.search(r"f\d+$", stem) else "u"
    order = ">" if format.is_big_endian else "<"
    dtype = np.dtype(f"{order}{kind}{-(-format.components[0].bits // 8)}")
    if letters := _PACKED.get(stem):
        samples = _view(av_frame.planes[0], dtype, len(letters))
        return dict(zip(letters, np.moveaxis(samples, 2, 0), strict=True))
    planes = (_view(plane, dtype, 1)[..., 0] for plane in av_frame.planes)
    return dict(zip("gbra" if format.is_rgb else "yuva", planes, strict=False))


def _view(plane: VideoPlane, dtype: np.dtype[np.generic], channels: int) -> Array:
    shape = (plane.height, plane.width, channels)
    strides = (plane.line_size, channels * dtype.itemsize, dtype.itemsize)
    return np.ndarray(shape, dtype, memoryview(plane), strides=strides)
