"""Frames to a lossless video, with the timing, colour tags and audio of the one they came from."""

import errno
from collections import deque
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain
from math import lcm
from typing import Any, cast

import av
from av.container import InputContainer, OutputContainer
from av.stream import Stream

from markleak.errors import warn
from markleak.media.frame import TURNS, Frame
from markleak.media.source import Destination, FileSource
from markleak.media.video import decoding, demux, formats_for, opened, orientation, to_av_frame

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
_RATE_IF_UNSTATED = Fraction(25)
_LONGEST_LAG = 2
_MILLISECOND = Fraction(1, 1000)
_MOST_TICKS_A_SECOND = 240_000


class _Timeline:
    """Plays a video alongside the frames that replace its own. Times are in seconds.

    Attributes
    ----------
    container, stream
        The original, and its video stream.
    av_frame
        The original's frame at this point, or its last if it has ended.
    start, end
        When that frame is shown.
    rate, tick
        Frames per second, and a step of time in which the frames' times are whole.
    """

    def __init__(self, container: InputContainer, stream: av.VideoStream, name: str) -> None:
        self.container, self.stream = container, stream
        self._audio: deque[av.Packet[Any]] = deque()
        self._av_frames = self._decode(name)
        self.av_frame = next(self._av_frames)
        self.rate = _fraction(stream.guessed_rate or stream.average_rate or _RATE_IF_UNSTATED)
        self.tick = _fraction(stream.time_base or 1 / self.rate)
        finer = lcm(_MILLISECOND.denominator, self.rate.numerator)
        self._rounded = self.tick == _MILLISECOND and finer <= _MOST_TICKS_A_SECOND
        if self._rounded:
            self.tick = Fraction(1, finer)
        # AVI has no times of its own, and those made up for reordered frames are wrong.
        self._timed = container.format.name != "avi" or not stream.codec_context.has_b_frames
        self.start = (self._timed and self._start_of(self.av_frame)) or Fraction(0)
        self._next = next(self._av_frames, None)

    @property
    def end(self) -> Fraction:
        following = self._timed and self._next and self._start_of(self._next)
        return following if following and following > self.start else self.start + 1 / self.rate

    def advance(self) -> None:
        self.start, self.av_frame = self.end, self._next or self.av_frame
        self._next = next(self._av_frames, None)

    def audio_packets(self) -> Iterator["av.Packet[Any]"]:
        """Yield the packets read so far that begin before this frame ends."""
        while self._audio and (_seconds(self._audio[0]) or 0) < self.end:
            yield self._audio.popleft()

    def last_audio_packets(self) -> Iterator["av.Packet[Any]"]:
        """Yield all the rest if the original ends here, or else those of the frames so far."""
        if self._next is None:
            yield from self._audio
            return
        # A file may store audio some way behind its frames.
        for av_frame in self._av_frames if self.container.streams.audio else ():
            if (_seconds(av_frame) or 0) > self.end + _LONGEST_LAG:
                break
        yield from (packet for packet in self._audio if (_seconds(packet) or 0) < self.end)

    def _start_of(self, av_frame: av.VideoFrame) -> Fraction | None:
        """Return a frame's time, without Matroska's rounding, which makes an MP4's rate uneven."""
        time = _seconds(av_frame)
        if time is None or not self._rounded:
            return time
        even = round(time * self.rate) / self.rate
        return even if abs(even - time) <= _MILLISECOND / 2 else time

    def _decode(self, name: str) -> Iterator[av.VideoFrame]:
        with decoding(name):
            for item in demux(self.container, self.stream, *self.container.streams.audio):
                if isinstance(item, av.VideoFrame):
                    yield item
                elif item.size:
                    self._audio.append(item)


def _fraction(ratio: Any) -> Fraction:
    """Convert one of PyAV's ratios, which have a class of their own from version 19."""
    return Fraction(ratio.numerator, ratio.denominator)


def _seconds(item: "av.VideoFrame | av.Packet[Any]") -> Fraction | None:
    return None if item.pts is None or not item.time_base else item.pts * _fraction(item.time_base)


def write_video(frames: Iterator[Frame], to: Destination, like: FileSource) -> None:
    """Encode frames losslessly in the container that the suffix names, in step with `like`."""
    if to.suffix not in _CONTAINERS:
        raise to.wrong_suffix("a video", _CONTAINERS)
    format = _CONTAINERS[to.suffix][0]
    # AAC starts just before zero, and FFmpeg would otherwise move the video to make room.
    options = {"avoid_negative_ts": "disabled"}
    with opened(like.path, like.name) as (container, stream):
        timeline = _Timeline(container, stream, like.name)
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
    frames: Iterator[Frame], timeline: _Timeline, output: OutputContainer, to: Destination
) -> None:
    first = next(frames)
    video = _add_video(first, timeline, output, to)
    copies = _add_audio(timeline, output, to)
    output.metadata.update(timeline.container.metadata)
    format, tick = str(video.codec_context.pix_fmt), _fraction(video.codec_context.time_base)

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
        av_frame = to_av_frame(frame, format)
        for tag in _COLOUR_TAGS:
            setattr(av_frame, tag, getattr(video.codec_context, tag))
        ticks = round(timeline.start / tick)
        av_frame.pts = previous = ticks if previous is None else max(ticks, previous + 1)
        av_frame.time_base = tick
        av_frame.duration = max(1, round(timeline.end / tick) - ticks)
        output.mux(video.encode(av_frame))
        copy(timeline.audio_packets())
    output.mux(video.encode(None))
    copy(timeline.last_audio_packets())


def _add_video(
    frame: Frame, timeline: _Timeline, output: OutputContainer, to: Destination
) -> av.VideoStream:
    codec, format = _lossless_codec(frame, to)
    video = cast(av.VideoStream, output.add_stream(codec, timeline.rate, dict(_LOSSLESS[codec])))
    video.codec_context.height, video.codec_context.width = frame.planes[0].shape
    video.codec_context.pix_fmt = format
    # AVI has no timestamps, only a slot for each tick.
    tick = 1 / timeline.rate if to.suffix == ".avi" else timeline.tick
    video.time_base = video.codec_context.time_base = tick
    for tag in _COLOUR_TAGS:
        setattr(video.codec_context, tag, getattr(timeline.av_frame, tag))
    aspect = _fraction(timeline.stream.sample_aspect_ratio or 1)
    aspect = 1 / aspect if TURNS[orientation(timeline.av_frame)][0] else aspect
    video.codec_context.sample_aspect_ratio = aspect
    if aspect != 1 and to.suffix not in (".mp4", ".mov"):
        note = f"{to.name} does not record that its pixels are {aspect} times as wide as high"
        warn(f"{note}: save as .mp4 to keep its shape")
    return video


def _lossless_codec(frame: Frame, to: Destination) -> tuple[str, str]:
    """Choose the container's first codec that takes the frame as it is, and its pixel format."""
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


def _add_audio(timeline: _Timeline, output: OutputContainer, to: Destination) -> dict[int, Stream]:
    """Add a stream for each audio track, by its index. Packets are copied, never encoded."""
    copies: dict[int, Stream] = {}
    for track in timeline.container.streams.audio:
        try:
            copies[track.index] = output.add_stream_from_template(track)
        except ValueError as error:
            remedy = ".avi or .mov" if to.suffix == ".mkv" else ".mkv"
            raise to.refusal(f"{to.suffix} cannot hold this sound: save as {remedy}") from error
        copies[track.index].metadata.update(track.metadata)
    return copies
