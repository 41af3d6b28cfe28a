"""The search for two states in independent blocks, and the tests of what it finds.

Such blocks may come from any distribution, so these tests count blocks where the core's would
trust a noise model. None looks at a block's level: sky and ground are two states of that.
"""

from dataclasses import dataclass
from math import log

import numpy as np
from scipy.linalg import helmert
from scipy.special import xlogy

from markleak.arrays import Array, Floats
from markleak.core.fit import BlockPosterior, Fit, refine_fit, start_fit
from markleak.core.model import AttackOptions
from markleak.core.starts import from_shape, two_means
from markleak.core.verdict import LogOdds
from markleak.hosts.student_t import StudentTHostModel
from markleak.paper.whitening import Moments, project
from markleak.types import Progress

_SEARCH = AttackOptions(scheme="two-pattern", max_iter=25, tol=2e-3)
_STRATA = 4
_LEAST_CONTRAST = 4
# So small a share of odd blocks, such as an image's dark border, is neither pattern nor state.
_ODD_SHARE = 0.04
# Nats for each coordinate that a fit can bend to chance gaps. Unmarked blocks gain up to 0.3.
_PRICE = 0.4
# Where blocks are counted, in steps from one state (0) to the other (1), and within what reach.
_SPOTS = np.array([-1, 0, 0.5, 1, 2])
_REACH = 0.2
_SHORTFALLS = np.array([0.8, 0.9, 0.95, 1])


@dataclass(frozen=True, eq=False)
class WhitenedBlocks:
    """Blocks at unit covariance, and without their own levels unless the host is known.

    Attributes
    ----------
    rows, energy
        The centred blocks, along the axes on which they vary, widest last; their squared lengths.
    mean
        The mean block along the same axes.
    t_squared, size
        Hotelling's statistic for that mean, over all of `size` axes.
    """

    rows: Floats
    energy: Floats
    mean: Floats
    t_squared: float
    size: int

    @classmethod
    def of(cls, blocks: Floats, *, keep_level: bool) -> "WhitenedBlocks":
        moments = Moments.of(blocks)
        moments.require_enough()
        d = blocks.shape[1]
        contrasts = np.eye(d) if keep_level else helmert(d).T
        variances, axes = np.linalg.eigh(contrasts.T @ moments.scatter @ contrasts / moments.n)
        floor = moments.rounding
        forward = contrasts @ axes / np.sqrt(np.maximum(variances, floor))
        mean, varies = moments.mean @ forward, variances > floor
        rows = project(blocks, moments.mean, forward[:, varies], np.float64)
        energy = np.einsum("ij,ij->i", rows, rows)
        return cls(rows, energy, mean[varies], float(moments.n * mean @ mean), len(mean))

    def log_odds(self, symbols: Floats, *, known: bool = False) -> LogOdds:
        """For a pattern, and for the switching that (n,) `symbols` propose or are known to be."""
        (n, size), repeats = self.rows.shape, _repetition(self)
        if known:
            contrast = symbols - symbols.mean()
            explained = np.sum((contrast @ self.rows) ** 2) / max(n * contrast @ contrast, 1)
            return LogOdds(
                repeats=repeats, two_states=_regression_factor(1 - explained, n - 1, size)
            )
        fitted = min(_two_states(self, each) for each in _predictions(self, symbols))
        along = self.rows @ self.mean
        return LogOdds(
            repeats=repeats,
            two_states=fitted - _PRICE * size,
            varies_along_mean=max(_two_states(self, along), _half_marked(self, along)) - log(2),
        )


def find_two_states(
    host: StudentTHostModel, whitened: WhitenedBlocks, known: Floats | None, progress: Progress
) -> tuple[LogOdds, Fit[StudentTHostModel] | None]:
    """The strongest odds met from any start, and the fit behind them if they show a message."""
    best = whitened.log_odds(np.zeros(host.n_blocks))
    guesses = from_shape(whitened.rows, whitened.mean) if known is None else [known]
    for done, guess in enumerate(guesses):
        progress("Searching for a message", done, None)
        fit = refine_fit(
            start_fit([BlockPosterior(host.split(guess), guess, known)], _SEARCH), _SEARCH
        )
        odds = whitened.log_odds(fit.parts[0].symbols[:, 0], known=known is not None)
        if odds.evidence.verdict == "message":
            return odds, fit
        best = max(best, odds, key=lambda each: each.evidence.message)
    return best, None


