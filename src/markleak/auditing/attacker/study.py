"""Studying a scheme as Kerckhoffs allows: by calling it on one's own hosts, with one's own keys."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations, cycle
from math import ceil, prod
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage

from markleak.arrays import Array, Bits, Floats
from markleak.attacking.media import run_attack
from markleak.auditing.attacker.combs import Comb, explained, find_combs
from markleak.auditing.attacker.spectra import SOUND_FRAMES, Spectrogram
from markleak.auditing.findings import Family, SchemeProfile
from markleak.auditing.parts import SampleFormat
from markleak.auditing.watermarker import KEYS, Watermarker
from markleak.channels import channel_names, channel_of_scatter
from markleak.core.model import AttackOptions
from markleak.errors import InputError, MarkleakWarning
from markleak.estimate import Estimate
from markleak.grid import Grid, Shape
from markleak.media import Source

_GUESSES, _BITS_FOR_A_GUESS = 24, 28
_MORE_KEYS = 8
_LONGEST_RUN = 7
# A mark is the same in different hosts from this correlation on. Log magnitudes are far noisier.
_FIXED, _FIXED_IN_SPECTRUM = 0.1, 0.04
# A model of how the mark follows the payload must explain this share of it.
_EXPLAINS = 0.75
# The widths over which a mask is measured, in samples.
_PICTURE_WIDTHS, _SOUND_WIDTHS = (1, 2, 4, 12), (32, 256, 2048)


@dataclass(frozen=True, eq=False)
class MaskProbe:
    """Measures a file's mask, by comparing an own mark in it with that mark in an even host."""

    pattern: Floats
    width: int

    def gain(self, mark: Floats) -> Floats:
        """The factor on `pattern` at each sample of a (*shape, channels) mark, as (*shape,)."""
        along, power = (np.sum(each * self.pattern, axis=-1) for each in (mark, self.pattern))
        # Where the pattern is weak, the file's mean gain stands in.
        doubt = 0.05 * power.mean()
        local = _smoothed(along, self.width) + doubt * along.mean() / power.mean()
        return np.asarray(np.maximum(local, 0) / (_smoothed(power, self.width) + doubt))


@dataclass(frozen=True, eq=False)
class Study:
    """What the attacker has learned of a scheme. None of it depends on the audited key.

    Attributes
    ----------
    key, payload, hosts
        The attacker's own.
    patterns
        The marks of several keys with any mask divided out, as (keys, *shape, channels).
    spectrogram, log_gains
        How the mark is best seen in the log magnitude, and several keys' marks there.
    directions, readings
        For each plane that is marked, what it adds to the channels and how it is best read from
        them, as (planes, channels).
    size
        The mark's rms, or None if that follows the host.
    layout
        Where it is public, the bit that each sample carries.
    disjoint, run
        Whether each sample carries one bit, and about how many in a row carry the same.
    antipodal
        Whether inverting the payload inverts the mark.
    repeats
        What the adaptive attack makes of own marks with their hosts known, if they repeat.
    """

    profile: SchemeProfile
    key: int
    payload: Bits
    hosts: Sequence[Array]
    patterns: Floats
    spectrogram: Spectrogram
    log_gains: Floats
    directions: Floats
    readings: Floats
    size: float | None
    probe: MaskProbe | None
    layout: Array | None
    disjoint: bool
    run: int
    antipodal: bool
    repeats: Estimate | None
    combs: Sequence[Comb]

    def layout_on(self, grid: Grid) -> Array | None:
        """The bit that each block carries, if the layout is public and no block holds several."""
        if self.layout is None:
            return None
        rows = grid.rows(self.layout)
        usual = np.median(rows, axis=1).astype(np.intp)
        return usual if np.mean(rows == usual[:, None]) > _EXPLAINS else None


@dataclass(eq=False)
class Attacker:
    """A scheme's code with its study. Marking any file with an own key shows its mask."""

    scheme: Watermarker
    study: Study
    _marks: dict[bytes, tuple[float, Floats | None]] = field(default_factory=dict)

    @property
    def format(self) -> SampleFormat:
        return self.scheme.format

    def gain(self, samples: Array) -> Floats | None:
        """The mask of a file, marked or not, as (*shape,). None for a scheme that has none."""
        return self._own_mark(samples)[1] if self.study.probe else None

    def sized(self, change: Floats, samples: Array) -> Floats:
        """A change to a file, scaled to the size that the scheme's mark has there."""
        return change * ((self.study.size or self._own_mark(samples)[0]) / (_rms(change) or 1))

    def _own_mark(self, samples: Array) -> tuple[float, Floats | None]:
        if (name := samples.tobytes()) not in self._marks:
            study = self.study
            mark = _mark(self.scheme, samples, study.payload, study.key)
            self._marks[name] = _rms(mark), study.probe.gain(mark) if study.probe else None
        return self._marks[name]


