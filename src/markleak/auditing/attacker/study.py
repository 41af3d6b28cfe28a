"""Studying a scheme as Kerckhoffs allows: by calling it on one's own hosts, with one's own keys."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, cycle
from math import prod

import numpy as np
from scipy import fft, linalg, stats

from markleak.arrays import Array, Bits, Floats
from markleak.attacking.media import run_attack
from markleak.auditing.attacker.combs import Comb, explained, find_combs
from markleak.auditing.attacker.guessing import guess_keys, only_scrambles
from markleak.auditing.attacker.masks import MaskProbe, even_host, find_probe
from markleak.auditing.attacker.own import OwnMarks, rms
from markleak.auditing.attacker.spectra import Spectrogram, spectrograms
from markleak.auditing.attacker.structure import PayloadStructure, find_structure
from markleak.auditing.findings import Family, SchemeProfile
from markleak.auditing.parts import SampleFormat
from markleak.auditing.watermarker import Watermarker
from markleak.channels import channel_of_scatter
from markleak.core.model import AttackOptions
from markleak.errors import InputError, MarkleakWarning
from markleak.estimate import Estimate, tables_by_file
from markleak.grid import Grid, Shape
from markleak.media import Source

# The keys from which a prior on the audited one is drawn.
_MORE_KEYS = 8
# A block repeats if `_repetition` reaches this, as it does for up to about ten carriers.
_REPEATS = 0.1
_LEAST_SIDE, _MOST_BLOCKS, _MOST_SAMPLES = 4, 64, 2**14
# From this correlation on, a mark is the same in different hosts: that is 1% of its power.
_FIXED = 0.1
# Log magnitudes are too noisy for such a bar, so there a test decides. Its p-value is this small
# because frames overlap, and several lengths of them are tried.
_CHANCE = 1e-6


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
    structure: PayloadStructure
    repeats: Estimate | None
    combs: Sequence[Comb]


@dataclass(eq=False)
class Attacker:
    """A scheme's code with its study. Marking any file with an own key shows its mask."""

    scheme: Watermarker
    study: Study
    _marks: dict[bytes, tuple[float, Floats | None]] = field(default_factory=dict)

    @property
    def format(self) -> SampleFormat:
        return self.scheme.format

    def gain(self, samples: Array) -> Floats:
        """The mask of a file, marked or not, as (*shape,). It is all ones if there is none."""
        gain = self._own_mark(samples)[1] if self.study.probe else None
        return np.ones(self.format.shape) if gain is None else gain

    def sized(self, change: Floats, samples: Array) -> Floats:
        """A change to a file, scaled to the size that the scheme's mark has there."""
        return change * ((self.study.size or self._own_mark(samples)[0]) / (rms(change) or 1))

    def _own_mark(self, samples: Array) -> tuple[float, Floats | None]:
        if (name := samples.tobytes()) not in self._marks:
            study = self.study
            (mark,) = OwnMarks(self.scheme, [samples], study.key, study.payload).marks
            self._marks[name] = rms(mark), study.probe.gain(mark) if study.probe else None
        return self._marks[name]


