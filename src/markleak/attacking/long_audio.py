"""A key that is long, or as long as a recording, estimated window by window."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from markleak.arrays import Floats
from markleak.attacking.audio_blocks import ShortBlocks, learned_sd
from markleak.attacking.pooling import pool
from markleak.attacking.recordings import read_sample
from markleak.attacking.result import SearchResult
from markleak.core.keys import KeyEstimate
from markleak.core.message import KnownMessage
from markleak.core.schemes import choose_scheme
from markleak.hosts.audio.windows import Window
from markleak.parallel.executor import Executor
from markleak.search.audio.known import KnownSymbols

# Every window decodes these again. Further recordings give only their bits.
_MOST_RECORDINGS = 128
# A soft symbol under this is left for each window to decide.
_UNSURE = 0.2


def key_by_windows(
    blocks: ShortBlocks, searched: Window, found: SearchResult, symbols: Floats, executor: Executor
) -> KeyEstimate:
    """The key of the whole block, given all the (n, K) symbols and what was `found` in a window."""
    blocks = _with_all_else_known(blocks, found, symbols)
    if searched.whole:
        blocks = executor.run(partial(_without_copies, blocks, searched))
    windows, places = zip(*searched.cover(), strict=True)
    keys = [_window_key(blocks.through(window), found, executor) for window in windows]

    def joined(parts: Sequence[Floats]) -> Floats:
        return np.concatenate([part[..., own] for part, own in zip(parts, places, strict=True)], -1)

    return KeyEstimate(
        keys[0].scheme,
        joined([each.key for each in keys]),
        joined([each.key_zero for each in keys]),
        joined([each.key_sd for each in keys]),
    )


def _with_all_else_known(blocks: ShortBlocks, found: SearchResult, symbols: Floats) -> ShortBlocks:
    """The key's size is fixed too, or a window that shows little of it would be sure of zeros."""
    options = found.options
    if options.key_sd is None:
        equations, p_one = found.statistics.equations, found.statistics.bits.p_one(options.p_one)
        choice = choose_scheme(
            equations, p_one, options, found.statistics.calibration, may_flip=False
        )
        options = replace(options, key_sd=learned_sd(choice))
    lengths = np.array([each.length for each in blocks.info])
    sure = np.where(np.abs(symbols) > _UNSURE, symbols, 0)
    known = KnownSymbols(KnownMessage(sure.ravel(), symbols.shape[1:]), lengths)
    plan = replace(blocks.plan, options=options, channels=[options.channel], known_symbols=known)
    return ShortBlocks(blocks.recordings[:_MOST_RECORDINGS], blocks.info, plan)


def _without_copies(blocks: ShortBlocks, window: Window) -> ShortBlocks:
    """The recordings in the sample, which holds one version of each."""
    sampled = {each.file for each in read_sample(blocks.through(window).recordings)}
    return replace(
        blocks, recordings=[each for each in blocks.recordings if each.number in sampled]
    )


def _window_key(blocks: ShortBlocks, found: SearchResult, executor: Executor) -> KeyEstimate:
    own = executor.run(partial(blocks.fit_known, found))
    if readers := blocks.chunks(own):
        own = pool(executor.stream(readers), own)
    return executor.run(partial(blocks.refine, own))[1]