def study_scheme(scheme: Watermarker, hosts: Sequence[Array], rng: np.random.Generator) -> Study:
    """Find a scheme's family, channel, mask, spectrum, block and layout, and try guessed keys."""
    format = scheme.format
    first, second = (
        _OwnMarks(scheme, hosts, int(rng.integers(KEYS)), payload)
        for payload in scheme.draw_payloads(2, rng)
    )
    again = scheme.embed(hosts[0], first.payload, second.key)
    key_matters = not np.array_equal(again, first.files[0])
    colours = np.reshape(first.marks, (-1, format.channels))
    scatter = colours.T @ colours / len(colours)
    channel = channel_of_scatter(format.layout, scatter, format.step**2 / 12)
    in_samples = _likeness(first.marks)
    in_spectrum, spectrogram = _best_spectrogram(first, channel)

    even = [_even_host(host, format, rng) for host in hosts]
    probe = _mask_probe(first, second, even) if in_samples > _FIXED else None
    patterns = [
        _unmasked(each.marks[0], probe, own)
        for each, own in zip(_other_keys(first, hosts, rng), cycle(first.marks))
    ]
    log_gains = [spectrogram.log_gains(*e.hosts, *e.files) for e in _other_keys(first, even, rng)]
    structure = _payload_structure(first, second.key, rng)

    combs = [] if in_samples > 0.9 else find_combs(hosts, first.files, format, _blocks(scheme))
    family: Family = "host-dependent"
    if explained(combs) > _FIXED:
        family = "quantiser"
    elif in_samples > _FIXED:
        family = "pattern"
    elif in_spectrum > _FIXED_IN_SPECTRUM:
        family = "spectrum"
    repeats = _repeats(first, channel, family) if family in ("pattern", "spectrum") else None
    guesses, guesses_read = _guess_keys(first, rng) if key_matters else (0, 0)
    strongest = max(combs, key=lambda comb: comb.share) if family == "quantiser" else None
    sizes = np.array([_rms(mark) for mark in first.marks])
    profile = SchemeProfile(
        key_matters=key_matters,
        guesses=guesses,
        guesses_read=guesses_read,
        scrambles=key_matters and not guesses_read and _scrambles(first, second),
        family=family,
        in_samples=in_samples,
        in_spectrum=in_spectrum,
        channel=channel,
        masked=probe is not None,
        band=_band(first.marks),
        block=strongest.block if strongest else repeats.block if repeats else None,
        offset=repeats.offset if repeats else None,
        carriers=len(repeats.carriers) if repeats else None,
        linear=structure.linear,
        public_layout=structure.layout is not None if scheme.payload_bits else None,
        feature=str(strongest) if strongest else None,
        step=strongest.step if strongest else None,
    )
    steady = sizes.max() < 1.05 * sizes.min() and probe is None
    return Study(
        profile,
        first.key,
        first.payload,
        hosts,
        np.array(patterns, np.float32),
        spectrogram,
        np.array(log_gains),
        *_planes(scatter, hosts, format),
        size=float(sizes.mean()) if steady else None,
        probe=probe,
        layout=structure.layout,
        disjoint=structure.disjoint,
        run=structure.run,
        antipodal=structure.antipodal,
        repeats=repeats,
        combs=combs if strongest else (),
    )


@dataclass(frozen=True, eq=False)
class _OwnMarks:
    """Some hosts under one of the attacker's keys, with one payload."""

    scheme: Watermarker
    hosts: Sequence[Array]
    key: int
    payload: Bits

    @cached_property
    def files(self) -> list[Array]:
        return [self.scheme.embed(host, self.payload, self.key) for host in self.hosts]

    @cached_property
    def marks(self) -> list[Floats]:
        real = self.scheme.format.real
        return [real(new) - real(old) for old, new in zip(self.hosts, self.files, strict=True)]


