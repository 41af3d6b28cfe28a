"""When each picture of a video is shown, and which of its sound goes with it."""

from collections import deque
from collections.abc import Iterator
from fractions import Fraction
from math import lcm
from typing import Any

import av
from av.container import InputContainer

from markleak.media.video.reading import contents, decoding

_RATE_IF_UNSTATED = Fraction(25)
_LONGEST_LAG = 2
_MILLISECOND = Fraction(1, 1000)
_MOST_TICKS_A_SECOND = 240_000


class Timeline:
    """Plays a video alongside the frames that replace its pictures. Times are in seconds.

    Attributes
    ----------
    container, stream
        The original, and its moving picture.
    picture
        The original's picture at this point, or its last if it has ended.
    start, end
        When that picture is shown.
    rate, tick
        Pictures per second, and a step of time in which the pictures' times are whole.
    """

    def __init__(self, container: InputContainer, stream: av.VideoStream, name: str) -> None:
        self.container, self.stream = container, stream
        self._sound: deque[av.Packet[Any]] = deque()
        self._pictures = self._play(name)
        self.picture = next(self._pictures)
        self.rate = fraction(stream.guessed_rate or stream.average_rate or _RATE_IF_UNSTATED)
        self.tick = fraction(stream.time_base or 1 / self.rate)
        finer = lcm(_MILLISECOND.denominator, self.rate.numerator)
        self._rounded = self.tick == _MILLISECOND and finer <= _MOST_TICKS_A_SECOND
        if self._rounded:
            self.tick = Fraction(1, finer)
        # AVI has no times of its own, and those made up for reordered pictures are wrong.
        self._timed = container.format.name != "avi" or not stream.codec_context.has_b_frames
        self.start = (self._timed and self._shown(self.picture)) or Fraction(0)
        self._next = next(self._pictures, None)

    @property
    def end(self) -> Fraction:
        following = self._timed and self._next and self._shown(self._next)
        return following if following and following > self.start else self.start + 1 / self.rate

    def advance(self) -> None:
        self.start, self.picture = self.end, self._next or self.picture
        self._next = next(self._pictures, None)

    def sound(self) -> Iterator["av.Packet[Any]"]:
        """The packets read so far that begin before this picture ends."""
        while self._sound and (_seconds(self._sound[0]) or 0) < self.end:
            yield self._sound.popleft()

    def last_sound(self) -> Iterator["av.Packet[Any]"]:
        """All the rest if the original ends here, or else what belongs to the pictures so far."""
        if self._next is None:
            yield from self._sound
            return
        # A file may store sound some way behind its pictures.
        for picture in self._pictures if self.container.streams.audio else ():
            if (_seconds(picture) or 0) > self.end + _LONGEST_LAG:
                break
        yield from (packet for packet in self._sound if (_seconds(packet) or 0) < self.end)

    def _shown(self, picture: av.VideoFrame) -> Fraction | None:
        """Matroska rounds times to milliseconds, which would give an MP4 an uneven frame rate."""
        time = _seconds(picture)
        if time is None or not self._rounded:
            return time
        even = round(time * self.rate) / self.rate
        return even if abs(even - time) <= _MILLISECOND / 2 else time

    def _play(self, name: str) -> Iterator[av.VideoFrame]:
        with decoding(name):
            for item in contents(self.container, self.stream, *self.container.streams.audio):
                if isinstance(item, av.VideoFrame):
                    yield item
                elif item.size:
                    self._sound.append(item)


def fraction(ratio: Any) -> Fraction:
    """One of PyAV's ratios, which have a class of their own from version 19, as a Fraction."""
    return Fraction(ratio.numerator, ratio.denominator)


def _seconds(item: "av.VideoFrame | av.Packet[Any]") -> Fraction | None:
    return None if item.pts is None or not item.time_base else item.pts * fraction(item.time_base)
