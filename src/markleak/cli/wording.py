"""How the commands put a mark's layout and bits into words."""

from markleak.arrays import Bits
from markleak.estimate import Estimate
from markleak.grid import describe_shape
from markleak.secret import Secret

_BITS_SHOWN = 48


def blocks(mark: Secret | Estimate, count: int) -> str:
    """As in "4,096 of 8×8, starting at row 3, column 5"."""
    text = f"{count:,} of {describe_shape(mark.block)}" + " samples" * (len(mark.block) == 1)
    if not any(mark.offset):
        return text
    axes = ("sample",) if len(mark.block) == 1 else ("row", "column")
    start = ", ".join(f"{axis} {place}" for axis, place in zip(axes, mark.offset, strict=True))
    return f"{text}, starting at {start}"


def scheme(mark: Secret | Estimate) -> str:
    text: str = mark.scheme
    if isinstance(mark, Secret) and mark.defence != "none":
        text += f", with the defence {mark.defence}"
    return text if mark.gain == "none" else f"{text}, scaled by each block's {mark.gain} level"


def message(text: str | None) -> str:
    return "no text found" if text is None else f'"{text}"'


def digits(bits: Bits) -> str:
    return (bits + ord("0")).tobytes().decode()


def first_digits(bits: Bits) -> str:
    return digits(bits[:_BITS_SHOWN]) + "..." * (len(bits) > _BITS_SHOWN)
