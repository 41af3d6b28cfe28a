"""An estimate's doubts and its cause, as the terminal and the page both put them."""

from collections.abc import Iterator
from math import isnan

from markleak.estimate import Estimate
from markleak.grid import describe_shape
from markleak.report.text import percent
from markleak.types import Cause, Doubt

WITHHELD = "not known"

CAUSE_SENTENCES: dict[Cause, str] = {
    "dither": "It looks like ordered dither or a halftone screen, which follows the picture's "
    "own brightness.",
    "loop": "It looks like a loop: the content itself repeats.",
    "jpeg": "It looks like the trace of JPEG compression, or of a codec like it.",
    "enlargement": "It looks like the trace of an enlargement, which repeats with its factor.",
    "sensor": "It may be a constant mark, or the fixed pattern of a camera's sensor.",
    "quantiser": "It looks like a quantiser's work: a mark of that kind, or a codec. That adds "
    "no fixed key, so this attack cannot read its bits.",
    "texture": "It looks like a regular texture in the scene, such as a mesh or a fabric.",
}
DOUBT_SENTENCES: dict[Doubt, str] = {
    "offset": "Another offset fits nearly as well, so the key may be shifted, and it has no "
    "intervals. Give the offset if you know it.",
    "key": "The mark does not fit the model, as after lossy compression or rescaling. The "
    "estimate shows what is left of the key, and the one that was embedded may differ by an "
    "unknown amount.",
    "bits": "The bits may be those of a wrong grid, so no expected bit errors are given.",
}


def cause_in_words(estimate: Estimate) -> str | None:
    """What made a pattern, where there is an ordinary explanation."""
    if estimate.cause is None or estimate.verdict == "none":
        return None
    return CAUSE_SENTENCES[estimate.cause]


def doubts_in_words(estimate: Estimate) -> Iterator[str]:
    return (DOUBT_SENTENCES[doubt] for doubt in estimate.doubts)


def period_in_words(estimate: Estimate) -> str:
    """The period of a picture that was rescaled after it was marked."""
    sides = "×".join(f"{side:.3f}" for side in estimate.period)
    return f"{sides} pixels, as after rescaling; resampled to {describe_shape(estimate.block)}"


def key_error_in_words(error: float) -> str:
    return WITHHELD if isnan(error) else f"{error:.3f}"


def bit_errors_in_words(rate: float) -> str:
    return WITHHELD if isnan(rate) else percent(rate)
