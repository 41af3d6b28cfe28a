"""Shterev and Dunson's model with both of its solutions. Equation numbers are the paper's."""

from markleak.paper.chains import (
    Chain,
    chain_seeds,
    combine_chains,
    run_chains,
    run_gibbs,
)
from markleak.paper.prior import Prior
from markleak.paper.settings import Settings
from markleak.paper.variational import run_vb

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
