"""The choice of scheme, and of the key's prior scale, from the normal equations.

The common pattern and the carriers are first solved for freely. The scheme is then the constraint
between them that holds. Scales are learned by MacKay's evidence framework ("Bayesian
interpolation", Neural Computation, 1992).
"""

from dataclasses import dataclass, replace

import numpy as np

from markleak.arrays import Floats
from markleak.core.equations import NormalEquations
from markleak.core.iterative import typical
from markleak.core.model import AttackOptions, Calibration
from markleak.core.posterior import MarkPosterior, MarkPrior
from markleak.modulation import Modulation
from markleak.types import Scheme

# Prior variances to scan, as multiples of the variance that the noise leaves in a pattern.
_SCAN = np.logspace(-1.25, 11.75, 27)
_SCANNED_FREQUENCIES = 256
_LEAKAGE = 2e-5
# A carrier's information over the common pattern's. It is about the mean squared soft symbol.
_LEAST_SEEN = 0.01


@dataclass(frozen=True, eq=False)
class SchemeChoice:
    """A scheme, with the prior that goes with it.

    Attributes
    ----------
    signs
        For each carrier, −1 if the scheme needs its bits inverted, or else 1.
    follows_host
        The carriers are far larger than the mean block allows, so they have followed the host.
    """

    scheme: Scheme
    prior: MarkPrior
    signs: Floats
    follows_host: bool = False

    def adjusted(self, equations: NormalEquations) -> NormalEquations:
        """The equations as this choice takes them."""
        equations = equations.flipped(self.signs)
        if not self.follows_host:
            return equations
        return equations.discounted(np.array([1.0, *[100.0] * len(self.signs)]))

    def posterior(self, equations: NormalEquations) -> MarkPosterior:
        return MarkPosterior(self.adjusted(equations), self.prior.loadings, self.prior.spectrum)


def key_shares(scheme: Scheme, carriers: int) -> Floats:
    """What bit 0 and bit 1 of each carrier add, as (2, K, P) weights on the mark's patterns."""
    modulation, own = Modulation(scheme), np.eye(1 + carriers)[1:]
    # A common pattern that is free goes with the first carrier.
    common = np.outer(np.eye(carriers)[0], np.eye(1 + carriers)[0])
    if not modulation.switches:
        return np.array([0 * common, common])
    if modulation.n_patterns == 2:
        return np.array([common - own, common + own])
    # The carrier is half the difference between the two bits, which fixes the key's size.
    return np.multiply.outer(2 * modulation.symbols[:, 0] / np.ptp(modulation.symbols), own)


def choose_scheme(
    equations: NormalEquations,
    p_one: Floats,
    options: AttackOptions,
    calibration: Calibration,
    *,
    may_flip: bool,
) -> SchemeChoice:
    """The scheme that the equations support, or the one that is given, and its prior.

    `p_one` holds each carrier's share of ones. Without `may_flip`, the bits keep their labels.
    """
    spectrum, scheme = options.key_spectrum, options.scheme
    if equations.form.iterative and scheme != "auto" and options.key_sd and not may_flip:
        return given_scheme(scheme, len(p_one), options.key_sd, options)
    choice = _learned(equations.coloured(spectrum), p_one, options, calibration, may_flip)
    choice = replace(choice, prior=replace(choice.prior, spectrum=spectrum))
    if options.key_sd is None:
        return choice
    size = options.key_sd / float(np.linalg.norm(key_shares(choice.scheme, 1)[1]))
    if choice.scheme == "constant":
        return replace(choice, prior=replace(choice.prior, common_sd=size))
    return replace(choice, prior=replace(choice.prior, carrier_sd=size))


def given_scheme(scheme: Scheme, count: int, key_sd: float, options: AttackOptions) -> SchemeChoice:
    """With scheme, labels and scale all settled, a free solution is not worth its cost."""
    size = key_sd / float(np.linalg.norm(key_shares(scheme, 1)[1]))
    ties, free = np.full(count, float(scheme == "on-off")), scheme in ("constant", "two-pattern")
    common_sd = max(size * free * count**0.5, options.scene_sd)
    prior = MarkPrior(ties, size * (scheme != "constant"), common_sd, options.key_spectrum)
    return SchemeChoice(scheme, prior, np.ones(count))


