"""The search for an audio mark's channel, block length and offset."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import gcd, log

import numpy as np

from markleak.arrays import Floats
from markleak.channels import channel_names, directions
from markleak.core.fit import BlockPosterior, start_fit
from markleak.core.model import AttackOptions
from markleak.core.verdict import LogOdds
from markleak.grid import Grid
from markleak.hosts.audio.cosines import bandwidth
from markleak.hosts.audio.excerpt import Excerpt, join_blocks
from markleak.hosts.audio.model import StationaryHostModel
from markleak.hosts.audio.prediction import fit_whitening
from markleak.hosts.audio.windows import WIDEST, Window
from markleak.limits import MAX_SEARCHED_AUDIO_BLOCK
from markleak.search.audio.candidates import Candidate, best_candidates, gains_to_try
from markleak.search.audio.carriers import CosineFit, CosineSearch
from markleak.search.audio.evidence import judge
from markleak.search.audio.known import KnownSymbols
from markleak.search.audio.offsets import Offset, exact_offset, signed
from markleak.search.audio.periods import (
    SHORTEST,
    PeriodScan,
    WhitenedAudio,
    likely_lengths,
    scan,
)
from markleak.types import SCHEMES, Verdict

# A scan sees weaker marks than the spectral lines do, but costs too much to try every length.
_USUAL_BLOCKS = (256, 512, 1024, 2048, 4096, 8192)
# Ratios of two fits' evidence. A later look at the same audio must be better to count as new.
_NEARLY_AS_GOOD, _BETTER, _FAR_BETTER = 0.6, 1.3, 2.0
# Cut at an unrelated length, a pattern leaves less than this share of its evidence.
_TRACE = 0.05
# A lead needs this share of the strongest one's energy to be given a second look.
_FAIR_SHARE = 0.2
# A white key's nats are about 0.4 of the energy that a scan sees. Far fewer are a sign of another.
_EXPLAINED, _MISSED = 0.25, 0.1
# The predictor is not trusted with a key that fills less than this share of the frequencies.
_NARROW = 0.25
# So many carriers show a border well. Each more makes the band of the equations wider.
_FEW = 3
# A long block's rough offset is good to fewer samples than this.
_NEAR_THE_START = 256


@dataclass(frozen=True, eq=False)
class AudioFit:
    """The best candidate on one grid of one channel of some excerpts, with its odds.

    Attributes
    ----------
    density
        The nats for one pattern in each sample, by which fits to different samples compare. It
        stays that of the first carrier when more are found.
    window
        Where the excerpts hold only part of each long block, that part.
    is_periodic
        Whether the length shows within single recordings, and not only from one to the next.
    separated
        As in an `Estimate`.
    offset_in_doubt
        Whether another offset may well be the true one.
    """

    excerpts: Sequence[Excerpt]
    channel: str
    grid: Grid
    candidate: Candidate
    odds: LogOdds
    density: float
    window: Window | None = None
    is_periodic: bool = False
    separated: bool = True
    offset_in_doubt: bool = False

    @property
    def verdict(self) -> Verdict:
        return self.odds.evidence.verdict

    @property
    def switches(self) -> bool:
        """Whether it is a pattern that changes from block to block, as bits do or otherwise."""
        return self.verdict != "none" and self.candidate.fit.choice.scheme != "constant"

    @property
    def true_grid(self) -> Grid:
        return self.window.grid if self.window else self.grid

    @property
    def to_beat_whole(self) -> float:
        """The `density` over which a key as long as a recording explains more than this fit.

        Such a key also holds whatever is tiled alike in every recording. But its pieces repeat
        from one recording to the next, and so pass for a tiled key that is periodic in none.
        """
        if self.verdict == "none":
            return 0.0
        return self.density * (_FAR_BETTER if self.is_periodic else _NEARLY_AS_GOOD)

    def exact_offset(self, *, refit: bool, favour_zero: bool = True) -> Offset:
        """Where its bits show the blocks to start."""
        few, lossy = _few_carriers(self), self.excerpts[0].lossy
        return exact_offset(few, self.grid, lossy=lossy, refit=refit, favour_zero=favour_zero)

    def replaced_by(self, found: CosineFit, grid: Grid | None = None) -> "AudioFit":
        """A better fit of the same sound, on the same grid or on another."""
        density = self.density
        if found.candidate.symbols.shape[1] == 1:
            density = max(density, _density(found.candidate, found.odds))
        return replace(
            self,
            grid=grid or self.grid,
            candidate=found.candidate,
            odds=found.odds,
            density=density,
            separated=found.separated,
        )

    def beats(self, earlier: "AudioFit") -> bool:
        """A message beats a pattern, unless it may be no more than a piece of it."""
        own, other = self.odds.evidence.pattern, earlier.odds.evidence.pattern
        if self.window or earlier.window:
            if "none" in (self.verdict, earlier.verdict):
                return earlier.verdict == "none" and (self.verdict != "none" or not self.window)
            own, other = self.density, earlier.density
        if self.verdict != "message":
            return own > max(other, _BETTER * other)
        parts, rest = divmod(earlier.true_grid.size, self.true_grid.size)
        return own > (other if parts > 1 and not rest else _TRACE * other)


@dataclass(frozen=True, eq=False, kw_only=True)
class AudioSearch:
    """Where to look, besides what `options` leave open.

    Attributes
    ----------
    channels, longest
        The channels to try in turn, and the longest block.
    known_symbols
        The message, if it is known.
    read
        Gives a sample of the recordings through a window. Blocks over `WIDEST` need it.
    grid_cost
        For a search through a window, the log of the number of grids it could have been put on.
    """

    options: AttackOptions
    channels: Sequence[str]
    longest: int
    known_symbols: KnownSymbols | None = None
    read: Callable[[Window], Sequence[Excerpt]] | None = None
    grid_cost: float = 0.0

    def best(self, excerpts: Sequence[Excerpt]) -> AudioFit:
        """The first message found, or else the best pattern."""
        options, known = self.options, self.known_symbols
        if known is None or (options.block and options.offset):
            return self._in_any_channel(excerpts)
        # Known bits fit only the right grid, so that has to be found without them, or guessed.
        blind = replace(self, known_symbols=None)._in_any_channel(excerpts)
        (block,), offset = blind.true_grid.block, blind.true_grid.offset
        if blind.verdict != "message":
            offset = options.offset or (0,)
            longest = min(MAX_SEARCHED_AUDIO_BLOCK, (known.lengths.max() - offset[0]) // 2)
            fitting = [] if options.block else known.fitting(np.arange(2, longest + 1), *offset)
            if fitting and (blind.verdict == "none" or block not in fitting):
                block = max(fitting, key=_roundness)
        told = replace(options, block=(block,), offset=offset)
        found = replace(self, options=told)._in_any_channel(excerpts)
        return replace(found, offset_in_doubt=blind.offset_in_doubt and blind.verdict == "message")

    def through(self, window: Window) -> "AudioSearch":
        """The search among windows that lie end to end, whose grid is known."""
        grid, known = window.short_grid, self.known_symbols
        if known:
            counts = np.array([window.n_blocks(length) for length in known.lengths])
            known = replace(known, lengths=counts * grid.size)
        return replace(
            self,
            options=replace(self.options, block=grid.block, offset=grid.offset, whole=window.whole),
            known_symbols=known,
            grid_cost=0.0 if window.whole else self._grid_cost(window.grid),
        )

    def best_through(self, window: Window, excerpts: Sequence[Excerpt]) -> AudioFit:
        """The best fit to excerpts that were read through a window."""
        return replace(self.through(window).best(excerpts), window=window)

    def whole_or(self, tiled: AudioFit, window: Window, excerpts: Sequence[Excerpt]) -> AudioFit:
        """A key as long as a recording, if that explains the excerpts better than a tiled one."""
        size = window.short_grid.size
        # A scan's strength is over twice the nats that a fit then finds.
        least = 2 * tiled.to_beat_whole * size * len(excerpts)
        scans = (scan(WhitenedAudio.of(excerpts, channel), size, 0) for channel in self.channels)
        if len(excerpts) < 2 or not any(
            each.is_notable and each.strength > least for each in scans
        ):
            return tiled
        whole = self.best_through(window, excerpts)
        return whole if whole.verdict != "none" and whole.density > tiled.to_beat_whole else tiled

    def known(self, excerpts: Sequence[Excerpt], grid: Grid) -> Floats | None:
        """The known symbols of the excerpts' whole blocks, end to end."""
        if self.known_symbols is None:
            return None
        return np.concatenate([self.known_symbols.of(excerpt, grid) for excerpt in excerpts])

    def _in_any_channel(self, excerpts: Sequence[Excerpt]) -> AudioFit:
        best = self._best_lead(excerpts)
        if len(self.channels) == 1 or best.verdict == "none" or best.window:
            return best
        channel = _marked_channel(best)
        if channel == best.channel:
            return best
        whitened = WhitenedAudio.of(excerpts, channel)
        seen = scan(whitened, *best.grid.block, *best.grid.offset)
        moved = self._second_look(self._fit(whitened, seen), whitened, seen)
        if moved.verdict not in (best.verdict, "message"):
            return best
        in_doubt = moved.offset_in_doubt or best.offset_in_doubt
        return replace(moved, is_periodic=best.is_periodic, offset_in_doubt=in_doubt)

    def _best_lead(self, excerpts: Sequence[Excerpt]) -> AudioFit:
        """A fit holds several copies of the sound, so none but the best outlives its turn."""
        fits = self._fits(excerpts)
        best = next(fits)
        while best.verdict != "message" and (found := next(fits, None)):
            best = found if found.beats(best) else best
            del found
        return best

    def _fits(self, excerpts: Sequence[Excerpt]) -> Iterator[AudioFit]:
        """A fit of the first lead, and of each later one that promises something new."""
        done: list[tuple[PeriodScan, bool]] = []
        for channel in self.channels:
            whitened = WhitenedAudio.of(excerpts, channel)
            for seen, is_periodic in self._leads(whitened):
                if done and not (seen.is_notable and all(_is_new(seen, *each) for each in done)):
                    continue
                if seen.block > WIDEST:
                    found = self._fit_long(channel, seen)
                else:
                    strongest = max((each.strength for each, _ in done), default=-np.inf)
                    found = self._fit_short(whitened, seen, strongest)
                yield replace(found, is_periodic=is_periodic)
                done.append((seen, found.verdict != "none" and not found.switches))
                del found

    def _leads(self, whitened: WhitenedAudio) -> Iterator[tuple[PeriodScan, bool]]:
        """Grids worth a look, and whether each is periodic."""
        offset = self.options.offset[0] if self.options.offset else None
        for block in self.options.block or likely_lengths(whitened.residuals, self.longest):
            yield scan(whitened, block, offset), True
        if self.options.block:
            return
        usual = [block for block in _USUAL_BLOCKS if block <= self.longest] or [self.longest]
        best = last = max((scan(whitened, block, offset or 0) for block in usual), key=_clarity)
        # A longer power of two shows in its halves, so it is sought only where they show.
        while best is last and best.is_notable and WIDEST <= best.block <= self.longest // 2:
            last = scan(whitened, 2 * best.block, offset or 0)
            best = max(best, last, key=_clarity)
        yield scan(whitened, best.block, offset), False

    def _fit_short(self, whitened: WhitenedAudio, seen: PeriodScan, strongest: float) -> AudioFit:
        """Fit whole blocks. `strongest` is the strength of the best lead so far."""
        found, is_open = self._fit(whitened, seen), not self.options.offset
        if is_open and found.switches:
            offset = found.exact_offset(refit=bool(seen.offset))
            if offset.start != seen.offset:
                found = self._fit(whitened, scan(whitened, seen.block, offset.start))
            found = replace(found, offset_in_doubt=offset.in_doubt and found.switches)
        # On a wrong grid, the pieces of one pattern would pass for several carriers.
        if seen.strength > (_FAIR_SHARE if found.switches else _FAR_BETTER) * strongest:
            found = self._second_look(found, whitened, seen)
        if is_open and seen.offset and found.verdict != "none" and not found.switches:
            # A constant pattern fits at any offset.
            return self._fit(whitened, scan(whitened, seen.block, 0))
        return found

    def _second_look(self, plain: AudioFit, whitened: WhitenedAudio, seen: PeriodScan) -> AudioFit:
        """Fit in cosines what one white carrier leaves: more carriers, or one of another colour."""
        if self.options.scheme == "constant":
            return plain
        known = self.known(plain.excerpts, plain.grid)
        count = self.options.carriers if known is None else known.shape[1]
        several = None
        if count != 1 and (count or seen.may_hold_several):
            search = self._in_cosines(plain, whitened, plain.grid)
            several = search.several(unexplained=plain.switches and plain.verdict == "pattern")
        if several and several.separated:
            found = plain.replaced_by(several)
            return (self._aligned(found, whitened) if any(plain.grid.offset) else None) or found
        may_show = count in (None, 1) and (seen.stands_out or known is not None)
        if may_show and (coloured := self._coloured(plain, whitened, seen)):
            return coloured
        if several and (count or plain.verdict != "message"):
            return plain.replaced_by(several)
        return plain

    def _coloured(
        self, plain: AudioFit, whitened: WhitenedAudio, seen: PeriodScan
    ) -> AudioFit | None:
        """One carrier among cosines. None for a wide one, if the predictor has found it."""
        nats = plain.candidate.bound if plain.verdict == "message" else -np.inf
        if nats > _EXPLAINED * seen.strength and _is_wide(plain.candidate):
            return None
        best: AudioFit | None = None
        grids = [plain.grid]
        if not self.options.offset and plain.verdict != "message":
            # A scan often misplaces a narrowband key. Most files have not been cut, and otherwise
            # one of two grids half a block apart holds most of each block.
            other = 0 if any(plain.grid.offset) else plain.grid.size // 2
            grids.append(Grid(plain.grid.block, (other,)))
        for grid in grids:
            fit = self._in_cosines(plain, whitened, grid).coloured(_symbols_on(grid, best or plain))
            if fit and (best is None or fit.odds.two_states > best.odds.two_states):
                best = plain.replaced_by(fit, grid)
        if best is None or (nats > _MISSED * seen.strength and _is_wide(best.candidate)):
            return None
        # A loud keyed tone is fitted only in part on a wrong grid, and passes there for a mark.
        return self._aligned(best, whitened)

    def _aligned(self, found: AudioFit, whitened: WhitenedAudio) -> AudioFit | None:
        """A fit among cosines at the offset that its own bits show. None if it fails there."""
        if self.options.offset:
            return found
        offset = found.exact_offset(refit=True)
        grid = Grid(found.grid.block, (offset.start,))
        found = replace(found, offset_in_doubt=offset.in_doubt)
        if grid == found.grid:
            return found
        moved = self._in_cosines(found, whitened, grid).fitted_from(_symbols_on(grid, found))
        return found.replaced_by(moved, grid) if moved and moved.separated else None

    def _in_cosines(self, found: AudioFit, whitened: WhitenedAudio, grid: Grid) -> CosineSearch:
        if grid == found.grid:
            null = found.candidate.host.with_gain("none")
        else:
            null = StationaryHostModel.of(join_blocks(whitened.tracks, grid), grid.size)
        return CosineSearch(null, self.known(found.excerpts, grid), self.options, self._cost(grid))

    def _fit_long(self, channel: str, seen: PeriodScan) -> AudioFit:
        """Fit a part of each block."""
        assert self.read is not None
        offset = Offset(seen.offset) if self.options.offset else self._long_offset(channel, seen)
        window = Window.comb(Grid((seen.block,), (offset.start,)), seen.block)
        found = self.best_through(window, self.read(window))
        return replace(found, offset_in_doubt=offset.in_doubt and found.switches)

    def _long_offset(self, channel: str, seen: PeriodScan) -> Offset:
        """Where long blocks start, from a fit to their two ends alone."""
        assert self.read is not None
        is_near = min(seen.offset, seen.block - seen.offset) < _NEAR_THE_START
        centre = 0 if is_near else seen.offset
        window = Window.border(Grid((seen.block,), (centre,)))
        whitened, size = WhitenedAudio.of(self.read(window), channel), window.short_grid.size
        rough = signed(seen.offset - centre, seen.block) % size
        ends = replace(self, known_symbols=None).through(window)
        found = ends._fit(whitened, scan(whitened, size, rough))
        if found.verdict == "none" or found.candidate.fit.choice.scheme == "constant":
            return Offset(0)
        exact = found.exact_offset(favour_zero=is_near, refit=True)
        return replace(exact, start=(centre + signed(exact.start, size)) % seen.block)

    def _fit(self, whitened: WhitenedAudio, seen: PeriodScan) -> AudioFit:
        grid, options = Grid((seen.block,), (seen.offset,)), self.options
        null = StationaryHostModel.of(join_blocks(whitened.tracks, grid), seen.block)
        known = self.known(whitened.excerpts, grid)
        known = None if known is None else known[:, :1]
        both = best_candidates(null, known, seen.components, options)
        may_be_constant = options.scheme == "auto"
        candidate, odds = judge(
            *both, self._cost(grid), may_be_constant=may_be_constant, whole=options.whole
        )
        density = _density(candidate, odds)
        return AudioFit(whitened.excerpts, whitened.channel, grid, candidate, odds, density)

    def _cost(self, grid: Grid) -> float:
        """The log of the number of marks that could have been found in this one's place."""
        count = len(self.channels) * len(gains_to_try(self.options))
        count *= len(SCHEMES) if self.options.scheme == "auto" else 1
        return log(count) + self._grid_cost(grid)

    def _grid_cost(self, grid: Grid) -> float:
        # Long blocks are rare, so a short one pays only for the other short ones.
        lengths = self.longest if grid.size > WIDEST else min(self.longest, WIDEST)
        count = 1 if self.options.block else lengths - SHORTEST + 1
        if not self.options.offset:
            # Half the prior is on a file that has not been cut.
            count *= 2 * grid.size if any(grid.offset) else 2
        return self.grid_cost + log(count)


