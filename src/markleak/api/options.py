"""The choices that a caller makes for an attack on media."""

from dataclasses import dataclass
from typing import Literal

from markleak.arrays import Bits
from markleak.grid import Shape
from markleak.types import Gain, Scheme


@dataclass(frozen=True, eq=False, kw_only=True)
class Given:
    """What the attacker is told. None and "auto" leave the matter to the data."""

    block: Shape | None = None
    offset: Shape | None = None
    scheme: Scheme | Literal["auto"] = "auto"
    channel: str = "auto"
    gain: Gain | Literal["auto"] = "auto"
    dwr: float | None = None
    bits: Bits | None = None
    max_iter: int | None = None
    tol: float | None = None
