"""What was found about the four threats: each trial, and what the trials add up to."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from math import sqrt
from typing import Literal, get_args

from markleak.arrays import Array, Floats
from markleak.auditing.parts import SampleFormat
from markleak.grid import Shape

Threat = Literal["remove", "copy", "read", "forge"]
Knowledge = Literal["same payload", "unknown payloads", "known payloads"]
Family = Literal["pattern", "spectrum", "quantiser", "host-dependent"]
ThreatOutcome = Literal["leaks", "partly", "unreadable", "not found"]

THREATS: tuple[Threat, ...] = get_args(Threat)
KNOWLEDGE: tuple[Knowledge, ...] = get_args(Knowledge)

ACHIEVED = 0.8
"""The success from which a threat counts as achieved: for a copy, nine bits in ten are right."""
CLEARLY = 0.25
"""The least lead over its control that makes a success worth reporting."""
MOST_EXCESS = 3.0
"""In decibels, how much further from its host an attacked file may be than a marked one."""
FEW_FILES = 16
"""An attack that fails with fewer files than this has shown next to nothing."""

PLAIN_MEAN = "plain mean"
OUT_OF_CALLS = "not run, to keep within the limit on calls"


def interval(share: float, trials: float) -> tuple[float, float]:
    """Wilson's 95% interval. It holds for any score from 0 to 1, since none varies more."""
    if trials <= 0:
        return 0.0, 1.0
    pull = 1.96**2 / trials
    reach = sqrt(pull * share * (1 - share) + pull**2 / 4)
    middle = share + pull / 2
    return max(0, (middle - reach) / (1 + pull)), min(1, (middle + reach) / (1 + pull))


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One attack, learned from some files, against one threat. What was not measured is None.

    Attributes
    ----------
    gain
        The factor on the attacker's change, where 1 is the size of the mark.
    preview
        The success on the files by which attacks and gains are chosen.
    success, low, high
        The success on the files that were kept apart, and its 95% interval. It is the share of the
        way from the unmarked host's result to the genuine mark's, or for removal the reverse.
    exact
        The share of those files in which the whole payload was right, or the detector fired.
    control, control_name
        The best that any control did, and which that was.
    clear
        Whether the success is well above every control, and beyond chance.
    psnr, excess
        Of the attacked files against their true hosts; and how many decibels worse than the mark.
    """

    threat: Threat
    attack: str
    knowledge: Knowledge
    files: int
    strength: float | None = None
    gain: float | None = None
    preview: float | None = None
    success: float | None = None
    low: float | None = None
    high: float | None = None
    exact: float | None = None
    control: float | None = None
    control_name: str | None = None
    clear: bool = False
    psnr: float | None = None
    excess: float | None = None
    note: str = ""

    @property
    def achieved(self) -> bool:
        """Whether it worked on both sets of files, where no control did."""
        works = min(self.preview or 0, self.success or 0) >= ACHIEVED
        return works and self.clear and (self.control or 0) < ACHIEVED

    @property
    def cut_short(self) -> bool:
        return self.note == OUT_OF_CALLS

    def record(self) -> dict[str, object]:
        return asdict(self) | {"achieved": self.achieved}


@dataclass(frozen=True, kw_only=True)
class SchemeProfile:
    """What calls with other keys have shown of a scheme. What could not be told is None.

    Attributes
    ----------
    key_matters
        Whether two keys mark a host differently.
    guesses, guesses_read
        How many other keys' decoders were tried on a mark, and how many read it.
    scrambles
        Whether another key's decoder reads the same wrong payload from every file.
    in_samples, in_spectrum
        The mean correlation of one key's marks in different hosts.
    block, offset, carriers
        The grid on which the pattern repeats or the quantiser acts, and the carriers in each block.
    masked
        Whether the mark's size follows the host.
    band
        The frequencies between which 80% of its power lies, in cycles per sample.
    linear, public_layout
        Whether the mark is a sum of one pattern for each bit, and whether each sample carries one
        bit that is the same under any key.
    feature, step
        What a quantiser acts on, and its step.
    """

    key_matters: bool
    guesses: int
    guesses_read: int
    scrambles: bool
    family: Family
    in_samples: float
    in_spectrum: float
    channel: str
    masked: bool
    band: tuple[float, float]
    block: Shape | None = None
    offset: Shape | None = None
    carriers: int | None = None
    linear: bool | None = None
    public_layout: bool | None = None
    feature: str | None = None
    step: float | None = None

    @property
    def keyed(self) -> bool:
        """False if the key makes no difference, or if most other keys read the mark."""
        return self.key_matters and 2 * self.guesses_read <= self.guesses


@dataclass(frozen=True, kw_only=True)
class Baseline:
    """How the scheme fares before any attack.

    Attributes
    ----------
    genuine, unmarked
        The share of bits that are right, or of files in which the detector fires.
    threshold
        The detector's: the scheme's own, or one set from unmarked hosts and wrong keys.
    controls
        For each ordinary distortion, its success at removal within the same bound as an attack.
    """

    genuine: float
    unmarked: float
    readable: bool
    psnr: float
    threshold: float | None = None
    controls: Mapping[str, float] = field(default_factory=dict)

    @property
    def fragile(self) -> bool:
        """Whether an ordinary distortion does so well that no attack could do clearly better."""
        return max(self.controls.values(), default=0) > 1 - CLEARLY


@dataclass(frozen=True, eq=False)
class Exhibit:
    """One scored host, with the outcome of the best attacks on it. Marks are differences from it.

    `removal` and `forgery` are the trials that made `attacked` and `forged`. The forgery is a copy
    where no forgery did as well. `true_mark` carries the same payload as `learned_mark`.
    """

    host: Array
    marked: Array
    true_mark: Floats
    removal: Trial | None = None
    attacked: Array | None = None
    forgery: Trial | None = None
    forged: Array | None = None
    learned_mark: Floats | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class ThreatAudit:
    """All that was found at one strength.

    Attributes
    ----------
    own, scored, files
        The hosts: the attacker's own, on which attacks are also chosen; those on which they are
        scored; and those whose marked files an attacker learns from.
    baseline, profile
        None where there were too few hosts to run anything.
    notes
        What was done to the hosts, and anything else that a reader should know.
    """

    strength: float | None
    payload_bits: int
    format: SampleFormat
    own: int
    scored: int
    files: int
    baseline: Baseline | None = None
    profile: SchemeProfile | None = None
    trials: Sequence[Trial] = ()
    exhibit: Exhibit | None = None
    calls: int = 0
    notes: Sequence[str] = ()

    @property
    def threats(self) -> tuple[Threat, ...]:
        """Those that make sense: without a payload there is nothing to read or to forge."""
        return THREATS if self.payload_bits else THREATS[:2]

    @property
    def keyed(self) -> bool | None:
        return self.profile.keyed if self.profile else None

    @cached_property
    def outcome(self) -> ThreatOutcome:
        if self.baseline and not self.baseline.readable:
            return "unreadable"
        if self.keyed is False or any(trial.achieved for trial in self.trials):
            return "leaks"
        return "partly" if any(map(self.in_part, THREATS)) else "not found"

    def easiest(self, threat: Threat) -> Trial | None:
        """Of the trials that achieved it, one with the fewest files and the least knowledge."""
        achieved = (each for each in self.trials if each.threat == threat and each.achieved)
        return min(achieved, key=ease, default=None)

    def best(self, threat: Threat) -> Trial | None:
        """The easiest trial that achieved it, or else the most promising by its preview."""
        scored = (t for t in self.trials if t.threat == threat and t.success is not None)
        promising = max(scored, key=lambda each: (each.preview or 0, each.files), default=None)
        return self.easiest(threat) or promising

    def in_part(self, threat: Threat) -> bool:
        """Whether it was not achieved, but its best trial was clearly above its control."""
        best = self.best(threat)
        return best is not None and best.clear and not best.achieved


def ease(trial: Trial) -> tuple[int, int, float]:
    """Sorts the easiest way first. The score plays no part, so that it stays unbiased."""
    return trial.files, KNOWLEDGE.index(trial.knowledge), -(trial.preview or 0)
