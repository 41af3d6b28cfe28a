"""Whether a mark's strength follows the picture, and the fit of its mask if it does."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import TypeAlias

import numpy as np

from markleak.arrays import Array, Floats
from markleak.core import starts
from markleak.core.evidence import Statistics, own_bits_log_odds
from markleak.core.fit import BlockPosterior, Fit, start_fit, update_mark
from markleak.core.gain import MaskEquations, at_unit_power
from markleak.core.model import Mark
from markleak.core.verdict import DECISIVE
from markleak.grid import Grid
from markleak.hosts.image.large import is_large
from markleak.hosts.image.model import ImageHostModel, PlaneModel
from markleak.hosts.image.prediction import CODEC_PERIOD
from markleak.hosts.image.tile import Tile
from markleak.hosts.jpeg import JPEG_GRID, quantisation_steps
from markleak.masks import KNOTS, cell_features, mask_features, texture_mask
from markleak.search.image.carriers import fit_several, may_have_more, proposals_beside
from markleak.search.image.grids import MOST_SMALL, GridFit, fit_grid

ImageFit: TypeAlias = Fit[ImageHostModel]

_CELLS = Grid.at_origin((8, 8))
# Deviations of the log gain. A gain that varies less than the first is taken as even, which a
# light compression stays within. A step under the second ends the fit.
_LEAST_SPREAD, _SMALL_STEP = 0.04, 0.04
_TRIAL_STEPS, _TRIAL_ROUNDS, _MOST_ROUNDS = 2, 2, 8
# In nats: what a second try at the grid, and a table that suits the data, can buy in pure noise.
_MASK_COST = 12.0
# Masks give up to zero, natural watermarking over 0.1, and improved spread spectrum about 0.5.
_MOST_REJECTION, _BY_CHANCE = 0.06, 2.5
# A carrier that falls to this share of its relative size once the mask is known was part of it.
_FADED = 0.5
# The blocks are ranked by their gain into this many classes, within which the mark rounds alike.
_GAIN_CLASSES = 8
# Every so many samples stand for all, in the gains' mean square.
_STRIDE = 7


def with_mask(found: GridFit, *, lossy: bool = False) -> GridFit:
    """The fit with a mask, if the options ask for one or the data show one, and else `found`.

    A codec erases a mark where the picture is smooth, just as a mask would. So for a `lossy` file,
    or one that was last saved as a JPEG, a mask must be asked for.
    """
    options, fit = found.options, found.fit
    forced = options.gain == "texture"
    if fit.mark.mask is not None or not (forced or (options.gain == "auto" and not lossy)):
        return found
    if not forced and any(_was_quantised(model) for model, _, _ in _planes(fit)):
        return found
    if found.evidence.verdict == "none":
        if (start := _hidden_by_a_mask(found)) is None:
            return found
        fit = start
    elif forced or (_gain_varies(found) and not _rejects_the_host(fit)):
        fit = _with_better_mask(fit)[0]
    else:
        return found

    # A mark that varies in size for any other reason, such as a defence, gains no two states.
    needs_states = not forced and (found.switches or found.evidence.verdict == "none")
    masked = _refined(found, fit, needs_states=needs_states)
    masked = _with_fewer_carriers(masked, found.fit.mark) or _with_more_carriers(masked) or masked
    if not forced and masked.evidence.verdict != "none" and _is_even(masked.fit):
        masked = _without_mask(masked)
    if needs_states and (masked.odds.two_states < 0 or masked.evidence.verdict != "message"):
        return found
    return found if masked.evidence.verdict == "none" else masked


def _is_even(fit: ImageFit) -> bool:
    """Whether the mask is flat. Carriers that the plain fit missed can pass for one."""
    return fit.mark.mask is None or _mask_equations(fit)[0].spread(fit.mark.mask) <= _LEAST_SPREAD


def _without_mask(masked: GridFit) -> GridFit:
    """A plain fit that starts from the masked one's bits."""
    tiles = [
        Tile(tuple(replace(m.plane, gain=None) for m in part.host.models), part.host.origin)
        for part in masked.fit.parts
    ]
    symbols = [part.symbols for part in masked.fit.parts]
    plain = fit_grid(tiles, masked.grid, masked.options, masked.odds.search_cost, symbols)
    return replace(plain, separated=masked.separated)


def _refined(found: GridFit, fit: ImageFit, *, needs_states: bool) -> GridFit:
    """Update the key and the mask in turn. It stops early if two states are needed and lacking."""
    options, trace = found.options, found.fit.trace
    most = min(options.max_iter or _MOST_ROUNDS, _MOST_ROUNDS)
    for done in range(most):
        fit = start_fit(fit.parts, options, fit.mark)
        trace += fit.trace
        if done == _TRIAL_ROUNDS and needs_states:
            trial = _judged(found, replace(fit, trace=trace))
            if trial.odds.two_states < 0:
                return trial
        better, step = _with_better_mask(fit)
        if (converged := step < _SMALL_STEP) or done == most - 1:
            break
        fit = better
    return _judged(found, replace(fit, trace=trace, converged=converged))


