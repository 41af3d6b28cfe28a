"""The full fit: host model, bits and patterns in turn."""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np

from markleak.arrays import Floats
from markleak.inference.audio.bits import gains_of, refit_host, settle_silence, update_bits
from markleak.inference.audio.equations import Equations, equations
from markleak.inference.audio.host import Host
from markleak.inference.audio.mark import Blocks, Mark, bit_rate
from markleak.inference.audio.posterior import Posterior
from markleak.inference.audio.sketch import Scene, read_blocks
from markleak.inference.audio.track import Track

_MOST_ROUNDS = 15
# The step, in posterior deviations, below which the fit has converged.
_SETTLED = 0.2
# A stated strength counts for as much as this many samples of the key.
_HINT_WEIGHT = 8


@dataclass(frozen=True)
class Tuning:
    """What a caller may set: the mark's strength, and when to stop."""

    dwr: float | None = None
    max_iter: int | None = None
    tol: float | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """A mark, the blocks and equations that gave it, and its change in each round."""

    mark: Mark
    blocks: Blocks
    equations: Equations
    trace: tuple[float, ...]
    converged: bool


def fit_mark(
    track: Track,
    mark: Mark,
    blocks: Blocks,
    known: Floats,
    tuning: Tuning,
    rest: Equations | None = None,
) -> Fit:
    """Improve a first guess until the patterns move by much less than their uncertainty.

    `rest` holds the equations of any other sound with the same key.
    """
    hint = None
    if tuning.dwr is not None:
        hint = np.mean(track.heard**2) / np.mean(blocks.gains**2) * 10 ** (-tuning.dwr / 10)
    trace: list[float] = []
    converged = False
    while not converged and len(trace) < (tuning.max_iter or _MOST_ROUNDS):
        host, blocks = refit_host(track, mark, blocks)
        blocks = update_bits(host, mark, blocks, known)
        sums = _equations(track, host, mark, blocks)
        before = replace(mark, rate=bit_rate(blocks.probability[blocks.gains > 0]))
        mark = solve(sums if rest is None else sums + rest, before, hint)
        trace.append(change(before, mark))
        settled = _SETTLED * sqrt(mark.error_lags[:, 0].mean() / mark.scale)
        converged = trace[-1] < (settled if tuning.tol is None else tuning.tol)
    return Fit(mark, blocks, sums, tuple(trace), converged)


def solve(sums: Equations, mark: Mark, hint: float | None = None) -> Mark:
    """The mark that solves the equations, with its prior scale learned afresh."""
    posterior = Posterior(sums, mark.scale)
    lags, size = posterior.error_lags(), posterior.mean.size
    scale = float(np.mean(posterior.mean**2) + lags[:, 0].mean())
    if hint:
        scale = (size * scale + _HINT_WEIGHT * hint) / (size + _HINT_WEIGHT)
    return replace(mark, patterns=posterior.mean, error_lags=lags, scale=scale)


def change(before: Mark, after: Mark) -> float:
    """How far the patterns moved, relative to their size."""
    step = after.patterns - before.patterns
    power = step.var() if after.has_a_steady_level else np.mean(step**2)
    return float(np.sqrt(power / after.scale))


def read_with(track: Track, mark: Mark, known: Floats) -> tuple[Equations, Floats]:
    """The equations and bit probabilities of a fresh track, with the patterns held still."""
    blocks = read_blocks(Scene.of(track, known), mark, gains_of(track, mark.block, mark.gain))
    for _ in range(2):
        host, blocks = refit_host(track, mark, blocks)
        blocks = update_bits(host, mark, blocks, known)
    return _equations(track, host, mark, blocks), settle_silence(track, mark, blocks, known)


def _equations(track: Track, host: Host, mark: Mark, blocks: Blocks) -> Equations:
    scores = host.whiten_transposed(host.whiten(track.samples) - host.level)
    return equations(host, scores, blocks, mark.scheme)
