"""The audit's attacker, who knows the method, as Kerckhoffs asks, but no key, bits or strength."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.fft import dctn

from markleak.api.attacking import attack
from markleak.arrays import Bits, Floats
from markleak.estimate import Estimate
from markleak.grid import Grid, Shape
from markleak.media import Source
from markleak.media.strips import flat, strips
from markleak.secret import Secret
from markleak.types import Defence, Gain, Scheme

BY_DIRECTION = "the bits were guessed from the direction of most variance"

_SAMPLES_FOR_A_DIRECTION = 2**20
_WHITENING_ROUNDS = 6
# The leading direction's variance over the next one's. Unmarked photographs stay near 1.
_LEAST_LEAD = 1.1


@dataclass(frozen=True)
class Design:
    """All that the attacker is told of a mark."""

    block: Shape
    offset: Shape
    scheme: Scheme
    channel: str
    gain: Gain
    defence: Defence

    @classmethod
    def of(cls, secret: Secret) -> Self:
        return cls(*(getattr(secret, field.name) for field in fields(cls)))


def attack_knowing_method(
    files: Sequence[Source], design: Design, **known: Any
) -> tuple[Estimate, str]:
    """The estimate, and `BY_DIRECTION` if it took a second attack."""
    public = ("block", "offset", "scheme", "channel", "gain")
    run = partial(attack, files, **{name: getattr(design, name) for name in public})
    estimate = run(**known)
    one_direction = design.scheme == "antipodal" and design.defence != "key-per-block"
    if known or estimate.verdict == "message" or not one_direction:
        return estimate, ""
    signs = leading_signs(files, Grid(design.block, design.offset), design.channel)
    if signs is None or (second := run(known_bits=signs)).verdict == "none":
        return estimate, ""
    return second, BY_DIRECTION


def leading_signs(files: Sequence[Source], grid: Grid, channel: str) -> Bits | None:
    """A guess at the bits of a mark whose size varies freely, or None if no direction stands out.

    Natural watermarking, and improved spread spectrum when it is strong, size each block's change
    by the host, so they add no fixed pattern for `attack` to find. But real hosts are smooth and
    the key is not: once the blocks are whitened, the key is their direction of most variance. The
    side on which a block lies then stands in for its bit, and `attack` does the rest.
    """

    def spectra() -> Iterator[Floats]:
        axes = tuple(range(1, 1 + len(grid.block)))
        for frame in (frame for file in files for frame in file.frames()):
            for strip in strips(frame, grid, channel):
                centred = strip.blocks - strip.blocks.mean(axis=axes, keepdims=True)
                yield flat(dctn(centred, axes=axes, norm="ortho")) / (strip.full_scale or 1)

    stride = -(-sum(each.size for each in spectra()) // _SAMPLES_FOR_A_DIRECTION)
    sample = np.concatenate([each[::stride].copy() for each in spectra()])
    sample = sample[sample.any(axis=1)]
    if len(sample) < 2:
        return None
    # Each block is brought to one size, or a few sharp edges would decide everything.
    floor, spread = 1e-9 * sample.std(), sample.std(axis=0)
    for _ in range(_WHITENING_ROUNDS):
        rows = sample / (spread + floor)
        rows /= np.sqrt(np.mean(rows**2, axis=1, keepdims=True))
        spread = spread * np.sqrt(np.mean(rows**2, axis=0))
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    if sizes[0] ** 2 < _LEAST_LEAD * sizes[1] ** 2:
        return None
    reading = directions[0] / (spread + floor)
    return np.concatenate([each @ reading > 0 for each in spectra()]).astype(np.uint8)
