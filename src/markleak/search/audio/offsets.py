"""Where a mark's blocks start, to the sample, and whether the data leave that in doubt."""

from dataclasses import dataclass, replace
from math import log

import numpy as np

from markleak.arrays import Floats
from markleak.core.model import Mark
from markleak.core.posterior import MarkPosterior
from markleak.grid import Grid
from markleak.hosts.audio.cosines import CosineHostModel
from markleak.hosts.audio.model import AudioHostModel
from markleak.search.audio.candidates import Candidate
from markleak.search.audio.codecs import BORDER_REACH, border_log_likelihoods, has_holes
from markleak.search.rivals import Rivals

_MOST_STEPS = 16
# Blocks that switch less often than this have no edges to find.
_RAREST_STATE = 0.05
# The predictor blurs the edges. A cut must gain this many samples' worth of the evidence, but
# never more than this share of it.
_BLUR, _MOST_BLURRED = 0.15, 0.05


@dataclass(frozen=True)
class Offset:
    """The most probable start of the first whole block."""

    start: int
    in_doubt: bool = False


def exact_offset(
    found: Candidate, grid: Grid, *, lossy: bool, refit: bool, favour_zero: bool = True
) -> Offset:
    """Weigh the offsets around the one under which the full model fits best.

    A `refit` of the host to the sound less its mark shows a border sharply, even in a few blocks
    or under a narrowband key. With `favour_zero`, half the prior is on a file that was not cut.
    """
    (block,), (offset,) = grid.block, grid.offset
    if abs(found.symbols.mean()) > 1 - 2 * _RAREST_STATE:
        return Offset(0)
    uncut = signed(-offset, block)
    evidence = _climb(found, uncut, refit=refit)
    if lossy or is_eroded(found):
        centre, carriers = max(evidence, key=evidence.__getitem__), found.fit.mark.carriers[0]
        near = border_log_likelihoods(found.host, carriers, found.symbols, centre)
        steps = enumerate(near, -BORDER_REACH)
        evidence = {centre + step: each for step, each in steps if step == signed(step, block)}
    elif favour_zero:
        evidence[uncut] += min(_MOST_BLURRED, _BLUR / block) * abs(evidence[uncut])
    starts = (offset + np.array(list(evidence))) % block
    rivals = Rivals.weigh(list(evidence.values()), favour_zero * log(block) * (starts == 0))
    start = int(starts[rivals.best])
    # A cut whose neighbour was never tried may be on the slope of a peak.
    is_peak = {(start - 1) % block, (start + 1) % block} <= set(starts)
    return Offset(start, rivals.in_doubt or not (is_peak or start == 0))


def is_eroded(found: Candidate) -> bool:
    """Whether the sound shows that part of the mark was taken away."""
    return has_holes(found.host.track, found.host.laid_out(found.fit.mark, found.symbols))


def signed(offset: int, block: int) -> int:
    """The same offset, as the shortest step from zero."""
    return (offset + block // 2) % block - block // 2


def _climb(found: Candidate, uncut: int, *, refit: bool) -> dict[int, float]:
    """The full model's evidence for each shift of the blocks that is tried on the way to a peak."""
    host, fit = found.host.unrefined(), found.fit
    if refit:
        host = _without_mark(host, found.symbols)
    # The blocks at the two ends would slide off the track.
    host = replace(host, gains=np.pad(host.gains[1:-1], 1))
    tried: dict[int, float] = {}

    def evidence(shift: int) -> float:
        if shift not in tried:
            equations = host.normal_equations(fit.mark, found.symbols, final=False, shift=shift)
            tried[shift] = MarkPosterior(equations, fit.choice.prior.loadings).log_evidence
        return tried[shift]

    best = before = max((0, uncut), key=evidence)
    for _ in range(_MOST_STEPS):
        # A key that is near zero at an end makes a plateau, which may hide the peak between steps.
        steps = (0, -1, 1, -3, 3, 2 * (best - before), *(-2, 2) * (best != uncut))
        nearby = (best + step for step in steps if abs(best + step) < host.block[0])
        best, before = max(nearby, key=evidence), best
        if best == before:
            break
    return tried


def _without_mark(host: AudioHostModel, symbols: Floats) -> AudioHostModel:
    """The model refitted to the sound less its mark, whether or not the offset is right.

    On a wrong one, each block also holds a piece of a neighbour's mark.
    """
    around = np.hstack([np.roll(symbols, lag, axis=0) for lag in (-1, 0, 1)])
    cosines, mark = CosineHostModel.of(host.track, host.block[0], host.gain).least_squares(around)
    assert mark.error_spectrum is not None
    return host.refit(Mark(mark.patterns, cosines.form.in_dft_order(mark.error_spectrum)), around)
