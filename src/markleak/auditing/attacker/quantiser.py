"""The attack on a quantiser whose feature and step the study has found.

Where a feature lies within its step is a phase. The two bits lie half a turn apart, on an axis that
a secret dither may turn in each block, and which any marked file shows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from markleak.arrays import Array, Floats
from markleak.auditing.attacker.combs import Comb
from markleak.auditing.attacker.stolen import Intercepted, StolenMark
from markleak.auditing.attacker.study import Attacker
from markleak.grid import Grid


@dataclass(frozen=True, eq=False)
class QuantisedMark(StolenMark):
    """A symbol for each comb and block. `axes` holds the phase of +1 in each, in turns."""

    attacker: Attacker
    axes: Floats

    write_gain, erase_gains = 1.0, (1.0, 1.12)

    @property
    def combs(self) -> Sequence[Comb]:
        return self.attacker.study.combs

    @property
    def layout(self) -> Array | None:
        layout = self.attacker.study.structure.layout_on(Grid.at_origin(self.combs[0].block))
        return None if layout is None else np.tile(layout, len(self.combs))

    def read(self, marked: Array) -> Floats:
        clearness = np.array([[comb.strength] for comb in self.combs])
        return np.ravel(
            clearness * np.cos(2 * np.pi * (_phases(self.attacker, marked) - self.axes))
        )

    def write(self, host: Array, symbols: Floats) -> Floats:
        targets = self.axes + (symbols.reshape(self.axes.shape) < 0) / 2
        return self._moved(host, (targets - _phases(self.attacker, host) + 0.5) % 1 - 0.5)

    def erase(self, marked: Array, symbols: Floats) -> Floats:
        # A quarter of a step either way ends on the border between the bits, whatever the dither.
        return self._moved(marked, np.random.default_rng(0).choice([-0.25, 0.25], self.axes.shape))

    def _moved(self, samples: Array, turns: Floats) -> Floats:
        format, change = self.attacker.format, np.zeros(1)
        for comb, moves in zip(self.combs, turns, strict=True):
            slopes = comb.measured(samples, format)[1]
            change = change + comb.change(comb.step * comb.used * moves, slopes, format)
        if prod(self.combs[0].block) == 1:
            return change
        # Rounding moves all of a block's samples the same way, unless they are dithered.
        dither = np.random.default_rng(0).uniform(-0.5, 0.5, change.shape)
        return np.asarray(change + format.step * dither * (change != 0))


def learn_quantiser(attacker: Attacker, seen: Intercepted) -> StolenMark:
    """Each block's axis. With no files it is unknown, which still allows erasure."""
    combs = attacker.study.combs
    doubled = np.zeros((len(combs), len(combs[0].used)), complex)
    for file in seen.files:
        doubled += np.exp(4j * np.pi * _phases(attacker, file))
    # Without a dither all blocks share one axis, which they show far better together.
    overall = doubled.mean(axis=1, keepdims=True)
    undithered = np.abs(overall) > np.abs(doubled).mean(axis=1, keepdims=True) / 3
    return QuantisedMark(attacker, np.angle(np.where(undithered, overall, doubled)) / (4 * np.pi))


def _phases(attacker: Attacker, samples: Array) -> Floats:
    """As (combs, blocks), in turns."""
    combs, format = attacker.study.combs, attacker.format
    return np.array([comb.measured(samples, format)[0] / comb.step for comb in combs])
