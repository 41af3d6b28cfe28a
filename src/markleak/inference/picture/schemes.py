"""Learn the key's scale, and choose the scheme, from the sums."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from markleak.arrays import Floats
from markleak.grid import Shape
from markleak.inference.picture.mark import Mark
from markleak.inference.picture.stencil import Stencil
from markleak.inference.picture.sums import Sums
from markleak.inference.picture.system import MarkPrior, System
from markleak.types import Scheme

# The key and key_zero of each scheme, as shares of (centre, swing).
KEY_SHARES: dict[Scheme, tuple[tuple[float, float], tuple[float, float]]] = {
    "on-off": ((0, 2), (0, 0)),
    "antipodal": ((0, 1), (0, -1)),
    "two-pattern": ((1, 1), (1, -1)),
    "constant": ((1, 0), (0, 0)),
}
# A centre that strays from its tie by less than this share of the swing's energy is put down to
# the host, which can have a faint pattern of its own.
_MOST_STRAY = 0.15


@dataclass(frozen=True)
class Told:
    """What the attacker is told about the mark besides its grid, and when a fit should stop."""

    scheme: Scheme | Literal["auto"] = "auto"
    key_sd: float | None = None
    rounds: int = 12
    tol: float | None = None


@dataclass(frozen=True)
class Reading:
    """A scheme, with the prior that goes with it.

    Attributes
    ----------
    flip
        It needs every bit inverted.
    misled
        The swing is far larger than the mean block allows, so it has followed the host.
    """

    scheme: Scheme
    prior: MarkPrior
    flip: bool = False
    misled: bool = False

    def adjusted(self, stencil: Stencil, sums: Sums) -> Sums:
        """The sums as this reading takes them."""
        sums = sums.flipped() if self.flip else sums
        if not self.misled:
            return sums
        absent = [Mark.absent(stencil.size)] * len(sums.target)
        return sums.discounted(stencil, absent, np.array([1.0, 100.0]))


def systems(stencil: Stencil, sums: Sums, prior: MarkPrior) -> list[System]:
    return [System(stencil, *plane, prior) for plane in zip(sums.normal, sums.target, strict=True)]


def fit_marks(
    stencil: Stencil, sums: Sums, told: Told, *, may_flip: bool
) -> tuple[Reading, tuple[Mark, ...]]:
    """The scheme that the sums support, and each plane's mark under it."""
    reading = read_scheme(stencil, sums, told, may_flip=may_flip)
    solved = systems(stencil, reading.adjusted(stencil, sums), reading.prior)
    return reading, tuple(system.mark for system in solved)


