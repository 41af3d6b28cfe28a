"""The adaptive attack as `markleak.attack` runs it, in either domain, with the study's hints."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from markleak.arrays import Array, Floats
from markleak.auditing.attacker.stolen import Intercepted, NothingLearned, StolenMark
from markleak.auditing.attacker.study import Attacker, quiet_attack
from markleak.channels import directions, readings
from markleak.core.model import AttackOptions
from markleak.decoding.decoder import read_bits
from markleak.decoding.removal import Removal
from markleak.decoding.spectrum.decoder import in_spectrum, read_spectrum
from markleak.errors import InputError, MarkleakWarning
from markleak.estimate import Estimate, tables_by_file
from markleak.grid import Grid
from markleak.modulation import Modulation


@dataclass(frozen=True, eq=False)
class EstimatedMark(StolenMark):
    """An estimate, with a symbol for each block and carrier, and the files that it came from."""

    attacker: Attacker
    estimate: Estimate
    seen: Intercepted

    @property
    def grid(self) -> Grid:
        return Grid(self.estimate.block, self.estimate.offset)

    @property
    def layout(self) -> Array | None:
        one = self.estimate.scheme != "constant" and len(self.estimate.carriers) == 1
        return self.attacker.study.structure.layout_on(self.grid) if one else None

    def read(self, marked: Array) -> Floats:
        estimate, source = self.estimate, self.attacker.format.source(marked)
        count = len(self.grid.split(marked)) * len(estimate.carriers)
        if estimate.scheme == "constant":
            return np.ones(count)
        for file, table in zip(self.seen.files, tables_by_file(estimate), strict=True):
            if file is marked:
                return 2 * table.ravel() - 1
        with _quietly():
            read = read_bits if estimate.domain == "samples" else read_spectrum
            return 2 * read(source, self._key).probability.ravel() - 1

    def write(self, host: Array, symbols: Floats) -> Floats:
        estimate, format, grid = self.estimate, self.attacker.format, self.grid
        ones = estimate.carriers.reshape(len(estimate.carriers), *grid.block, -1)
        zeros = np.array([Modulation(estimate.scheme).key_zero(each) for each in ones])
        zeros[0] = estimate.key_zero.reshape(ones[0].shape)
        p_one = (1 + symbols.reshape(-1, len(ones))) / 2
        blocks = np.tensordot(p_one, ones, 1) + np.tensordot(1 - p_one, zeros, 1)
        channel = (format.layout, format.channels, estimate.channel)
        if estimate.domain == "spectrum":
            axes = tuple(range(1, 1 + len(grid.block)))
            lines = fft.fftn(grid.split(format.real(host) @ readings(*channel).T), axes=axes)
            blocks = fft.ifftn(lines * np.expm1(blocks), axes=axes).real
        change = np.zeros((*format.shape, format.channels))
        change[grid.covered(format.shape)] = grid.join(blocks, format.shape) @ directions(*channel)
        if estimate.domain == "samples":
            change *= self.attacker.gain(host)[..., None]
        return self.attacker.sized(change, host)

    def erase(self, marked: Array, symbols: Floats) -> Floats:
        if self.estimate.domain == "samples":
            return super().erase(marked, symbols)
        format = self.attacker.format
        with _quietly():
            (frame,) = in_spectrum(self._key, format.source(marked))(
                [format.frame(marked)], Removal()
            )
        return format.real(format.samples(frame)) - format.real(marked)

    @cached_property
    def _key(self) -> Estimate:
        """The estimate with no bits on record. Mixed carriers are read as they are."""
        none = self.estimate.carrier_probability[:0]
        return replace(
            self.estimate, bit_probability=none[:, 0], carrier_probability=none, separated=True
        )


@contextmanager
def _quietly() -> Iterator[None]:
    """An estimate that cannot be used on a file is the attack's failure, and not the user's."""
    try:
        with warnings.catch_warnings(action="ignore", category=MarkleakWarning):
            yield
    except InputError as error:
        raise NothingLearned("the estimate could not be used on other files") from error


def learn_blocks(attacker: Attacker, seen: Intercepted, *, whole: bool = False) -> StolenMark:
    """The carriers on the grid that the study found, or with `whole` one for each bit."""
    study, options = attacker.study, AttackOptions(channel=attacker.study.profile.channel)
    if whole:
        options = replace(options, whole=True, carriers=attacker.scheme.payload_bits)
    elif (own := study.repeats) is not None:
        options = replace(options, block=own.block, offset=own.offset, gain=own.gain)
        # One payload may leave all blocks alike, which is a simpler mark than the scheme's.
        if seen.knowledge != "same payload":
            if study.profile.carriers is None:
                raise NothingLearned("all blocks of a file are alike, so only whole files differ")
            options = replace(options, carriers=len(own.carriers), scheme=own.scheme)
    return _learned(attacker, seen, options)


def learn_spectrum(attacker: Attacker, seen: Intercepted) -> StolenMark:
    """A ring, an echo or chips in the log magnitude."""
    channel, own = attacker.study.profile.channel, attacker.study.repeats
    options = AttackOptions(domain="spectrum", channel="auto" if channel == "rgb" else channel)
    if own is not None and own.domain == "spectrum" and own.scheme != "constant":
        options = replace(options, block=own.block, offset=own.offset)
    return _learned(attacker, seen, options)


def _learned(attacker: Attacker, seen: Intercepted, options: AttackOptions) -> StolenMark:
    estimate = quiet_attack([attacker.format.source(each) for each in seen.files], options)
    if estimate is None:
        raise NothingLearned("the attack found no mark")
    return EstimatedMark(attacker, estimate, seen)
