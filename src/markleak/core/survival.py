"""How much of a mark is left in each block, and what that means for its bits.

The model has the whole mark in every block. A codec leaves some of it, and in flat blocks often
none, which the model then reads as a sure bit. So the matched filters are fitted again, as a
mixture over the share of the mark that survives and over the true scale of the noise. The
mixture's weights are found by maximum likelihood, as in empirical Bayes.

Arrays of blocks are (n, K), for n blocks in reading order and K carriers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product

import numpy as np
from scipy import ndimage

from markleak.arrays import Array, Floats
from markleak.core.bits import BitCounts, BitEvidence
from markleak.core.model import Mark
from markleak.core.verdict import DECISIVE
from markleak.grid import Shape

# The mixture's support, which only has to be wide and fine enough. The share of the mark that
# survives is Gaussian, with these means and deviations. A key that was fitted to an eroded mark
# is too small, so shares go beyond one. The first is the whole mark, and the last none of it.
_SHARES, _SPREADS = np.array(
    [(1, 0.05), (2, 0.5), (1.4, 0.3), (0.9, 0.25), (0.5, 0.17), (0.22, 0.11), (0, 0)], np.float32
).T
_NOISE_SCALES = np.array([0.7, 1.0, 1.5, 3.0], np.float32)
_SYMBOLS = np.array([-1, 1], np.float32)
# No state explains a block this much worse than the best one does, so no outlier rules one out.
_LEAST_LOG_RATIO = -16.0

# These bound the cost. A stratum of this many blocks gives each share to within three points.
_LEAST_STRATUM, _MOST_STRATA, _MOST_FITTED, _ROUNDS = 256, 4, 1024, 60


@dataclass(frozen=True, eq=False)
class MatchedFilters:
    """Where each block lies along each carrier.

    Attributes
    ----------
    field, energy
        As (n, K). A whole mark gives a field of energy·symbol, with a variance of energy.
    unmarked
        The symbol that a block with no mark seems to have, as (K,): −1 for on-off, where an erased
        1 looks like a 0, and 0 for antipodal.
    """

    counts: Shape
    field: Floats
    energy: Floats
    unmarked: Floats

    @classmethod
    def of(cls, evidence: BitEvidence, mark: Mark, symbols: Floats) -> "MatchedFilters":
        carriers = mark.carriers.swapaxes(0, 1).reshape(symbols.shape[1], -1)
        unmarked = -np.linalg.lstsq(carriers.T, mark.common.ravel())[0]
        energy = np.einsum("nkk->nk", evidence.energy)
        return cls(evidence.counts, evidence.cavity(symbols), energy, unmarked)

    def erosion_log_odds(self) -> float:
        """The nats for a mark whose size varies against a whole one, less the price of its fit.

        Either may have any share of ones, so that no message can pass for erosion.
        """
        each = (self._stratum(seen, k) for k, seen in enumerate(self._seen) if len(seen))
        return sum(stratum.erosion_log_odds() for stratum in each)

    def excess_noise_log_odds(self) -> float:
        """The nats for more noise along the carriers than the host model allows for.

        An enlarged picture has it: the model counts more independent samples than there are.
        """
        each = (self._stratum(seen, k) for k, seen in enumerate(self._seen) if len(seen))
        return sum(stratum.excess_noise_log_odds() for stratum in each)

    def surviving_fields(self) -> Floats:
        """Half of each bit's log odds under the mixture, as (n, K).

        It is fitted in strata, from blocks in busy surroundings to those in flat ones. A block's
        own energy would not do, since a mark that survives in part adds to the noise there.
        """
        fields = np.zeros(self.field.shape, np.float32)
        for k, seen in enumerate(self._seen):
            level = np.log1p(self.energy[:, k].clip(min=0)).reshape(self.counts)
            around = ndimage.uniform_filter(level, 3) - level / 3**level.ndim
            count = np.clip(len(seen) // _LEAST_STRATUM, 1, _MOST_STRATA)
            for blocks in np.array_split(seen[np.argsort(around.ravel()[seen])], count):
                fields[blocks, k] = self._stratum(blocks, k).fields() if len(blocks) else 0
        return fields

    @property
    def _seen(self) -> list[Array]:
        return [np.flatnonzero(energy > 1e-6) for energy in self.energy.T]

    def _stratum(self, blocks: Array, k: int) -> "_Stratum":
        peaks = np.sqrt(self.energy[blocks, k], dtype=np.float32)
        scores = self.field[blocks, k].astype(np.float32) / peaks
        return _Stratum(scores, peaks, float(self.unmarked[k]))


@dataclass(frozen=True, eq=False)
class _Stratum:
    """Matched filters in deviations of their noise. A whole mark puts them at ±`peaks`."""

    scores: Floats
    peaks: Floats
    unmarked: float

    @cached_property
    def p_one(self) -> float:
        """The share of ones that were embedded.

        Erasure pulls the share that is seen towards the unmarked state, and is told from a biased
        message only by assumption: a lean that way beyond one standard error is put down to it.
        """
        symbols = np.tanh(self.scores * self.peaks)
        seen, error = float(symbols.mean()), (len(symbols) + 2) ** -0.5 / 2
        erased = np.clip(np.sign(seen) * self.unmarked, 0, 1)
        plain = BitCounts.of(symbols[:, None]).p_one()[0]
        nearly_even = 0.5 + np.clip(seen / 2, -error, error)
        return float(erased * nearly_even + (1 - erased) * plain)

    def fields(self) -> Floats:
        priors = np.array([1 - self.p_one, self.p_one], np.float32)
        densities = self._densities(slice(None)) * priors[:, None, None]
        zero, one = _mixing_weights(densities.sum(axis=0)[:, self._some])[0] @ densities
        return np.asarray(np.log(one / zero) / 2)

    def erosion_log_odds(self) -> float:
        densities = self._densities(self._some)
        n = densities.shape[-1]
        eroded = _mixing_weights(densities.reshape(-1, n))[1]
        whole = _mixing_weights(densities[:, : len(_NOISE_SCALES)].reshape(-1, n))[1]
        # Schwarz's price, for the weights of the further shares.
        return eroded - whole - (len(_SHARES) - 1) / 2 * float(np.log(n))

    def excess_noise_log_odds(self) -> float:
        whole = self._densities(self._some)[:, : len(_NOISE_SCALES)]
        weights = _mixing_weights(whole.reshape(-1, whole.shape[-1]))[0].reshape(2, -1)
        # Outliers hardly move the mean log scale. A block's Fisher information on it is 2.
        excess = max(0.0, float(np.sum(weights @ np.log(_NOISE_SCALES))))
        return float(whole.shape[-1] * excess**2)

    @property
    def _some(self) -> slice:
        return slice(None, None, -(-len(self.scores) // _MOST_FITTED))

    def _densities(self, blocks: slice) -> Floats:
        """For each bit and each pair of share and noise scale, as (2, pairs, n), up to a factor."""
        scores, peaks = self.scores[blocks], self.peaks[blocks]
        marks = (_SYMBOLS - self.unmarked)[:, None, None, None] * peaks
        means = self.unmarked * peaks + _SHARES[:, None, None] * marks
        variances = _NOISE_SCALES[:, None] ** 2 + (_SPREADS[:, None, None] * marks) ** 2
        logs = ((scores - means) ** 2 / variances + np.log(variances)).reshape(2, -1, len(scores))
        return np.asarray(np.exp(np.maximum((logs.min(axis=(0, 1)) - logs) / 2, _LEAST_LOG_RATIO)))


def _mixing_weights(densities: Floats) -> tuple[Floats, float]:
    """The weights of (states, n) densities by EM, and their log likelihood.

    One block's worth of prior is spread over the states, so that none is ever ruled out.
    """
    count, n = densities.shape
    weights = np.full(count, 1 / count, np.float32)
    for _ in range(_ROUNDS):
        weights = (weights * (densities @ (1 / (weights @ densities))) + 1 / count) / (n + 1)
    return weights, float(np.log(weights @ densities).sum())


def without_echoes(frames: Sequence[Floats]) -> list[Floats]:
    """The soft symbols of a video's frames, each (*counts, K), less sure where they may be copies.

    A codec predicts a frame from its neighbours, mark and all, so a block can show a clear bit
    that is another frame's. Fresh bits are independent of the frame before. If that predicts a
    symbol to be m, a share |m| of such symbols are copies, and one that agrees is fresh with
    probability (1 − |m|)/(1 + |m|). A message that repeats in every frame looks just the same.
    """
    fresh = list(frames[:1])
    for before, frame in pairwise(frames):
        if before.shape == frame.shape:
            predicted = _predicted(frame, before)
            frame = frame * (1 - np.abs(predicted)) / (1 + np.sign(frame) * predicted)
        fresh.append(frame)
    return fresh


def _predicted(frame: Floats, before: Floats) -> Floats:
    """The regression of a frame's symbols on the nearby ones before it, where it is decisive."""
    axes = tuple(range(frame.ndim - 1))
    now, before = frame - frame.mean(axes), before - before.mean(axes)
    predicted = np.zeros_like(frame)
    for step in product((-1, 0, 1), repeat=len(axes)):
        moved = np.roll(before, step, axes)
        products = now * moved
        total = products.sum(axes)
        decisive = total**2 > 2 * DECISIVE * np.sum(products**2, axes)
        scale = np.sqrt(np.sum(now**2, axes) * np.sum(moved**2, axes)) + 1e-30
        predicted += decisive * total / scale * np.sign(moved)
    return np.asarray(predicted.clip(-0.999, 0.999))