def _mark(scheme: Watermarker, host: Array, payload: Bits, key: int) -> Floats:
    return scheme.format.real(scheme.embed(host, payload, key)) - scheme.format.real(host)


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _cosine(one: Floats, other: Floats) -> float:
    return float(np.mean(one * other)) / (_rms(one) * _rms(other) or 1)


def _likeness(marks: Sequence[Floats]) -> float:
    """The mean correlation of different marks. A shift of level is no pattern."""
    centred = [mark - mark.mean(axis=tuple(range(mark.ndim - 1))) for mark in marks]
    return float(np.mean([_cosine(*pair) for pair in combinations(centred, 2)]))


def _smoothed(values: Floats, width: int) -> Floats:
    """Under a triangle whose deviation is about `width`."""
    for _ in range(2):
        values = ndimage.uniform_filter(values, 2 * width + 1)
    return values


def _best_spectrogram(own: _OwnMarks, channel: str) -> tuple[float, Spectrogram]:
    """The frames in which one key's marks are most alike from host to host, and how alike."""
    format = own.scheme.format
    channel = channel_names(format.layout, format.channels)[0] if channel == "rgb" else channel
    frames = (
        [(min(each, *format.shape),) for each in SOUND_FRAMES] if format.rate else [format.shape]
    )

    def likeness(spectrogram: Spectrogram) -> float:
        return _likeness(
            [each[..., None] for each in map(spectrogram.log_gains, own.hosts, own.files)]
        )

    tried = [Spectrogram(format, channel, frame) for frame in frames]
    return max(((likeness(each), each) for each in tried), key=lambda pair: pair[0])


def _other_keys(
    own: _OwnMarks, hosts: Sequence[Array], rng: np.random.Generator
) -> list[_OwnMarks]:
    """More keys, with a host and a payload each, from which a prior on the key is drawn."""
    payloads = own.scheme.draw_payloads(_MORE_KEYS, rng)
    return [
        _OwnMarks(own.scheme, [host], int(rng.integers(KEYS)), payload)
        for host, payload in zip(cycle(hosts), payloads)
    ]


def _band(marks: Sequence[Floats]) -> tuple[float, float]:
    shape = marks[0].shape[:-1]
    axes = tuple(range(len(shape)))
    power = sum(np.sum(np.abs(fft.fftn(mark, axes=axes)) ** 2, axis=-1) for mark in marks)
    radii = np.sqrt(sum(each**2 for each in np.ix_(*map(fft.fftfreq, shape))))
    ends = np.quantile(radii, [0.1, 0.9], weights=power + 1e-30, method="inverted_cdf")
    return float(ends[0]), float(ends[1])


def _planes(scatter: Floats, hosts: Sequence[Array], format: SampleFormat) -> tuple[Floats, Floats]:
    """The directions in which the channels are marked, and the readings with least host in them."""
    powers, axes = np.linalg.eigh(scatter)
    span = axes[:, powers >= min(powers[-1], max(powers[-1] / 16, format.step**2 / 4))]
    detail = np.diff([format.real(each) for each in hosts], axis=1).reshape(-1, format.channels)
    noise = detail.T @ detail / len(detail)
    noise += (0.01 * np.trace(noise) + format.step**2) * np.eye(format.channels)
    precision = span.T @ np.linalg.solve(noise, span)
    # In these planes neither the mark nor the host ties one to another.
    turn = linalg.eigh(precision, np.linalg.inv(span.T @ scatter @ span + 1e-30))[1]
    directions = (span @ turn).T
    directions /= np.sqrt(np.mean(directions**2, axis=1, keepdims=True))
    filters = np.linalg.solve(noise, directions.T).T
    return directions, np.linalg.solve(filters @ directions.T, filters)


def _mask_probe(first: _OwnMarks, second: _OwnMarks, even: Sequence[Array]) -> MaskProbe | None:
    """The probe whose masks, measured under one key, best predict the marks of another."""
    format = first.scheme.format
    own, other = (np.mean(replace(each, hosts=even).marks, axis=0) for each in (first, second))
    if not (own.any() and other.any()):
        return None

    def misfit(gains: Sequence[Floats]) -> float:
        pairs = zip(gains, second.marks, strict=True)
        return float(np.mean([1 - _cosine(g[..., None] * other, mark) ** 2 for g, mark in pairs]))

    widths = _SOUND_WIDTHS if format.rate else _PICTURE_WIDTHS
    probes = [MaskProbe(own, width) for width in widths]
    misfits = [misfit([probe.gain(mark) for mark in first.marks]) for probe in probes]
    plain = misfit([np.ones(format.shape)] * len(even))
    return probes[np.argmin(misfits)] if min(misfits) < 0.9 * plain - 0.01 else None


