"""Shterev and Dunson's model with both of its solutions. Equation numbers are the paper's."""

from markleak.inference.paper.chains import (
    Chain,
    chain_seeds,
    combine_chains,
    run_chains,
    run_gibbs,
)
from markleak.inference.paper.prior import Prior
from markleak.inference.paper.settings import Settings
from markleak.inference.paper.variational import run_vb

__all__ = [
    "Chain",
    "Prior",
    "Settings",
    "chain_seeds",
    "combine_chains",
    "run_chains",
    "run_gibbs",
    "run_vb",
]
