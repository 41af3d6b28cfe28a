"""The adaptive attack on recordings: a search on a bounded pilot, then passes over the rest."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from markleak.api.excerpts import Facts, Recording, facts_of, pilot_size, read_pieces, read_pilot
from markleak.api.executor import Executor
from markleak.api.options import Given
from markleak.arrays import Floats
from markleak.channels import channel_names
from markleak.errors import InputError, MarkleakWarning
from markleak.estimate import Estimate, FileSpan
from markleak.inference.audio.fit import Fit
from markleak.inference.audio.pooling import Outcome, attack_pilot, pool
from markleak.inference.audio.posterior import Posterior
from markleak.inference.audio.search import USUAL_BLOCK, Space
from markleak.inference.audio.sound import Message, Sound
from markleak.limits import MAX_AUDIO_BLOCK
from markleak.media import Source
from markleak.progress import Progress
from markleak.words import GAINS, SCHEMES

_FEWEST_SAMPLES = 256
_SHORTEST_GIVEN_BLOCK = 2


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
    originals = _originals(sources, facts)
    fresh = sorted(set(originals))
    space = _space(sources, facts, fresh, given)
    recordings = _recordings(sources, hosts, facts, given)
    full_scale = facts[0].full_scale

    progress("Searching the sound", 0, None)
    pilot = [recordings[index] for index in fresh]
    outcome = executor.run(partial(_attack_pilot, pilot, full_scale, space, given.dwr))
    if outcome.fit is None:
        block = space.block or min(USUAL_BLOCK, space.longest, *(each.length for each in facts))
        outcome = replace(outcome, block=block, offset=space.offset or 0, channel=space.channels[0])
    files = _spans(sources, facts, outcome, given)
    estimate = _nothing(outcome, files, space, full_scale)
    if outcome.fit is None:
        return estimate

    fit, bits = outcome.fit, {0: [outcome.fit.probability]}
    if len(fresh) > 1 or facts[0].length > pilot_size(facts[0].channels):
        readers = [
            partial(_pieces, index, recordings[index], full_scale, outcome.block, outcome.offset)
            for index in fresh
        ]
        fit, bits = pool(executor.stream(readers), outcome)
    probability = np.concatenate([piece for index in originals for piece in bits[index]])
    integer = full_scale is not None and all(each.full_scale == full_scale for each in facts)
    return _with_fit(estimate, fit, probability, integer=integer)


def _attack_pilot(
    recordings: Sequence[Recording], full_scale: float | None, space: Space, dwr: float | None
) -> Outcome:
    return attack_pilot(read_pilot(recordings, full_scale), space, dwr)


def _pieces(
    index: int, recording: Recording, full_scale: float | None, block: int, offset: int
) -> Iterator[tuple[int, Sound]]:
    return ((index, sound) for sound in read_pieces(recording, full_scale, block, offset))


def _originals(sources: Sequence[Source], facts: Sequence[Facts]) -> list[int]:
    """For each recording, the first with the same samples. Warns of what pooling should know."""
    firsts: dict[bytes, int] = {}
    originals = [firsts.setdefault(each.digest, index) for index, each in enumerate(facts)]
    if copies := [index for index, first in enumerate(originals) if index != first]:
        warnings.warn(
            f"{len(copies)} recording(s) repeat another exactly and add no evidence, such as "
            f"{sources[copies[0]].name}, a copy of {sources[originals[copies[0]]].name}",
            MarkleakWarning,
            stacklevel=2,
        )
    if len(rates := sorted({source.rate for source in sources if source.rate})) > 1:
        warnings.warn(
            f"the recordings have sample rates from {rates[0]:g} to {rates[-1]:g} Hz and are "
            "pooled sample for sample: leave out any that was resampled after it was marked",
            MarkleakWarning,
            stacklevel=2,
        )
    return originals


def _space(
    sources: Sequence[Source], facts: Sequence[Facts], fresh: Sequence[int], given: Given
) -> Space:
    """What is left to search, once the recordings are known to be long enough for it."""
    block = given.block[0] if given.block else None
    offset = given.offset[0] if given.offset else None
    if block is not None and not _SHORTEST_GIVEN_BLOCK <= block <= MAX_AUDIO_BLOCK:
        raise InputError(
            f"a block of {block} samples is not usable for audio: give "
            f"{_SHORTEST_GIVEN_BLOCK} to {MAX_AUDIO_BLOCK}"
        )
    blocks = 1 if len(fresh) > 1 else 2
    needed = (offset or 0) + (blocks * block if block else _FEWEST_SAMPLES)
    for source, each in zip(sources, facts, strict=True):
        if each.length < needed:
            raise InputError(
                f"{source.name} is too short to attack: it has {each.length:,} samples and "
                f"needs {needed:,}; give a longer recording" + (" or a smaller block" * bool(block))
            )
        if given.channel not in ("auto", *channel_names("audio", each.channels)):
            names = ", ".join(channel_names("audio", each.channels))
            raise InputError(f"{source.name} has no channel {given.channel!r}: use {names}")

    lengths = [facts[index].length - (offset or 0) for index in fresh]
    if offset is None and block and lengths[0] < 3 * block:
        offset = 0
    channels: Sequence[str] = ["mix" if given.channel == "auto" else given.channel]
    if given.channel == "auto" and (fewest := min(each.channels for each in facts)) > 1:
        channels = channel_names("audio", fewest)
    return Space(
        block=block,
        longest=min(MAX_AUDIO_BLOCK, sum(lengths) // 8, lengths[0] // 2),
        offset=offset,
        channels=channels,
        schemes=SCHEMES if given.scheme == "auto" else [given.scheme],
        gains=GAINS if given.gain == "auto" else [given.gain],
    )


def _recordings(
    sources: Sequence[Source], hosts: Sequence[Source] | None, facts: Sequence[Facts], given: Given
) -> list[Recording]:
    if hosts is not None and len(hosts) != len(sources):
        raise InputError(
            f"there are {len(hosts)} hosts for {len(sources)} recordings: give one for each"
        )
    lengths = np.array([each.length for each in facts])
    return [
        Recording(
            source,
            None if hosts is None else hosts[index],
            None if given.bits is None else Message(given.bits, lengths[:index]),
        )
        for index, source in enumerate(sources)
    ]


def _spans(
    sources: Sequence[Source], facts: Sequence[Facts], outcome: Outcome, given: Given
) -> tuple[FileSpan, ...]:
    files = tuple(
        FileSpan(source.name, (max(0, each.length - outcome.offset) // outcome.block,))
        for source, each in zip(sources, facts, strict=True)
    )
    for file in files:
        if not file.n_blocks:
            raise InputError(
                f"{file.name} is too short to hold a block of {outcome.block} samples: leave it out"
            )
    count = sum(file.n_blocks for file in files)
    # Some embedders leave the last block unmarked.
    settled = outcome.fit is not None or given.block is not None
    if given.bits is not None and settled and len(given.bits) not in (count, count - 1):
        raise InputError(
            f"{len(given.bits):,} known bits do not fit the {count:,} blocks of {outcome.block} "
            f"samples in {files[0].name}{' and the rest' * (len(files) > 1)}: give one for each block"
        )
    return files


def _nothing(
    outcome: Outcome, files: tuple[FileSpan, ...], space: Space, full_scale: float | None
) -> Estimate:
    """The estimate that claims no key."""
    return Estimate(
        key=np.zeros(outcome.block),
        key_zero=np.zeros(outcome.block),
        key_sd=np.zeros(outcome.block),
        bit_probability=np.full(sum(file.n_blocks for file in files), 0.5),
        verdict=outcome.evidence.verdict,
        evidence=outcome.evidence,
        scheme=space.schemes[0],
        method="adaptive",
        block=(outcome.block,),
        offset=(outcome.offset,),
        converged=True,
        channel=outcome.channel,
        gain=space.gains[0],
        full_scale=full_scale,
        files=files,
    )


def _with_fit(estimate: Estimate, fit: Fit, probability: Floats, *, integer: bool) -> Estimate:
    posterior = Posterior(fit.equations, fit.mark.scale)
    patterns, deviation = posterior.mean, posterior.deviation[0]
    if integer and fit.mark.gain == "none" and (exact := posterior.integers()) is not None:
        patterns, deviation = exact, np.zeros_like(deviation)
    key_zero, key = replace(fit.mark, patterns=patterns).keys
    return replace(
        estimate,
        key=key,
        key_zero=np.zeros_like(key) if fit.mark.scheme == "constant" else key_zero,
        key_sd=deviation,
        bit_probability=probability,
        scheme=fit.mark.scheme,
        gain=fit.mark.gain,
        converged=fit.converged,
        trace=np.array(fit.trace),
    )
