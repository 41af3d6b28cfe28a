"""Frames to a lossless video, with the timing, colour tags and sound of the one they came from."""

import errno
import warnings
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, cast

import av
from av.container import OutputContainer
from av.stream import Stream

from markleak.errors import MarkleakWarning
from markleak.media.frame import Frame
from markleak.media.orientation import TURNS
from markleak.media.source import Destination, FileSource
from markleak.media.video.pixels import formats_for, orientation, to_picture
from markleak.media.video.reading import opened
from markleak.media.video.timeline import Timeline, fraction

# Each container's name in FFmpeg, and its lossless codecs with the most widely played first.
_CONTAINERS = {
    ".mkv": ("matroska", ["ffv1"]),
    ".avi": ("avi", ["ffv1"]),
    ".mp4": ("mp4", ["libx264", "libx264rgb", "ffv1"]),
    ".mov": ("mov", ["libx264", "libx264rgb"]),
    ".webm": ("webm", ["libvpx-vp9"]),
}
_LOSSLESS = {
    "ffv1": {"slicecrc": "1"},
    "libx264": {"qp": "0", "preset": "veryfast"},
    "libx264rgb": {"qp": "0", "preset": "veryfast"},
    "libvpx-vp9": {"lossless": "1", "cpu-used": "4"},
}
_COLOUR_TAGS = ("color_range", "colorspace", "color_primaries", "color_trc")
_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS, errno.EIO)


def write_video(frames: Iterator[Frame], to: Destination, like: FileSource) -> None:
    if to.suffix not in _CONTAINERS:
        raise to.wrong_suffix("a video", _CONTAINERS)
    format = _CONTAINERS[to.suffix][0]
    # AAC starts just before zero, and FFmpeg would otherwise move the picture to make room.
    options = {"avoid_negative_ts": "disabled"}
    with opened(like.path, like.name) as (container, stream):
        timeline = Timeline(container, stream, like.name)
        try:
            with av.open(str(to.path), "w", format, container_options=options) as output:
                _write(frames, timeline, output, to)
        except av.FFmpegError as error:
            if error.errno in _DISK_ERRORS:
                raise OSError(error.errno, error.strerror) from error
            raise to.refusal(
                f"the container does not take this picture or sound ({error.strerror}): "
                "save as .mkv"
            ) from error


def _write(
    frames: Iterator[Frame], timeline: Timeline, output: OutputContainer, to: Destination
) -> None:
    first = next(frames)
    video = _add_video(first, timeline, output, to)
    copies = _add_sound(timeline, output, to)
    output.metadata.update(timeline.container.metadata)
    format, tick = str(video.codec_context.pix_fmt), fraction(video.codec_context.time_base)

    def copy(packets: Iterable["av.Packet[Any]"]) -> None:
        for packet in packets:
            packet.stream = copies[packet.stream.index]
            output.mux(packet)

    previous = None
    for index, frame in enumerate(chain([first], frames)):
        if frame.planes[0].shape != first.planes[0].shape or format not in formats_for(frame):
            raise to.refusal(f"frame {index + 1} changes in size or format: cut the video there")
        if index:
            timeline.advance()
        picture = to_picture(frame, format)
        for tag in _COLOUR_TAGS:
            setattr(picture, tag, getattr(video.codec_context, tag))
        ticks = round(timeline.start / tick)
        picture.pts = previous = ticks if previous is None else max(ticks, previous + 1)
        picture.time_base = tick
        picture.duration = max(1, round(timeline.end / tick) - ticks)
        output.mux(video.encode(picture))
        copy(timeline.sound())
    output.mux(video.encode(None))
    copy(timeline.last_sound())


def _add_video(
    frame: Frame, timeline: Timeline, output: OutputContainer, to: Destination
) -> av.VideoStream:
    codec, format = _lossless_codec(frame, to)
    video = cast(av.VideoStream, output.add_stream(codec, timeline.rate, dict(_LOSSLESS[codec])))
    video.codec_context.height, video.codec_context.width = frame.planes[0].shape
    video.codec_context.pix_fmt = format
    # AVI has no timestamps, only a slot for each tick.
    tick = 1 / timeline.rate if to.suffix == ".avi" else timeline.tick
    video.time_base = video.codec_context.time_base = tick
    for tag in _COLOUR_TAGS:
        setattr(video.codec_context, tag, getattr(timeline.picture, tag))
    aspect = fraction(timeline.stream.sample_aspect_ratio or 1)
    aspect = 1 / aspect if TURNS[orientation(timeline.picture)][0] else aspect
    video.codec_context.sample_aspect_ratio = aspect
    if aspect != 1 and to.suffix not in (".mp4", ".mov"):
        note = f"{to.name} does not record that its pixels are {aspect} times as wide as high"
        warnings.warn(f"{note}: save as .mp4 to keep its shape", MarkleakWarning, stacklevel=2)
    return video


def _lossless_codec(frame: Frame, to: Destination) -> tuple[str, str]:
    """The container's first codec that takes the frame as it is, and the pixel format for it."""
    subsampled = frame.planes[0].shape != frame.planes[-1].shape
    odd = any(side % 2 for side in frame.planes[0].shape)
    for codec in _CONTAINERS[to.suffix][1]:
        if codec not in av.codecs_available:
            continue
        # H.264 would hand grey back as YUV, and VP9 keeps alpha where FFmpeg does not read it.
        if codec != "ffv1" and (frame.layout == "grey" or frame.alpha is not None):
            continue
        if codec == "libx264" and subsampled and odd:
            continue
        offered = {format.name for format in av.Codec(codec, "w").video_formats or ()}
        for format in formats_for(frame):
            if format in offered:
                return codec, format
    remedy = "convert the host to YUV 4:4:4 first" if to.suffix == ".mkv" else "save as .mkv"
    raise to.refusal(f"no lossless codec for {to.suffix} takes these pixels: {remedy}")


def _add_sound(timeline: Timeline, output: OutputContainer, to: Destination) -> dict[int, Stream]:
    """A stream for each of the original's, by its index. Packets are copied, never encoded."""
    copies: dict[int, Stream] = {}
    for track in timeline.container.streams.audio:
        try:
            copies[track.index] = output.add_stream_from_template(track)
        except ValueError as error:
            remedy = ".avi or .mov" if to.suffix == ".mkv" else ".mkv"
            raise to.refusal(f"{to.suffix} cannot hold this sound: save as {remedy}") from error
        copies[track.index].metadata.update(track.metadata)
    return copies
