"""From a stolen mark's symbols to the payload's bits and back, and so to the four threats.

Each symbol is taken to repeat one bit, perhaps inverted, or to be the same in every file. That
covers repetition, interleaving and a keyed permutation or mask of the payload, but not a code with
parity bits, or a cipher.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import softmax

from markleak.arrays import Array, Bits, Floats
from markleak.auditing.attacker.stolen import Intercepted, StolenMark, check_room

# No symbol is read so surely that one wrong reading rules a bit out.
_TRUST = 0.9
# A symbol votes on a bit if it agrees with it nearly as well as the clearest one does.
_ALIKE = 0.7


def loadings(symbols: Floats, signs: Floats, layout: Array | None) -> Floats:
    """The expected sign with which each symbol repeats a constant and each bit, as (1 + B, M).

    `symbols` is (n, M), and `signs` holds the same files' bits as ±1, shaped (n, B).
    """
    regressors = np.hstack([np.ones((len(signs), 1)), signs])
    alike, opposite = np.log1p(_TRUST * symbols), np.log1p(-_TRUST * symbols)
    even, odd = np.sum(alike + opposite, axis=0) / 2, regressors.T @ (alike - opposite) / 2
    nats = np.stack([even + odd, even - odd])
    if layout is not None:
        nats[:, np.arange(len(odd))[:, None] != 1 + layout] = -np.inf
    upright, inverted = softmax(nats, axis=(0, 1))
    return np.asarray(upright - inverted)


def grouped_signs(symbols: Floats, bits: int, layout: Array | None) -> Floats:
    """The (n, bits) payloads of files whose (n, M) symbols are all that is known.

    Symbols that rise and fall together carry one bit. The bits' order and signs cannot be known.
    """
    if layout is not None:
        groups = [symbols[:, layout == bit] for bit in range(bits)]
        leading = [np.linalg.eigh(group @ group.T)[1][:, -1] for group in groups]
        return np.where(np.transpose(leading) < 0, -1.0, 1.0)
    # Each new bit is that of the clearest symbol which no earlier bit explains.
    clearness = np.abs(symbols).mean(axis=0)
    explained, columns = np.abs(symbols.mean(axis=0)), []
    for _ in range(bits):
        seed = np.where(symbols[:, np.argmax(clearness - explained)] < 0, -1.0, 1.0)
        columns.append(_voted(symbols, _voted(symbols, seed)))
        explained = np.maximum(explained, np.abs([seed, columns[-1]] @ symbols).max(0) / len(seed))
    return np.transpose(columns)


def _voted(symbols: Floats, signs: Floats) -> Floats:
    """One bit's (n,) signs again, by the vote of the symbols that agree with them."""
    overlaps = signs @ symbols
    votes = np.where(np.abs(overlaps) >= _ALIKE * np.abs(overlaps).max(), overlaps, 0)
    return np.where(symbols @ votes < 0, -1.0, 1.0)


@dataclass(eq=False)
class Exploit:
    """A stolen mark, put to each threat with what the attacker knows of the payloads."""

    mark: StolenMark
    seen: Intercepted
    bits: int
    _readings: dict[bytes, Floats] = field(default_factory=dict)

    def remove(self, marked: Array) -> Floats:
        """The change that should take the mark off a file."""
        same = self.seen.knowledge == "same payload"
        return self.mark.erase(marked, self._shared if same else self._symbols(marked))

    def copy(self, host: Array) -> Floats:
        """The change that should give a host the payload of the first file that was seen."""
        same = self.seen.knowledge == "same payload"
        return self.mark.write(host, self._shared if same else self._symbols(self.seen.files[0]))

    def read(self, marked: Array) -> Bits:
        """A file's payload. If none was known, then in any order and with any bits inverted."""
        return (self._loadings[1:] @ self._symbols(marked) > 0).astype(np.uint8)

    def forge(self, host: Array, payload: Bits) -> Floats:
        """The change that should give a host this payload."""
        return self.mark.write(host, np.append(1, 2.0 * payload - 1) @ self._loadings)

    def _symbols(self, marked: Array) -> Floats:
        if (name := marked.tobytes()) not in self._readings:
            self._readings[name] = self.mark.read(marked)
        return self._readings[name]

    @cached_property
    def _studied(self) -> Floats:
        return np.array([self._symbols(each) for each in self.seen.files])

    @cached_property
    def _shared(self) -> Floats:
        """The symbols of a payload that all files share: their readings' evidence, added up."""
        return np.asarray(np.tanh(np.arctanh(self._studied.clip(-0.999, 0.999)).sum(axis=0)))

    @cached_property
    def _loadings(self) -> Floats:
        layout, payloads = self.mark.layout, self.seen.payloads
        if not self.seen.files:
            return np.eye(1 + self.bits)[:, 1:]
        check_room(self.bits, self.bits * self._studied.shape[1])
        if payloads is None:
            return loadings(self._studied, grouped_signs(self._studied, self.bits, layout), layout)
        return loadings(self._studied, 2.0 * payloads - 1, layout)
