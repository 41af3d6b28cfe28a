"""The bits, given the mark: an Ising model on the grid of blocks, solved by mean field."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from markleak.arrays import Floats
from markleak.inference.picture.clipping import seen_by_block
from markleak.inference.picture.host import Host
from markleak.inference.picture.mark import Mark
from markleak.inference.picture.stencil import REACH, shifted

Step = tuple[int, int]

_SWEEPS = 3


@dataclass(frozen=True, eq=False)
class SignModel:
    """The log likelihood  Σ field·s − ½ Σ energy·s² − ½ Σ coupling·s·s′  of the signs s.

    Each array is (rows, columns). `couplings` has one for each step from a block to another.
    """

    field: Floats
    energy: Floats
    couplings: dict[Step, Floats]

    def cavity(self, signs: Floats) -> Floats:
        """Half of each block's log likelihood ratio, with its neighbours' marks taken out."""
        padded = np.pad(signs, 2 * REACH)
        field = self.field.copy()
        for (down, right), coupling in self.couplings.items():
            field -= (
                coupling
                * padded[2 * REACH + down :, 2 * REACH + right :][: len(signs), : signs.shape[1]]
            )
        return field

    def settle(self, signs: Floats, prior: Floats | float) -> Floats:
        """Each block's expected sign. `prior` is half the prior log odds of a 1."""
        signs = signs.astype(np.float32)
        # Half the blocks at a time, or two neighbours could keep flipping each other.
        even = np.add.outer(*(np.arange(count) for count in signs.shape)) % 2 == 0
        for _ in range(_SWEEPS):
            for turn in (even, ~even):
                np.copyto(signs, np.tanh(self.cavity(signs) + prior), where=turn)
        return signs


def sign_model(hosts: Sequence[Host], marks: Sequence[Mark], signs: Floats) -> SignModel:
    """Gather the terms of every plane onto the blocks whose signs they hold."""
    stencil, counts = hosts[0].stencil, hosts[0].counts
    steps = stencil.neighbours
    linear = np.zeros((hosts[0].errors.shape[0], len(steps)), np.float32)
    quadratic = np.zeros((len(linear), len(steps) + len(stencil.pairs[0])), np.float32)
    for host, mark in zip(hosts, marks, strict=True):
        for group, errors, weights in host.parts:
            group_linear, group_quadratic = group.sign_terms(mark, errors, weights)
            linear[group.blocks] += group_linear
            quadratic[group.blocks] += group_quadratic

    def blank() -> Floats:
        return np.zeros((counts[0] + 2 * REACH, counts[1] + 2 * REACH), np.float32)

    field, energy = blank(), blank()
    couplings: dict[Step, Floats] = defaultdict(blank)
    for number, step in enumerate(steps):
        shifted(field, step)[...] += linear[:, number].reshape(counts)
        shifted(energy, step)[...] += quadratic[:, number].reshape(counts)
    for number, pair in enumerate(zip(*stencil.pairs, strict=True), start=len(steps)):
        for here, there in (pair, pair[::-1]):
            apart = (steps[there][0] - steps[here][0], steps[there][1] - steps[here][1])
            shifted(couplings[apart], steps[here])[...] += quadratic[:, number].reshape(counts)
    # Clipped samples were filled in from `signs`, which must not count as evidence for them.
    seen, energy = seen_by_block(hosts, marks), shifted(energy, (0, 0))
    return SignModel(
        seen * (shifted(field, (0, 0)) - (1 - seen) * energy * signs),
        seen**2 * energy,
        {step: seen * shifted(coupling, (0, 0)) for step, coupling in couplings.items()},
    )
