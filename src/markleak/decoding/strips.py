"""Reading the bits of one strip with the key known, as the attack reads a chunk.

Every array of bits here is flat: block by block, and within a block carrier by carrier.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from markleak.arrays import Array, Floats
from markleak.core.evidence import Bimodality
from markleak.core.fit import BlockPosterior
from markleak.core.model import HostModel, Mark
from markleak.core.verdict import DECISIVE
from markleak.decoding.hosts import SHORT_SIDE, StripHosts
from markleak.errors import InputError
from markleak.marking import rules
from markleak.marking.keys import resized
from markleak.media.strips import Strip, flat
from markleak.secret import Secret
from markleak.types import NATURAL_DEFENCES

# Fewer bits than this show no attenuation, and another message may agree with most of them.
_FEW_BITS = 64
# In nats: the odds at which one bit contradicts a record.
_CLEARLY_WRONG = 20.0
# The white noise, as a multiple of the key's power, under which an attenuated mark is read.
_CODEC_NOISE = 4.0
# A mark under this share of its size counts as attenuated. Rounding alone takes less.
_WHOLE = 0.9
# The logistic function of this multiple of x is close to the normal distribution's Φ(x).
_PROBIT = 1.7
# A mark's size is sought from 60 dB under the key's to 30 dB over it, in steps of 1.5 dB.
_SIZES = tuple(2.0 ** (step / 4) for step in range(-40, 21))
_SIZE_STEPS = 20
# In judging a mark's size, no bit counts for more than one whose position is good to a tenth.
_MOST_PRECISION = 100.0


@dataclass(frozen=True, eq=False)
class Correlation:
    """Where each bit lies between key_zero, at 0, and key, at 1, and the precision of that.

    `evidence` is the log likelihood ratio of this key's mark, with unknown bits, against no mark.
    """

    position: Floats
    precision: Floats
    evidence: float = 0.0

    @property
    def probability(self) -> Floats:
        """That each bit is 1, from even odds."""
        return 0.5 + 0.5 * np.tanh((self.position - 0.5) * self.precision / 2)

    @property
    def strength(self) -> float:
        """The weighted mean position: 1 under a constant mark, and 0 without it."""
        weight = float(self.precision.sum())
        return float(self.position @ self.precision) / weight if weight else 0.0

    def bears_out(self, probability: Floats) -> bool:
        """Whether the first blocks carry the given bits, and not others or none.

        The slope of position on probability is 1 if they do, and 0 if they do not.
        """
        if not len(probability):
            return False
        odds = ((self.position - 0.5) * self.precision)[: len(probability)]
        if len(odds) < _FEW_BITS and (odds * (1 - 2 * probability) > _CLEARLY_WRONG).any():
            return False
        varied = probability.std() > 0.1
        contrast = probability - (probability.mean() if varied else 0.5)
        follows = contrast @ (np.clip(self.position[: len(contrast)], -2, 3) - 0.5)
        return bool(follows > 0.5 * contrast @ contrast)


def correlate(strip: Strip, secret: Secret) -> Correlation:
    """Each block's matched filter, for a mark whose size may be far from the key's."""
    blocks = KeyedBlocks(strip, resized(secret, strip.block), alone=False)
    found, unmarked = blocks.first_match
    return Correlation(found.position - unmarked, found.precision, blocks.correlation.evidence)


class KeyedBlocks:
    """One strip and one key. `alone` trusts that a mark in one colour or channel is in no other."""

    def __init__(self, strip: Strip, secret: Secret, *, alone: bool = True) -> None:
        self._strip, self._secret, self._alone = strip, secret, alone
        self._hosts, self._carriers = StripHosts(strip, secret, alone=alone), len(secret.carriers)
        self._real = self._hosts.real
        if secret.gain == "texture":
            # The mark adds to the activity that its own mask follows, and so seems too small.
            likely: Floats = np.ones(strip.count)
            if secret.scheme != "constant":
                likely = self._matched(*self._hosts.first)[0].probability
            guess = rules.unmarked(strip, secret, likely.reshape(strip.count, -1))
            self._hosts = StripHosts(strip, secret, alone=alone, guess=guess)

    @cached_property
    def first_match(self) -> tuple[Correlation, Floats]:
        """The bits' positions under the first host model, and those with no mark at all."""
        return self._matched(*self._hosts.first)

    @cached_property
    def correlation(self) -> Correlation:
        """The bits' positions, and the evidence that the mark is there.

        It is taken before any refit, which could split even an unmarked host in two.
        """
        if self._secret.defence in NATURAL_DEFENCES:
            # Only the sign of a projection is the bit, so the precision is nominal.
            z = rules.projections(self._secret, self._strip.blocks)
            typical = float(np.median(np.abs(z))) or 1.0
            return Correlation(0.5 + z / (2 * typical), np.full(len(z), 8.0))
        found, unmarked = self.first_match
        if self._secret.defence == "circular":
            # An amplitude may have any size, so its sign is only as sure as a Gaussian's would be.
            symbols, energy = _linear_estimate(*self._hosts.first, 0.0)[0], found.precision / 4
            precision = 2 * _PROBIT * energy / np.sqrt(1 + energy)
            return Correlation(0.5 + symbols[self._real].ravel() / 2, precision)
        if self._secret.scheme == "constant" and min(self._strip.block) <= SHORT_SIDE:
            # A predictor can learn a short pattern that is in every block, and then hides it.
            again = self.correlation_given(np.ones(self._strip.count))
            found = max(found, again, key=lambda each: each.precision.sum())
        if self._secret.defence == "improved":
            # Undoing a rejection splits an unmarked host too.
            return found
        return self._weighed(found, unmarked)

    def check_amplitudes(self) -> None:
        """Refuse to remove a circular mark that clearly lacks the amplitudes of this secret."""
        strip, found = self._strip, self.correlation
        signs = 2.0 * self._secret.carrier_bits[strip.numbers].ravel() - 1
        if len(signs) == len(found.position):
            expected = rules.amplitudes(self._secret, strip.first, strip.count).ravel()
            contrast, seen = expected - expected.mean(), signs * (2 * found.position - 1)
            # The slope of what is seen on what is expected is 1 in this file, and 0 in any other.
            if not _below(found.precision * contrast * (seen - expected.mean() - contrast / 2)):
                return
        raise InputError(
            "a circular mark has amplitudes of its own in each file, and this file lacks the "
            "secret's: to restore the host, give the file as it was marked, with its own secret"
        )

    def faded(self, size: float) -> Correlation | None:
        """The mark at about this share of its size, if that shows and the whole mark does not.

        This is for few bits, which cannot show a mark's size by their spread, but are each long.
        """
        few = self._strip.count * self._carriers < _FEW_BITS
        if not few or self._secret.defence != "none" or self.correlation.evidence > DECISIVE:
            return None
        found = self._at_size(*self._noisy_match, size)
        return found if found.evidence > DECISIVE else None

    def rough_size(self) -> float:
        """The likeliest size of the mark under the first host model, as a multiple of the key's."""
        evidence = [self._at_size(*self.first_match, size).evidence for size in _SIZES]
        return float(_SIZES[np.argmax(evidence)])

    def size(self) -> tuple[float, float]:
        """The size of a mark that is about the key's, and its standard error, by EM over bits."""
        found, unmarked = self._refitted
        usable = self._hosts.unclipped().repeat(self._carriers)
        weight = usable * np.minimum(found.precision, _MOST_PRECISION)
        seen, size, one = found.position - unmarked, 1.0, np.ones_like(weight)
        for _ in range(_SIZE_STEPS):
            if self._secret.scheme != "constant":
                one = _resized(found, unmarked, size).probability
            mean = one - unmarked
            information = float(weight @ (mean**2 + one * (1 - one))) or 1e-30
            size = max(float(weight @ (mean * seen)) / information, _SIZES[0])
        # Unsure bits hide part of the information, and the host model may claim too much of it.
        scatter = np.sum((weight * mean * (seen - size * mean)) ** 2) / information**2
        sure = float(weight @ mean**2) / information or 1e-30
        return size, float(np.sqrt(max(scatter, 1 / information)) / sure)

    def is_whole(self) -> bool:
        """Whether the blocks lie in two clear states, with the mark as large in one as the next."""
        found = self._refitted[0]
        peaks = np.sqrt(found.precision) / 2
        states = Bimodality.of((2 * found.position - 1) * peaks, peaks, 0.5)
        return states.against_any_peak > DECISIVE and not self._read.is_eroded(self._hosts.first[1])

    def correlation_given(self, bits: Floats) -> Correlation:
        """The positions under a host model that is fitted without the mark of these first bits.

        One that is fitted with the mark in place predicts some of it, and understates its size.
        """
        (host, mark), symbols = self._hosts.first, self._symbols(bits)
        return self._matched(host.refit(mark, symbols), mark, symbols)[0]

    def probability(self, *, seek_attenuated: bool = False) -> Floats:
        """That each bit is 1, with the host model fitted to the blocks less their mark."""
        secret, hosts = self._secret, self._hosts
        if secret.defence in (*NATURAL_DEFENCES, "circular"):
            return self.correlation.probability
        mark = hosts.first[1]
        if seek_attenuated and (quantised := hosts.quantised()) is not None:
            symbols = self._read_under(quantised).reported(mark)
        elif (independent := hosts.independent()) is not None:
            symbols = self._read_under(independent).reported(mark)
        elif seek_attenuated and self._attenuated():
            # The usual model leans on the very frequencies and flat areas that a codec erases.
            blocks = self._unread(self._noisy[0]).with_bits(mark, np.full(self._carriers, 0.5))
            symbols = blocks.reported(mark, eroded=True)
        else:
            symbols = self._read_under(hosts.first[0]).reported(mark)
        symbols = symbols.reshape(-1, self._carriers)
        symbols = symbols[self._real] if len(symbols) > self._strip.count else symbols
        if not secret.key_zero.any() and secret.gain == "none":
            # Nothing at all was added to a block of digital silence.
            symbols[(np.ptp(flat(hosts.blocks), axis=1) == 0)[:, None] & (symbols == 0)] = -1
        return (1 + symbols.astype(np.float64).ravel()) / 2

    def projection(self) -> tuple[Floats, float]:
        """Each block's least-squares place in the span of antipodal carriers, and the evidence.

        The places are (n, K), on the scale of probabilities but not confined to it.
        """
        strip, secret = self._strip, self._secret
        first, evidence = _linear_estimate(*self._hosts.first, 0.0)
        first = first[self._real]
        # The first model was fitted with the mark in place, and takes part of it for the host.
        change = rules.unmarked(strip, secret, (1 + first) / 2) - strip.blocks
        rest = replace(strip, frame=strip.frame.shifted(strip.spread(change)))
        hosts = StripHosts(rest, secret, alone=self._alone, guess=rest.blocks)
        symbols = first + _linear_estimate(*hosts.first, 0.0)[0][self._real]
        return (1 + symbols) / 2, float(evidence[self._real].sum())

    def _unread(self, host: HostModel) -> BlockPosterior[HostModel]:
        mark, blocks = self._hosts.first[1], BlockPosterior.given(host, None, self._carriers)
        if self._carriers > 1:
            # Taken one by one from even odds, the bits of carriers that overlap can lock wrongly.
            blocks = replace(blocks, symbols=_linear_estimate(host, mark, 1.0)[0].clip(-1, 1))
        return blocks

    def _read_under(self, host: HostModel) -> BlockPosterior[HostModel]:
        return self._unread(host).read(self._hosts.first[1], np.full(self._carriers, 0.5))

    @cached_property
    def _read(self) -> BlockPosterior[HostModel]:
        """The bits, and the first host model refitted to the blocks less their mark."""
        host, mark = self._hosts.first
        if self._secret.scheme != "constant":
            return self._read_under(host)
        ones = self._symbols(np.ones(self._strip.count))
        return BlockPosterior(host.refit(mark, ones), ones)

    @cached_property
    def _refitted(self) -> tuple[Correlation, Floats]:
        """`first_match` under the refitted host model."""
        return self._matched(self._read.host, self._hosts.first[1], self._read.symbols)

    def _at_size(self, found: Correlation, unmarked: Floats, size: float) -> Correlation:
        return self._weighed(_resized(found, unmarked, size), unmarked)

    def _symbols(self, bits: Floats) -> Floats:
        """The host model's symbols, with these probabilities for the strip's first bits."""
        symbols, given = self._unknown(), 2 * bits.reshape(-1, self._carriers) - 1
        symbols[np.flatnonzero(self._real)[: len(given)]] = given
        return symbols

    @cached_property
    def _noisy(self) -> tuple[HostModel, Mark]:
        """The first host model, under noise that drowns what a codec erases."""
        return self._hosts.noisy(_CODEC_NOISE)

    @cached_property
    def _noisy_match(self) -> tuple[Correlation, Floats]:
        return self._matched(*self._noisy)

    def _weighed(self, found: Correlation, unmarked: Floats) -> Correlation:
        """`found` with its evidence, given the positions that an unmarked host would have."""
        # Student's t with 8 degrees and twice the variance: a host's outliers must prove nothing.
        one, zero, neither = (
            (1 + (found.position - centre) ** 2 * found.precision / 16) ** -4.5
            for centre in (1, 0, unmarked)
        )
        share = 1 if self._secret.scheme == "constant" else 0.5
        return replace(
            found, evidence=float(np.log((share * one + (1 - share) * zero) / neither).sum())
        )

    def _unknown(self) -> Floats:
        """Symbols that leave the strip's bits open. Those of a border are all 0 bits."""
        return np.repeat(self._real[:, None].astype(np.float32) - 1, self._carriers, axis=1)

    def _matched(
        self, host: HostModel, mark: Mark, symbols: Floats | None = None
    ) -> tuple[Correlation, Floats]:
        """The bits' positions given their neighbours' symbols, and those with no mark at all."""
        unknown = self._unknown()
        evidence = alone = host.bit_evidence(mark, 0 * unknown)
        if mark.common.any():
            carriers = np.concatenate([0 * mark.common[:, None], mark.carriers], axis=1)
            alone = host.bit_evidence(Mark(carriers), 0 * unknown)
        energy = np.einsum("nkk->nk", evidence.energy)
        field = evidence.cavity(unknown if symbols is None else symbols)
        if self._secret.scheme == "constant":
            # Every block has the key or none has, so its neighbours' part belongs to its own.
            energy = energy + alone.linear - alone.cavity(unknown + 1)
            field = alone.linear - energy
        energy = energy[self._real].astype(np.float64).ravel()
        position, unmarked = (
            0.5 + np.divide(each[self._real].ravel(), 2 * energy, 0 * energy, where=energy > 1e-12)
            for each in (field, field - alone.linear)
        )
        return Correlation(position, 4 * energy.clip(min=0)), unmarked

    def _attenuated(self) -> bool:
        """Whether compression has weakened the mark."""
        found = self.correlation
        # Clipping weakens a mark too, but the host model allows for that.
        usable = (found.precision > 0) & self._hosts.unclipped().repeat(self._carriers)
        if usable.sum() < _FEW_BITS or not self._is_attenuated(found, usable):
            return False
        # A model that is fitted with many carriers in place takes part of each for the host.
        return self._carriers == 1 or self._is_attenuated(
            self.correlation_given(found.probability), usable
        )

    def _is_attenuated(self, found: Correlation, usable: Array) -> bool:
        """Whether the `usable` bits lie significantly closer together than a whole mark's do."""
        weight, position = found.precision[usable], found.position[usable]
        weight = np.minimum(weight, _MOST_PRECISION)
        on_off = self._secret.scheme == "on-off"
        # Noise only adds to the mean of (t − zero)(t − one), so a negative mean shows a small mark.
        zero, one = (0, _WHOLE) if on_off else (0.5 - _WHOLE / 2, 0.5 + _WHOLE / 2)
        if _below(weight * (position - zero) * (position - one)):
            return True
        # A faint on-off mark still shows in the mean, which is one half for balanced bits. Bits
        # that are mostly 0 lower that too, but alike under both host models.
        if not on_off or position.mean() > _WHOLE / 2:
            return False
        noisy = self._noisy_match[0]
        return noisy.strength > 0.1 and _below(position - _WHOLE * noisy.position[usable])


