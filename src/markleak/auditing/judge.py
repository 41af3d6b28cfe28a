"""The owner's side of the audit. It alone holds the key, the hosts and the true payloads.

An attacker gets `Intercepted` files from here, and hands back changes to other files, which the
scheme's own decoder then judges.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import log10
from statistics import fmean

import numpy as np
from scipy import optimize, stats

from markleak.arrays import Array, Bits, Floats
from markleak.auditing.attacker.guessing import wrong_bits
from markleak.auditing.attacker.payloads import Exploit
from markleak.auditing.attacker.stolen import Intercepted
from markleak.auditing.controls import bounded_controls
from markleak.auditing.findings import CLEARLY, MOST_EXCESS, Baseline, Knowledge, Threat, interval
from markleak.auditing.parts import HostParts
from markleak.auditing.results import READABLE
from markleak.auditing.watermarker import KEYS, Watermarker

Reading = Bits | float | None

# A threshold that is not given lies this many deviations above the scores of chance.
_DEVIATIONS, _NULL_FILES = 4.0, 16
_HALVINGS = 5
# If the decoder accepts the marks of this many other keys, it is taken to accept any.
_OTHER_KEYS = 8
# Files on which the order and signs of an attacker's bits are settled.
_MATCHED_FILES = 20


@dataclass(frozen=True, eq=False)
class MarkedSet:
    """Every host under the audited key, and the studied ones under another key as well.

    `payloads` is (hosts, bits). `readings` are the decoder's, for the hosts that are not studied.
    There are no `decoys` where all keys are the same in effect.
    """

    payloads: Bits
    files: Sequence[Array]
    readings: Sequence[Reading]
    decoys: Sequence[Array] = ()


@dataclass(frozen=True, eq=False)
class Tally:
    """How an attack or a control fared on some files.

    Attributes
    ----------
    gained, possible
        For each file, how far its result moved in the attacker's favour, and how far the genuine
        mark moves it. A result is the share of right bits, or whether the detector fires.
    errors
        The mean squared error of each attacked file.
    """

    gained: Floats
    possible: Floats
    exact: float
    bits: int
    errors: Floats | None = None

    @property
    def success(self) -> float:
        possible = self.possible.sum()
        return float(np.clip(self.gained.sum() / possible, 0, 1)) if possible > 0 else 0.0

    @property
    def interval(self) -> tuple[float, float]:
        """Each file counts as one trial, but not one that chance alone would have won."""
        decided = float(self.possible.sum()) * max(1, self.bits)
        return interval(self.success, min(len(self.gained), decided))

    def chance_of_lead(self, control: "Tally | None") -> float:
        """The p-value of a paired t-test, or 1 without a margin. None stands for no success."""
        leads = self.gained - (0 if control is None else control.gained)
        if self.success - (control.success if control else 0) < CLEARLY:
            return 1.0
        error = leads.std(ddof=1) / np.sqrt(len(leads))
        return float(stats.t.sf(leads.mean() / (error + 1e-12), len(leads) - 1))


@dataclass(frozen=True, eq=False)
class Judge:
    """The scheme's owner, with hosts in three runs: the attacker's own, the scored, the studied.

    Attacks are previewed on the attacker's own hosts, and scored on hosts that they never see.

    Attributes
    ----------
    same, varied
        The files with one payload for all, and with one for each.
    unmarked
        The decoder's readings of the hosts that are not studied.
    controls
        Ordinary distortions' attempts at removal, by name.
    """

    scheme: Watermarker
    key: int
    parts: HostParts
    same: MarkedSet
    varied: MarkedSet
    unmarked: Sequence[Reading]
    threshold: float | None = None
    controls: Mapping[str, Tally] = field(default_factory=dict)

    @classmethod
    def of(cls, scheme: Watermarker, parts: HostParts, rng: np.random.Generator) -> "Judge":
        """Draw a key, mark the hosts, and measure what the decoder makes of them."""
        key = int(rng.integers(KEYS))
        hosts, apart = parts.samples, parts.samples[: sum(parts.counts[:2])]
        unmarked = [scheme.read(host, key, host) for host in apart]

        def marked(payloads: Bits) -> MarkedSet:
            files = [scheme.embed(*pair, key) for pair in zip(hosts, payloads, strict=True)]
            readings = [scheme.read(new, key, old) for old, new in zip(apart, files, strict=False)]
            return MarkedSet(payloads, files, readings)

        # Of a payload and its inverse, the one that unmarked files are less often read as.
        payload = rng.permutation(np.arange(scheme.payload_bits) % 2).astype(np.uint8)
        if scheme.payload_bits:
            payload = max(
                payload, 1 - payload, key=lambda p: sum(wrong_bits(r, p) for r in unmarked)
            )
        same = marked(np.tile(payload, (len(hosts), 1)))
        varied = marked(scheme.draw_payloads(len(hosts), rng)) if scheme.payload_bits else same
        judge = cls(scheme, key, parts, same, varied, unmarked)
        if not scheme.payload_bits:
            judge = replace(judge, threshold=judge._set_threshold(rng))
        if not judge.baseline.readable:
            return judge
        return replace(judge._with_decoys(rng), controls=judge._controls(rng))

    @property
    def previewed(self) -> range:
        return range(self.parts.counts[0])

    @property
    def scored(self) -> range:
        return range(self.parts.counts[0], len(self.unmarked))

    @property
    def baseline(self) -> Baseline:
        files = [(marks, n) for marks in (self.same, self.varied) for n in range(self.scored.stop)]
        genuine = fmean(self._result(m.readings[n], m.payloads[n]) for m, n in files)
        unmarked = fmean(self._result(self.unmarked[n], m.payloads[n]) for m, n in files)
        share = 2 * genuine - 1 if self.scheme.payload_bits else genuine - unmarked
        return Baseline(
            genuine=genuine,
            unmarked=unmarked,
            readable=share >= 1 - 2 * READABLE,
            psnr=self.parts.format.psnr(fmean(self.error(m.files[n], n) for m, n in files)),
            threshold=self.threshold,
            controls={name: tally.success for name, tally in self.controls.items()},
        )

    def intercepted(self, knowledge: Knowledge, count: int, *, decoy: bool = False) -> Intercepted:
        """The first studied files, or with `decoy` the same under another key."""
        marks, studied = self.marks(knowledge), slice(self.scored.stop, self.scored.stop + count)
        files = marks.decoys[:count] if decoy else marks.files[studied]
        known = knowledge == "known payloads"
        return Intercepted(files, knowledge, marks.payloads[studied] if known else None)

    def marks(self, knowledge: Knowledge) -> MarkedSet:
        return self.same if knowledge == "same payload" else self.varied

    def error(self, samples: Array, number: int) -> float:
        """The mean squared difference from the host with this number."""
        return float(np.mean((samples.astype(np.float64) - self.parts.samples[number]) ** 2))

    def tally(
        self,
        threat: Threat,
        marks: MarkedSet,
        files: Mapping[int, Array],
        payloads: Bits | None = None,
    ) -> Tally:
        """Decode attacked files, each under its host's number, for its own or these payloads."""
        hosts, payloads = self.parts.samples, marks.payloads if payloads is None else payloads
        readings = {n: self.scheme.read(file, self.key, hosts[n]) for n, file in files.items()}
        results, unmarked, genuine = (
            np.array([self._result(read[n], wanted[n]) for n in files])
            for read, wanted in (
                (readings, payloads),
                (self.unmarked, payloads),
                (marks.readings, marks.payloads),
            )
        )
        return Tally(
            genuine - results if threat == "remove" else results - unmarked,
            genuine - unmarked,
            float(np.mean(results == 1)),
            self.scheme.payload_bits,
            np.array([self.error(file, n) for n, file in files.items()]),
        )

    def _result(self, reading: Reading, payload: Bits) -> float:
        if self.scheme.payload_bits:
            return 1 - wrong_bits(reading, payload) / len(payload)
        return float(reading is not None and reading > (self.threshold or 0))

    def _set_threshold(self, rng: np.random.Generator) -> float:
        """The scheme's own, or one above the scores of unmarked hosts and of wrong keys."""
        scheme, hosts, files = self.scheme, self.parts.samples, self.same.files
        if scheme.code.threshold is not None:
            return scheme.code.threshold
        if set(_scores([*self.unmarked, *self.same.readings])) <= {0, 1}:
            return 0.5
        numbers = rng.integers(self.scored.stop, len(hosts), (2, _NULL_FILES))
        unmarked, wrong = (
            _scores([scheme.read(source[n], int(rng.integers(KEYS)), hosts[n]) for n in some])
            for source, some in zip((hosts, files), numbers, strict=True)
        )
        # Where there is no key, a wrong key scores as the right one does.
        midway = (np.median(unmarked) + np.median(_scores(self.same.readings))) / 2
        null = np.concatenate([unmarked, wrong]) if np.median(wrong) < midway else unmarked
        return float(max(null.max(), null.mean() + _DEVIATIONS * null.std()))

    def _with_decoys(self, rng: np.random.Generator) -> "Judge":
        """Mark the studied hosts under a key whose marks the decoder does not accept, if any."""
        hosts, studied = self.parts.samples, range(self.scored.stop, len(self.parts.samples))

        def marked(marks: MarkedSet, numbers: range, key: int) -> list[Array]:
            return [self.scheme.embed(hosts[n], marks.payloads[n], key) for n in numbers]

        for key in rng.integers(KEYS, size=_OTHER_KEYS).tolist():
            files = marked(self.varied, self.previewed, key)
            if self.tally("forge", self.varied, dict(enumerate(files))).success < 0.5:
                same = varied = replace(self.same, decoys=marked(self.same, studied, key))
                if self.varied is not self.same:
                    varied = replace(self.varied, decoys=marked(self.varied, studied, key))
                return replace(self, same=same, varied=varied)
        return self

    def _controls(self, rng: np.random.Generator) -> dict[str, Tally]:
        format, hosts = self.parts.format, self.parts.samples
        tried = {
            n: bounded_controls(hosts[n], self.same.files[n], format, rng) for n in self.scored
        }
        return {
            name: self.tally("remove", self.same, {n: each[name] for n, each in tried.items()})
            for name in tried[self.scored.start]
        }


