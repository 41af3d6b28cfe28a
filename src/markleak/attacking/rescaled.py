"""The attack on pictures that were rescaled after they were marked.

They are resampled once, so that a period is a whole number of samples, and attacked as usual. The
block that was embedded cannot be told in general, but the bits keep its rows and columns.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import floor, log10

from markleak.core.model import AttackOptions
from markleak.errors import MarkleakError
from markleak.estimate import Estimate, Evidence
from markleak.grid import Period
from markleak.media import Source
from markleak.media.resampling import resampled

Attack = Callable[[Sequence[Source], AttackOptions, Sequence[Source] | None], Estimate]


class FractionalPeriod(MarkleakError):
    """Breaks off a search whose spectrum shows this period, found among so many `candidates`.

    It is one of the project's errors so that it travels back from a worker as they do.
    """

    def __init__(self, period: Period, candidates: int) -> None:
        super().__init__(period, candidates)
        self.period, self.candidates = period, candidates


def at_any_scale(
    attack: Attack,
    sources: Sequence[Source],
    options: AttackOptions,
    hosts: Sequence[Source] | None,
) -> Estimate:
    """The `attack` on the sources as they are, or on a fractional period if it finds one."""
    try:
        return attack(sources, options, hosts)
    except FractionalPeriod as signal:
        period, price = signal.period, log10(signal.candidates)
    options = replace(options, may_be_rescaled=False)
    # More samples than the file has would leave a band empty, where the model would see too much.
    block = tuple(map(floor, period))
    found = attack(
        [resampled(each, period, block) for each in sources],
        replace(options, block=block, eroded=True),
        hosts and [resampled(each, period, block) for each in hosts],
    )
    evidence = Evidence(found.evidence.pattern - price, found.evidence.message - price)
    if evidence.verdict != "message":
        # An earlier JPEG's grid is rescaled too, so a mere pattern must also show in the file.
        plain = attack(sources, options, hosts)
        if plain.verdict != "pattern" or plain.cause or evidence.verdict == "none":
            return plain
    return replace(found, verdict=evidence.verdict, evidence=evidence, period=period)
