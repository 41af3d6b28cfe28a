"""Adding a mark to frames, and measuring what that did."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from math import inf, log10

import numpy as np

from markleak.channels import unit_ratio
from markleak.grid import Grid
from markleak.marking import rules
from markleak.marking.survey import Survey
from markleak.media.frame import Frame
from markleak.media.strips import Strip, count_blocks, read_channel, rewrite
from markleak.secret import Secret


def decibels(power: float, noise: float) -> float:
    if not power or not noise:
        return inf if power else -inf
    return 10 * log10(power / noise)


@dataclass
class Embedder:
    """Marks the frames of one host in turn.

    Attributes
    ----------
    share
        The share of a key's variance that the designer's scheme spends on an average block.
    """

    secret: Secret
    host: Survey
    share: float
    _squared_change: float = 0.0
    _samples: int = 0
    _channel_change: float = 0.0

    def mark(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        grid, channel, first = Grid.at_origin(self.secret.block), self.secret.channel, 0
        for frame in frames:
            yield rewrite(frame, grid, channel, first, self._mark_strip)
            first += count_blocks(frame, grid, channel)
            self._samples += sum(plane.size for plane in frame.planes)

    def _mark_strip(self, strip: Strip) -> Frame:
        secret = self.secret
        unit = unit_ratio(secret.full_scale, strip.full_scale)
        change = rules.change(secret, strip.blocks, secret.bits[strip.numbers], strip.first, unit)
        marked = strip.frame.shifted(strip.spread(change))
        for old, new in zip(strip.frame.planes, marked.planes, strict=True):
            if new is not old:
                self._squared_change += float(np.sum((new.astype(np.float64) - old) ** 2)) / unit**2
        moved = read_channel(marked, strip.channel) - read_channel(strip.frame, strip.channel)
        self._channel_change += float(np.sum(moved**2)) / unit**2
        return marked

    def measured(self) -> Secret:
        """The secret with the DWR, PSNR and distortion reached, once every frame is marked."""
        secret, host = self.secret, self.host
        key_variance = float(secret.key.var()) * host.power
        if secret.defence != "none":
            # No one pattern was added, so this is the variance of a key that changes as much.
            change = self._channel_change / (host.n_blocks * secret.key.size)
            key_variance = change / self.share
        distortion = self._squared_change / self._samples
        return replace(
            secret,
            dwr=decibels(host.variance, key_variance),
            psnr=decibels((host.full_scale or host.span) ** 2, distortion),
            distortion=distortion,
        )
