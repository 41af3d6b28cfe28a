"""One measurement of an audit, which is one line of results.csv."""

from dataclasses import dataclass
from typing import Literal

from markleak.types import Defence, Verdict

Experiment = Literal["strength", "exposure", "defence"]
Attack = Literal["blind", "known-message", "known-host"]

ATTACKS: tuple[Attack, ...] = ("blind", "known-message", "known-host")


@dataclass(frozen=True, kw_only=True)
class Row:
    """What was not measured is None.

    Attributes
    ----------
    seed
        Draws the key, as in `markleak embed --seed`.
    status, note
        Whether the case could be run, and why not; or any warning that it gave.
    n_blocks, n_blocks_asked
        How many blocks the attack saw, and the round number that this stands for in a curve.
    holder_bit_error_rate
        Of the key holder's decoder, on the same files that were attacked.
    removal_bit_error_rate
        Of that decoder, after the attacker subtracted the estimate.
    forgery_bit_error_rate
        Of that decoder, for a new message that the attacker wrote on another host.
    """

    experiment: Experiment
    defence: Defence
    dwr: float
    seed: int
    distortion: str
    attack: Attack | None
    status: Literal["measured", "rounds away", "refused"] = "measured"
    n_blocks: int | None = None
    n_blocks_asked: int | None = None
    dwr_reached: float | None = None
    psnr: float | None = None
    ssim: float | None = None
    verdict: Verdict | None = None
    key_error: float | None = None
    key_correlation: float | None = None
    bit_error_rate: float | None = None
    holder_bit_error_rate: float | None = None
    removal_bit_error_rate: float | None = None
    forgery_bit_error_rate: float | None = None
    note: str = ""
