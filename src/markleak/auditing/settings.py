"""What an audit is asked to measure."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import floor, isfinite
from numbers import Integral, Real

from markleak.auditing.parts import USUAL_FILES
from markleak.errors import InputError
from markleak.grid import Shape
from markleak.marking.design import DWR_RANGE
from markleak.types import AUDIO_GAINS, DEFENCES, SCHEMES, Defence, Gain, Scheme, require_choice

USUAL_DWRS = "20:40:5"
MOST_DWRS = 200


@dataclass(frozen=True, kw_only=True)
class AuditSettings:
    """The options that, with the hosts, decide an audit's results.

    Attributes
    ----------
    keys, seed
        Key number k is drawn with the seed `seed + k`.
    embedder, decoder
        The names of the user's own functions, if any.
    watermarker, strengths
        The name of the user's own scheme, and the values of its knob. With one, no setting of the
        mark applies.
    files
        The most files that an attacker learns from.
    """

    dwrs: tuple[float, ...]
    keys: int
    seed: int
    scheme: Scheme
    block: Shape
    channel: str
    gain: Gain
    defence: Defence
    embedder: str | None = None
    decoder: str | None = None
    watermarker: str | None = None
    strengths: tuple[float, ...] = ()
    files: int = USUAL_FILES

    def __post_init__(self) -> None:
        require_choice("scheme", self.scheme, SCHEMES)
        require_choice("gain", self.gain, AUDIO_GAINS)
        require_choice("defence", self.defence, DEFENCES)

    def file_seed(self, key_seed: int, place: int) -> int:
        """The seed for the file that is marked in this place. No two keys or files share one."""
        return key_seed + self.keys * place


def parse_dwrs(value: str | float | Iterable[float]) -> tuple[float, ...]:
    """Read `30`, `[20, 30]`, `"20,30"` or `"20:40:5"`, whose ends are both included."""
    try:
        if isinstance(value, str):
            dwrs = [dwr for part in value.split(",") for dwr in _span(part)]
        else:
            dwrs = [float(dwr) for dwr in ([value] if isinstance(value, Real) else value)]  # type: ignore[union-attr]
    except (TypeError, ValueError, ArithmeticError):
        dwrs = []
    low, high = DWR_RANGE
    if not 0 < len(dwrs) <= MOST_DWRS or not all(low <= dwr <= high for dwr in dwrs):
        raise InputError(
            f"the DWRs {value!r} are not usable: give up to {MOST_DWRS} values from {low} to "
            f"{high} dB, such as 30, or 25,30,35, or 20:40:5 for start, end and step"
        )
    return tuple(sorted({round(dwr, 6) for dwr in dwrs}))


def parse_strengths(value: str | float | Iterable[float]) -> tuple[float, ...]:
    """Read `2`, `[1, 2.5]` or `"1,2.5"`. What is written as a whole number stays one."""
    try:
        if isinstance(value, str):
            numbers = [_number(word) for word in value.split(",")]
        else:
            values = value if isinstance(value, Iterable) else [value]
            numbers = [int(each) if isinstance(each, Integral) else float(each) for each in values]
    except (TypeError, ValueError):
        numbers = []
    if not numbers or not all(map(isfinite, numbers)):
        raise InputError(f"the strength {value!r} is not usable: give numbers, such as 2, or 1,2,4")
    return tuple(dict.fromkeys(numbers))


def _number(word: str) -> float:
    try:
        return int(word)
    except ValueError:
        return float(word)


def _span(text: str) -> list[float]:
    numbers = [float(word) for word in text.split(":")]
    if len(numbers) == 1:
        return numbers
    start, end, step = numbers if len(numbers) != 2 else (*numbers, 5.0)
    steps = floor((end - start) / step + 1e-9)
    if not 0 <= steps <= MOST_DWRS:
        raise ValueError(text)
    return [start + step * number for number in range(steps + 1)]
