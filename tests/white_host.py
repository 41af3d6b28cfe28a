"""The simplest host model, for testing the core apart from any medium."""

from dataclasses import dataclass, replace

import numpy as np

from markleak.core.bits import BitEvidence
from markleak.core.equations import NormalEquations
from markleak.core.matrices import ToeplitzForm
from markleak.core.model import HostModel, regressors, second_moments


@dataclass(frozen=True, eq=False)
class WhiteHost(HostModel):
    blocks: np.ndarray
    variance: float = 1.0

    @property
    def block(self):
        return self.blocks.shape[1:]

    @property
    def counts(self):
        return self.blocks.shape[:1]

    def refit(self, mark, symbols, *, quick=False):
        unsure = (1 - symbols**2).mean(axis=0) @ (mark.carriers[0] ** 2).mean(axis=1)
        left = self.blocks - mark.in_blocks(symbols)[0]
        return replace(self, variance=np.mean(left**2) + unsure)

    def bit_evidence(self, mark, symbols):
        carriers = mark.carriers[0]
        linear = (self.blocks - mark.common) @ carriers.T / self.variance
        energy = np.tile(carriers @ carriers.T / self.variance, (len(linear), 1, 1))
        return BitEvidence(self.counts, linear, energy)

    def normal_equations(self, mark, symbols, *, final):
        matrix = second_moments(symbols).sum(axis=0)[..., None] / self.variance
        rhs = regressors(symbols).T @ self.blocks / self.variance
        return NormalEquations(ToeplitzForm(self.block), matrix[None], rhs[None])

    def scores(self):
        return self.blocks[None] / self.variance


def white_case(scheme, seed=0, *, n=600, d=32, strength=0.8, carriers=1, p_one=0.5):
    """Marked blocks, what each carrier's bits 0 and 1 add as (2, K, d), and the (n, K) symbols."""
    rng = np.random.default_rng(seed)
    key, other = strength * rng.standard_normal((2, carriers, d))
    zero = {"on-off": 0 * key, "antipodal": -key, "two-pattern": other, "constant": key}[scheme]
    bits = rng.random((n, carriers)) < p_one
    blocks = rng.standard_normal((n, d)) + bits @ key + ~bits @ zero
    return blocks, np.array([zero, key]), 2.0 * bits - 1
