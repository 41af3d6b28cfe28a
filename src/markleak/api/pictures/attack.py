"""Search, pool and conclude."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from markleak.api.executor import Executor
from markleak.api.options import Given
from markleak.api.pictures.message import Message, Outline, outlines
from markleak.api.pictures.pieces import Cutter, assemble
from markleak.api.pictures.pilot import Finding, search_pilot
from markleak.api.pictures.shots import Reel
from markleak.arrays import Floats
from markleak.errors import MarkleakWarning
from markleak.estimate import Estimate, FileSpan
from markleak.inference.picture.pooling import Place, Runs, pool
from markleak.inference.picture.posterior import key_posterior
from markleak.inference.picture.stencil import stencil_for
from markleak.media import Source
from markleak.progress import Progress
from markleak.threads import one_thread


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
        frames = executor.stream([partial(outlines, reel) for reel in reels]).gather(_itself)
        message = Message(given.bits, frames)

    progress("Searching for a grid", 0, None)
    finding = executor.run(partial(search_pilot, reels, given, message))
    runs: Runs
    if finding.signs is None:
        cutters = _cutters(reels, finding, message, executor.workers)
        state, runs = pool(executor.stream(cutters), finding.state)
        finding = replace(finding, state=state)
    else:
        runs = ((Place(0, 0, (0, 0), finding.signs.shape), finding.signs),)
    signs, files = assemble(runs, [source.name for source in sources])

    lossy = next((source for source in sources if source.lossy), None)
    with one_thread():
        estimate = _conclude(finding, given, signs, files, exact_samples=lossy is None)
    if lossy and estimate.verdict != "none":
        warnings.warn(
            f"{lossy.name} is compressed with loss: the estimate and its intervals describe what "
            "is left of the mark, and the key that was embedded may differ by more",
            MarkleakWarning,
            stacklevel=3,
        )
    return estimate


def _itself(outline: Outline) -> Outline:
    return outline


def _cutters(
    reels: Sequence[Reel], finding: Finding, message: Message | None, workers: int
) -> list[Cutter]:
    grid, parts = finding.state.grid, max(1, workers // len(reels))
    known: dict[int, dict[int, Floats]] = {}
    for (file, frame), signs in ((message and message.signs(grid, finding.channel)) or {}).items():
        known.setdefault(file, {})[frame] = signs
    return [
        Cutter(reel, grid, finding.channel, finding.scale, known.get(reel.file), part, parts)
        for reel in reels
        for part in range(parts)
    ]


def _conclude(
    finding: Finding,
    given: Given,
    signs: Floats,
    files: tuple[FileSpan, ...],
    *,
    exact_samples: bool,
) -> Estimate:
    state, scale = finding.state, finding.scale
    shape = state.grid.block + (3,) * (finding.channel == "rgb")
    evidence = state.summary.evidence(state.search_cost, may_switch=given.scheme != "constant")
    nothing = Estimate(
        key=np.zeros(shape),
        key_zero=np.zeros(shape),
        key_sd=np.zeros(shape),
        bit_probability=np.full(len(signs), 0.5),
        verdict=evidence.verdict,
        evidence=evidence,
        scheme="on-off" if given.scheme == "auto" else given.scheme,
        method="adaptive",
        block=state.grid.block,
        offset=state.grid.offset,
        converged=True,
        channel=finding.channel,
        full_scale=scale.full_scale,
        files=files,
    )
    if evidence.verdict == "none":
        return nothing

    told = replace(state.told, scheme=given.scheme)
    step = scale.step / scale.unit * exact_samples
    found = key_posterior(stencil_for(shape[:2]), state.summary, told, state.search_cost, step)
    key, key_zero, key_sd = (
        scale.unit * each.T.reshape(shape) for each in (found.key, found.key_zero, found.key_sd)
    )
    signs = np.ones_like(signs) if found.scheme == "constant" else -signs if found.flip else signs
    return replace(
        nothing,
        key=key,
        key_zero=key_zero,
        key_sd=key_sd,
        bit_probability=(1 + signs.astype(np.float64)) / 2,
        scheme=found.scheme,
        converged=state.converged,
        trace=np.array(state.trace),
    )
