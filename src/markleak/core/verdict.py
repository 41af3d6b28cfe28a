"""The verdict: from the log odds of a few tests to "message", "pattern" or "none"."""

from dataclasses import dataclass
from math import inf, log

from markleak.estimate import Evidence

DECISIVE = Evidence.DECISIVE * log(10)
"""In nats."""


@dataclass(frozen=True, kw_only=True)
class LogOdds:
    """Log likelihood ratios against an unmarked host, in nats, each after the price of its fit.

    Attributes
    ----------
    repeats
        For a pattern that repeats from block to block.
    two_states
        For two states that can be told apart block by block.
    varies_freely
        For a pattern that is missing from the mean block, but comes and goes in the blocks.
    varies_along_mean
        For on-off against constant. The mean block was not chosen for its variance, so this
        shows weaker marks than `two_states` does.
    quantised
        Whether a codec may have made that variance, which then proves no message.
    search_cost
        Minus the log of the prior probability of the grid and channel that were tested.
    """

    repeats: float
    two_states: float = 0.0
    varies_freely: float = -inf
    varies_along_mean: float = -inf
    quantised: bool = False
    search_cost: float = 0.0

    @property
    def evidence(self) -> Evidence:
        """The evidence for a pattern and for a message, which the verdict follows from."""
        message = self.two_states
        if not self.quantised:
            message = max(message, min(self.repeats, self.varies_along_mean))
        pattern = max(self.repeats, self.varies_freely, message)
        return Evidence(*(float(odds - self.search_cost) / log(10) for odds in (pattern, message)))

    @property
    def shows_carrier(self) -> bool:
        """Whether the fitted carrier is real. If not, only the mean block can be trusted."""
        needed = self.search_cost + DECISIVE
        return self.two_states >= needed or self.varies_freely >= max(needed, self.repeats)
