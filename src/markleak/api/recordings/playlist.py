"""What a collection of recordings is checked for, before and after the search."""

import warnings
from collections.abc import Sequence

import numpy as np

from markleak.api.options import Given
from markleak.api.recordings.excerpts import Facts, Recording
from markleak.arrays import Bits
from markleak.channels import channel_names
from markleak.errors import InputError, MarkleakWarning
from markleak.estimate import FileSpan
from markleak.inference.audio.search import Space
from markleak.inference.audio.sound import Message, Place
from markleak.limits import MAX_AUDIO_BLOCK
from markleak.media import Source
from markleak.types import GAINS, SCHEMES

_FEWEST_SAMPLES = 256
_SHORTEST_GIVEN_BLOCK = 2


def find_originals(sources: Sequence[Source], facts: Sequence[Facts]) -> list[int]:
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


def search_space(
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
        fitting=() if given.bits is None or block else _fitting(given.bits, facts, offset or 0),
    )


def _fitting(bits: Bits, facts: Sequence[Facts], offset: int) -> list[int]:
    lengths = np.array([each.length - offset for each in facts])
    blocks = range(_SHORTEST_GIVEN_BLOCK, min(MAX_AUDIO_BLOCK, lengths[0] // 2) + 1)
    return [block for block in blocks if _fits(bits, np.sum(lengths // block))]


def _fits(bits: Bits, count: int) -> bool:
    # Some embedders leave the last block unmarked.
    return len(bits) in (count, count - 1)


def pair_up(
    sources: Sequence[Source], hosts: Sequence[Source] | None, facts: Sequence[Facts], given: Given
) -> list[Recording]:
    lengths = np.array([each.length for each in facts])
    return [
        Recording(
            index,
            source,
            facts[0].unit,
            None if hosts is None else hosts[index],
            None if given.bits is None else Message(given.bits, lengths[:index]),
        )
        for index, source in enumerate(sources)
    ]


def file_spans(
    sources: Sequence[Source], facts: Sequence[Facts], place: Place
) -> tuple[FileSpan, ...]:
    files = tuple(
        FileSpan(source.name, (max(0, each.length - place.offset) // place.block,))
        for source, each in zip(sources, facts, strict=True)
    )
    for file in files:
        if not file.n_blocks:
            raise InputError(
                f"{file.name} is too short to hold a block of {place.block} samples: leave it out"
            )
    return files


def check_message(bits: Bits, files: Sequence[FileSpan], block: int) -> None:
    count = sum(file.n_blocks for file in files)
    if not _fits(bits, count):
        names = files[0].name + " and the rest" * (len(files) > 1)
        raise InputError(
            f"{len(bits):,} known bits do not fit the {count:,} blocks of {block} samples in "
            f"{names}: give one for each block, and the block and offset if they are others"
        )