def read_scheme(stencil: Stencil, sums: Sums, told: Told, *, may_flip: bool = True) -> Reading:
    """Fit centre and swing freely, and see which tie between them holds."""
    if told.scheme == "constant":
        rough = MarkPrior(0, 0, moment_sd(stencil, sums, (1, 0)))
        centres = [system.mark.centre for system in systems(stencil, sums, rough)]
        scale = _refined_sd(stencil, centres, sums.normal[:, 0], rough.centre_sd)
        return Reading("constant", MarkPrior(0, 0, told.key_sd or scale))
    # The last two see the ones alone and the zeros alone, either of which may be rare.
    rough_sd = max(moment_sd(stencil, sums, each) for each in ((1, 0), (0, 1), (1, 1), (1, -1)))
    free = [system.mark for system in systems(stencil, sums, MarkPrior(0, rough_sd, rough_sd))]
    swing_sd = _refined_sd(stencil, [mark.swing for mark in free], sums.normal[:, 2], rough_sd)
    # A codec leaves stripes in the centre, which must not pass for a second pattern.
    plain = [Mark(*(_unstriped(each, stencil.block) for each in (m.centre, m.swing))) for m in free]
    ties = {"on-off": [1, -1], "auto": [1, 0, -1]}.get(told.scheme, [0])
    strays = {tie: _stray(stencil, sums, plain, tie) for tie in ties if may_flip or tie >= 0}
    tie = min(strays, key=strays.__getitem__)
    holds = strays[tie] <= _MOST_STRAY * _energy(stencil, sums, [mark.swing for mark in plain])
    stray, centres = max(0.0, _stray(stencil, sums, free, tie)), [mark.centre for mark in free]

    if told.scheme == "two-pattern" or (told.scheme == "auto" and not holds):
        centre_sd = _refined_sd(stencil, centres, sums.normal[:, 0], rough_sd)
        reading = Reading("two-pattern", MarkPrior(0, swing_sd, centre_sd))
    elif tie == 0:
        reading = Reading("antipodal", MarkPrior(0, swing_sd, stray**0.5))
    else:
        swings = [mark.swing for mark in free]
        misled = not holds and _energy(stencil, sums, swings) > 3 * _energy(stencil, sums, centres)
        if not holds:
            # The bits are still poor, so the centre has to lead the swing.
            stray = min(stray, _MOST_STRAY * _energy(stencil, sums, centres))
        tied = systems(stencil, sums, MarkPrior(tie, rough_sd, stray**0.5))
        normal = sums.along(stencil, (tie, 1))[0]
        swing_sd = _refined_sd(stencil, [each.mark.swing for each in tied], normal, rough_sd)
        reading = Reading("on-off", MarkPrior(1, swing_sd, stray**0.5), tie < 0, misled)
    if told.key_sd is None:
        return reading
    swing_sd = told.key_sd / float(np.hypot(*KEY_SHARES[reading.scheme][0]))
    return replace(reading, prior=replace(reading.prior, swing_sd=swing_sd))


def moment_sd(stencil: Stencil, sums: Sums, shares: tuple[float, float]) -> float:
    """A white pattern's deviation, from  E|b|² = tr N + sd²·|N|².  Never below the noise."""
    normal, target = sums.along(stencil, shares)
    # Unsure or unmixed bits leave almost nothing in some matrices, and that must not blow up.
    normal = 0.95 * normal + 0.05 * sums.normal[:, 0]
    trace, square = float(np.sum(normal @ stencil.identity)), float(np.sum(normal**2))
    excess = float(np.sum(target**2)) - trace
    return float(np.sqrt(max(excess, 0.1 * trace) / square)) if square > 0 else 1.0


def _refined_sd(stencil: Stencil, patterns: list[Floats], normal: Floats, rough: float) -> float:
    """MacKay's update: the fitted energy over the number of well-determined samples."""
    signal = np.array([stencil.diagonal(each) for each in normal]) * rough**2
    determined = float(np.sum(signal / (1 + signal)))
    refined = float(np.sqrt(np.sum(np.square(patterns)) / max(determined, 1e-9)))
    return max(refined, rough / 10)


def _unstriped(pattern: Floats, block: Shape) -> Floats:
    picture = pattern.reshape(block)
    for axis in (0, 1) if min(block) >= 4 else ():
        picture = picture - picture.mean(axis, keepdims=True)
    return picture.ravel()


def _energy(stencil: Stencil, sums: Sums, patterns: list[Floats]) -> float:
    """The patterns' mean square, with each frequency counted by how well it is seen."""
    pairs = zip(sums.normal[:, 0], patterns, strict=True)
    seen = sum(pattern @ stencil.multiply(normal, pattern) for normal, pattern in pairs)
    return float(seen / _information(stencil, sums))


def _stray(stencil: Stencil, sums: Sums, marks: list[Mark], tie: int) -> float:
    """The variance of  centre − tie·swing,  less a generous allowance for the noise in it."""
    gap = _energy(stencil, sums, [mark.centre - tie * mark.swing for mark in marks])
    # Centre and swing are hard to tell apart where nearly all bits are the same.
    balance = 4 * sums.rate * (1 - sums.rate)
    noise = 2 * (1 + 3 * np.sqrt(2 / stencil.size)) * stencil.size * len(marks) / balance
    return float(gap - noise / _information(stencil, sums))


def _information(stencil: Stencil, sums: Sums) -> float:
    return max(float(np.sum(sums.normal[:, 0] @ stencil.identity)), 1e-12)
