"""The attack in the paper's setting: blocks with no picture or recording around them."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from markleak.archive import as_bits, as_numbers
from markleak.arrays import Bits, Floats, Seed
from markleak.errors import InputError
from markleak.estimate import Estimate
from markleak.inference.bare import judged, run_adaptive
from markleak.limits import MAX_PAPER_BLOCK
from markleak.paper import PaperSettings, Prior, run_gibbs, run_vb
from markleak.parallel.shards import InMemory
from markleak.types import Method, Progress, Scheme, require_suited, silent


def attack_blocks(
    blocks: ArrayLike,
    *,
    method: Method = "adaptive",
    scheme: Scheme | Literal["auto"] = "auto",
    dwr: float | None = None,
    exact: bool = False,
    known_bits: ArrayLike | None = None,
    known_host: ArrayLike | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    draws: int = 1000,
    burn_in: int = 1000,
    chains: int = 1,
    prior: Prior | None = None,
    rng: Seed = None,
    progress: Progress | None = None,
) -> Estimate:
    """Infer the key and the bits of a mark from its blocks alone.

    Parameters
    ----------
    blocks
        An (n, d) array with one block in each row, and at least d + 2 rows.
    method, scheme
        "adaptive" handles every scheme. The paper's "vb" and "gibbs" model "on-off" only.
    dwr
        Sets the key's prior scale. Without it "adaptive" learns one, and the others take 30 dB.
    exact, prior
        For "vb" and "gibbs": the model's exact conditionals, and its hyperparameters.
    known_bits, known_host
        The n bits, or the (n, d) unmarked blocks, for an attacker who has them. A known host
        implies the exact conditionals.
    max_iter, tol
        "adaptive" and "vb" stop when the key's relative change is under `tol`, or after
        `max_iter` iterations. `tol=0` runs them all.
    draws, burn_in, chains, rng
        For "gibbs": sweeps kept and dropped in each chain, and the seed.
    progress
        Called with a stage's name, the steps done, and the steps in all or None.

    Returns
    -------
    Estimate
        With a key of shape (d,). "vb" and "gibbs" fit a key to any data, so read the verdict.
    """
    require_suited(method, scheme, paper_options=exact or prior is not None)
    y = _as_blocks("blocks", blocks)
    if known_host is not None:
        host = _as_blocks("known_host", known_host)
        if host.shape != y.shape:
            raise InputError(f"known_host has shape {host.shape}: it must be the blocks' {y.shape}")
        y = y - host
    settings = PaperSettings(
        exact=exact,
        dwr=dwr,
        max_iter=max_iter,
        tol=tol,
        draws=draws,
        burn_in=burn_in,
        chains=chains,
        prior=prior,
        known_bits=None if known_bits is None else _as_bits(known_bits, len(y)),
        host_removed=known_host is not None,
    )
    progress = progress or silent
    if method == "adaptive":
        return run_adaptive(y, scheme, settings, progress)
    if method == "vb":
        return judged(run_vb(InMemory([y]), settings, progress), y, settings)
    return judged(run_gibbs(InMemory([y]), settings, rng, progress), y, settings)


def _as_blocks(name: str, values: ArrayLike) -> Floats:
    # The usual input needs no copy, which would cost as much as several iterations.
    ready = isinstance(values, np.ndarray) and values.dtype == float and np.isfinite(values).all()
    array = np.asarray(values) if ready else as_numbers(values, name)
    if array.ndim != 2 or array.shape[1] == 0:
        raise InputError(
            f"{name} has shape {array.shape}: give (n, d), with one block of d samples in each row"
        )
    if array.shape[1] > MAX_PAPER_BLOCK:
        raise InputError(
            f"{name} has rows of {array.shape[1]} samples, over the limit of {MAX_PAPER_BLOCK} for "
            "a full covariance: put one block in each row, or give the media to markleak.attack"
        )
    return np.ascontiguousarray(array)


def _as_bits(values: ArrayLike, n: int) -> Bits:
    bits = as_bits(values, "known_bits")
    if len(bits) != n:
        raise InputError(f"known_bits holds {len(bits)} bits: give one for each of the {n} blocks")
    return bits