def _repetition(blocks: WhitenedBlocks) -> float:
    """A Bayes factor on Hotelling's statistic, with the most extreme blocks left out."""
    n, length = len(blocks.rows), np.linalg.norm(blocks.mean)
    t_squared = blocks.t_squared
    if length > 0:
        along, cut = np.sort(blocks.rows @ blocks.mean) / length, int(_ODD_SHARE * n)
        typical = np.clip(length + along[cut : n - cut].mean(), 0, length)
        t_squared -= n * float(length**2 - typical**2)
    return _regression_factor(n / (n + t_squared), n, blocks.size)


def _regression_factor(unexplained: float, n: int, size: int) -> float:
    """The log of the Bayes factor for `size` effects under Zellner's prior, averaged over g."""
    g = np.logspace(-1, 9, 11)
    factors = (n - size) / 2 * np.log1p(g) - n / 2 * np.log1p(g * max(unexplained, 0))
    return float(np.logaddexp.reduce(factors) - log(len(g)))


def _predictions(blocks: WhitenedBlocks, symbols: Floats) -> tuple[Floats, Floats]:
    """Each bit from a regression on all blocks, and on all but its own, which overfits less."""
    contrast, n = symbols - symbols.mean(), len(blocks.rows)
    leverage = (blocks.energy / n).clip(max=0.9)
    fitted = blocks.rows @ (contrast @ blocks.rows) / n
    return fitted, (fitted - leverage * contrast) / (1 - leverage)


def _half_marked(blocks: WhitenedBlocks, along: Floats) -> float:
    """The log likelihood ratio for the mean block being half of an on-off key, not a constant one.

    The states would then lie at ± the mean's length, or a little closer for its noise, so next to
    nothing is fitted. Heavy tails count against it.
    """
    n, size = blocks.rows.shape
    energy = blocks.mean @ blocks.mean
    if energy <= size / n:
        return 0.0
    distance = np.abs(along) / np.sqrt(energy)
    reach = np.sqrt(min(energy - size / n, 0.9)) * _SHORTFALLS
    variance = 1 - reach**2
    # Two Gaussians at ±reach against one, where the blocks' mean square is 1.
    pull = np.outer(reach / variance, distance)
    states = (pull + np.log1p(np.exp(-2 * pull))).sum(axis=1)
    ratios = states - n * (reach**2 / variance + np.log(4 * variance) / 2)
    return float(np.logaddexp.reduce(ratios)) - log(len(ratios))


def _two_states(blocks: WhitenedBlocks, along: Floats) -> float:
    """The log likelihood ratio for two clusters along a direction, in all blocks or in strata.

    A photograph's quiet blocks show the clusters long before its busy ones do.
    """
    if not along.any():
        return 0.0
    along = along / np.sqrt(np.mean(along**2))
    across = blocks.energy - along**2
    upper = two_means(along)[0][:, 0] > 0
    if not _ODD_SHARE < upper.mean() < 1 - _ODD_SHARE:
        return 0.0
    low, high = np.median(along[~upper]), np.median(along[upper])
    order = across.argsort()
    steps = (along[order] - low) / (high - low)
    near = np.abs(steps - _SPOTS[:, None]) < _REACH
    counts = np.array([stratum.sum(axis=1) for stratum in np.array_split(near, _STRATA, axis=1)])
    pooled = _peaks(counts.sum(axis=0))
    quiet, busy = across[order[[len(order) // 4, -len(order) // 4]]]
    # Among blocks of nearly one length, the quiet ones are just those far out on either side.
    if busy < 2 * quiet + _LEAST_CONTRAST:
        return pooled
    return max(pooled, sum(map(_peaks, counts)) - _STRATA) - log(2)


def _peaks(counts: Array) -> float:
    """Each state must outnumber the gap, and the spot one step beyond the other state.

    No host with a single peak passes the first. A quantised JPEG coefficient, which takes −q as
    often as +q, fails the second.
    """
    below, zero, gap, one, above = (int(count) for count in counts)
    return min(_excess(zero, gap), _excess(one, gap), _excess(zero, above), _excess(one, below))


def _excess(more: int, fewer: int) -> float:
    """The log likelihood ratio for the first count's rate being the higher."""
    if more <= fewer:
        return 0.0
    even = (more + fewer) / 2
    return float(xlogy(more, more / even) + xlogy(fewer, fewer / even))
