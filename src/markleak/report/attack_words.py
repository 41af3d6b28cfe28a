"""One attack's result in plain words."""

from collections.abc import Iterator
from math import isfinite

from markleak.estimate import Estimate
from markleak.grid import describe_shape
from markleak.marking.messages import read_message
from markleak.report.page import Finding
from markleak.report.text import counted, percent
from markleak.scoring import Score

METHOD_NAMES = {
    "adaptive": "adaptive",
    "vb": "the paper's variational Bayes",
    "gibbs": "the paper's Gibbs sampler",
}
_SCHEMES = {
    "on-off": "is either added to a block or left out",
    "antipodal": "is either added to a block or subtracted from it",
    "two-pattern": "alternates with a second one",
    "constant": "is added to every block",
}
# A key error below this goes with a correlation above 0.9.
_CLOSE = 0.43
_FILES_SEARCHED_FOR_TEXT = 3


def attack_finding(estimate: Estimate, score: Score | None) -> Finding:
    seen = f"{counted(estimate.n_blocks, 'block')} of {block_size(estimate)}"
    if estimate.verdict == "none":
        nothing = (
            "The attack found no evidence of a pattern that repeats from block to block, so it "
            "offers no key and no message. The input may be unmarked, its mark may be too faint "
            "for this much material, or its scheme may be of another kind."
        )
        return Finding("nothing", "No repeated watermark was found", (nothing,))
    facts = tuple(_facts(estimate, score))
    cautions = tuple(_cautions(estimate))
    if estimate.verdict == "pattern":
        still = (
            f"One pattern repeats over {seen}, with no sign that it switches between blocks. It "
            "may be a constant watermark, a very faint one with a message, or the trace of a "
            "sensor or a codec."
        )
        headline = "A pattern repeats, but no message was found"
        return Finding("partly", headline, (still, *cautions), facts)
    sentences = [
        f"Over {seen}, one pattern {_SCHEMES[estimate.scheme]}. That pattern is the key, and its "
        "switching is the message."
    ]
    if (text := _text(estimate)) is not None:
        sentences.append(f"The bits spell a text, whose checksum holds: “{text}”")
    measured = score is not None and isfinite(score.key_error)
    error = score.key_error if score and measured else estimate.expected_key_error
    headline = "This watermark gives away its key and its message"
    if error > _CLOSE or (estimate.method != "adaptive" and not measured):
        headline = "A watermark with a message was found, and its key was estimated"
    return Finding("found", headline, (*sentences, *cautions), facts)


def block_size(estimate: Estimate) -> str:
    return f"{describe_shape(estimate.block)} {'samples' if len(estimate.block) == 1 else 'pixels'}"


def _text(estimate: Estimate) -> str | None:
    texts = map(read_message, estimate.probabilities_by_file()[:_FILES_SEARCHED_FOR_TEXT])
    return next(filter(None, texts), None)


def _facts(estimate: Estimate, score: Score | None) -> Iterator[tuple[str, str]]:
    has_message = estimate.verdict == "message"
    if score is not None and isfinite(score.key_error):
        whole = ", and exact once rounded" if score.exact else " against the true key"
        yield f"{score.key_error:.3f}", f"key error{whole}"
    yield f"{estimate.expected_key_error:.3f}", "key error that the attack expects"
    if has_message and score is not None and score.n_bits:
        yield percent(score.bit_error_rate), "bit errors against the true message"
    if has_message:
        yield percent(estimate.expected_bit_error_rate), "bit errors that the attack expects"


def _cautions(estimate: Estimate) -> Iterator[str]:
    if estimate.method == "vb":
        yield (
            "The paper's variational solution is too sure of itself on real media: expect larger "
            "errors than it does."
        )
    if not estimate.converged:
        remedy = "more draws" if estimate.method == "gibbs" else "more iterations"
        yield f"The fit had not settled when it stopped, so these figures may change with {remedy}."