def _resized(found: Correlation, unmarked: Floats, size: float) -> Correlation:
    """The positions between the two states of a mark that is `size` times the key."""
    return Correlation(unmarked + (found.position - unmarked) / size, size**2 * found.precision)


def _linear_estimate(host: HostModel, mark: Mark, ridge: float) -> tuple[Floats, Floats]:
    """Each block's symbols as real numbers, as (n, K), and its evidence for any such, as (n,).

    A `ridge` of 0 gives least squares, and 1 the least squared error. The evidence takes the
    symbols for Gaussian, and allows the errors twice their variance.
    """
    found = host.bit_evidence(mark, np.zeros((host.n_blocks, mark.carriers.shape[1]), np.float32))
    sizes, axes = np.linalg.eigh(found.energy.astype(np.float64))
    sizes, along = sizes.clip(min=0), np.vecdot(axes.mT, found.linear[:, None])
    # A direction that a block hardly shows, as under clipping, is left at zero.
    seen = sizes > 1e-4 * sizes[:, -1:] + 1e-12
    symbols = np.vecdot(axes, np.divide(along, sizes + ridge, 0 * along, where=seen)[:, None])
    evidence = np.sum(along**2 / (4 + 2 * sizes) - np.log1p(sizes / 2), axis=1) / 2
    return symbols.astype(np.float32), evidence


def _below(values: Floats) -> bool:
    """Whether the mean lies at least three standard errors under zero."""
    return bool(values.mean() + 3 * values.std() / np.sqrt(len(values)) < 0)
