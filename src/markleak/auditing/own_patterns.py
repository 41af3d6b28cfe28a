"""The key of somebody else's embedder, measured from what it did to the host.

These patterns are the truth that an attack is scored against. The attack never sees them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from markleak.arrays import Array, Bits, Floats
from markleak.channels import channel_names, directions, readings
from markleak.grid import Grid, Shape
from markleak.media import Frame
from markleak.media.strips import flat, strips
from markleak.modulation import block_gains
from markleak.types import Gain, Scheme

# Patterns that differ by less than this share of the larger one count as the same.
_ALIKE = 0.2


@dataclass
class PatternFit:
    """Least squares for what bit 0 and bit 1 add, in sums to which each frame adds its part."""

    block: Shape
    channel: str
    gain: Gain
    _moved: Floats = field(default_factory=lambda: np.zeros(1))
    _weight: Floats = field(default_factory=lambda: np.zeros(1))
    _energy: float = 0.0
    _variances: list[float] = field(default_factory=list)

    def add(self, host: Frame, marked: Frame, bits: Bits) -> None:
        grid = Grid.at_origin(self.block)
        pairs = zip(
            strips(host, grid, self.channel), strips(marked, grid, self.channel), strict=True
        )
        for before, after in pairs:
            # A clipped sample shows only part of what was added.
            whole = ~grid.split(_clipped(after.frame))
            whole = np.broadcast_to(np.expand_dims(whole, -1), (*whole.shape, self._keys))
            change = flat(after.blocks - before.blocks) * flat(whole)
            gains = block_gains(flat(before.blocks), self.gain)
            states = np.stack([1 - bits[before.numbers], bits[before.numbers]]) * gains
            self._moved = self._moved + states @ change
            self._weight = self._weight + states**2 @ flat(whole)
            self._energy += float(np.sum(change**2))
            self._variances.append(float(before.blocks.var() / (np.mean(gains**2) or 1)))

    @property
    def patterns(self) -> Floats:
        """key_zero and key."""
        shape = (*self.block, 3) if self.channel == "rgb" else self.block
        means = self._moved / np.where(self._weight > 0, self._weight, 1)
        return means.reshape(2, *shape)

    @property
    def explained(self) -> float:
        """The share of the change that the patterns account for."""
        fitted = float(np.sum(self.patterns.reshape(2, -1) * self._moved))
        return fitted / self._energy if self._energy else 0.0

    @property
    def host_variance(self) -> float:
        """In the units of the key's variance."""
        return float(np.mean(self._variances))

    @property
    def scheme(self) -> Scheme:
        zero, one = self.patterns
        reach = _ALIKE * max(np.linalg.norm(zero), np.linalg.norm(one))
        gaps: dict[Scheme, Floats] = {
            "constant": one - zero,
            "antipodal": one + zero,
            "on-off": zero,
        }
        near = (scheme for scheme, gap in gaps.items() if np.linalg.norm(gap) < reach)
        return next(near, "two-pattern")

    @property
    def _keys(self) -> int:
        return 3 if self.channel == "rgb" else 1


def marked_channel(host: Frame, marked: Frame) -> str:
    """The first channel that holds nearly all of the change, or else the one that holds most."""
    if host.layout == "yuv":
        return "luma"
    pairs = zip(host.colours(), marked.colours(), strict=True)
    change = np.array([(new.astype(np.float32) - old).ravel() for old, new in pairs])
    scatter = (change @ change.T).astype(np.float64)
    missed = dict(_missed_shares(host.layout, scatter))
    return next(
        (name for name in missed if missed[name] < 0.25), min(missed, key=missed.__getitem__)
    )


def _missed_shares(layout: str, scatter: Floats) -> Iterator[tuple[str, float]]:
    colours = len(scatter)
    for name in channel_names(layout, colours):
        kept = directions(layout, colours, name).T @ readings(layout, colours, name)
        rest = np.eye(colours) - kept
        yield name, float(np.trace(rest @ scatter @ rest.T) / np.trace(scatter))


def _clipped(frame: Frame) -> Array:
    planes = frame.planes[:1] if frame.layout == "yuv" else frame.planes[: len(frame.colours())]
    return np.asarray(np.any([np.isin(plane, frame.limits or ()) for plane in planes], axis=0))
