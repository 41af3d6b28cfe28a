"""The tests of a mark, as statistics that add up over any amount of data.

There are three: whether a pattern repeats, whether its amplitude has two peaks, and whether its
even and odd parts move together. Each pays for what was fitted, and for hosts seen twice.
"""

from dataclasses import dataclass, fields, replace
from functools import reduce
from itertools import combinations
from math import inf
from operator import add
from typing import Self

import numpy as np
from scipy import fft

from markleak.arrays import Array, Floats
from markleak.core.bits import BitCounts
from markleak.core.equations import NormalEquations
from markleak.core.fit import BlockPosterior, Fit
from markleak.core.model import Calibration, HostModel, LookAlikes, Mark, Stratum, regressors
from markleak.core.verdict import DECISIVE, LogOdds
from markleak.grid import Shape

# A narrowband carrier is believed only if it is this plain, in nats for each block.
_PLAIN = 0.25

# The bimodality test: how far the noise may be from its model, and the amplitude's own variance
# around each of two peaks and around a single one.
_NOISE_SCALES = np.array([0.6, 0.8, 1.0, 1.3], np.float32)[:, None, None]
_NARROW = np.array([0.005, 0.1], np.float32)[:, None]
_WIDE = np.array([0.0, 0.15, 0.4, 0.7, 1.0, 1.5], np.float32)[:, None]
_OUTLIERS = 0.02
# No two partly clipped blocks are quite alike. They count beyond this many nats each.
_CLIPPING_PENALTY = 0.3
_FEWEST_FOR_A_MARGIN = 8

# The symmetry test: in noise, the carrier with the most variance buys half a nat for each unknown.
# Among a codec's artefacts it can buy twice that.
_NATS_PER_UNKNOWN, _NATS_AFTER_A_CODEC = 0.6, 1.0
# The correlation of a pattern's two parts that an unmarked host may have: from long edges and
# regular textures, from a codec's rounding, and from its block edges where they are off the grid.
_TEXTURED, _QUANTISED, _LOPSIDED = 0.05, 0.15, 0.85

_SKETCH_LENGTH = 4096


@dataclass(frozen=True, eq=False)
class _Additive:
    """Statistics that add up field by field. A field that is None on either side stays None."""

    def __add__(self, other: Self) -> Self:
        pairs = [(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)]
        return type(self)(*(None if a is None or b is None else a + b for a, b in pairs))


@dataclass(frozen=True, eq=False)
class Repetition(_Additive):
    """Sums over blocks of the scores' DFT bins and of their squared sizes, as (planes, *block).

    The second is the variance of the first where nothing repeats, however poor the host model.
    """

    total: Array
    power: Floats

    @classmethod
    def of(cls, scores: Floats, block: Shape) -> "Repetition":
        """`scores` is (planes, n, d)."""
        axes = tuple(range(2, 2 + len(block)))
        bins = fft.fftn(scores.reshape(len(scores), -1, *block), axes=axes, norm="ortho")
        power = (bins.real**2 + bins.imag**2).sum(axis=1, dtype=np.float64)
        return cls(bins.sum(axis=1, dtype=np.complex128), power)

    def log_odds(self, design_effect: float, host_pattern: Floats) -> float:
        """For a broadband pattern, beyond what the host's own would add to `total`.

        Stripes are left out, because a codec's grid and a sensor's lines make them. So is the
        strongest pair of bins, because a colour filter or a halftone makes that.
        """
        noise = design_effect * self.power + host_pattern.reshape(self.power.shape) ** 2
        ratios = np.abs(self.total) ** 2 / np.maximum(noise, 1e-30)
        if min(ratios.shape[1:]) > 1:
            ratios = ratios[(slice(None), *[slice(1, None)] * (ratios.ndim - 1))]
        # Half the bins are distinct, and each has two degrees of freedom.
        return _excess_variance(np.sort(ratios, axis=None)[:-2])