def _restarted(masked: GridFit, symbols: Floats) -> GridFit:
    """A fit of other carriers, from their (n, K) symbols and the mask that has been learned."""
    fit = masked.fit
    ends = np.cumsum([part.host.n_blocks for part in fit.parts])[:-1]
    each = zip(fit.parts, np.split(symbols.astype(np.float32), ends), strict=True)
    parts = [BlockPosterior(part.host, own) for part, own in each]
    blank = Mark.absent(len(fit.mark.patterns), masked.grid.size, symbols.shape[1])
    start = update_mark(parts, replace(blank, mask=fit.mark.mask), masked.options)
    return _refined(masked, start, needs_states=True)


def _with_fewer_carriers(masked: GridFit, plain: Mark) -> GridFit | None:
    """The fit without the carriers that only stood in for the mask, if there were any."""
    if masked.options.carriers or masked.options.bits is not None:
        return None
    before, after = (np.linalg.norm(m.carriers, axis=(0, 2)) for m in (plain, masked.fit.mark))
    kept = (after * before.max() >= _FADED * before * after.max()) & _has_own_bits(masked)
    return None if kept.all() else _with_only(masked, kept)


def _with_more_carriers(masked: GridFit) -> GridFit | None:
    """Separated carriers that the mask hid, if there are any."""
    options, grid = masked.options, masked.grid
    counted = len(masked.fit.p_one) > 1 and masked.separated
    if counted or grid.size > MOST_SMALL or not may_have_more(options):
        return None
    proposals = (
        each
        for each in proposals_beside(masked)
        if each.binary and not is_large(grid.block, each.symbols.shape[1])
    )
    several = fit_several(proposals, options.carriers, partial(_restarted, masked))
    if several is None or not several.separated:
        return None
    if options.carriers or (kept := _has_own_bits(several)).all():
        return several
    return _with_only(several, kept) if kept.sum() > 1 else None


def _has_own_bits(masked: GridFit) -> Array:
    """Which carriers switch by themselves. Those that are not separated have no bits to judge.

    Gain times key rounds to another pattern at each gain. The difference passes for a carrier, but
    its bit follows from a true carrier's and the block's gain.
    """
    fit = masked.fit
    if len(fit.p_one) == 1 or not masked.separated:
        return np.ones(len(fit.p_one), bool)
    gains = np.concatenate([part.host.models[0].block_gains for part in fit.parts])
    edges = np.quantile(gains, np.arange(1, _GAIN_CLASSES) / _GAIN_CLASSES)
    return own_bits_log_odds(fit, np.searchsorted(edges, gains)) > DECISIVE


def _with_only(masked: GridFit, kept: Array) -> GridFit:
    """A fit of the carriers that (K,) `kept` picks."""
    symbols = np.concatenate([part.symbols for part in masked.fit.parts])[:, kept]
    return replace(_restarted(masked, symbols), separated=masked.separated or symbols.shape[1] == 1)


def _judged(found: GridFit, fit: ImageFit, cost: float = _MASK_COST) -> GridFit:
    statistics, may_switch = Statistics.of_fit(fit), found.options.scheme != "constant"
    odds = statistics.log_odds(found.odds.search_cost + cost, may_switch=may_switch)
    return replace(found, fit=fit, statistics=statistics, odds=odds)


def _planes(fit: ImageFit) -> Iterator[tuple[PlaneModel, Floats, Floats]]:
    """Each plane of each part, with its patterns and its symbols."""
    for part in fit.parts:
        for model, patterns in zip(part.host.models, fit.mark.patterns, strict=True):
            yield model, patterns, part.symbols


def _was_quantised(model: PlaneModel) -> bool:
    """Whether the plane comes straight from a JPEG, even if that has been cropped since."""
    if model.plane.jpeg_steps is not None or model.blocking is None:
        return model.plane.jpeg_steps is not None
    # The variance peaks in the first row and column of the codec's blocks.
    grid = Grid(JPEG_GRID.block, divmod(int(model.blocking.argmax()), CODEC_PERIOD))
    blocks, clipped = grid.rows(model.plane.samples), model.plane.clipped
    clear = slice(None) if clipped is None else ~grid.rows(clipped).any(axis=1)
    return quantisation_steps(blocks[clear]) is not None


