"""Variational Bayes, from blocks to an estimate."""

from dataclasses import replace
from functools import partial

import numpy as np

from markleak.arrays import Array
from markleak.estimate import Estimate
from markleak.paper import factors
from markleak.paper.blocks import probabilities
from markleak.paper.bound import lower_bound
from markleak.paper.model import build_model
from markleak.paper.result import relative_change, unjudged
from markleak.paper.settings import Settings
from markleak.parallel.shards import Shards
from markleak.parallel.threads import one_thread
from markleak.types import Progress, silent

MAX_ITER = 500
TOL = 1e-4


def run_vb(shards: Shards[Array], settings: Settings, progress: Progress = silent) -> Estimate:
    """Iterate until the key's relative change is under `tol`. The caller gives the verdict."""
    max_iter = settings.max_iter or MAX_ITER
    tol = TOL if settings.tol is None else settings.tol
    elbo, trace = [], []
    with one_thread():
        model = build_model(shards, settings)
        backward = model.basis.backward
        q = factors.start(model)
        key = q.key.mean @ backward
        for done in range(1, max_iter + 1):
            q = factors.iterate(model, q)
            previous, key = key, q.key.mean @ backward
            elbo.append(lower_bound(model, q))
            trace.append(relative_change(previous, key))
            progress("Variational Bayes", done, max_iter if tol == 0 else None)
            # The first round leaves w at m₀ while the bits take their first values.
            if done > 1 and trace[-1] < tol:
                break
        bits: Array | None = settings.known_bits
        if bits is None:
            bits = np.concatenate(model.pieces.gather(partial(probabilities, q.rule)))
        key_sd = np.sqrt((backward * (q.key.covariance @ backward)).sum(axis=0))
    return replace(
        unjudged("vb", key, key_sd, bits),
        converged=len(trace) > 1 and trace[-1] < (tol or TOL),
        elbo=np.array(elbo),
        trace=np.array(trace),
    )
