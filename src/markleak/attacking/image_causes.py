"""What becomes of a finding in pictures that has an ordinary cause."""

from dataclasses import replace

import numpy as np

from markleak.attacking.frames import InputFrame
from markleak.attacking.image_sample import SearchSample
from markleak.attacking.result import SearchResult
from markleak.core.keys import KeyEstimate
from markleak.core.verdict import DECISIVE, LogOdds
from markleak.hosts import calibrations
from markleak.hosts.image.model import FAINTEST_CARRIER, LOUDEST_CARRIER
from markleak.search.image.causes import ordinary_cause
from markleak.search.image.grids import GridFit


def with_cause(
    found: SearchResult, sample: SearchSample, fit: GridFit | None = None
) -> SearchResult:
    """A search's result with the cause of its pattern. Only small blocks come with a `fit`."""
    first = sample.windows[0][0]
    if found.odds.evidence.verdict == "none" or first.host is not None:
        return found
    posterised = _is_posterised(first)
    if fit is not None:
        found = replace(found, cause=ordinary_cause(fit, posterised=posterised))
    elif found.placement == "tiled":
        found = replace(found, cause="dither" if posterised else None)
    return found


def judged_by_key(found: SearchResult, key: KeyEstimate, *, lossy_picture: bool) -> SearchResult:
    """The last word on a pattern, once all the data have given its key. It may then be `none`.

    `lossy_picture` says that the input is one picture, straight from a codec.
    """
    size = max(
        float(np.sqrt(np.mean(each**2, axis=(0, 2)).sum())) for each in (key.key, key.key_zero)
    )
    odds, cause, tiled = found.odds, found.cause, found.placement == "tiled"
    if size < calibrations.SMALL_BLOCKS.host_pattern_sd:
        # The tests have seen the likeness of letters or of flat areas, which no key can add.
        return replace(found, odds=LogOdds(repeats=0.0, search_cost=odds.search_cost))
    if cause == "texture":
        odds = LogOdds(repeats=odds.repeats, search_cost=odds.search_cost)
    if not found.converged and odds.evidence.verdict == "pattern":
        odds = replace(odds, repeats=found.statistics.confirmed(odds.repeats))
    if not cause and tiled and lossy_picture and size < FAINTEST_CARRIER:
        cause = "jpeg"
    if not cause and not tiled and key.scheme == "constant":
        cause = "sensor"
    # States that have an ordinary cause say nothing of any message.
    bits = tuple((place, 0 * each) for place, each in found.bits) if cause else found.bits
    return replace(found, odds=odds, cause=cause, bits=bits)


def _is_posterised(marked: InputFrame) -> bool:
    """Whether a colour keeps to a coarse lattice of levels. An added key would fill the gaps."""
    level = (marked.full_scale or 255 * marked.step) / 255
    for colour in marked.frame.colours() if level else ():
        values, counts = np.unique(colour[::3, ::3], return_counts=True)
        # Where the usual level is seen n times, another is missed with a chance of exp(−n).
        if len(values) > 1 and np.median(counts) > DECISIVE:
            gap = np.median(np.diff(values)) / level
            # Stretched contrast can skip every other level, and a flat host shows the key's own.
            if gap > 2 and gap * (len(values) - 1) > LOUDEST_CARRIER:
                return True
    return False
