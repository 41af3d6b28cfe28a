"""The model of Shterev and Dunson, "Bayesian Watermark Attacks" (2012), with both its solutions.

Numbers of equations and sections are the paper's.
"""

from markleak.paper.gibbs import Chain, chain_seeds, combine_chains, run_chains, run_gibbs
from markleak.paper.settings import PaperSettings, Prior
from markleak.paper.variational import run_vb

__all__ = [
    "Chain",
    "PaperSettings",
    "Prior",
    "chain_seeds",
    "combine_chains",
    "run_chains",
    "run_gibbs",
    "run_vb",
]
