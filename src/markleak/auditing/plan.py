"""Which cases an audit runs."""

from collections.abc import Sequence
from dataclasses import dataclass

from markleak.auditing.distortions import Distortion
from markleak.auditing.hosts import Host
from markleak.auditing.markers import Marker
from markleak.auditing.rows import ATTACKS, Attack, Experiment, Row
from markleak.auditing.settings import Settings
from markleak.types import DEFENCES, Defence


@dataclass(frozen=True, eq=False)
class Study:
    """What all cases share."""

    settings: Settings
    hosts: Sequence[Host]
    marker: Marker
    distortions: Sequence[Distortion]


@dataclass(frozen=True)
class Case:
    experiment: Experiment
    defence: Defence
    dwr: float
    seed: int
    attack: Attack = "blind"
    distortion: Distortion | None = None


def sweep(study: Study) -> list[Case]:
    """At every DWR: the blind attack on everything, and on less and less of it."""
    settings = study.settings
    return [
        Case(experiment, settings.defence, dwr, seed)
        for seed in _seeds(settings)
        for dwr in settings.dwrs
        for experiment in ("strength", "exposure")
    ]


def close_look(study: Study, dwr: float) -> list[Case]:
    """At one DWR: distortions, attackers who know more, and the other defences."""
    settings, cases = study.settings, []
    for seed in _seeds(settings):
        same = (settings.defence, dwr, seed)
        cases += [Case("strength", *same, distortion=each) for each in study.distortions]
        cases += [Case("exposure", *same, attack) for attack in ATTACKS[1:]]
        cases += [Case("defence", each, dwr, seed) for each in DEFENCES if each != settings.defence]
    return cases


def focus(rows: Sequence[Row]) -> float | None:
    """The DWR for the close look: the middle one of those at which a key could be embedded."""
    dwrs = sorted({row.dwr for row in rows if row.status == "measured"})
    asked = sorted({row.dwr for row in rows})
    middle = asked[(len(asked) - 1) // 2]
    return min(dwrs, key=lambda dwr: abs(dwr - middle), default=None)


def _seeds(settings: Settings) -> range:
    return range(settings.seed, settings.seed + settings.keys)