def study_scheme(scheme: Watermarker, hosts: Sequence[Array], rng: np.random.Generator) -> Study:
    """Find a scheme's family, channel, mask, spectrum, block and layout, and try guessed keys."""
    format = scheme.format
    own, second = (OwnMarks.drawn(scheme, hosts, rng) for _ in range(2))
    colours = np.reshape(own.marks, (-1, format.channels))
    scatter = colours.T @ colours / len(colours)
    channel = channel_of_scatter(format.layout, scatter, format.step**2 / 12)

    in_samples = float(_likeness(own.marks).mean())
    in_spectra = {
        each: _likeness([gains[..., None] for gains in map(each.log_gains, hosts, own.files)])
        for each in spectrograms(format, channel)
    }
    spectrogram = max(in_spectra, key=lambda each: in_spectra[each].mean())
    # A quantiser's mark is never the same in two hosts, and the search takes seconds.
    combs = find_combs(own) if in_samples < 0.9 else []
    family = _family(in_samples, in_spectra.values(), explained(combs))
    strongest = max(combs, key=lambda comb: comb.share) if family == "quantiser" else None
    repeats = _repeats(own, channel, family, rng)

    even = [even_host(host, format, rng) for host in hosts]
    probe = find_probe(own, second, even) if in_samples > _FIXED else None
    others = own.other_keys(_MORE_KEYS, rng)
    patterns = [
        probe.unmasked(other.marks[0], mark) if probe else other.marks[0]
        for other, mark in zip(others, cycle(own.marks))
    ]
    in_even = replace(own, hosts=even).other_keys(_MORE_KEYS, rng)
    structure = find_structure(own, second.key, rng)
    sizes = np.array([rms(mark) for mark in own.marks])

    loudest = int(sizes.argmax())
    again = second.on(hosts[loudest], own.payload).files[0]
    key_matters = not np.array_equal(again, own.files[loudest])
    guesses, guesses_read = guess_keys(own, rng) if key_matters else (0, 0)
    profile = SchemeProfile(
        key_matters=key_matters,
        guesses=guesses,
        guesses_read=guesses_read,
        scrambles=key_matters and only_scrambles(own, others),
        family=family,
        in_samples=in_samples,
        in_spectrum=float(in_spectra[spectrogram].mean()),
        channel=channel,
        masked=probe is not None,
        band=_band(own.marks),
        block=strongest.block if strongest else repeats.block if repeats else None,
        offset=repeats.offset if repeats else None,
        carriers=_carriers(repeats) if repeats else None,
        linear=structure.linear,
        public_layout=structure.layout is not None if scheme.payload_bits else None,
        feature=str(strongest) if strongest else None,
        step=strongest.step if strongest else None,
    )
    directions, readings = _planes(scatter, hosts, format)
    return Study(
        profile=profile,
        key=own.key,
        payload=own.payload,
        hosts=hosts,
        patterns=np.array(patterns, np.float32),
        spectrogram=spectrogram,
        log_gains=np.array([spectrogram.log_gains(*each.hosts, *each.files) for each in in_even]),
        directions=directions,
        readings=readings,
        size=float(sizes.mean()) if sizes.max() < 1.05 * sizes.min() and not probe else None,
        probe=probe,
        structure=structure,
        repeats=repeats,
        combs=combs if strongest else (),
    )


def _family(in_samples: float, in_spectra: Iterable[Floats], quantised: float) -> Family:
    # The combs must explain more of the mark than a fixed pattern does.
    if quantised > max(_FIXED, in_samples) ** 2:
        return "quantiser"
    if in_samples > _FIXED:
        return "pattern"
    tests = (stats.ttest_1samp(rows, 0, alternative="greater") for rows in in_spectra if rows.any())
    return "spectrum" if any(test.pvalue < _CHANCE for test in tests) else "host-dependent"


def _likeness(marks: Sequence[Floats]) -> Floats:
    """The mean correlation of (rows, ..., channels) marks, as a term for each row to be averaged.

    A shift of level is no pattern.
    """
    centred = [mark - mark.mean(axis=tuple(range(mark.ndim - 1))) for mark in marks]
    rows = [each.reshape(len(each), -1) / (rms(each) or 1) for each in centred]
    return np.asarray(np.mean([one * other for one, other in combinations(rows, 2)], axis=(0, 2)))


def _band(marks: Sequence[Floats]) -> tuple[float, float]:
    """The frequencies between which 80% of the marks' power lies, in cycles per sample."""
    shape = marks[0].shape[:-1]
    axes = tuple(range(len(shape)))
    power = sum(np.sum(np.abs(fft.fftn(mark, axes=axes)) ** 2, axis=-1) for mark in marks)
    radii = np.sqrt(sum(each**2 for each in np.ix_(*map(fft.fftfreq, shape))))
    ends = np.quantile(radii, [0.1, 0.9], weights=power + 1e-30, method="inverted_cdf")
    return float(ends[0]), float(ends[1])