@dataclass(frozen=True, eq=False)
class MeanCosines(_Additive):
    """Sums over blocks of `LookAlikes.cosines` and of their squares, which confirm a repetition."""

    total: Floats
    power: Floats

    @classmethod
    def of(cls, cosines: Floats) -> "MeanCosines":
        return cls(*(each.sum(axis=0, dtype=np.float64) for each in (cosines, cosines**2)))

    def log_odds(self, design_effect: float) -> float:
        """Over the cosines that a codec has not emptied.

        A scene's own shape can make one of them, so the strongest counts only as the next does.
        """
        seen = self.power > 0
        ratios = np.sort(self.total[seen] ** 2 / (design_effect * self.power[seen]))
        return _excess_variance(np.append(ratios[:-1], ratios[-2:-1]))


def _excess_variance(squares: Floats) -> float:
    """The log likelihood ratio for a variance over one, from the squares of Gaussian values."""
    mean = max(float(squares.mean()), 1.0) if len(squares) else 1.0
    return float(len(squares) / 2 * (mean - 1 - np.log(mean)))


@dataclass(frozen=True, eq=False)
class Bimodality(_Additive):
    """Whether the blocks' amplitudes along a carrier have two peaks, as bits do, or only one.

    Texture can vary just as much along one direction, but with a single peak.

    Attributes
    ----------
    two_peaks, one_peak
        Log likelihoods as (strata, noise scales, variants). The variants of one peak are Gaussian
        amplitudes, the first with no variance, and every block in one state.
    """

    two_peaks: Floats
    one_peak: Floats

    @classmethod
    def of(
        cls, scores: Floats, peaks: Floats, p_one: Floats | float, strata: Array | None = None
    ) -> "Bimodality":
        """`scores` are matched filters in deviations of their noise. Bits put them at ±`peaks`."""
        one, zero = (
            _density(scores - side, _NOISE_SCALES + _NARROW * peaks**2) for side in (peaks, -peaks)
        )
        between = _density(scores - (2 * p_one - 1) * peaks, _NOISE_SCALES + _WIDE * peaks**2)
        strata = np.full(len(scores), Stratum.CLEAR) if strata is None else strata
        members = (strata[:, None] == Stratum.ALL).astype(np.float64)
        two_peaks, one_peak = (
            np.moveaxis(np.log(each) @ members, -1, 0)
            for each in (p_one * one + (1 - p_one) * zero, np.hstack([between, one, zero]))
        )
        partly = Stratum.PARTLY_CLIPPED
        two_peaks[partly] -= _CLIPPING_PENALTY * members[:, partly].sum()
        return cls(two_peaks, one_peak)

    @property
    def against_any_peak(self) -> float:
        return self._against(self.one_peak)

    @property
    def against_constant(self) -> float:
        return self._against(np.delete(self.one_peak, slice(1, len(_WIDE)), axis=-1))

    def _against(self, rivals: Floats) -> float:
        odds = self.two_peaks.max(axis=(1, 2)) - rivals.max(axis=(1, 2))
        return float(odds[Stratum.CLEAR] + odds[Stratum.CLEAR + 1 :].clip(min=0).sum())


def _density(deviations: Floats, variances: Floats) -> Floats:
    """A Gaussian with a few Cauchy outliers, so that no single block can decide the matter."""
    squares = deviations**2 / variances
    bell = np.float32(1 - _OUTLIERS) * np.exp(-np.minimum(squares, 100) / 2)
    tail = np.float32(_OUTLIERS * np.sqrt(2 / np.pi) / 3) / (1 + squares / 9)
    return np.asarray((bell + tail) / np.sqrt(variances))