def merit(log_evidence: float, scheme: Scheme, allowance: float) -> float:
    """A fit's evidence, less `allowance` for switching and again for a second pattern.

    It ranks fits from different starts. Each freedom also soaks up what the host model misses.
    """
    modulation = Modulation(scheme)
    return log_evidence - allowance * modulation.switches * modulation.n_patterns


def _learned(
    equations: NormalEquations,
    p_one: Floats,
    options: AttackOptions,
    calibration: Calibration,
    may_flip: bool,
) -> SchemeChoice:
    count = len(p_one)
    common, carriers = np.split(np.eye(1 + count), [1])
    untied, upright = np.zeros(count), np.ones(count)
    if options.scheme == "constant":
        rough = rough_sd(equations, common)
        mean = MarkPosterior(equations, rough * common.T).mean
        common_sd = _updated_sd(equations, mean[:, :1], common, rough)
        return SchemeChoice("constant", MarkPrior(untied, 0, common_sd), upright)

    # Where the bits are nearly all unsure, the equations put no bound on their carrier's size.
    information = np.einsum("paaf->a", equations.diagonalised[0])
    seen = carriers[information[1:] >= _LEAST_SEEN * information[0]]
    # The last two see the ones alone and the zeros alone, either of which may be rare.
    rough = rough_sd(equations, np.vstack([common, seen, common + carriers, common - carriers]))
    free = MarkPosterior(equations, MarkPrior(untied, rough, rough).loadings).mean
    carrier_sd = _updated_sd(equations, free[:, 1:], carriers, rough)
    # A codec leaves stripes in the common pattern, which must not pass for a second key.
    plain, size = _without_stripes(free, equations), _Size(equations, p_one)
    # Where the host's mean takes up all of the common pattern, only rounding errors are left of it.
    may_flip = may_flip and information[0] > 1e-9 * information[1:].max()
    signs = np.array([-1.0 if may_flip and each < 0 else 1.0 for each in size.overlaps(plain)])
    candidates = {"on-off": [signs], "auto": [signs, untied]}.get(options.scheme, [untied])
    misfit, ties = min(((size.misfit(plain, t), t) for t in candidates), key=lambda pair: pair[0])
    holds = misfit <= calibration.scheme_misfit * size.of(plain[:, 1:])

    if options.scheme == "auto" and not holds:
        # Unsure bits can leave the free solution far out, along a line that the data hardly see.
        tied = MarkPosterior(equations, MarkPrior(ties, rough, 0).loadings).mean
        holds = float(np.sum(equations.rhs * (free - tied))) <= _chi_squared_limit(free[:, 0].size)
    if options.scheme == "two-pattern" or (options.scheme == "auto" and not holds):
        common_sd = _updated_sd(equations, free[:, :1], common, rough)
        # An eroded on-off mark can pass for two patterns, so the larger one is called bit 1.
        labels = signs if options.eroded else upright
        return SchemeChoice("two-pattern", MarkPrior(untied, carrier_sd, common_sd), labels)
    slack = max(0.0, size.misfit(free, ties)) if calibration.host_pattern_sd else 0.0
    if not ties.any():
        return SchemeChoice("antipodal", MarkPrior(untied, carrier_sd, slack**0.5), upright)
    follows_host = not holds and size.of(free[:, 1:]) > 3 * size.of(free[:, :1])
    if not holds:
        # The bits are still poor, so the common pattern has to lead the carriers.
        slack = min(slack, calibration.scheme_misfit * size.of(free[:, :1]))
    tied = MarkPosterior(equations, MarkPrior(ties, rough, slack**0.5).loadings).mean
    carrier_sd = _updated_sd(equations, tied[:, 1:], carriers + ties[:, None] * common, rough)
    return SchemeChoice("on-off", MarkPrior(upright, carrier_sd, slack**0.5), ties, follows_host)