def _planes(scatter: Floats, hosts: Sequence[Array], format: SampleFormat) -> tuple[Floats, Floats]:
    """The directions in which the channels are marked, and the readings with least host in them."""
    powers, axes = np.linalg.eigh(scatter)
    marked = powers >= min(powers[-1], max(powers[-1] / 16, format.step**2 / 4))
    span = axes[:, marked] * np.sqrt(powers[marked] + 1e-30)
    detail = np.diff([format.real(each) for each in hosts], axis=1).reshape(-1, format.channels)
    noise = detail.T @ detail / len(detail)
    noise += (0.01 * np.trace(noise) + format.step**2) * np.eye(format.channels)
    # In these planes neither the mark nor the host ties one to another.
    directions = (span @ linalg.eigh(span.T @ np.linalg.solve(noise, span))[1]).T
    directions /= np.sqrt(np.mean(directions**2, axis=1, keepdims=True))
    filters = np.linalg.solve(noise, directions.T).T
    return directions, np.linalg.solve(filters @ directions.T, filters)


def _repeats(
    own: OwnMarks, channel: str, family: Family, rng: np.random.Generator
) -> Estimate | None:
    """The adaptive attack's account of own marks with their hosts known, if a block repeats."""
    scheme, format = own.scheme, own.scheme.format
    if family != "pattern" and not (family == "spectrum" and format.rate):
        return None
    # With one payload, a repeated payload would pass for a larger block.
    payloads = scheme.draw_payloads(len(own.hosts), rng)
    made = [own.on(*each) for each in zip(own.hosts, payloads, strict=True)]
    marks, block, clearness = [each.marks[0] for each in made], None, 0.0
    if format.rate is None:
        block, clearness = _likely_tile(marks)
        if clearness < _REPEATS:
            return None
    options = AttackOptions(
        block=block,
        offset=block and (0, 0),
        # Without a host, the mark's own rounding would start a long search for more carriers.
        carriers=1 if clearness > 2 / 3 else None,
        channel=channel,
        domain="samples" if family == "pattern" else "spectrum",
    )
    files = [format.source(each.files[0]) for each in made]
    found = quiet_attack(files, options, [format.source(host) for host in own.hosts])
    if found is None or 2 * prod(found.block) > prod(format.shape):
        return None
    # Each block may have a pattern of its own, which is no repeat though all the files share it.
    return found if family == "spectrum" or _repetition(marks, found.block) >= _REPEATS else None


def _likely_tile(marks: Sequence[Floats]) -> tuple[Shape, float]:
    """The square that repeats most clearly, or a part of it that does about as well."""
    sides = range(_LEAST_SIDE, max(_LEAST_SIDE, min(marks[0].shape[:2]) // 2) + 1)
    clearness = {side: _repetition(marks, (side, side)) for side in sides}
    best = max(sides, key=clearness.__getitem__)
    parts = (side for side in sides if best % side == 0 and clearness[side] > 0.9 * clearness[best])
    side = next(parts, best)
    return (side, side), clearness[side]


def _repetition(marks: Sequence[Floats], block: Shape) -> float:
    """How much more one pattern explains of these blocks than of as many that are smaller."""
    counts = Grid.at_origin(block).counts(marks[0].shape)

    def share(block: Shape) -> float:
        grid, window = Grid.at_origin(block), tuple(map(slice, np.multiply(counts, block)))
        blocks = np.concatenate([grid.split(mark[window])[:_MOST_BLOCKS] for mark in marks])
        rows = blocks.reshape(len(blocks), -1)[:, :_MOST_SAMPLES].astype(np.float32)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-9
        powers = np.linalg.eigvalsh(rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows)
        return float(powers[-1] / (powers.sum() or 1))

    return share(block) - share(tuple(max(1, side - side // 16 - 1) for side in block))


def _carriers(repeats: Estimate) -> int | None:
    """Their count, unless each file's blocks are all alike: then it only counts the files."""
    varied = any(np.ptp(table, axis=0).max() > 0.5 for table in tables_by_file(repeats))
    return len(repeats.carriers) if varied or repeats.scheme == "constant" else None


def quiet_attack(
    files: Sequence[Source], options: AttackOptions, hosts: Sequence[Source] | None = None
) -> Estimate | None:
    """The adaptive attack's estimate, or None if it finds no mark or refuses these files."""
    # The audit's files are all marked, and just as the embedder left them.
    options = replace(options, may_be_rescaled=False, may_be_mixed=False)
    try:
        with warnings.catch_warnings(action="ignore", category=MarkleakWarning):
            estimate = run_attack(files, options, hosts)
    except InputError:
        return None
    return None if estimate.verdict == "none" else estimate
