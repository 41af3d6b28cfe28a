"""The search for a mark in the spectrum of sound: its lags or bins, and its segments."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import log

import numpy as np

from markleak.arrays import Floats
from markleak.core.model import AttackOptions
from markleak.core.starts import two_means
from markleak.core.verdict import DECISIVE
from markleak.grid import Grid
from markleak.hosts.spectrum.bins import BinBasis
from markleak.hosts.spectrum.cepstra import Cepstra, EchoBasis
from markleak.hosts.spectrum.model import SpectralBlocks
from markleak.search.spectrum.chips import (
    FEWEST_BLOCKS,
    MOST_BLOCKS,
    USUAL_LENGTHS,
    Chips,
    ChipSearch,
    click_grids,
)
from markleak.search.spectrum.echoes import (
    LAG_COST,
    LONGEST_DELAY,
    SHORTEST_DELAY,
    Octave,
    Spike,
    echo_basis,
    host_switches,
    longest_delay,
    stray_peaks,
)
from markleak.search.spectrum.fits import SpectralFit, fit_switching, two_states
from markleak.search.spectrum.segments import (
    LONGEST_SEGMENT,
    SHORTEST_SEGMENT,
    SegmentSearch,
    lagged_products,
    whitened,
)

USUAL_FRAME = 4096
"""The block of a mark that does not switch, unless its echo needs a longer one."""

# The frames in which each range of delays is first sought. Short ones fit into short segments.
_SCANS = {1024: (SHORTEST_DELAY, 256), 2048: (256, 512), 8192: (512, LONGEST_DELAY)}
# A longer echo is heard as one, so it is an effect and not a mark.
_LONGEST_SECONDS, _USUAL_RATE = 0.05, 22_050
# A spike that stands out less than this, beside the best, is more likely the host's.
_MOST_LAGS, _MINOR = 6, 0.45
# In nats. Beside a sure echo, a second one needs less proof.
_LIKELY = DECISIVE / 2
# A state that is rarer than this is more likely one note of the host.
_RAREST = 0.15


@dataclass(frozen=True, eq=False, kw_only=True)
class SoundSearch:
    """The start of each of some recordings, as one block each, and what is known of their mark.

    Attributes
    ----------
    lengths
        The segment lengths that are possible, if not all are.
    known_symbols
        Gives the (n, 1) symbols of these recordings' blocks on a grid, if the bits are known.
    longest
        The longest block that is worth a look.
    """

    recordings: Sequence[SpectralBlocks]
    options: AttackOptions
    longest: int
    rate: float | None = None
    lengths: Sequence[int] | None = None
    known_symbols: Callable[[Grid], Floats] | None = None

    def best(self) -> SpectralFit | None:
        """The mark with the best evidence, if anything at all stands out."""
        steady = [spike for octave in self._scans for spike in octave.steady()]
        message = self._switching_echo(steady) if self.options.scheme != "constant" else None
        if message and message.verdict == "message":
            return message
        echo, chips = self._constant_echo(steady), self._chips()
        if echo is None or chips is None:
            return echo or chips
        # Chips have lone peaks in their cepstrum, and an echo made on each block's DFT has a grid.
        is_echo = chips.verdict != "message" and _share_in_echo(chips, echo) > 0.5
        return echo if is_echo and echo.verdict != "none" else chips

    def _blocks(self, grid: Grid, hop: int | None = None) -> SpectralBlocks:
        """All the whole blocks on a grid or, with `hop`, overlapping ones."""
        (length,), (offset,) = grid.block, grid.offset

        def cut(sounds: Sequence[Floats | None]) -> Floats:
            windows = [
                np.lib.stride_tricks.sliding_window_view(each[0, offset:], length)[:: hop or length]
                for each in sounds
                if each is not None and each.shape[1] >= offset + length
            ]
            return np.concatenate([np.empty((0, length), np.float32), *windows])

        samples = cut([each.samples for each in self.recordings])
        known = self.recordings[0].host is not None
        host = cut([each.host for each in self.recordings]) if known else None
        return SpectralBlocks(samples, max(each.step for each in self.recordings), host)

    @cached_property
    def _scans(self) -> list[Octave]:
        longest = longest_delay(self.options.block[0] if self.options.block else self.longest)
        longest = min(longest, int(_LONGEST_SECONDS * (self.rate or _USUAL_RATE)))
        scans = []
        for frame, (low, high) in _SCANS.items():
            blocks = self._blocks(Grid.at_origin((min(frame, self.longest),)), frame * 3 // 4)
            if low < longest and blocks.sounding.any():
                scans.append((Cepstra.of(blocks), low, min(high, longest)))
        stray = max((stray_peaks(cepstra) for cepstra, *_ in scans), default=0.0)
        return [octave for scan in scans for octave in Octave.each(*scan, stray)]

    def _constant_echo(self, spikes: Sequence[Spike]) -> SpectralFit | None:
        if not spikes:
            return None
        nats = max(spike.nats for spike in spikes)
        spikes = [each for each in spikes if each.nats >= min(nats, _LIKELY)]
        # A tapered block shows nearly all of an echo that is under an eighth of its length.
        frame = max(USUAL_FRAME, 1 << (8 * max(spike.lag for spike in spikes)).bit_length())
        grid = Grid(self.options.block or (min(frame, self.longest),), (self._offset or 0,))
        basis = echo_basis(self._scans, spikes, grid.size)
        return SpectralFit.constant(grid, basis, basis.host(self._blocks(grid)), self.options, nats)

    def _switching_echo(self, steady: Sequence[Spike]) -> SpectralFit | None:
        """Find the segments from the lags that stand out, and then the lags that change in them."""
        sure = any(spike.nats > DECISIVE for spike in steady)
        # Unless it changes sign, an echo shows in the mean, where the host has fewer peaks.
        unsteady = [] if sure else [spike for each in self._scans for spike in each.switching()]
        if not (lags := _likeliest_lags([*steady, *unsteady])):
            return None
        scan = next(each for each in self._scans if lags[0] < each.longest)
        search = SegmentSearch(self._echo_scores(lags, scan.emphasis))
        segments = search.best(self.lengths, self._offset)
        if segments is None or segments.nats < -DECISIVE:
            return None
        grid = segments.grid
        if not (blocks := self._blocks(grid)).sounding.any():
            return None
        start, known = two_means(search.on(grid))[0], self._known(grid, len(blocks))
        signs, reach = (start if known is None else known)[:, 0], 2 * max(lags) + 16
        octaves = list(Octave.each(Cepstra.of(blocks), SHORTEST_DELAY, reach, scan.stray))
        # The first guess at the bits follows any lag that it was made from.
        changing = _changing(octaves, signs, besides=lags if known is None else ())
        if not changing or host_switches(octaves, signs):
            return None
        lasting = [each for each in steady if each.nats > _LIKELY]
        lasting = [each for each in lasting if each.lag < longest_delay(grid.size)]
        basis = echo_basis(octaves, [*changing, *lasting], grid.size)
        fit = fit_switching(basis.host(blocks), self.options, start, known)
        if known is None and not sure and not _RAREST < fit.p_one[0] < 1 - _RAREST:
            return None
        # A message needs its segments, and a lag that stands out or has two clear states.
        stands_out = max(each.nats for each in (*changing, *steady))
        apart = two_states(fit) - LAG_COST
        nats = min(segments.nats + max(apart, 0), max(stands_out, apart))
        # An echo that switches need not follow the bits that are said to be known.
        return SpectralFit.switching(grid, basis, fit, nats if known is None else min(nats, apart))

    def _chips(self) -> SpectralFit | None:
        grids = self._chip_grids()
        cost = log(max(len(grids), 1))
        found = (chips for grid in grids for chips in self._chips_on(grid))
        decisive = (chips for chips in found if chips.nats > cost + DECISIVE)
        # A grid that divides the true one shows the chips too, but less of them.
        if (chips := max(decisive, key=lambda each: each.excess, default=None)) is None:
            return None
        grid, basis = chips.search.grid, chips.search.basis(chips)
        host = basis.host(chips.search.blocks[0])
        if not chips.switches:
            return SpectralFit.constant(grid, basis, host, self.options, chips.nats, cost)
        options, known = replace(self.options, scheme="antipodal"), self._known(grid, host.n_blocks)
        fit = fit_switching(host, options, chips.symbols[:, None], known)
        return SpectralFit.switching(grid, basis, fit, chips.nats, cost)

    def _chips_on(self, grid: Grid) -> Iterator[Chips]:
        """What the first blocks on a grid show, beside those that start half a block later."""
        if (on := self._blocks(grid).first(MOST_BLOCKS)).sounding.sum() < FEWEST_BLOCKS:
            return
        rolled = partial(np.roll, shift=-(grid.size // 2), axis=1)
        later = replace(self, recordings=[each.mapped(rolled) for each in self.recordings])
        search = ChipSearch(grid, on, later._blocks(grid).first(MOST_BLOCKS))
        if self.options.scheme in ("auto", "constant"):
            yield search.constant()
        if self.options.scheme != "constant":
            known = self._known(grid, len(on))
            yield search.switching(None if known is None else known[:, 0])

    def _chip_grids(self) -> list[Grid]:
        """Those that designers like, and any on which the sound clicks."""
        most = min(LONGEST_SEGMENT, sum(each.shape[0] for each in self.recordings) // FEWEST_BLOCKS)
        lengths = np.array(self.lengths or range(SHORTEST_SEGMENT, most + 1))
        if not len(lengths := lengths[lengths <= min(most, self.longest // 2)]):
            return []
        usual = self.options.block or [each for each in USUAL_LENGTHS if each in lengths]
        grids = [Grid((each,), (self._offset or 0,)) for each in usual]
        sounds = [each.samples[0] for each in self.recordings]
        return list(dict.fromkeys([*grids, *click_grids(sounds, lengths, self._offset)]))

    @property
    def _offset(self) -> int | None:
        return self.options.offset[0] if self.options.offset else None

    def _known(self, grid: Grid, count: int) -> Floats | None:
        """The (count, 1) symbols of the first blocks on a grid, if the bits are known."""
        return self.known_symbols(grid)[:count] if self.known_symbols else None

    def _echo_scores(self, lags: Sequence[int], emphasis: Floats) -> list[Floats]:
        """For each sample, the mixture of its lagged products that changes most lastingly."""
        products = []
        for each in self.recordings:
            own = lagged_products(whitened(each.samples[0], emphasis, min(lags)), lags)
            if each.host is not None:
                own -= lagged_products(whitened(each.host[0], emphasis, min(lags)), lags)
            products.append(own)
        joined = np.concatenate(products, axis=1)
        runs = joined[:, : joined.shape[1] // SHORTEST_SEGMENT * SHORTEST_SEGMENT]
        runs = runs.reshape(len(lags), -1, SHORTEST_SEGMENT).sum(axis=2)
        runs -= runs.mean(axis=1, keepdims=True)
        lasting = runs[:, 1:] @ runs[:, :-1].T
        mixture = np.linalg.eigh(lasting + lasting.T)[1][:, -1]
        return [mixture @ each for each in products]


def _share_in_echo(chips: SpectralFit, echo: SpectralFit) -> float:
    """The share of the energy of constant chips that lies at the lags of an echo."""
    assert isinstance(chips.basis, BinBasis)
    assert isinstance(echo.basis, EchoBasis)
    cosines = echo.basis.cosines(chips.grid.size)[:, chips.basis.bins].T
    key = chips.fit.mark.common[0]
    explained = cosines @ np.linalg.lstsq(cosines, key)[0]
    return float(explained @ explained / (key @ key + 1e-30))


def _likeliest_lags(spikes: Sequence[Spike]) -> list[int]:
    """Those of the spikes that stand out most, best first."""
    spikes = sorted(spikes, key=lambda spike: -spike.deviations)
    lags = (each.lag for each in spikes if each.deviations > _MINOR * spikes[0].deviations)
    return list(dict.fromkeys(lags))[:_MOST_LAGS]


def _changing(octaves: Sequence[Octave], signs: Floats, besides: Sequence[int]) -> list[Spike]:
    """The spikes that vary between blocks, and those `besides` some lags that follow (n,) signs."""
    varying = [spike for each in octaves for spike in each.switching()]
    following = [spike for each in octaves for spike in each.steady(signs)]
    return varying + [each for each in following if each.nats > 0 and each.lag not in besides]
