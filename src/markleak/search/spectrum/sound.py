"""The search for a mark in the spectrum of sound: its lags or bins, and its segments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, log

import numpy as np

from markleak.arrays import Floats
from markleak.core.model import AttackOptions
from markleak.core.starts import two_means
from markleak.core.verdict import DECISIVE, LogOdds
from markleak.grid import Grid
from markleak.hosts.spectrum.cepstra import Cepstra
from markleak.hosts.spectrum.model import SpectralBlocks
from markleak.search.spectrum.chips import (
    FEWEST_BLOCKS,
    MOST_BLOCKS,
    USUAL_LENGTHS,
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
from markleak.search.spectrum.fits import SpectralFit, fit_constant, fit_switching, two_states
from markleak.search.spectrum.segments import (
    LONGEST_SEGMENT,
    SHORTEST_SEGMENT,
    Segments,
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
_SHORT_RUN = 256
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
        found = []
        if self.options.scheme != "constant":
            switching = [spike for octave in self._scans for spike in octave.switching()]
            found.append(self._switching_echo(steady, switching))
        if steady and not any(each and each.rank[0] for each in found):
            found.append(self._constant_echo(steady))
        best = max(filter(None, found), key=lambda each: each.rank, default=None)
        return best if best and best.odds.evidence.verdict != "none" else self._chips()

    def blocks(self, grid: Grid, hop: int | None = None) -> SpectralBlocks:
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
            blocks = self.blocks(Grid.at_origin((min(frame, self.longest),)), frame * 3 // 4)
            if low < longest and blocks.sounding.any():
                scans.append((Cepstra.of(blocks), low, min(high, longest)))
        stray = max((stray_peaks(cepstra) for cepstra, *_ in scans), default=0.0)
        return [octave for scan in scans for octave in Octave.each(*scan, stray)]

    def _constant_echo(self, spikes: Sequence[Spike]) -> SpectralFit:
        nats = max(spike.nats for spike in spikes) - LAG_COST
        # Beside a sure echo, a second one needs less proof.
        spikes = [each for each in spikes if each.nats - LAG_COST >= min(nats, DECISIVE / 2)]
        frame = max(USUAL_FRAME, 1 << (8 * max(spike.lag for spike in spikes)).bit_length())
        grid = Grid(self.options.block or (min(frame, self.longest),), self.options.offset or (0,))
        basis = echo_basis(self._scans, spikes, grid.size)
        fit = fit_constant(basis.host(self.blocks(grid)), self.options)
        return SpectralFit(grid, basis, fit, LogOdds(repeats=nats, two_states=-inf))

    def _switching_echo(
        self, steady: Sequence[Spike], switching: Sequence[Spike]
    ) -> SpectralFit | None:
        # Unless it changes sign, an echo shows in the mean, where the host has fewer peaks.
        sure = any(spike.nats > LAG_COST + DECISIVE for spike in steady)
        spikes = sorted(
            [*steady, *(() if sure else switching)], key=lambda spike: -spike.deviations
        )
        spikes = [each for each in spikes if each.deviations > _MINOR * spikes[0].deviations]
        lags = list(dict.fromkeys(spike.lag for spike in spikes))[:_MOST_LAGS]
        if not lags:
            return None
        octave = next(each for each in self._scans if lags[0] < each.longest)
        search = SegmentSearch(self._echo_scores(lags, octave.emphasis))
        segments = self._segments(search)
        if segments is None or segments.nats < -DECISIVE:
            return None
        grid = segments.grid
        blocks, start = self.blocks(grid), two_means(search.on(grid))[0]
        known = self.known_symbols(grid) if self.known_symbols else None
        octaves = list(
            Octave.each(Cepstra.of(blocks), SHORTEST_DELAY, 2 * max(lags) + 16, octave.stray)
        )
        changing = [spike for each in octaves for spike in each.switching()]
        signs = (start if known is None else known)[:, 0]
        following = [spike for each in octaves for spike in each.steady(signs)]
        # The first guess at the bits follows any lag that it was made from.
        following = [
            each
            for each in following
            if each.nats > LAG_COST and (known is not None or each.lag not in lags)
        ]
        kept = [*changing, *following]
        kept += [each for each in steady if each.nats > LAG_COST + DECISIVE / 2]
        kept = [each for each in kept if each.lag < longest_delay(grid.size)]
        if not kept or not (changing or following):
            return None
        if host_switches(octaves, signs):
            return None
        basis = echo_basis(octaves, kept, grid.size)
        fit = fit_switching(basis.host(blocks), self.options, start, known)
        if known is None and not sure and not _RAREST < fit.p_one[0] < 1 - _RAREST:
            return None
        stands_out = max(each.nats for each in (*changing, *following, *steady)) - LAG_COST
        apart = two_states(fit) - LAG_COST
        nats = min(segments.nats + max(apart, 0), max(stands_out, apart))
        return SpectralFit(grid, basis, fit, LogOdds(repeats=-inf, two_states=nats))

    def _chips(self) -> SpectralFit | None:
        grids, found = self._chip_grids(), []
        for grid in grids:
            if search := self._chip_search(grid):
                known = (
                    self.known_symbols(grid)[: len(search.on), 0] if self.known_symbols else None
                )
                if self.options.scheme in ("auto", "constant"):
                    found.append(search.constant())
                if self.options.scheme != "constant":
                    found.append(search.switching(known))
        cost = log(max(len(grids), 1))
        if not (found := [each for each in found if each.nats > cost + DECISIVE]):
            return None
        # A grid that divides the true one shows the chips too, but less of them.
        chips = max(found, key=lambda each: each.excess)
        grid, search = chips.grid, self._chip_search(chips.grid)
        assert search is not None
        basis, count = search.basis(chips), len(chips.symbols)
        host = basis.host(self._pairs(grid)[0])
        if not chips.switches:
            odds = LogOdds(repeats=chips.nats, two_states=-inf, search_cost=cost)
            return SpectralFit(grid, basis, fit_constant(host, self.options), odds)
        known = self.known_symbols(grid)[:count] if self.known_symbols else None
        options = replace(self.options, scheme="antipodal")
        fit = fit_switching(host, options, chips.symbols[:, None], known)
        odds = LogOdds(repeats=-inf, two_states=chips.nats, search_cost=cost)
        return SpectralFit(grid, basis, fit, odds)

    def _chip_grids(self) -> list[Grid]:
        """Those that designers like, and any on which the sound clicks."""
        most = min(LONGEST_SEGMENT, sum(each.shape[0] for each in self.recordings) // FEWEST_BLOCKS)
        lengths = np.array(self.lengths or range(SHORTEST_SEGMENT, most + 1))
        if not len(lengths := lengths[lengths <= min(most, self.longest // 2)]):
            return []
        usual = self.options.block or [each for each in USUAL_LENGTHS if each in lengths]
        grids = [Grid((each,), self.options.offset or (0,)) for each in usual]
        offset = self.options.offset[0] if self.options.offset else None
        clicking = click_grids([each.samples[0] for each in self.recordings], lengths, offset)
        return list(dict.fromkeys([*grids, *clicking]))

    def _chip_search(self, grid: Grid) -> ChipSearch | None:
        on, off = self._pairs(grid)
        return ChipSearch(grid, on, off) if on.sounding.sum() >= FEWEST_BLOCKS else None

    def _pairs(self, grid: Grid) -> tuple[SpectralBlocks, SpectralBlocks]:
        """The first blocks on a grid, and for each the one that starts half a block later."""
        later = [
            each.mapped(lambda sound: np.roll(sound, -(grid.size // 2), axis=1))
            for each in self.recordings
        ]
        on, off = (replace(self, recordings=each).blocks(grid) for each in (self.recordings, later))
        return on.first(MOST_BLOCKS), off.first(MOST_BLOCKS)

    def _segments(self, search: SegmentSearch) -> Segments | None:
        offset = self.options.offset[0] if self.options.offset else None
        return search.best(self.lengths, offset)

    def _echo_scores(self, lags: Sequence[int], emphasis: Floats) -> list[Floats]:
        """For each sample, the mixture of its lagged products that changes most lastingly."""
        products = []
        for each in self.recordings:
            own = lagged_products(whitened(each.samples[0], emphasis, min(lags)), lags)
            if each.host is not None:
                own -= lagged_products(whitened(each.host[0], emphasis, min(lags)), lags)
            products.append(own)
        joined = np.concatenate(products, axis=1)
        runs = joined[:, : joined.shape[1] // _SHORT_RUN * _SHORT_RUN]
        runs = runs.reshape(len(lags), -1, _SHORT_RUN).sum(axis=2)
        runs -= runs.mean(axis=1, keepdims=True)
        lasting = runs[:, 1:] @ runs[:, :-1].T
        mixture = np.linalg.eigh(lasting + lasting.T)[1][:, -1]
        return [mixture @ each for each in products]
