"""What an attack starts from, and what it ends with."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from markleak.arrays import Array, Bits, Floats
from markleak.auditing.findings import Knowledge


@dataclass(frozen=True, eq=False)
class Intercepted:
    """Files under one key. `payloads` is (files, bits) if they are known, and else None."""

    files: Sequence[Array]
    knowledge: Knowledge
    payloads: Bits | None = None


class NothingLearned(Exception):
    """An attack has no mark to offer. The message says why."""


def check_room(bits: int, numbers: int, most: int = 2**25) -> None:
    """Give up on a table of `numbers` numbers, whose size comes from the payload's length."""
    if numbers > most:
        raise NothingLearned(f"{bits} bits in files of this size need too much memory")


class StolenMark(ABC):
    """An attacker's stand-in for the embedder and the decoder.

    It deals in M soft symbols from −1 to 1, such as one for each block, and need not know what they
    have to do with the payload. Changes are shaped (*shape, channels).
    """

    write_gain = 1.35
    """The factor on a written mark, which uses up most of the distortion that is allowed."""
    erase_gains: tuple[float, ...] = (1.0, 1.12, 1.35, 1.7)
    """Factors to try for erasure. An estimate of correlation ρ cancels the mark at 1/ρ."""

    @property
    def layout(self) -> Array | None:
        """The payload's bit that each symbol carries, as (M,), where the scheme's code tells."""
        return None

    @abstractmethod
    def read(self, marked: Array) -> Floats:
        """A file's symbols, as (M,)."""

    @abstractmethod
    def write(self, host: Array, symbols: Floats) -> Floats:
        """The change that puts these symbols on a host, at about the size of a genuine mark."""

    def erase(self, marked: Array, symbols: Floats) -> Floats:
        """The change that takes these symbols off a file."""
        return -self.write(marked, symbols)