@dataclass(frozen=True, eq=False)
class SymmetryTest(_Additive):
    """Evidence for a carrier whose amplitude varies freely from block to block, in size and sign.

    Masking, improved spread spectrum and compression all make such marks. A host looks the same
    reversed, so what it adds along a pattern's even part is unrelated to what it adds along the
    odd part. A key moves both together.

    Attributes
    ----------
    agreement, variance
        The sum over blocks of the two parts' product, beyond a host's, and that sum's variance.
    """

    agreement: float
    variance: float

    @classmethod
    def of(cls, scores: Floats, carriers: Floats, alike: LookAlikes) -> "SymmetryTest":
        """`scores` is (planes, n, d), and `carriers` is (planes, K, d)."""
        even, odd = (
            (scores @ (carriers + side * carriers[..., ::-1]).astype(scores.dtype).mT).sum(axis=0)
            for side in (1, -1)
        )
        # Each block is brought to one length, or a few sharp edges would decide everything.
        lengths = np.vecdot(scores, scores).sum(axis=0, dtype=np.float64)[:, None] + 1e-30
        products, powers = even * odd / lengths, [np.sum(part**2 / lengths) for part in (even, odd)]
        scale = 2 / (float(np.sum(carriers**2)) or 1)
        agreement, most = scale * float(products.sum()), scale * float(np.sqrt(np.prod(powers)))
        believed = alike.symmetric or agreement > _LOPSIDED * most
        excess = agreement - most * (_QUANTISED if alike.quantised else _TEXTURED)
        return cls(believed * excess, scale**2 * float(np.sum(products**2)))

    def log_odds(self, unknowns: int, design_effect: float, *, quantised: bool = False) -> float:
        nats = max(0.0, self.agreement) ** 2 / (2 * (self.variance or 1) * design_effect)
        return nats - unknowns * (_NATS_AFTER_A_CODEC if quantised else _NATS_PER_UNKNOWN)