def _density(found: Candidate, odds: LogOdds) -> float:
    return (odds.repeats - odds.search_cost) / len(found.host.track.samples)


def _clarity(seen: PeriodScan) -> float:
    return float(seen.strength / np.sqrt(seen.block))


def _roundness(length: int) -> int:
    """Designers choose powers of two and round numbers."""
    return gcd(length, 2**16 * 5**3)


def _is_new(seen: PeriodScan, earlier: PeriodScan, is_constant: bool) -> bool:
    """Whether a lead shows more than an earlier one accounts for."""
    shorter, longer = sorted((seen.block, earlier.block))
    share = _TRACE if seen.stands_out or seen.block <= WIDEST else 1.0
    if longer > WIDEST and seen.strength < share * earlier.strength:
        return False
    is_kin = shorter == longer or (is_constant and not longer % shorter)
    return not is_kin or seen.strength > _BETTER * earlier.strength


def _is_wide(found: Candidate) -> bool:
    return bandwidth(found.fit.mark.carriers[0, 0]) > _NARROW


def _symbols_on(grid: Grid, found: AudioFit) -> Floats:
    """For each block of another grid, the symbols of the fit's block that it overlaps most."""
    step = (grid.offset[0] - found.grid.offset[0] + grid.size // 2) // grid.size
    rows, before = [], 0
    for excerpt in found.excerpts:
        old, new = excerpt.block_numbers(found.grid), excerpt.block_numbers(grid)
        rows += [before + old.index(n + step) if n + step in old else -1 for n in new]
        before += len(old)
    return np.pad(found.candidate.symbols, ((0, 1), (0, 0)))[rows]


def _few_carriers(found: AudioFit) -> Candidate:
    """The same fit under the predictor, with all but a few carriers taken out of the sound."""
    host, fit, symbols = found.candidate.host, found.candidate.fit, found.candidate.symbols
    if symbols.shape[1] == 1:
        return found.candidate
    others = host.gains[:, None] * (symbols[:, _FEW:] @ fit.mark.carriers[0, _FEW:])
    track = replace(host.track, samples=host.track.samples - others.ravel())
    host = StationaryHostModel.of(track, found.grid.size, host.gain)
    options = AttackOptions(scheme="two-pattern")
    first = start_fit([BlockPosterior.given(host, symbols[:, :_FEW])], options)
    return Candidate(host, first)


def _marked_channel(found: AudioFit) -> str:
    """The channel that best matches how much of the mark each of the file's channels carries."""
    host, excerpts = found.candidate.host, found.excerpts
    count = min(excerpt.channels for excerpt in excerpts)
    mark = host.laid_out(found.candidate.fit.mark, found.candidate.symbols)
    names = channel_names("audio", count)

    def match(name: str) -> tuple[float, float]:
        track = join_blocks([each.track(name, predict=False) for each in excerpts], found.grid)
        whitening = fit_whitening(track, host.whitening.order)
        whitened = whitening.apply(mark)
        return float(whitened @ whitening.residuals), float(whitened @ whitened)

    matches, energies = np.transpose([match(name) for name in names[1:]])
    # A channel of digital silence surely carries none.
    energies[energies == 0] = energies.max() or 1
    ways = np.concatenate([directions("audio", count, name) for name in names])
    return names[int(np.argmax((ways @ matches) ** 2 / (ways @ energies)))]
