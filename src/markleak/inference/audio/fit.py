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

MOST_ROUNDS = 15
# The step, in posterior deviations, below which the fit has converged.
_SETTLED = 0.2
# A stated strength counts for as much as this many samples of the key.
_HINT_WEIGHT = 8


@dataclass(frozen=True, eq=False)
class Fit:
    """A mark, and the blocks and equations that gave it.

    Attributes
    ----------
    gain_error
        The share by which rounding may have put the gains, and so the key's size, wrong.
    trace
        The mark's change in each round.
    """

    mark: Mark
    blocks: Blocks
    equations: Equations
    gain_error: float
    trace: tuple[float, ...]
    converged: bool


def fit_mark(
    track: Track,
    mark: Mark,
    blocks: Blocks,
    known: Floats,
    *,
    dwr: float | None = None,
    rest: Equations | None = None,
) -> Fit:
    """Improve a first guess until the patterns move by much less than their uncertainty.

    `rest` holds the equations of any other sound with the same key.
    """
    hint = None
    if dwr is not None:
        hint = np.mean(track.heard**2) / np.mean(blocks.gains**2) * 10 ** (-dwr / 10)
    trace: list[float] = []
    converged = False
    while not converged and len(trace) < MOST_ROUNDS:
        host, blocks = refit_host(track, mark, blocks)
        blocks = update_bits(host, mark, blocks, known)
        sums = _equations(track, host, mark, blocks)
        before = replace(mark, rate=bit_rate(blocks.probability[blocks.gains > 0]))
        mark = solve(sums if rest is None else sums + rest, before, hint)
        trace.append(change(before, mark))
        converged = trace[-1] < _SETTLED * sqrt(mark.error_lags[:, 0].mean() / mark.scale)
    return Fit(mark, blocks, sums, _gain_error(track, host, mark, blocks), tuple(trace), converged)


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
    return float(np.sqrt(np.mean((after.patterns - before.patterns) ** 2) / after.scale))


def read_with(track: Track, mark: Mark, known: Floats) -> tuple[Equations, Floats]:
    """The equations and bit probabilities of a fresh track, with the patterns held still."""
    blocks = read_blocks(Scene.of(track, known), mark, gains_of(track, mark.block, mark.gain))
    for _ in range(2):
        host, blocks = refit_host(track, mark, blocks)
        blocks = update_bits(host, mark, blocks, known)
    return _equations(track, host, mark, blocks), settle_silence(track, mark, blocks, known)


def _gain_error(track: Track, host: Host, mark: Mark, blocks: Blocks) -> float:
    """One step of the samples over the gain, averaged as the blocks are weighed."""
    precision = host.block_lags(mark.block)[:, 0]
    if mark.gain == "none" or not (weight := precision @ blocks.gains**2):
        return 0.0
    return float(np.sqrt(12 * track.floor) * (precision @ blocks.gains) / weight)


def _equations(track: Track, host: Host, mark: Mark, blocks: Blocks) -> Equations:
    scores = host.whiten_transposed(host.whiten(track.samples) - host.level)
    return equations(host, scores, blocks, mark.scheme)
