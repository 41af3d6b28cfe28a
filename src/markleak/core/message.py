"""A message that the attacker knows, and how it lies over the blocks of any medium."""

from dataclasses import dataclass

import numpy as np

from markleak.arrays import Array, Floats
from markleak.core.model import AttackOptions
from markleak.errors import InputError


@dataclass(frozen=True, eq=False)
class KnownMessage:
    """The symbols of all the inputs, block after block and then carrier after carrier.

    Attributes
    ----------
    widths
        The numbers of carriers that they may be meant for.
    may_end_early
        Whether the last block may have none, as some embedders of audio leave it unmarked.
    """

    symbols: Floats
    widths: tuple[int, ...] = (1,)
    may_end_early: bool = False

    @classmethod
    def of(cls, options: AttackOptions, *, audio: bool) -> "KnownMessage | None":
        if options.bits is None:
            return None
        return cls(2 * options.bits.astype(np.float32) - 1, options.bits_per_block, audio)

    def fits(self, n_blocks: Array | int) -> Array:
        """Whether it fills each of these numbers of blocks."""
        return np.asarray(np.any([self._fills(n_blocks, each) for each in self.widths], axis=0))

    def table(self, n_blocks: int, some: range | None = None) -> Floats:
        """The (n, K) symbols of `n_blocks` blocks, or of a run of `some` of them.

        A block beyond the message has 0.
        """
        some = range(n_blocks) if some is None else some
        width = next((each for each in self.widths if self._fills(n_blocks, each)), self.widths[0])
        rows = self.symbols.reshape(-1, width)[:n_blocks][some.start : some.stop]
        return np.pad(rows, ((0, len(some) - len(rows)), (0, 0)))

    def check(self, n_blocks: int, blocks: str = "blocks") -> None:
        """Refuse a message that does not fit. `blocks` says what was counted."""
        if not self.fits(n_blocks):
            raise InputError(
                f"{len(self.symbols):,} known bits do not fit the {n_blocks:,} {blocks}: give one "
                "for each block, and the block and offset if they are others"
            )

    def _fills(self, n_blocks: Array | int, width: int) -> Array:
        return np.isin(n_blocks * width - len(self.symbols), (0, width * self.may_end_early))
