"""Lining up estimated bits with true ones, and how unlikely their agreement is by chance."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import nan

import numpy as np

from markleak.arrays import Array, Bits, Floats
from markleak.estimate import Estimate, FileSpan
from markleak.secret import Secret


@dataclass(frozen=True)
class Agreement:
    error_rate: float = nan
    count: int = 0
    p_value: float = nan
    notes: tuple[str, ...] = ()


def agreement(found: Bits, true: Bits, tries: int = 1) -> Agreement:
    """Compare the bits that both have, allowing for `tries` ways of lining them up.

    The p-value is Fisher's exact one, so that guessing the commoner bit earns nothing.
    """
    count = min(len(found), len(true))
    if not count:
        return Agreement()
    found, true = found[:count], true[:count]
    both, ones, guessed = (int(np.count_nonzero(bits)) for bits in (found & true, true, found))
    chance = _chance_of_overlap(both, count, ones, guessed)
    return Agreement(float(np.mean(found != true)), count, min(1.0, tries * chance))


def _chance_of_overlap(both: int, count: int, ones: int, guessed: int) -> float:
    """The upper tail of the hypergeometric law. Importing scipy.stats would add a second."""
    from scipy.special import gammaln

    def log_choose(n: int, k: Array | int) -> Floats:
        return np.asarray(gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1))

    overlaps = np.arange(both, min(ones, guessed) + 1)
    ways = log_choose(ones, overlaps) + log_choose(count - ones, guessed - overlaps)
    return float(np.exp(ways - log_choose(count, guessed)).sum())


def compare_bits(
    estimate: Estimate, secrets: Sequence[Secret], *, swapped: bool, symmetric: bool
) -> Agreement:
    """Match each secret with the estimate's file in the same place."""
    block = secrets[0].block
    bare = min(len(block), len(estimate.block)) == 1 and estimate.key.size == secrets[0].key.size
    if estimate.block != block and not bare:
        return Agreement(notes=("The blocks differ in shape, so their bits cannot be compared.",))
    found, tries = estimate.bits ^ np.uint8(swapped), 1 + symmetric
    spans: Sequence[FileSpan] = estimate.files
    truths = [(secret.bits, secret.counts) for secret in secrets]
    if not spans or (len(secrets) == 1 and len(secrets[0].bits) == len(found) and len(spans) > 1):
        spans = [FileSpan("the input", (len(found),))]
        truths = [(np.concatenate([secret.bits for secret in secrets]), ())]

    pairs, notes, start = [], [], 0
    for span, (true, counts) in zip(spans, truths, strict=False):
        own, start = found[start : start + span.n_blocks], start + span.n_blocks
        if len(counts) == len(span.counts) and counts != span.counts and _fits(span.counts, counts):
            true, places = _best_window(own.reshape(span.counts), true.reshape(counts))
            tries *= places
            notes.append(f"{span.name} is cropped, so its bits are compared where they fit best.")
        elif len(own) != len(true) and not _same_start(span, len(true), counts):
            notes.append(f"{span.name} has {len(own)} blocks, but its secret has {len(true)} bits.")
            continue
        shared = min(len(own), len(true))
        pairs.append((own[:shared], true[:shared]))
    if not pairs:
        return Agreement(notes=tuple(notes))
    own, true = (np.concatenate(side) for side in zip(*pairs, strict=True))
    result = agreement(own, true, tries)
    if result.count < len(found):
        notes.append(f"The secret covers {result.count} of the {len(found)} blocks.")
    return Agreement(result.error_rate, result.count, result.p_value, tuple(notes))


def _fits(part: tuple[int, ...], whole: tuple[int, ...]) -> bool:
    return all(0 < small <= large for small, large in zip(part, whole, strict=True))


def _same_start(span: FileSpan, n_bits: int, counts: tuple[int, ...]) -> bool:
    """Whether the shorter list of bits can be taken for the start of the longer."""
    if counts:
        return counts[1:] == span.counts[1:]
    return len(span.counts) == 1 or n_bits < span.n_blocks


def _best_window(part: Bits, whole: Bits) -> tuple[Bits, int]:
    """The part of `whole` that agrees best, and the number of places that were tried."""
    from scipy.signal import correlate

    matches = correlate(2.0 * whole - 1, 2.0 * part - 1, mode="valid")
    corner = np.unravel_index(np.argmax(matches), matches.shape)
    window = tuple(
        slice(start, start + size) for start, size in zip(corner, part.shape, strict=True)
    )
    return whole[window].ravel(), matches.size