@dataclass(frozen=True, eq=False)
class DesignEffect(_Additive):
    """How many times over the same host has been counted, in still scenes and in copies of a file.

    Residuals of different hosts add up at random. Those of one host, seen again, add up in step,
    unless they are multiplied by fresh bits.

    Attributes
    ----------
    sketch, power
        The sum of count sketches of the residuals times each of the P regressors, and the sum of
        their squared norms.
    """

    sketch: Floats
    power: Floats

    @classmethod
    def of(cls, residuals: Floats, symbols: Floats, place: Shape) -> "DesignEffect":
        per_run = max(1, _SKETCH_LENGTH // residuals.shape[1])
        runs, factors = (
            np.pad(rows, ((0, -len(rows) % per_run), (0, 0))).reshape(-1, per_run, rows.shape[1])
            for rows in (residuals, regressors(symbols.astype(np.float32)))
        )
        flips = np.random.default_rng(place).choice(
            np.array([-1, 1], np.float32), (len(runs), 1, 1)
        )
        sketch = ((factors * flips).transpose(1, 2, 0) @ runs.swapaxes(0, 1)).swapaxes(0, 1)
        sketch = sketch.reshape(len(sketch), -1).astype(np.float64)
        return cls(sketch, np.sum(sketch**2, axis=1))

    @property
    def factors(self) -> Floats:
        """For each pattern, the pooled score's true variance over that of independent hosts."""
        power = np.where(self.power > 0, self.power, 1)
        return np.asarray(np.maximum(1.0, np.sum(self.sketch**2, axis=1) / power))


@dataclass(frozen=True, eq=False)
class MarkTests(_Additive):
    """The statistics of every test.

    Attributes
    ----------
    whole, broadband, along_mean
        The amplitudes along the carriers, along their part that no codec could have made, and
        along the mean block, where an on-off mark would switch.
    keyed
        Where the bits are known, the repetition of a pattern that follows them.
    quantised
        Whether any host bears the traces of a block codec.
    """

    repetition: Repetition
    cosines: MeanCosines | None
    symmetry: SymmetryTest
    whole: Bimodality
    broadband: Bimodality
    along_mean: Bimodality
    keyed: Repetition | None
    quantised: bool


@dataclass(frozen=True, eq=False)
class Statistics:
    """All that some blocks contribute to the key and to the verdict.

    `tests` is None for a host model that has tests of its own, and `repeated_hosts` for one whose
    hosts do not repeat.
    """

    equations: NormalEquations
    bits: BitCounts
    calibration: Calibration
    repeated_hosts: DesignEffect | None
    tests: MarkTests | None

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(
            self.equations + other.equations,
            self.bits + other.bits,
            max(self.calibration, other.calibration, key=lambda each: each.overdispersion),
            self.repeated_hosts
            and other.repeated_hosts
            and self.repeated_hosts + other.repeated_hosts,
            self.tests and other.tests and self.tests + other.tests,
        )

    @classmethod
    def of_fit(cls, fit: Fit[HostModel]) -> "Statistics":
        each = (cls.of(part, fit.mark, fit.p_one, fit.equations.information) for part in fit.parts)
        return reduce(add, each)

    @classmethod
    def of(
        cls, part: BlockPosterior[HostModel], mark: Mark, p_one: Floats, fitted_to: float
    ) -> "Statistics":
        """`fitted_to` is the `information` of all the data that the mark was fitted to."""
        host, symbols = part.host, part.symbols
        equations = host.normal_equations(mark, symbols, final=True)
        alike, repeats, tests = host.look_alikes(mark, symbols), None, None
        if alike.residuals is not None:
            repeats = DesignEffect.of(alike.residuals, symbols, alike.place)
        if (scores := host.scores()) is not None:
            share = equations.information / max(fitted_to, equations.information, 1e-30)
            tests = _tests(part, scores, alike, mark, p_one, share * mark.common.size)
        return cls(equations, BitCounts.of(symbols), host.calibration, repeats, tests)

    @property
    def design_effects(self) -> Floats:
        """For each of the P patterns."""
        if self.repeated_hosts is None:
            return np.ones(1 + len(self.bits.ones))
        return self.repeated_hosts.factors

    def confirmed(self, repeats: float) -> float:
        """These nats for a repetition, unless a test that needs no host model fails to see it.

        The model's weights can make a pattern: after a codec, or around a fit that has gone astray.
        """
        if self.tests is None or self.tests.cosines is None:
            return repeats
        nats = self.tests.cosines.log_odds(self.design_effects[0])
        return repeats if nats >= DECISIVE else min(repeats, nats)

    def log_odds(self, search_cost: float, *, may_switch: bool = True) -> LogOdds:
        tests, blocks = self.tests, self.bits.blocks
        if tests is None:
            raise TypeError("the core's tests need a host model that gives its scores")
        of_common, of_carriers = self.design_effects[0], self.design_effects[1:].max()
        host_pattern = self.calibration.host_pattern_sd * self.equations.diagonalised[0][:, 0, 0]
        size, unknowns = self.equations.rhs[:, 0].size, self.equations.rhs[:, 1:].size
        repeats = tests.repetition.log_odds(of_common, host_pattern)
        odds = LogOdds(
            repeats=self.confirmed(repeats) if tests.quantised else repeats,
            varies_freely=tests.symmetry.log_odds(unknowns, of_carriers, quantised=tests.quantised),
            quantised=bool(tests.quantised),
            search_cost=search_cost,
        )
        if not may_switch:
            return replace(odds, varies_freely=-inf)
        if tests.keyed is not None:
            return replace(odds, two_states=tests.keyed.log_odds(of_carriers, host_pattern))
        two_peaks = tests.broadband.against_any_peak
        if not tests.quantised:
            two_peaks = max(two_peaks, tests.whole.against_any_peak - _PLAIN * blocks)
        # Choosing a carrier to suit the data buys up to half a nat for each unknown. With fewer
        # blocks than samples, each block also shapes the mean that it is measured along.
        along_mean = tests.along_mean.against_constant / of_carriers - max(0, size - blocks) / 2
        two_states = two_peaks / of_carriers - unknowns * min(1, blocks / size) / 2
        return replace(odds, two_states=two_states, varies_along_mean=along_mean)


def _tests(
    part: BlockPosterior[HostModel],
    scores: Floats,
    alike: LookAlikes,
    mark: Mark,
    p_one: Floats,
    unknowns: float,
) -> MarkTests:
    host, symbols, keyed = part.host, part.symbols, None
    if part.known is not None:
        contrast = (symbols[:, 0] - symbols[:, 0].mean()).astype(scores.dtype)
        keyed = Repetition.of(contrast[:, None] * scores, host.block)
    mean, broad = mark.mean_block(p_one), mark.carriers
    broad_mean, symmetry = mean[:, None], SymmetryTest(0.0, 0.0)
    if alike.narrowband:
        broad, broad_mean = (
            broadband_part(broad, host.block),
            broadband_part(broad_mean, host.block),
        )
    if alike.symmetric is not None:
        symmetry = SymmetryTest.of(scores, broad, alike)

    def along(carriers: Floats, symbols: Floats, p_one: Floats, unknowns: float) -> Bimodality:
        common = mean - (2 * p_one - 1) @ carriers
        narrowed = Mark(np.concatenate([common[:, None], carriers], axis=1))
        return reduce(add, _bimodality(host, narrowed, symbols, p_one, alike.strata, unknowns))

    real = float(not alike.imitates_carrier)
    even = (np.zeros_like(symbols[:, :1]), np.array([0.5]))
    return MarkTests(
        repetition=Repetition.of(scores, host.block),
        cosines=None if alike.cosines is None else MeanCosines.of(alike.cosines),
        symmetry=symmetry,
        whole=along(real * mark.carriers, symbols, p_one, unknowns),
        broadband=along(real * broad, symbols, p_one, unknowns),
        along_mean=along(broad_mean, *even, 0.0),
        keyed=keyed,
        quantised=alike.quantised,
    )


def carrier_log_odds(fit: Fit[HostModel]) -> Floats:
    """For each of a fit's K carriers, the nats for two peaks against one, less its fitting."""
    size, blocks = fit.mark.common.size, sum(part.host.n_blocks for part in fit.parts)
    each = [
        _bimodality(p.host, fit.mark, p.symbols, fit.p_one, None, size * p.host.n_blocks / blocks)
        for p in fit.parts
    ]
    odds = [reduce(add, parts).against_any_peak for parts in zip(*each, strict=True)]
    return np.asarray(np.array(odds) - min(size, blocks) / 2)


def own_bits_log_odds(fit: Fit[HostModel], kinds: Array) -> Floats:
    """For each of K carriers, the nats for two peaks even among blocks that are otherwise alike.

    Those are of the same one of (n,) `kinds`, and have the same bit on a stronger carrier. What a
    mark's distortion adds is the same in all of them, and a true carrier's bit is not. The
    strongest carrier gets infinity.
    """
    scores, peaks, seen = _pooled_amplitudes(fit)
    groups = 2 * kinds + (np.concatenate([part.symbols for part in fit.parts]).T > 0)
    order = np.argsort(-np.linalg.norm(fit.mark.carriers, axis=(0, 2)))
    odds = np.full(len(order), inf)
    for stronger, k in combinations(order, 2):
        alike = (seen[k] & (groups[stronger] == group) for group in np.unique(groups[stronger]))
        tests = (Bimodality.of(scores[k, its], peaks[k, its], fit.p_one[k]) for its in alike)
        odds[k] = min(odds[k], sum(test.against_any_peak for test in tests))
    return odds


def alike_log_odds(fit: Fit[HostModel]) -> float:
    """The nats for two peaks on the first carrier, among blocks that would show it equally well.

    A regular texture gives sure zeros where the host is smooth, and any amplitude at all where the
    texture is. That makes two peaks in all, but one in each class of block.
    """
    scores, peaks, seen = (each[0] for each in _pooled_amplitudes(fit))
    ones = np.concatenate([part.symbols[:, 0] for part in fit.parts]) > 0
    order = np.flatnonzero(seen)[np.argsort(peaks[seen])]
    # Sturges's rule gives the number of classes.
    classes = np.array_split(order, 1 + len(order).bit_length())
    shares = ((ones[its].sum() + 1) / (len(its) + 2) for its in classes)
    return sum(
        Bimodality.of(scores[its], peaks[its], p_one).against_any_peak
        for its, p_one in zip(classes, shares, strict=True)
    )


def _pooled_amplitudes(fit: Fit[HostModel]) -> tuple[Floats, Floats, Array]:
    """The `_amplitudes` of all of a fit's blocks, each as (K, n)."""
    size, blocks = fit.mark.common.size, sum(part.host.n_blocks for part in fit.parts)
    each = [
        _amplitudes(part.host, fit.mark, part.symbols, size * part.host.n_blocks / blocks)
        for part in fit.parts
    ]
    scores, peaks, seen = (np.concatenate(parts).T for parts in zip(*each, strict=True))
    return scores, peaks, seen


def _bimodality(
    host: HostModel,
    mark: Mark,
    symbols: Floats,
    p_one: Floats,
    strata: Array | None,
    unknowns: float,
) -> list[Bimodality]:
    """Of each carrier."""
    scores, peaks, seen = (each.T for each in _amplitudes(host, mark, symbols, unknowns))
    shares = p_one.astype(peaks.dtype)
    return [
        Bimodality.of(
            scores[k, its], peaks[k, its], shares[k], strata if strata is None else strata[its]
        )
        for k, its in enumerate(seen)
    ]


def _amplitudes(
    host: HostModel, mark: Mark, symbols: Floats, unknowns: float
) -> tuple[Floats, Floats, Array]:
    """The scores and peaks of `Bimodality.of`, and which of them count, each as (n, K).

    `unknowns` is the number of a carrier's samples that these blocks have paid for.
    """
    evidence = host.bit_evidence(mark, symbols)
    energy = np.einsum("nkk->nk", evidence.energy)
    seen = energy > 1e-6
    if min(host.counts) >= _FEWEST_FOR_A_MARGIN:
        # An embedder leaves a margin unmarked, and blocks that reach into it would look switched.
        seen &= np.pad(np.ones(np.subtract(host.counts, 2), bool), 1).reshape(-1, 1)
    # Fitting adds about one unit of energy for each unknown, which lines up with the symbols even
    # in pure noise. Taking it out leaves each block judged by a carrier fitted to the others.
    own = np.minimum(1, unknowns / np.maximum(energy.sum(axis=0, where=seen), 1e-6))
    reach = np.sqrt(np.where(seen, energy, 1))
    return evidence.cavity(symbols) / reach - own * symbols * reach, (1 - own) * reach, seen


def broadband_part(patterns: Floats, block: Shape) -> Floats:
    """Patterns shaped (..., d), each without its stripes and its two strongest cosines.

    A quantised coefficient that is 0 in some blocks and one step in others looks exactly like a
    bit. It is a single cosine, though, and a spread-spectrum key is not.
    """
    axes = tuple(range(1, 1 + len(block)))
    cosines = fft.dctn(patterns.reshape(-1, *block), axes=axes, norm="ortho")
    for axis in axes if min(block) > 1 else ():
        cosines.swapaxes(1, axis)[:, 0] = 0
    flat = cosines.reshape(len(cosines), -1)
    np.put_along_axis(flat, np.abs(flat).argsort()[:, -2:], 0, axis=1)
    kept: Floats = fft.idctn(flat.reshape(cosines.shape), axes=axes, norm="ortho")
    return kept.reshape(patterns.shape)
