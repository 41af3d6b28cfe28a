"""Keys that are constant in cells, as when each chip covers several pixels or a block's mean.

No spectrum can say this, because the key changes only at the cells' borders. Those steps are what
a host hides least, so equations with one unknown for each cell tell far more of such a key.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import chain
from math import prod

import numpy as np
from scipy import fft

from markleak.arrays import Array, Floats
from markleak.core.equations import NormalEquations
from markleak.core.evidence import Statistics
from markleak.core.iterative import IterativeFactor
from markleak.core.keys import KeyEstimate, estimate_key, final_posterior
from markleak.core.matrices import Factor, MatrixForm
from markleak.core.posterior import MarkPosterior
from markleak.core.schemes import SchemeChoice
from markleak.core.verdict import DECISIVE
from markleak.grid import Shape

_FEWEST_CELLS = 4
# To be worth a fit, the steps at the borders must have this many times the others' power.
_LEAST_STEP = 1.1
# Shares of the prior's deviation at which the fine key's evidence is also taken.
_NARROWER = (0.5, 0.25)


def likely_cell(patterns: Floats, block: Shape) -> Shape:
    """The cell at whose borders (..., d) patterns change most. It has 1 where none stands out."""
    shaped = patterns.reshape(-1, *block)
    steps = (np.diff(shaped, axis=axis).swapaxes(0, axis) for axis in range(1, shaped.ndim))
    return tuple(_likely_side(np.sum(each.reshape(len(each), -1) ** 2, axis=1)) for each in steps)


def _likely_side(steps: Floats) -> int:
    """`steps` is the power of the change from each sample of a line to the next."""
    length, explained = len(steps) + 1, {1: 0.0}
    for side in range(2, length // _FEWEST_CELLS + 1):
        border = np.arange(1, length) % side == 0
        if length % side == 0 and steps[border].mean() > _LEAST_STEP * steps[~border].mean():
            # A multiple of the cell has as large steps, but explains less of how the steps vary.
            explained[side] = float((steps[border] - steps.mean()).sum() ** 2 / border.var())
    return max(explained, key=explained.__getitem__)


@dataclass(frozen=True)
class CellForm(MatrixForm):
    """A `fine` form's matrix, for patterns with one value in each cell. `block` counts cells."""

    fine: MatrixForm

    iterative = True

    @classmethod
    def of(cls, fine: MatrixForm, cell: Shape) -> "CellForm":
        return cls(tuple(side // each for side, each in zip(fine.block, cell, strict=True)), fine)

    @property
    def cell(self) -> Shape:
        return tuple(side // n for side, n in zip(self.fine.block, self.block, strict=True))

    def reduced(self, equations: NormalEquations) -> NormalEquations:
        """Equations in the fine form, as those of the cells' values."""
        return NormalEquations(self, equations.matrix, self.summed(equations.rhs))

    def spread(self, patterns: Floats) -> Floats:
        """(..., cells) values at every sample of their cells, as (..., d)."""
        shaped = patterns.reshape(-1, *self.block)
        for axis, side in enumerate(self.cell, start=1):
            shaped = shaped.repeat(side, axis)
        return shaped.reshape(*patterns.shape[:-1], -1)

    def summed(self, patterns: Floats) -> Floats:
        """The transpose of `spread`."""
        sides = [side for pair in zip(self.block, self.cell, strict=True) for side in pair]
        sums = patterns.reshape(-1, *sides).sum(axis=tuple(range(2, 1 + len(sides), 2)))
        return np.asarray(sums.reshape(*patterns.shape[:-1], -1))

    def aliased(self, spectra: Floats) -> Floats:
        """The spectra of one sample from each cell, as (..., cells), from those of all (..., d)."""
        sides = [side for pair in zip(self.cell, self.block, strict=True) for side in pair]
        folded = spectra.reshape(-1, *sides).mean(axis=tuple(range(1, len(sides), 2)))
        return np.asarray(folded.reshape(*spectra.shape[:-1], -1))

    def multiply(self, matrix: Floats, patterns: Floats) -> Floats:
        return self.summed(self.fine.multiply(matrix, self.spread(patterns)))

    def gains(self, matrix: Floats) -> Floats:
        return self.aliased(self.fine.gains(matrix) * self._response)

    def diagonalise(self, matrix: Floats, rhs: Floats) -> tuple[Floats, Array]:
        axes = tuple(range(1, 1 + len(self.block)))
        lines = fft.fftn(rhs.reshape(-1, *self.block), axes=axes, norm="ortho")
        return self.gains(matrix), lines.reshape(rhs.shape)

    def levels(self, matrix: Floats) -> Floats:
        return self.summed(self.fine.levels(matrix)) * np.float32(self.size / self.fine.size)

    def factorise(self, matrix: Floats) -> Factor:
        return IterativeFactor(self, matrix)

    @cached_property
    def _response(self) -> Floats:
        """The squared gain of the sum over one cell, at each of the d frequencies."""
        sides = zip(self.cell, self.fine.block, strict=True)
        each = [np.abs(fft.fft(np.ones(side), length)) ** 2 for side, length in sides]
        return np.asarray(reduce(np.multiply.outer, each), np.float32).ravel()


def key_in_cells(
    statistics: Statistics, choice: SchemeChoice, fine: MarkPosterior, step: float
) -> KeyEstimate | None:
    """The key with one value in each cell, if that has more evidence than the `fine` one."""
    equations, prior = statistics.equations, choice.prior
    if prod(cell := likely_cell(fine.mean, equations.form.block)) == 1:
        return None
    form = CellForm.of(equations.form, cell)
    if prior.spectrum is not None:
        prior = replace(prior, spectrum=form.aliased(prior.spectrum.ravel()).reshape(form.block))
    statistics = replace(statistics, equations=form.reduced(equations))
    posterior = final_posterior(statistics, replace(choice, prior=prior))
    # A fine key's prior is wider than its evidence favours, which must not count for the cells.
    rivals = (MarkPosterior(fine.equations, s * fine.loadings, fine.spectrum) for s in _NARROWER)
    bar = posterior.log_evidence - DECISIVE
    if bar < 0 or any(bar < each.log_evidence for each in chain([fine], rivals)):
        return None
    key = estimate_key(statistics, choice.scheme, posterior, step)
    return KeyEstimate(key.scheme, *map(form.spread, (key.key, key.key_zero, key.key_sd)))
