"""The adaptive attack with each file as one block, and all that the study showed as its hints.

The channel, the mask, the key's spectrum and its size are known, so there is nothing to search for
or to test, and one file already gives an estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from markleak.arrays import Array, Floats
from markleak.auditing.attacker.blocks import learn_blocks
from markleak.auditing.attacker.stolen import Intercepted, NothingLearned, StolenMark, check_room
from markleak.auditing.attacker.views import FilePlane, FileView, SampleView
from markleak.types import Scheme

# Keeps the carriers that the payloads hardly show from taking up all of the distortion.
_RIDGE = 0.1
# Numbers in the normal matrix of carriers that overlap, for sound and for pictures.
_MOST_NUMBERS = {1: 2**25, 2: 2**27}
_FILES_FOR_A_CARRIER = 4


@dataclass(frozen=True, eq=False)
class WholeMark(StolenMark):
    """A mark of  gain · (common + Σ symbol · carrier),  as (planes, 1 + K, *shape) `patterns`.

    With `regions`, there is one carrier, and each place in it has the symbol that they name.
    """

    view: FileView
    patterns: Floats
    regions: Array | None = None

    @property
    def layout(self) -> Array | None:
        bits = self.view.attacker.scheme.payload_bits
        return np.arange(bits) if self.patterns.shape[1] > 1 else None

    def read(self, marked: Array) -> Floats:
        if (bits := self.layout) is None:
            return np.ones(1)
        gain, planes = self.view.gains([marked]), self.view.planes([marked])
        products = sum(
            plane.less(gain * own[0]).scores(gain)[0] * own[1:]
            for plane, own in zip(planes, self.patterns, strict=True)
        )
        if self.regions is None:
            sums = self._unmixing @ np.reshape(products, (len(bits), -1)).sum(axis=1)
        else:
            sums = np.bincount(self.regions.ravel(), np.ravel(products), len(bits))
        return np.asarray(np.sign(sums))

    def write(self, host: Array, symbols: Floats) -> Floats:
        overlapping = self.regions is None and self.layout is not None
        return self._added(host, self._unmixing @ symbols if overlapping else symbols, 1)

    def erase(self, marked: Array, symbols: Floats) -> Floats:
        return self._added(marked, symbols, -1)

    def _added(self, samples: Array, symbols: Floats, sign: int) -> Floats:
        mark, carriers = self.patterns[:, 0], self.patterns[:, 1:]
        if self.regions is not None:
            mark = mark + symbols[self.regions] * carriers[:, 0]
        elif carriers.size:
            mark = mark + np.tensordot(symbols, carriers, (0, 1))
        return self.view.attacker.sized(self.view.change(sign * mark, samples), samples)

    @cached_property
    def _unmixing(self) -> Floats:
        """The (K, K) mixes of the carriers that each correlate with one true carrier alone.

        A few random payloads are not orthogonal, so each posterior mean holds some of the other
        carriers. On average it overlaps them as much as it overlaps their means.
        """
        carriers = self.patterns[:, 1:].swapaxes(0, 1).reshape(self.patterns.shape[1] - 1, -1)
        overlaps = carriers @ carriers.T
        overlaps /= overlaps.diagonal().mean() or 1
        return np.linalg.inv(overlaps + _RIDGE * np.eye(len(overlaps)))


def learn_whole(view: FileView, seen: Intercepted) -> StolenMark:
    """The pattern that the files share, or the carriers of their payloads' bits."""
    if seen.knowledge == "same payload":
        gains = view.gains(seen.files)
        return WholeMark(view, np.array([[each.shared(gains)] for each in view.planes(seen.files)]))
    signs = None if seen.payloads is None else 2.0 * seen.payloads - 1
    if view.layout is None:
        return _with_secret_layout(view, seen, signs)

    study, planes, gains = view.attacker.study, view.planes(seen.files), view.gains(seen.files)
    if signs is None:
        signs = _signs_by_region(view, planes, gains)
    symbols, patterns = signs[:, view.layout], []
    for plane in planes:
        if study.structure.antipodal:
            zero = -(one := plane.shared(gains * symbols))
        else:
            zero, one = (plane.shared(gains * (symbols == sign)) for sign in (-1, 1))
        patterns.append([(one + zero) / 2, (one - zero) / 2])
    return WholeMark(view, np.array(patterns), view.layout)


def _with_secret_layout(view: FileView, seen: Intercepted, signs: Floats | None) -> StolenMark:
    """One carrier for each bit, each of which may lie anywhere in the file."""
    attacker, files = view.attacker, seen.files
    study, bits, shape = attacker.study, attacker.scheme.payload_bits, attacker.format.shape
    if not study.structure.linear:
        raise NothingLearned("the mark is no sum of one carrier for each bit")
    size = prod(shape) * len(study.readings)
    enough = len(files) >= bits * (_FILES_FOR_A_CARRIER if signs is None else 1)
    joint = enough and (1 + bits) ** 2 * size <= _MOST_NUMBERS[len(shape)]
    # Where a joint fit is out of reach, the guess that each sample carries one bit is all there is.
    scattered = (study.structure.disjoint or not joint) and len(shape) == 2
    if signs is not None and scattered and isinstance(view, SampleView):
        check_room(bits, bits * size)
        gains = view.gains(files)
        fits = [plane.scattered(gains, signs, study.structure.run) for plane in view.planes(files)]
        return WholeMark(view, np.array(fits))
    if not enough:
        raise NothingLearned(f"these are too few files for {bits} carriers")
    check_room(bits, (1 + bits) ** 2 * size, _MOST_NUMBERS[len(shape)])
    if signs is None:
        return learn_blocks(attacker, seen, whole=True)
    scheme: Scheme = "antipodal" if study.structure.antipodal else "two-pattern"
    gains = view.gains(files)
    return WholeMark(view, np.array([p.fitted(gains, signs, scheme) for p in view.planes(files)]))


def _signs_by_region(view: FileView, planes: Sequence[FilePlane], gains: Floats) -> Floats:
    """Unknown (n, bits) symbols, from how the files' scores agree where each bit lies."""
    scores = np.hstack([plane.scores(gains).reshape(len(gains), -1) for plane in planes])
    regions, signs = np.tile(np.ravel(np.asarray(view.layout)), len(planes)), []
    for bit in range(view.attacker.scheme.payload_bits):
        rows = scores[:, regions == bit]
        rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30
        if not view.attacker.study.structure.antipodal:
            rows -= rows.mean(axis=0)
        products = rows @ rows.T
        # A file's product with itself is nearly all host.
        signs.append(np.linalg.eigh(products - np.diag(products.diagonal()))[1][:, -1])
    return np.where(np.transpose(signs) < 0, -1.0, 1.0)
