"""The page for one attack: the verdict in words, the key with its band, the bits, and the fit."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from math import isfinite
from pathlib import Path

import numpy as np

from markleak.arrays import Floats
from markleak.channels import unit_ratio
from markleak.estimate import Estimate
from markleak.grid import Grid, describe_shape
from markleak.marking.messages import read_message
from markleak.media import Source
from markleak.media.strips import plane_shape
from markleak.modulation import Modulation
from markleak.outputs import atomic_output, check_output
from markleak.report import attack_figures as figures
from markleak.report.page import FigurePanel, PageFinding, TableCell, panel, render_page
from markleak.report.text import counted, percent
from markleak.scoring import Score, score
from markleak.secret import Secret

_FILES_DRAWN = 3
_FILES_LISTED = 50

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


def write_attack_page(
    path: str | os.PathLike[str],
    estimate: Estimate,
    sources: Sequence[Source],
    *,
    secret: Secret | Sequence[Secret] | None = None,
    force: bool = False,
) -> None:
    """Write one offline HTML file. Like an estimate's, it holds the key, so it is private."""
    check_output(path, force=force, inputs=[source.path for source in sources])
    content = attack_page(estimate, sources, secret)
    with atomic_output(path, force=force, private=True) as draft:
        draft.write_bytes(content)


def attack_page(
    estimate: Estimate, sources: Sequence[Source], secret: Secret | Sequence[Secret] | None = None
) -> bytes:
    """The page's content. With the secret, it also shows how close the estimate is."""
    secrets = [secret] if isinstance(secret, Secret) else list(secret or ())
    scored = score(estimate, secrets) if secrets else None
    truth = comparable_key(estimate, secrets[0], scored) if scored else None
    has_message = estimate.verdict == "message"
    return render_page(
        "attack.html",
        finding=attack_finding(estimate, scored),
        names=[source.name for source in sources],
        has_message=has_message,
        key_panels=[] if estimate.verdict == "none" else list(_key_panels(estimate, truth)),
        bit_panels=list(_bit_panels(estimate, sources)),
        file_rows=_file_rows(estimate) if has_message and len(sources) > 1 else [],
        fit_panels=list(_fit_panels(estimate)),
        details=dict(_details(estimate, scored)),
    )


def attack_finding(estimate: Estimate, score: Score | None) -> PageFinding:
    """What the page says first, with measured errors if there is a score."""
    seen = f"{counted(estimate.n_blocks, 'block')} of {block_size(estimate)}"
    if estimate.verdict == "none":
        nothing = (
            "The attack found no evidence of a pattern that repeats from block to block, so it "
            "offers no key and no message. The input may be unmarked, its mark may be too faint "
            "for this much material, or its scheme may be of another kind."
        )
        return PageFinding("nothing", "No repeated watermark was found", (nothing,))
    facts = tuple(_facts(estimate, score))
    cautions = tuple(_cautions(estimate))
    if estimate.verdict == "pattern":
        still = (
            f"One pattern repeats over {seen}, with no sign that it switches between blocks. It "
            "may be a constant watermark, a very faint one with a message, or the trace of a "
            "sensor or a codec."
        )
        headline = "A pattern repeats, but no message was found"
        return PageFinding("partly", headline, (still, *cautions), facts)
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
    return PageFinding("found", headline, (*sentences, *cautions), facts)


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


def comparable_key(estimate: Estimate, secret: Secret, scored: Score) -> Floats | None:
    """The true key in the estimate's units and sign, where one can be drawn over the other."""
    other_channel = secret.channel != estimate.channel and not secret.scheme_inferred
    if secret.key.shape != estimate.key.shape or other_channel or secret.defence == "key-per-block":
        return None
    key = secret.key
    if scored.swapped:
        key = secret.key_zero if secret.key_zero.any() else -key
    if not Modulation(secret.scheme).switches:
        shift = np.subtract(secret.offset, estimate.offset)
        key = np.roll(key, shift, axis=tuple(range(len(shift))))
    if estimate.gain != secret.gain:
        return key * float(np.linalg.norm(estimate.key) / (np.linalg.norm(key) or 1))
    return key * (
        unit_ratio(secret.full_scale, estimate.full_scale) if secret.gain == "none" else 1
    )


def _key_panels(estimate: Estimate, truth: Floats | None) -> Iterator[FigurePanel]:
    band = partial(figures.draw_band, estimate=estimate, truth=truth)
    has_message, modulation = estimate.verdict == "message", Modulation(estimate.scheme)
    units = "in the file's own sample units"
    if estimate.gain != "none":
        units = f"as a multiple of each block's {estimate.gain} level"
    caption = f"What a block gains{' for a 1' * has_message}, {units}."
    if has_message and modulation.symmetric:
        caption += " No attack on marked media alone can tell which state means 1."
    yield panel("The estimated key", caption, partial(figures.draw_key, key=estimate.key))
    shown = min(estimate.key.size, figures.BAND_SAMPLES)
    which = "Each sample" if shown == estimate.key.size else f"The first {shown} samples"
    caption = f"{which} of the key, with the band in which the attack is 95% sure that it lies."
    if estimate.expected_key_error < 0.01:
        caption += " Here the band is too narrow to see."
    yield panel("How sure the attack is of it", caption, band)
    if has_message and modulation.n_patterns == 2:
        draw = partial(figures.draw_key, key=estimate.key_zero)
        yield panel("The second pattern", f"What a block gains for a 0, {units}.", draw)


