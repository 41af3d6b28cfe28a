"""Search, pool and conclude."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from markleak.api.options import Given
from markleak.api.recordings.excerpts import Recording, facts_of, read_pieces, read_pilot
from markleak.api.recordings.playlist import (
    check_message,
    file_spans,
    find_originals,
    pair_up,
    search_space,
)
from markleak.arrays import Floats
from markleak.estimate import Estimate, Evidence, FileSpan
from markleak.inference.audio.fit import Tuning
from markleak.inference.audio.pooling import BitRuns, attack_pilot, conclude, read_rest
from markleak.inference.audio.search import Space
from markleak.inference.audio.sound import Place, Sound
from markleak.media import Source
from markleak.parallel.executor import Executor
from markleak.parallel.shards import Result
from markleak.parallel.threads import one_thread
from markleak.types import Progress

_USUAL_BLOCK = 1024


def attack_recordings(
    sources: Sequence[Source],
    given: Given,
    *,
    hosts: Sequence[Source] | None,
    executor: Executor,
    progress: Progress,
) -> Estimate:
    """Infer the one key that all the recordings share, and the bits of each."""
    facts = executor.stream([source.frames for source in sources]).gather(facts_of)
    originals = find_originals(sources, facts)
    space = search_space(sources, facts, sorted(set(originals)), given)
    fresh = [r for r in pair_up(sources, hosts, facts, given) if originals[r.number] == r.number]
    tuning = Tuning(given.dwr, given.max_iter, given.tol)

    progress("Searching the sound", 0, None)
    pilot = executor.run(partial(_on_pilot, partial(attack_pilot, space, tuning), fresh))
    place, fit = pilot.place, pilot.fit
    if fit is None and given.bits is None:
        block = space.block or min(_USUAL_BLOCK, space.longest, *(each.length for each in facts))
        place = Place(space.channels[0], block, space.offset or 0)
    files = file_spans(sources, facts, place)
    if given.bits is not None:
        check_message(given.bits, files, place.block)
    nothing = _nothing(place, pilot.evidence, files, space, facts[0].full_scale)
    if fit is None:
        return nothing

    readers = [
        partial(read_pieces, recording, place, runs)
        for recording in fresh
        if (runs := _outside(pilot.blocks.get(recording.number), files[recording.number]))
    ]
    rest = read_rest(executor.stream(readers), place, fit) if readers else None
    progress("Refining the key", 0, None)
    concluding = partial(conclude, place, fit, rest.equations if rest else None, tuning)
    end = executor.run(partial(_on_pilot, concluding, fresh))
    key_zero, key = end.mark.keys
    return replace(
        nothing,
        key=key,
        key_zero=np.zeros_like(key) if end.mark.scheme == "constant" else key_zero,
        key_sd=end.deviation,
        bit_probability=_in_order(end.bits | (rest.bits if rest else {}), originals),
        scheme=end.mark.scheme,
        gain=end.mark.gain,
        converged=end.converged,
        trace=np.array(end.trace),
    )


def _on_pilot(
    stage: Callable[[Sequence[Sound]], Result], recordings: Sequence[Recording]
) -> Result:
    with one_thread():
        return stage(read_pilot(recordings))


def _outside(used: range | None, file: FileSpan) -> list[range]:
    """The runs of a file's blocks that the pilot has not used."""
    used = used or range(0)
    return [run for run in (range(used.start), range(used.stop, file.n_blocks)) if run]


def _in_order(bits: BitRuns, originals: Sequence[int]) -> Floats:
    """All the bits, file by file. A copy has those of its original."""
    by_file: dict[int, list[Floats]] = {}
    for file, first in sorted(bits):
        by_file.setdefault(file, []).append(bits[file, first])
    return np.concatenate([run for file in originals for run in by_file[file]])


def _nothing(
    place: Place,
    evidence: Evidence,
    files: tuple[FileSpan, ...],
    space: Space,
    full_scale: float | None,
) -> Estimate:
    """The estimate that claims no key."""
    return Estimate(
        key=np.zeros(place.block),
        key_zero=np.zeros(place.block),
        key_sd=np.zeros(place.block),
        bit_probability=np.full(sum(file.n_blocks for file in files), 0.5),
        verdict=evidence.verdict,
        evidence=evidence,
        scheme=space.schemes[0],
        method="adaptive",
        block=(place.block,),
        offset=(place.offset,),
        converged=True,
        channel=place.channel,
        gain=space.gains[0],
        full_scale=full_scale,
        files=files,
    )