def _scores(readings: Sequence[Reading]) -> Floats:
    """Those that are finite numbers, or a zero if none is."""
    scores = np.array(readings, float)
    return scores[finite] if (finite := np.isfinite(scores)).any() else np.zeros(1)


@dataclass(eq=False)
class Hearing:
    """One exploit, put before the judge on one threat."""

    judge: Judge
    threat: Threat
    exploit: Exploit
    _changes: dict[int, Floats] = field(default_factory=dict)

    @property
    def marks(self) -> MarkedSet:
        return self.judge.marks(self.exploit.seen.knowledge)

    def gains(self) -> Iterator[float]:
        """The attacker's gains, up to one that has to be cut down to the bound on distortion."""
        mark = self.exploit.mark
        for gain in mark.erase_gains if self.threat == "remove" else (mark.write_gain,):
            if self.excess(gain) <= MOST_EXCESS:
                yield gain
                continue
            low, high = 0.0, gain
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                low, high = (middle, high) if self.excess(middle) <= MOST_EXCESS else (low, middle)
            yield low
            return

    def attacked(self, number: int, gain: float) -> Array:
        """What the attacker makes of a host, or for removal of its marked file."""
        judge, exploit = self.judge, self.exploit
        start = (self.marks.files if self.threat == "remove" else judge.parts.samples)[number]
        if number not in self._changes:
            if self.threat == "remove":
                self._changes[number] = exploit.remove(start)
            elif self.threat == "copy" and exploit.seen.files:
                self._changes[number] = exploit.copy(start)
            else:
                self._changes[number] = exploit.forge(start, self.payloads[number])
        format = judge.parts.format
        return format.fitted(format.real(start) + gain * self._changes[number])

    def excess(self, gain: float) -> float:
        """In decibels, the mean ratio of a scored file's squared error to that of its mark."""
        if self.threat == "read":
            return 0.0
        ratios = [
            self.judge.error(self.attacked(number, gain), number) / error
            for number in self.judge.scored
            if (error := self.judge.error(self.marks.files[number], number))
        ]
        return 10 * log10(fmean(ratios or [1]) or 1e-10)

    def tally(self, numbers: range, gain: float) -> Tally:
        if self.threat == "read":
            return self._read(numbers)
        files = {number: self.attacked(number, gain) for number in numbers}
        return self.judge.tally(self.threat, self.marks, files, self.payloads)

    @property
    def payloads(self) -> Bits:
        """What each attacked file is checked for: in a copy, the first studied file's payload."""
        payloads, first = self.marks.payloads, self.judge.scored.stop
        return np.tile(payloads[first], (len(payloads), 1)) if self.threat == "copy" else payloads

    def _read(self, numbers: range) -> Tally:
        files, payloads = self.marks.files, self.marks.payloads[numbers]
        told = np.array([self.exploit.read(files[number]) for number in numbers])
        order, inverted = self._matching
        right = np.mean(told[:, order] ^ inverted == payloads, axis=1)
        read = (self.marks.readings[number] for number in numbers)
        wrong = np.array(list(map(wrong_bits, read, payloads))) / payloads.shape[1]
        return Tally(right - 0.5, 0.5 - wrong, float(np.mean(right == 1)), payloads.shape[1])

    @cached_property
    def _matching(self) -> tuple[Array, Array]:
        """Which of the attacker's bits each true bit is, and whether it is inverted.

        Without known payloads the attacker cannot say. It is settled on studied files.
        """
        seen, bits = self.exploit.seen, self.exploit.bits
        if seen.payloads is not None or not seen.files:
            return np.arange(bits), np.zeros(bits, bool)
        studied = slice(self.judge.scored.stop, self.judge.scored.stop + _MATCHED_FILES)
        told = np.array([self.exploit.read(file) for file in self.marks.files[studied]])
        products = (2.0 * self.marks.payloads[studied] - 1).T @ (2.0 * told - 1)
        rows, order = optimize.linear_sum_assignment(np.abs(products), maximize=True)
        return order, products[rows, order] < 0