def _bit_panels(estimate: Estimate, sources: Sequence[Source]) -> Iterator[FigurePanel]:
    files = list(zip(sources[:_FILES_DRAWN], estimate.probabilities_by_file(), strict=False))
    for source, probability in files:
        yield _file_panel(estimate, source, probability)
    if estimate.verdict != "message":
        return
    draw = partial(figures.draw_certainty, probability=estimate.bit_probability)
    caption = "Blocks near 0 or 1 were read clearly. Those near one half could not be read."
    yield panel("How clearly the bits were read", caption, draw)
    counts = estimate.files[0].counts
    if len(counts) == 3 and counts[0] > 1 and len(files[0][1]):
        draw = partial(figures.draw_errors_by_frame, probability=files[0][1].reshape(counts))
        yield panel("Doubt in each frame", f"Over the frames of {sources[0].name}.", draw)


def _file_panel(estimate: Estimate, source: Source, probability: Floats) -> FigurePanel:
    frame, title = next(source.frames()), Path(source.name).name
    grid, read = Grid(estimate.block, estimate.offset), estimate.verdict == "message"
    if source.medium == "audio":
        if not read:
            draw = partial(figures.draw_waveform, frame=frame, sample_rate=source.rate)
            return panel(title, "The recording's outline.", draw)
        return panel(
            title,
            "A dot for each block, over the recording's outline. Silence carries no bit.",
            lambda axes: figures.draw_bit_track(axes, frame, source.rate, grid, probability),
        )
    first = " This is the first frame." * (source.medium == "video")
    shape = plane_shape(frame, estimate.channel) if read else (0, 0)
    rows, columns = grid.counts(shape)
    if not 0 < rows * columns <= len(probability):
        return panel(title, f"Shown in grey.{first}", partial(figures.draw_image, frame=frame))
    bits = probability[: rows * columns]
    return panel(
        title,
        f"Each block is tinted by its bit. Pale blocks are in doubt.{first}",
        lambda axes: figures.draw_bit_map(axes, frame, grid, shape, bits),
    )


def _file_rows(estimate: Estimate) -> list[dict[str, TableCell]]:
    files = zip(estimate.files[:_FILES_LISTED], estimate.probabilities_by_file(), strict=False)
    return [
        {
            "File": TableCell(span.name),
            "Blocks": TableCell(f"{span.n_blocks:,}"),
            "Bits that are 1": TableCell(percent(float(np.mean(bits > 0.5))) if len(bits) else "–"),
            "Expected bit errors": TableCell(
                percent(figures.expected_errors(bits)) if len(bits) else "–"
            ),
        }
        for span, bits in files
    ]


def _fit_panels(estimate: Estimate) -> Iterator[FigurePanel]:
    caption = (
        "How much better a mark explains the input than no mark does, after paying for the "
        "search. Each unit is a factor of ten."
    )
    yield panel("The evidence", caption, partial(figures.draw_evidence, evidence=estimate.evidence))
    if "key" in estimate.draws:
        caption = "Each chain should wander about one level, and all about the same one."
    elif len(estimate.elbo):
        caption = "The lower bound levels off as the fit settles."
    elif len(estimate.trace):
        caption = "The fit has settled once a round hardly changes the key."
    else:
        return
    yield panel("Convergence", caption, partial(figures.draw_convergence, estimate=estimate))


def _details(estimate: Estimate, scored: Score | None) -> Iterator[tuple[str, str]]:
    yield "Verdict", estimate.verdict
    yield "Method", METHOD_NAMES[estimate.method]
    if estimate.verdict == "none":
        return
    yield "Scheme", estimate.scheme
    yield "Blocks", f"{estimate.n_blocks:,} of {block_size(estimate)}"
    yield "First block starts at", ", ".join(map(str, estimate.offset))
    yield "Channel", estimate.channel
    yield "Converged", "yes" if estimate.converged else "no"
    if {"r_hat", "ess"} <= estimate.diagnostics.keys():
        yield "Worst R-hat", f"{estimate.diagnostics['r_hat']:.3f}"
        yield "Least effective sample size", f"{estimate.diagnostics['ess']:,.0f}"
    if scored is not None and np.isfinite(scored.coverage):
        yield "Correlation with the true key", f"{scored.key_correlation:.4f}"
        yield "True key inside the band", f"{percent(scored.coverage)} of its samples"
    if scored is not None and scored.notes:
        yield "On the comparison", " ".join(scored.notes)
