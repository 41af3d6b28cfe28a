"""The attacks, the two simplest in full, and which of them suit a scheme."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from markleak.arrays import Array, Floats
from markleak.attacking.averaging import plain_mean
from markleak.auditing.attacker.blocks import learn_blocks, learn_spectrum
from markleak.auditing.attacker.quantiser import learn_quantiser
from markleak.auditing.attacker.stolen import Intercepted, NothingLearned, StolenMark
from markleak.auditing.attacker.study import Attacker, Study
from markleak.auditing.attacker.views import SampleView, SpectrumView
from markleak.auditing.attacker.whole import learn_whole
from markleak.auditing.findings import PLAIN_MEAN
from markleak.grid import Grid

OWN_KEY, OVERWRITE = "own key", "overwriting"
WHOLE, BLOCKS = "adaptive, whole file", "adaptive, in blocks"
WHOLE_SPECTRUM, SPECTRUM = "whole spectrum", "adaptive, in the spectrum"
QUANTISER = "quantiser's comb"


@dataclass(frozen=True, eq=False)
class OwnKeyMark(StolenMark):
    """The scheme's own embedder and decoder, under a key of the attacker's.

    That is all it takes where there is no key, or where the key only scrambles the payload.
    """

    attacker: Attacker

    write_gain = 1.0

    def read(self, marked: Array) -> Floats:
        scheme = self.attacker.scheme
        if not scheme.payload_bits:
            return np.ones(1)
        if not scheme.code.blind:
            raise NothingLearned("the decoder needs the host, which the attacker lacks")
        bits = scheme.read(marked, self.attacker.study.key, marked)
        return np.zeros(scheme.payload_bits) if bits is None else 2.0 * np.asarray(bits) - 1

    def write(self, host: Array, symbols: Floats) -> Floats:
        scheme, real = self.attacker.scheme, self.attacker.format.real
        payload = (symbols[: scheme.payload_bits] > 0).astype(np.uint8)
        return real(scheme.embed(host, payload, self.attacker.study.key)) - real(host)


class Overwriting(OwnKeyMark):
    """Erases by embedding the inverse payload, since a quantiser adds nothing to its own output."""

    erase_gains = (0.5, 1.0)

    def erase(self, marked: Array, symbols: Floats) -> Floats:
        return self.write(marked, -symbols)


@dataclass(frozen=True, eq=False)
class MeanMark(StolenMark):
    """The baseline: the files' `plain_mean`."""

    attacker: Attacker
    pattern: Floats

    def read(self, marked: Array) -> Floats:
        return np.ones(1)

    def write(self, host: Array, symbols: Floats) -> Floats:
        return self.attacker.sized(self.pattern, host)


def _learn_mean(attacker: Attacker, seen: Intercepted) -> StolenMark:
    format = attacker.format
    files = [format.real(each) for each in seen.files]
    return MeanMark(attacker, plain_mean(files, Grid.at_origin(format.shape)))


Learner: TypeAlias = Callable[[Attacker, Intercepted], StolenMark]

ATTACKS: Mapping[str, Learner] = {
    OWN_KEY: lambda attacker, _: OwnKeyMark(attacker),
    OVERWRITE: lambda attacker, _: Overwriting(attacker),
    QUANTISER: learn_quantiser,
    BLOCKS: learn_blocks,
    WHOLE: lambda attacker, seen: learn_whole(SampleView(attacker), seen),
    WHOLE_SPECTRUM: lambda attacker, seen: learn_whole(SpectrumView(attacker), seen),
    SPECTRUM: learn_spectrum,
    PLAIN_MEAN: _learn_mean,
}


def suited_attacks(study: Study) -> Iterator[str]:
    """Those that fit what the study showed. For a mark that fits none, the most general."""
    profile = study.profile
    if profile.scrambles and profile.keyed:
        yield OWN_KEY
    if profile.family == "quantiser":
        yield QUANTISER
    elif profile.family == "spectrum":
        yield from (SPECTRUM, WHOLE_SPECTRUM)
    else:
        yield from [BLOCKS] * (study.repeats is not None)
        yield WHOLE
