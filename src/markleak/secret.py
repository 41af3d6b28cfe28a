"""The true key and bits of a mark."""

from dataclasses import dataclass

from markleak.arrays import Bits, Floats
from markleak.grid import Shape
from markleak.words import Defence, Gain, Scheme


@dataclass(frozen=True, eq=False, kw_only=True)
class Secret:
    key: Floats
    bits: Bits
    key_zero: Floats
    scheme: Scheme
    offset: Shape
    channel: str = "luma"
    gain: Gain = "none"
    defence: Defence = "none"
    full_scale: float | None = None