def _gain_varies(found: GridFit) -> bool:
    """A quick test, on whether the mark's size in each patch follows its activity or its level."""
    each, fit = [], found.fit
    for model, patterns, symbols in _planes(fit):
        left, variance = model.unexplained(patterns, symbols)
        response = model.residuals - left
        terms = [
            model.weights * (left * response - variance),
            model.weights * (response**2 + variance),
        ]
        if model.grid != _CELLS:
            terms = [_CELLS.rows(model.as_image(blocks)) for blocks in terms]
        host = _CELLS.rows(model.plane.host_levels(model.laid_out(patterns, symbols)))
        each.append(MaskEquations.of(cell_features(host), *(x.sum(axis=1) for x in terms)))
    # A still scene's errors recur in every frame.
    equations = _pooled(each, fit).discounted(float(found.statistics.design_effects.max()))
    even = np.zeros(equations.slope.shape).reshape(-1, KNOTS)
    spread = equations.spread(equations.updated(even))
    return equations.log_odds(even) > DECISIVE and spread > _LEAST_SPREAD


def _rejects_the_host(fit: ImageFit) -> bool:
    """Whether the mark cancels the host's own share of the carrier, by a correlation of signs.

    Improved spread spectrum and natural watermarking do. They are stronger in texture too, but
    have no mask. In any other mark, a block's amplitude is unrelated to what the host adds.
    """
    mark, products = fit.mark, []
    carriers = mark.carriers - mark.carriers.mean(axis=2, keepdims=True)
    if not (sizes := np.sum(carriers**2, axis=(0, 2))).all():
        return False
    for part in fit.parts:
        evidence = part.host.bit_evidence(mark, part.symbols)
        amplitudes = evidence.cavity(part.symbols) / (np.einsum("nkk->nk", evidence.energy) + 1e-6)
        blocks = np.array([model.grid.rows(model.plane.samples) for model in part.host.models])
        hosts = np.sum((blocks - mark.common[:, None]) @ carriers.mT, axis=0) / sizes - amplitudes
        products.append(np.sign(hosts * (amplitudes - part.symbols)))
    signs = np.concatenate(products)
    return bool(-signs.mean() > max(_MOST_REJECTION, _BY_CHANCE / np.sqrt(signs.size)))


def _pooled(each: Sequence[MaskEquations], fit: ImageFit) -> MaskEquations:
    return reduce(add, each).discounted(fit.parts[0].host.calibration.overdispersion)


def _mask_equations(fit: ImageFit) -> tuple[MaskEquations, Floats]:
    """The equations around the fit's mask, and the (F, ·) features of some of its samples."""
    each, some = [], []
    for model, patterns, symbols in _planes(fit):
        features = mask_features(model.plane.host_levels(model.laid_out(patterns, symbols)))
        each.append(MaskEquations.of(features, *model.gain_terms(patterns, symbols)))
        some.append(features.reshape(len(features), -1)[:, ::_STRIDE].copy())
    return _pooled(each, fit), np.hstack(some)


def _with_better_mask(fit: ImageFit) -> tuple[ImageFit, float]:
    """The fit after one step of its table, which its hosts have yet to see, and the step's size."""
    equations, features = _mask_equations(fit)
    before = 0 * texture_mask() if fit.mark.mask is None else fit.mark.mask
    after = equations.updated(before)
    mask, size = at_unit_power(after, features)
    parts = tuple(replace(part, host=part.host.with_gain_over(size)) for part in fit.parts)
    mark = replace(fit.mark, patterns=size * fit.mark.patterns, mask=mask)
    return replace(fit, parts=parts, mark=mark), equations.spread(after - before)


def _hidden_by_a_mask(found: GridFit) -> ImageFit | None:
    """A start for a mark that is missing from the smooth areas, on which a plain fit relies.

    Such a mark is about as strong as the host's own prediction errors. Where those are brought to
    one size it has no mask, and can be looked for at little cost.
    """
    options, plain = found.options, found.fit.parts
    hosts = [part.host.standardised() for part in plain]
    symbols = [part.symbols for part in plain]
    if plain[0].known is None:
        rows = np.concatenate([host.whitened()[0] for host in hosts])
        first = starts.from_moments(rows, np.ones(len(rows)), on_off=options.scheme == "on-off")
        symbols = np.split(first, np.cumsum([host.n_blocks for host in hosts])[:-1])
    parts = [
        BlockPosterior(host, own, part.known)
        for host, own, part in zip(hosts, symbols, plain, strict=True)
    ]
    free = replace(options, key_sd=None)
    trial = start_fit(parts, free)
    for _ in range(_TRIAL_STEPS):
        parts = [part.with_bits(trial.mark, trial.p_one, impute=False) for part in trial.parts]
        trial = update_mark(parts, trial.mark, free)
    if _judged(found, trial, 0.0).evidence.verdict == "none":
        return None
    pictures = [model.plane.host_levels() for model, _, _ in _planes(found.fit)]
    features = [
        mask_features(picture).reshape(-1, picture.size)[:, ::_STRIDE] for picture in pictures
    ]
    mask = at_unit_power(2 * texture_mask(), np.hstack(features))[0]
    blank = replace(trial.mark, patterns=0 * trial.mark.patterns, mask=mask)
    parts = [
        replace(part, host=before.host.refit(blank, part.symbols, quick=True))
        for part, before in zip(trial.parts, plain, strict=True)
    ]
    return update_mark(parts, blank, options)
