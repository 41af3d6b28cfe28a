"""A video's pictures, one at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer
from av.stream import Disposition, Stream

from markleak.errors import InputError
from markleak.limits import MAX_PIXELS, check_pixels, reading
from markleak.media.frame import Frame
from markleak.media.orientation import upright
from markleak.media.source import FileSource
from markleak.media.video.containers import check_whole, passes_checksum
from markleak.media.video.pixels import orientation, to_frame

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
    def frames(self) -> Iterator[Frame]:
        with opened(self.path, self.name) as (container, stream), decoding(self.name):
            for picture in contents(container, stream):
                if isinstance(picture, av.VideoFrame):
                    yield upright(to_frame(picture, self.name), orientation(picture))


def describe(path: Path, name: str) -> VideoSource:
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
    """The file and its first moving picture."""
    with decoding(name):
        check_whole(path)
        container = av.open(str(path), "r", options=dict(_OPTIONS), **_LENIENT_TAGS)
    with container:
        with decoding(name):
            stream = _main_stream(container, name)
        yield container, stream


@contextmanager
def decoding(name: str) -> Iterator[None]:
    with reading(name, "video"):
        try:
            yield
        except av.FFmpegError as error:
            raise ValueError(error.strerror) from error


def contents(
    container: InputContainer, stream: av.VideoStream, *others: Stream
) -> Iterator["av.VideoFrame | av.Packet[Any]"]:
    """The pictures of `stream`, among the undecoded packets of any `others`."""
    count, end, checksums = 0, 0, set()
    for packet in container.demux(stream, *others):
        if packet.stream.index != stream.index:
            yield packet
            continue
        if not packet.size and packet.pts is not None:  # Theora's way to repeat a picture.
            continue
        if packet.size:
            end = (packet.pos or 0) + packet.size
            # FFmpeg hides a damaged FFV1 slice behind the last frame's, and says nothing.
            checksums.add(stream.codec_context.name == "ffv1" and passes_checksum(bytes(packet)))
        pictures = stream.decode(packet)
        if len(checksums) > 1 or packet.is_corrupt or any(each.is_corrupt for each in pictures):
            raise ValueError(f"it breaks after {count:,} frames")
        count += len(pictures)
        yield from pictures
    if not count:
        raise EOFError("it holds no frames")
    if container.format.name == "yuv4mpegpipe" and end < (container.size or 0):
        raise EOFError("its last frame is incomplete")


def _main_stream(container: InputContainer, name: str) -> av.VideoStream:
    moving = (
        each for each in container.streams.video if not each.disposition & Disposition.attached_pic
    )
    stream = next(moving, None)
    if stream is None and container.streams.audio:
        raise InputError(f"{name} holds only sound, in a video's container: save it as WAV or FLAC")
    if stream is None:
        raise EOFError("it holds no pictures")
    if stream.codec_context is None:
        raise InputError(f"{name} uses a codec that PyAV lacks: convert it to FFV1 or H.264")
    check_pixels(name, stream.codec_context.height, stream.codec_context.width)
    stream.codec_context.options = {"max_pixels": str(MAX_PIXELS)}
    return stream
