"""The bits and the strength of a mark in the spectrum, whose key is given."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from markleak.arrays import Floats
from markleak.core.model import Mark
from markleak.core.verdict import DECISIVE
from markleak.hosts.spectrum.model import SpectrumHostModel

MOST_BOOST = 3.0
"""However unsure the key or the bits, no more than so many times their expectation is taken out."""

_ROUNDS = 8
# The prior chance that a block of a message was left unmarked, which counts as so many blocks.
_UNMARKED, _PRIOR_BLOCKS = 0.02, 10
# The variance of fewer symbols than this says little.
_FEWEST_TO_BOOST = 9
# A host's own spectrum can follow a key by up to this share of the key's usual strength.
_WEAKEST = 0.15


@dataclass(frozen=True, eq=False)
class SpectralReading:
    """What some blocks show of a key.

    Attributes
    ----------
    chances
        That each block holds the pattern of bit 0, and that of bit 1, as (n, 2). The rest is the
        chance that it was left unmarked.
    probability
        That each block's bit is 1, if it is marked.
    strength
        Of the mark, where the key's is one.
    nats
        The log odds that the mark is there.
    """

    chances: Floats
    probability: Floats
    strength: float
    nats: float

    @classmethod
    def of(
        cls, host: SpectrumHostModel, keys: Floats, *, switches: bool, own: Floats | float = 0.0
    ) -> "SpectralReading":
        """Fit the states and the strength of the (2, d) `keys` of bit 0 and bit 1.

        This is expectation-maximisation. `own` is the part of the (n, 2) matched filters that is
        there only because the keys were fitted to these very blocks.
        """
        count, absent = len(host.values), ~keys.any(axis=1)
        shares = _even_shares(_UNMARKED) if switches else np.array([0.0, 1.0, 0.0])
        chances, strength, nats = np.tile(shares, (count, 1)), 1.0, 0.0
        for number in range(_ROUNDS):
            matched = ((host.weights * host.observed) @ keys.T - own) / host.misfit
            energy = host.weights @ keys.T**2 / host.misfit
            if not number:
                # The first strength is that of the key which suits each block better.
                best = np.arange(count), np.argmax(matched / np.sqrt(energy + 1e-30) - absent, 1)
                strength = max(matched[best].sum() / (energy[best].sum() + 1e-30), _WEAKEST)
            scores = np.pad(strength * matched - strength**2 * energy / 2, ((0, 0), (0, 1)))
            with np.errstate(divide="ignore"):
                joint = scores + np.log(shares)
            chances, nats = special.softmax(joint, 1), float(special.logsumexp(joint, 1).sum())
            held = chances[:, :2]
            strength = max(np.sum(held * matched) / (np.sum(held * energy) + 1e-30), 0.0)
            if switches and not absent.any():
                unmarked = chances[:, 2].sum() + _UNMARKED * _PRIOR_BLOCKS
                shares = _even_shares(unmarked / (count + _PRIOR_BLOCKS))
            if count > 1:
                mark = Mark.of_keys(*(strength * keys[::-1, None]))
                host = host.refit(mark, (held[:, 1:] - held[:, :1]).astype(np.float32))
        probability = special.expit(scores[:, 1] - scores[:, 0])
        if not switches:
            probability = np.full(count, float(nats > DECISIVE and strength > _WEAKEST))
        return cls(chances[:, :2], probability, float(strength), nats * (strength > _WEAKEST))

    def amounts(self) -> Floats:
        """How much of each key to take out of each block, as (n, 2)."""
        marked, symbols = self.chances.sum(axis=1), np.diff(self.chances)[:, 0]
        lean = symbols.mean() / max(marked.mean(), 1e-9)
        # Soft symbols follow the true ones only in part, by their own variance.
        spread = np.mean((symbols - lean * marked) ** 2) / max(marked.mean() * (1 - lean**2), 1e-9)
        boost = 1 / max(spread, 1 / MOST_BOOST) if len(symbols) >= _FEWEST_TO_BOOST else 1.0
        symbols = lean * marked + boost * (symbols - lean * marked)
        return np.asarray(np.column_stack([marked - symbols, marked + symbols]) * self.strength / 2)


def _even_shares(unmarked: float) -> Floats:
    """The shares of blocks with bit 0, with bit 1 and with no mark."""
    return np.array([(1 - unmarked) / 2, (1 - unmarked) / 2, unmarked])