def rough_sd(equations: NormalEquations, directions: Floats) -> float:
    """The prior deviation with the most evidence, along the best of some (·, P) `directions`.

    A band that a codec has emptied makes a second peak near zero, so it takes a scan.
    """
    # A coloured key may have all its power at a few frequencies, which a stride would miss.
    scanned = _SCANNED_FREQUENCIES * (16 if equations.form.iterative else 1)
    stride = equations.form.size // scanned | 1
    gains = equations.gains_along(directions, stride).reshape(len(directions), -1).astype(float)
    lines = (directions @ equations.diagonalised[1][..., ::stride]).swapaxes(0, 1)
    seen = gains.mean(axis=1) > 1e-100
    if not seen.any():
        return 1.0
    gains, power = gains[seen], np.abs(lines[seen].reshape(seen.sum(), -1)) ** 2
    # The frequencies are not quite independent, so the strong ones add noise to the weak.
    clear = gains / (gains + _LEAKAGE * power.mean(axis=1, keepdims=True) + 1e-300)
    gains, power = gains * clear, power * clear**2
    variances = _SCAN[:, None, None] / gains.mean(axis=1, keepdims=True)
    widening = 1 + variances * gains
    evidence = np.sum(variances * power / widening - np.log(widening), axis=2)
    step, best = np.unravel_index(evidence.argmax(), evidence.shape)
    if evidence[step, best] <= 0:
        # Nothing shows, and where all bits are alike one direction holds only rounding errors.
        step, best = np.intp(0), gains.mean(axis=1).argmax()
    variance, gains, power = variances[step, best, 0], gains[best], power[best]
    for _ in range(4):
        shrunk = variance / (1 + variance * gains)
        variance = max(power @ shrunk**2 / (gains @ shrunk), variances[0, best, 0])
    return float(np.sqrt(variance))


def _updated_sd(
    equations: NormalEquations, patterns: Floats, directions: Floats, rough: float
) -> float:
    """MacKay's update: the patterns' energy over the number of well-determined samples."""
    signal = equations.gains_along(directions) * rough**2
    levels = typical(equations.form.levels(equations.matrix[0]))
    determined = float(np.mean([np.sum(level * signal / (1 + level * signal)) for level in levels]))
    return max(float(np.sqrt(np.sum(patterns**2) / max(determined, 1e-9))), rough / 10)


def _chi_squared_limit(degrees: int) -> float:
    """Three deviations above the mean."""
    return float(degrees + 3 * np.sqrt(2 * degrees))


def _without_stripes(patterns: Floats, equations: NormalEquations) -> Floats:
    block = equations.form.block
    shaped = patterns.reshape(*patterns.shape[:2], *block)
    for axis in range(2, shaped.ndim) if min(block) >= 4 else ():
        shaped = shaped - shaped.mean(axis, keepdims=True)
    return shaped.reshape(patterns.shape)


class _Size:
    """Mean squares of patterns, with each frequency counted by how well the data show it."""

    def __init__(self, equations: NormalEquations, p_one: Floats) -> None:
        self._metric = replace(equations, matrix=equations.matrix[:, :1, :1])
        self._information = max(equations.information, 1e-100)
        # Common pattern and carrier are hard to tell apart where nearly all bits are the same.
        balance = float(np.min(4 * p_one * (1 - p_one)))
        planes, count, size = equations.rhs.shape
        self._noise = count * planes * _chi_squared_limit(size) / balance

    def of(self, patterns: Floats) -> float:
        """Of (planes, ·, d) patterns, added up."""
        each = np.split(patterns, patterns.shape[1], axis=1)
        return sum(map(self._metric.energy, each)) / self._information

    def overlaps(self, patterns: Floats) -> Floats:
        """How much of each carrier the common pattern holds. Short carriers overlap each other."""
        carriers = patterns[:, 1:]
        each = np.split(carriers, carriers.shape[1], axis=1)
        products = np.array([np.sum(patterns * self._metric.times(one), (0, 2)) for one in each])
        return np.asarray(np.linalg.lstsq(products[:, 1:], products[:, 0])[0])

    def misfit(self, patterns: Floats, ties: Floats) -> float:
        """Of  common − Σ ties·carriers,  less a generous allowance for the noise in it."""
        gap = patterns[:, :1] - ties[None] @ patterns[:, 1:]
        return self.of(gap) - float(self._noise) / self._information