def _even_host(host: Array, format: SampleFormat, rng: np.random.Generator) -> Array:
    """Noise in which any mask is level: grain on grey, or sound with this host's spectrum."""
    real = format.real(host)
    if format.rate is None:
        grain = rng.normal(0, 0.03, (*format.shape, 1)) + rng.normal(0, 0.01, real.shape)
        return format.fitted(format.lowest + format.full_scale * (0.5 + grain))
    lines = fft.rfft(real - real.mean(axis=0), axis=0)
    lines *= np.exp(2j * np.pi * rng.random((len(lines), 1)))
    return format.fitted(fft.irfft(lines, len(real), axis=0) + real.mean(axis=0))


def _unmasked(mark: Floats, probe: MaskProbe | None, own: Floats) -> Floats:
    """A mark less the mask that the `own` mark in the same host shows."""
    if probe is None:
        return mark
    gain = probe.gain(own)[..., None]
    return np.asarray(mark * gain / (gain**2 + 0.05 * np.mean(gain**2) + 1e-30))


class _PayloadStructure(NamedTuple):
    """As in `Study` and `SchemeProfile`."""

    linear: bool | None = None
    antipodal: bool = False
    disjoint: bool = False
    run: int = 1
    layout: Array | None = None


def _payload_structure(
    own: _OwnMarks, other_key: int, rng: np.random.Generator
) -> _PayloadStructure:
    """How the mark follows the payload, from a few payloads in one host."""
    scheme, numbers = own.scheme, np.arange(own.scheme.payload_bits)
    if not len(numbers):
        return _PayloadStructure()

    def mark(payload: Array, key: int = own.key) -> Floats:
        return _mark(scheme, own.hosts[0], payload.astype(np.uint8), key)

    def explains(guess: Floats, found: Floats, swing: Floats) -> bool:
        return _rms(guess - found) ** 2 <= (1 - _EXPLAINS) * _rms(swing) ** 2

    half = rng.permutation(numbers % 2 == 0)
    zeros, ones, some, rest = map(mark, (numbers < 0, numbers >= 0, half, ~half))
    linear = explains(zeros + ones, some + rest, some - rest)
    # Judged by what two hosts share, since an embedder may also cancel part of each host.
    more, others = (_mark(scheme, own.hosts[1], x.astype(np.uint8), own.key) for x in (half, ~half))
    common, switching = (np.vdot(some + s * rest, more + s * others) for s in (1, -1))
    antipodal = explains(-rest, some, some) or bool(abs(common) < (1 - _EXPLAINS) * switching)
    swing = np.sum((ones - zeros) ** 2, axis=-1)
    if not swing.any():
        return _PayloadStructure(linear, antipodal)

    # One call for each binary digit of a bit's number tells which bit each sample follows.
    layout = np.zeros(swing.shape, np.intp)
    for digit in range(int(numbers[-1]).bit_length()):
        lean = (mark(numbers >> digit & 1) - (ones + zeros) / 2) * (ones - zeros)
        layout += (lean.sum(axis=-1) > 0) << digit
    unsure = (swing < 0.1 * _smoothed(swing, 2)) | (swing == 0) | (layout > numbers[-1])
    layout = layout[tuple(ndimage.distance_transform_edt(unsure, None, False, True))]
    layout = layout.clip(max=numbers[-1])

    def follows_layout(zeros: Floats, ones: Floats, some: Floats) -> bool:
        return explains(np.where(half[layout][..., None], ones, zeros), some, (ones - zeros) / 2)

    run = min(_LONGEST_RUN, int(1 / max(np.mean(np.diff(layout) != 0), 1e-9)))
    if not follows_layout(zeros, ones, some):
        return _PayloadStructure(linear, antipodal, False, run)
    public = follows_layout(*(mark(each, other_key) for each in (numbers < 0, numbers >= 0, half)))
    return _PayloadStructure(linear, antipodal, True, run, layout if public else None)


