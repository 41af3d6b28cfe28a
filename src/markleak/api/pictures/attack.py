"""Search, pool and conclude."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import log

import numpy as np

from markleak.api.cautions import warn_of_remains
from markleak.api.options import Given
from markleak.api.pictures.finding import Finding, search_pilot
from markleak.api.pictures.jpeg import on_jpeg_grid, through_quantiser
from markleak.api.pictures.message import Message, outlines
from markleak.api.pictures.pieces import Cutter, assemble
from markleak.api.pictures.shots import Reel
from markleak.arrays import Floats
from markleak.estimate import Estimate, FileSpan
from markleak.inference.picture.pooling import Place, Runs, pool
from markleak.inference.picture.posterior import Posterior, key_posterior
from markleak.inference.picture.stencil import stencil_for
from markleak.media import Source
from markleak.parallel.executor import Executor
from markleak.parallel.shards import itself
from markleak.parallel.threads import one_thread
from markleak.types import Progress


def attack_pictures(
    sources: Sequence[Source],
    given: Given,
    *,
    hosts: Sequence[Source] | None,
    executor: Executor,
    progress: Progress,
) -> Estimate:
    """Infer the one key that all the pictures share, and the bits of each."""
    reels = [Reel(file, each, hosts[file] if hosts else None) for file, each in enumerate(sources)]
    message = None
    if given.bits is not None:
        frames = executor.stream([partial(outlines, reel) for reel in reels]).gather(itself)
        message = Message(given.bits, frames)

    progress("Searching for a grid", 0, None)
    finding = executor.run(partial(search_pilot, reels, given, message))
    cutters, state = _cutters(reels, finding, message, executor.workers), finding.state
    runs: Runs
    if finding.signs is None:
        state, runs = pool(executor.stream(cutters), state)
    else:
        runs = ((Place(0, 0, (0, 0), finding.signs.shape), finding.signs),)
    finding = replace(finding, state=replace(state, told=replace(state.told, scheme=given.scheme)))
    names = [source.name for source in sources]
    signs, files = assemble(runs, names)
    nothing = _without_key(finding, files)
    if nothing.verdict == "none":
        return nothing

    lossy = next(
        (each.name for each in sources if each.lossy), names[0] if finding.was_jpeg else None
    )
    found = _posterior(finding, exact_samples=not lossy)
    if finding.was_jpeg and on_jpeg_grid(state):
        found, runs, switching = through_quantiser(found, finding.state, cutters, executor)
        signs = assemble(runs, names)[0]
        if switching is not None:
            odds = float(switching - state.search_cost) / log(10)
            evidence = replace(nothing.evidence, message=min(odds, nothing.evidence.pattern))
            nothing = replace(nothing, evidence=evidence, verdict=evidence.verdict)
    elif lossy:
        warn_of_remains(lossy)
    return _with_key(nothing, finding, found, signs)


def _cutters(
    reels: Sequence[Reel], finding: Finding, message: Message | None, workers: int
) -> list[Cutter]:
    grid, parts = finding.state.grid, max(1, workers // len(reels))
    known: dict[int, dict[int, Floats]] = {}
    if message is not None:
        for (file, frame), signs in (message.signs(grid, finding.channel) or {}).items():
            known.setdefault(file, {})[frame] = signs
    return [
        Cutter(reel, grid, finding.channel, finding.scale, known.get(reel.file), part, parts)
        for reel in reels
        for part in range(parts)
    ]


def _posterior(finding: Finding, *, exact_samples: bool) -> Posterior:
    state, step = finding.state, finding.scale.step / finding.scale.unit * exact_samples
    with one_thread():
        stencil = stencil_for(state.grid.block)
        return key_posterior(stencil, state.summary, state.told, state.search_cost, step)


def _without_key(finding: Finding, files: tuple[FileSpan, ...]) -> Estimate:
    state, scheme = finding.state, finding.state.told.scheme
    shape = state.grid.block + (3,) * (finding.channel == "rgb")
    evidence = state.summary.evidence(state.search_cost, may_switch=scheme != "constant")
    return Estimate(
        key=np.zeros(shape),
        key_zero=np.zeros(shape),
        key_sd=np.zeros(shape),
        bit_probability=np.full(sum(file.n_blocks for file in files), 0.5),
        verdict=evidence.verdict,
        evidence=evidence,
        scheme="on-off" if scheme == "auto" else scheme,
        method="adaptive",
        block=state.grid.block,
        offset=state.grid.offset,
        converged=True,
        channel=finding.channel,
        full_scale=finding.scale.full_scale,
        files=files,
    )


def _with_key(nothing: Estimate, finding: Finding, found: Posterior, signs: Floats) -> Estimate:
    key, key_zero, key_sd = (
        finding.scale.unit * planes.T.reshape(nothing.key.shape)
        for planes in (found.key, found.key_zero, found.key_sd)
    )
    chances = (1 + signs.astype(np.float64) * (-1 if found.flip else 1)) / 2
    constant = found.scheme == "constant"
    return replace(
        nothing,
        key=key,
        key_zero=np.zeros_like(key) if constant else key_zero,
        key_sd=key_sd,
        bit_probability=np.ones_like(chances) if constant else chances,
        scheme=found.scheme,
        converged=finding.state.converged,
        trace=np.array(finding.state.trace),
    )
