"""A fast approximate fit of each scheme and gain, which finds their bits.

The host model stays as fitted to the marked track, so every candidate faces the same null. Blocks
are taken as independent and each as stationary, which makes a round cost two matrix products.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from markleak.arrays import Floats
from markleak.inference.audio.host import Host, both_sides, fit_host, lag_products, order_for
from markleak.inference.audio.mark import LOADINGS, Blocks, Mark, bit_rate
from markleak.inference.audio.posterior import stationary_error
from markleak.inference.audio.track import Track
from markleak.words import Gain, Scheme

_TRIAL_ROUNDS = 3
_MOST_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class Scene:
    """A track in blocks, under the host model of no mark.

    Attributes
    ----------
    scores
        Q y, as (blocks, samples).
    lags
        The mean of each diagonal of Q in each block.
    known
        Each block's bit, or NaN where it is not given.
    """

    track: Track
    host: Host
    scores: Floats
    lags: Floats
    known: Floats

    @classmethod
    def of(cls, track: Track, block: int, known: Floats) -> "Scene":
        host = fit_host(track, order_for(block))
        scores = host.precision_times(track.samples).reshape(-1, block)
        # A steady level is the recorder's, not a mark.
        level = host.precision_times(np.ones(scores.size)).reshape(-1, block)
        scores -= level * (scores.sum() / (level.sum() or 1))
        return cls(track, host, scores, host.block_lags(block) / block, known)

    @property
    def live(self) -> Floats:
        """1 for each block that holds any evidence."""
        return (self.lags[:, 0] > 0).astype(np.float64)

    def energy(self, pattern: Floats) -> Floats:
        """The square of a pattern under each block's Q."""
        return np.asarray(self.lags @ both_sides(lag_products(pattern, self.host.order)))

    def patterns(self, blocks: Blocks, scheme: Scheme, scale: float) -> tuple[Floats, float]:
        """The patterns' posterior means, and the log Bayes factor with the bits as given."""
        rights, means, evidence = blocks.amplitudes(scheme) @ self.scores, [], 0.0
        for lags, right in zip(blocks.amplitudes(scheme, 2) @ self.lags, rights, strict=True):
            band = np.tile(lags, (len(right), 1)).T
            band[0] += 1 / scale + 1e-12 * lags[0]
            factor = linalg.cholesky_banded(band, True, True, check_finite=False)
            means.append(linalg.cho_solve_banded((factor, True), right, check_finite=False))
            evidence += means[-1] @ right / 2 - np.log(factor[0] * np.sqrt(scale)).sum()
        return np.array(means), evidence


@dataclass(frozen=True, eq=False)
class Sketch:
    """A fitted candidate. `bound` is its variational bound on the log Bayes factor."""

    mark: Mark
    blocks: Blocks
    bound: float


def sketch(scene: Scene, scheme: Scheme, gain: Gain, gains: Floats, components: Floats) -> Sketch:
    """The best fit of one scheme and gain. `components` are rough amplitudes to start from."""
    trials = [
        _improve(scene, _blank(scene, scheme, gain, Blocks(start, gains)), _TRIAL_ROUNDS)
        for start in _starts(scheme, components, scene.known)
    ]
    return _improve(scene, max(trials, key=lambda trial: trial.bound), _MOST_ROUNDS)


def bit_cost(scene: Scene, scheme: Scheme, blocks: Blocks) -> float:
    """The divergence of the bits that are not given from their prior."""
    if scheme == "constant":
        return 0.0
    rate, unsure = bit_rate(blocks.probability), blocks.probability[np.isnan(scene.known)]
    return float(np.sum(special.rel_entr(unsure, rate) + special.rel_entr(1 - unsure, 1 - rate)))


def _starts(scheme: Scheme, components: Floats, known: Floats) -> Iterator[Floats]:
    if scheme == "constant":
        yield np.ones(len(known))
    elif not np.isnan(known).all():
        yield np.nan_to_num(known, nan=0.5)
    else:
        for component in components:
            yield (component > 0).astype(np.float64)
            if scheme == "on-off":
                yield (component < 0).astype(np.float64)


def _blank(scene: Scene, scheme: Scheme, gain: Gain, blocks: Blocks) -> Sketch:
    """No patterns yet, and the scale that they would have if the host were white."""
    rights = blocks.amplitudes(scheme) @ scene.scores
    precisions = blocks.amplitudes(scheme, 2) @ scene.lags
    spread = float(np.mean(precisions[:, 0] ** 2))
    scale = float(np.mean(rights**2)) / spread if spread > 0 and rights.any() else 1.0
    mark = Mark(
        scheme=scheme,
        gain=gain,
        patterns=np.zeros_like(rights),
        error_lags=np.zeros_like(precisions),
        scale=scale,
        rate=0.5,
    )
    return Sketch(mark, blocks, -np.inf)


def _improve(scene: Scene, start: Sketch, rounds: int) -> Sketch:
    mark, blocks, bound = start.mark, start.blocks, start.bound
    free = np.isnan(scene.known) & (mark.scheme != "constant")
    for _ in range(rounds):
        if bound > -np.inf and free.any():
            probability = special.expit(_log_odds(scene, mark, blocks.gains))
            blocks = Blocks(np.where(free, probability, blocks.probability), blocks.gains)
        patterns, evidence = scene.patterns(blocks, mark.scheme, mark.scale)
        lags = stationary_error(blocks.amplitudes(mark.scheme, 2) @ scene.lags, mark.scale)
        # MacKay's fixed point: the patterns' power over the share of them that the data decide.
        decided = 1 - lags[:, 0].mean() / mark.scale
        scale = float(np.mean(patterns**2) / decided) if decided > 1e-4 else mark.scale
        rate = bit_rate(blocks.probability)
        mark = replace(mark, patterns=patterns, error_lags=lags, scale=scale or 1.0, rate=rate)
        bound, before = evidence - bit_cost(scene, mark.scheme, blocks), bound
        if bound - before < 0.3 + 1e-3 * abs(bound):
            break
    return Sketch(mark, blocks, bound)


def _log_odds(scene: Scene, mark: Mark, gains: Floats) -> Floats:
    zero, one = LOADINGS[mark.scheme]
    squares = lag_products(mark.patterns, mark.order) + mark.block * mark.error_lags
    energy = scene.lags @ both_sides((one**2 - zero**2) @ squares)
    match = scene.scores @ ((one - zero) @ mark.patterns)
    return np.asarray(gains * match - gains**2 * energy / 2 + special.logit(mark.rate))
