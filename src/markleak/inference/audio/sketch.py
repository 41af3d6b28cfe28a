"""A fast approximate fit of each scheme and gain, which finds their bits.

The host model stays as fitted to the marked track, so every candidate faces the same null. Blocks
are taken as independent and each as stationary, which makes a round cost two matrix products.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from markleak.arrays import Array, Floats
from markleak.inference.audio.host import Host, fit_host, order_for
from markleak.inference.audio.mark import Blocks, Mark, bit_rate
from markleak.inference.audio.posterior import stationary_error
from markleak.inference.audio.prediction import both_sides, lag_products
from markleak.inference.audio.track import Track
from markleak.inference.loadings import LOADINGS
from markleak.types import Scheme

_MOST_ROUNDS = 20
# In nats: the prior odds against a block that the embedder has skipped.
_UNMARKED_COST = 6.0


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
    def of(cls, track: Track, known: Floats) -> "Scene":
        block = len(track.samples) // len(known)
        host = fit_host(track, order_for(block))
        scores = host.whiten_transposed(host.errors).reshape(-1, block)
        return cls(track, host, scores, host.block_lags(block), known)

    @property
    def live(self) -> Floats:
        """1 for each block that holds any evidence."""
        return (self.lags[:, 0] > 0).astype(np.float64)

    def energy(self, patterns: Floats, chosen: Array) -> Floats:
        """The square of each pattern under the Q of each chosen block."""
        return np.asarray(both_sides(lag_products(patterns, self.host.order)) @ self.lags[chosen].T)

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
    """A fitted candidate.

    `gains` are those that the blocks would have if all were marked, and `bound` is the
    variational bound on the log Bayes factor.
    """

    mark: Mark
    blocks: Blocks
    gains: Floats
    bound: float


def read_blocks(scene: Scene, mark: Mark, gains: Floats) -> Blocks:
    """Each block's bit under a mark. A block that clearly holds neither pattern gets no gain."""
    if mark.scheme == "constant":
        return Blocks(np.ones(len(gains)), gains)
    loadings = LOADINGS[mark.scheme]
    squares = lag_products(mark.patterns, mark.order) + mark.block * mark.error_lags
    energies = loadings**2 @ (both_sides(squares) @ scene.lags.T)
    zero, one = gains * (loadings @ (mark.patterns @ scene.scores.T)) - gains**2 * energies / 2
    probability = special.expit(one - zero + special.logit(mark.rate))
    # One unmarked block is far quieter than the marked ones, and would outweigh them all.
    marked = np.maximum(zero, one) > -_UNMARKED_COST
    probability = np.where(marked, probability, 0.5)
    return Blocks(np.where(np.isnan(scene.known), probability, scene.known), gains * marked)


def bit_cost(scene: Scene, scheme: Scheme, blocks: Blocks, gains: Floats) -> float:
    """The divergence from their prior of the bits not given, and of the blocks found unmarked."""
    if scheme == "constant":
        return 0.0
    rate, unsure = bit_rate(blocks.probability), blocks.probability[np.isnan(scene.known)]
    entropy = np.sum(special.entr(unsure) + special.entr(1 - unsure))
    surprise = -np.sum(unsure) * np.log(rate) - np.sum(1 - unsure) * np.log(1 - rate)
    return float(surprise - entropy + _UNMARKED_COST * np.sum(blocks.gains < gains))


def improve(scene: Scene, start: Sketch, rounds: int = _MOST_ROUNDS) -> Sketch:
    """Update bits, patterns and scale in turn, until the bound stops rising."""
    mark, blocks, bound = start.mark, start.blocks, start.bound
    for _ in range(rounds):
        if bound > -np.inf:
            blocks = read_blocks(scene, mark, start.gains)
        patterns, evidence = scene.patterns(blocks, mark.scheme, mark.scale)
        lags = stationary_error(blocks.amplitudes(mark.scheme, 2) @ scene.lags, mark.scale)
        # MacKay's fixed point: the patterns' power over the share of them that the data decide.
        decided = 1 - lags[:, 0].mean() / mark.scale
        scale = float(np.mean(patterns**2) / decided) if decided > 1e-4 else mark.scale
        rate = bit_rate(blocks.probability)
        mark = replace(mark, patterns=patterns, error_lags=lags, scale=scale or 1.0, rate=rate)
        bound, before = evidence - bit_cost(scene, mark.scheme, blocks, start.gains), bound
        if bound - before < 1 + 1e-3 * abs(bound):
            break
    return Sketch(mark, blocks, start.gains, bound)