def _blocks(scheme: Watermarker) -> list[Shape]:
    """Those in which a quantiser may act: powers of two, and for sound one block for each bit."""
    shape = scheme.format.shape
    sides = {2**power for power in range(14 if len(shape) == 1 else 6)}
    if len(shape) == 1 and scheme.payload_bits:
        sides.add(shape[0] // scheme.payload_bits)
    return [(side,) * len(shape) for side in sorted(sides) if 0 < side <= min(shape)]


def _repeats(own: _OwnMarks, channel: str, family: Family) -> Estimate | None:
    """The grid on which the mark repeats, from the adaptive attack with the hosts known."""
    format = own.scheme.format
    if family == "spectrum" and format.rate is None:
        return None
    options = AttackOptions(
        channel=channel, domain="spectrum" if family == "spectrum" else "samples"
    )
    # In one file alone, a key as large as the file shows as nothing.
    count = len(own.hosts) if family == "spectrum" else 1
    files, hosts = (list(map(format.source, each[:count])) for each in (own.files, own.hosts))
    found = quiet_attack(files, options, hosts)
    return found if found and 2 * prod(found.block) <= prod(format.shape) else None


def quiet_attack(
    files: Sequence[Source], options: AttackOptions, hosts: Sequence[Source] | None = None
) -> Estimate | None:
    """The adaptive attack's estimate, or None if it finds no mark or refuses these files."""
    try:
        with warnings.catch_warnings(action="ignore", category=MarkleakWarning):
            estimate = run_attack(files, options, hosts)
    except InputError:
        return None
    return None if estimate.verdict == "none" else estimate


def wrong_bits(reading: Bits | float | None, payload: Bits) -> float:
    """How many of a payload's bits a decoder missed. "No mark" misses half, as guessing does."""
    return len(payload) / 2 if reading is None else float(np.sum(reading != payload))


def _guess_keys(own: _OwnMarks, rng: np.random.Generator) -> tuple[int, int]:
    """How many other keys were tried on own marks, and how many read them as the right key does."""
    scheme, guesses = own.scheme, rng.integers(KEYS, size=_GUESSES).tolist()
    if not scheme.payload_bits:
        return _guess_detectors(own, guesses)
    # Enough bits that no key reads them by luck, in files that the right key can read.
    needed, files = ceil(_BITS_FOR_A_GUESS / scheme.payload_bits), []
    for host, payload in zip(cycle(own.hosts), scheme.draw_payloads(needed + 4, rng)):
        marked = scheme.embed(host, payload, own.key)
        if wrong_bits(scheme.read(marked, own.key, host), payload) <= len(payload) / 16:
            files.append((host, marked, payload))
        if len(files) == needed:
            break
    else:
        return 0, 0

    def reads(key: int) -> bool:
        spare = needed * scheme.payload_bits / 10
        for host, marked, payload in files:
            if (spare := spare - wrong_bits(scheme.read(marked, key, host), payload)) < 0:
                return False
        return True

    return len(guesses), sum(map(reads, guesses))


def _guess_detectors(own: _OwnMarks, guesses: Sequence[int]) -> tuple[int, int]:
    scheme, files = own.scheme, []

    def score(samples: Array, key: int, host: Array) -> float:
        return float(np.nan_to_num(np.array(scheme.read(samples, key, host), float)))

    for host, marked in zip(own.hosts, own.files, strict=True):
        absent, present = (score(each, own.key, host) for each in (host, marked))
        bar = (absent + present) / 2 if scheme.code.threshold is None else scheme.code.threshold
        if absent <= bar < present:
            files.append((host, marked, bar))
    if len(files) < 2:
        return 0, 0
    fired = (all(score(new, key, old) > bar for old, new, bar in files) for key in guesses)
    return len(guesses), sum(fired)


def _scrambles(first: _OwnMarks, second: _OwnMarks) -> bool:
    """Whether a wrong key's reading of one file, embedded with that key, is a true copy."""
    scheme, host = first.scheme, first.hosts[0]
    if not (scheme.payload_bits and scheme.code.blind):
        return False
    wrong = 0.0
    for old, marked, new in zip(first.hosts, first.files, [*first.hosts[1:], host], strict=True):
        reading = scheme.read(marked, second.key, old)
        if not isinstance(reading, np.ndarray):
            return False
        copy = scheme.embed(new, reading, second.key)
        wrong += wrong_bits(scheme.read(copy, first.key, new), first.payload)
    return wrong < len(first.hosts) * scheme.payload_bits / 10
