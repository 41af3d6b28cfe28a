"""The page for one attack: the verdict, the key with its band, the bits, and convergence."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from markleak.arrays import Floats
from markleak.channels import unit_ratio
from markleak.estimate import Estimate
from markleak.grid import Grid
from markleak.media import Source
from markleak.media.strips import plane_shape
from markleak.outputs import atomic_output, check_output
from markleak.report import bit_figures, key_figures
from markleak.report.attack_words import METHOD_NAMES, attack_finding, block_size
from markleak.report.bit_figures import expected_errors
from markleak.report.page import Cell, Panel, legend_above, panel, render_page
from markleak.report.text import percent
from markleak.scoring import Score, score
from markleak.secret import Secret

_FILES_DRAWN = 3
_FILES_LISTED = 50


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


def comparable_key(estimate: Estimate, secret: Secret, scored: Score) -> Floats | None:
    """The true key in the estimate's units and sign, where one can be drawn over the other."""
    other_channel = secret.channel != estimate.channel and not secret.scheme_inferred
    if secret.key.shape != estimate.key.shape or other_channel or secret.defence == "key-per-block":
        return None
    key = secret.key
    if scored.swapped:
        key = secret.key_zero if secret.key_zero.any() else -key
    if secret.scheme == "constant":
        shift = np.subtract(secret.offset, estimate.offset)
        key = np.roll(key, shift, axis=tuple(range(len(shift))))
    if estimate.gain != secret.gain:
        return key * float(np.linalg.norm(estimate.key) / (np.linalg.norm(key) or 1))
    return key * (
        unit_ratio(secret.full_scale, estimate.full_scale) if secret.gain == "none" else 1
    )


def _key_panels(estimate: Estimate, truth: Floats | None) -> Iterator[Panel]:
    def band(axes: Axes) -> None:
        key_figures.draw_band(axes, estimate, truth)
        legend_above(axes, 3)

    units = "in the file's own sample units"
    if estimate.gain != "none":
        units = f"as a multiple of each block's {estimate.gain} level"
    caption = f"What a block gains{' for a 1' * (estimate.verdict == 'message')}, {units}."
    if estimate.verdict == "message" and estimate.scheme != "on-off":
        caption += " No attack on marked media alone can tell which state means 1."
    yield panel("The estimated key", caption, partial(key_figures.draw_key, key=estimate.key))
    shown = min(estimate.key.size, key_figures.BAND_SAMPLES)
    which = "Each sample" if shown == estimate.key.size else f"The first {shown} samples"
    caption = f"{which} of the key, with the band in which the attack is 95% sure that it lies."
    if estimate.expected_key_error < 0.01:
        caption += " Here the band is too narrow to see."
    yield panel("How sure the attack is of it", caption, band)
    if estimate.scheme == "two-pattern" and estimate.verdict == "message":
        draw = partial(key_figures.draw_key, key=estimate.key_zero)
        yield panel("The second pattern", f"What a block gains for a 0, {units}.", draw)


def _bit_panels(estimate: Estimate, sources: Sequence[Source]) -> Iterator[Panel]:
    files = list(zip(sources[:_FILES_DRAWN], estimate.probabilities_by_file(), strict=False))
    for source, probability in files:
        yield _file_panel(estimate, source, probability)
    if estimate.verdict != "message":
        return
    draw = partial(bit_figures.draw_certainty, probability=estimate.bit_probability)
    caption = "Blocks near 0 or 1 were read clearly. Those near one half could not be read."
    yield panel("How clearly the bits were read", caption, draw)
    counts = estimate.files[0].counts
    if len(counts) == 3 and counts[0] > 1 and len(files[0][1]):
        draw = partial(bit_figures.draw_doubt_by_frame, probability=files[0][1].reshape(counts))
        yield panel("Doubt in each frame", f"Over the frames of {sources[0].name}.", draw)


def _file_panel(estimate: Estimate, source: Source, probability: Floats) -> Panel:
    frame, title = next(source.frames()), Path(source.name).name
    grid, read = Grid(estimate.block, estimate.offset), estimate.verdict == "message"
    if source.medium == "audio":
        if not read:
            draw = partial(bit_figures.draw_recording, frame=frame, rate=source.rate)
            return panel(title, "The recording's outline.", draw)
        return panel(
            title,
            "A dot for each block, over the recording's outline. Silence carries no bit.",
            lambda axes: bit_figures.draw_bit_track(axes, frame, source.rate, grid, probability),
        )
    first = " This is the first frame." * (source.medium == "video")
    shape = plane_shape(frame, estimate.channel) if read else (0, 0)
    rows, columns = grid.counts(shape)
    if not 0 < rows * columns <= len(probability):
        return panel(
            title, f"Shown in grey.{first}", partial(bit_figures.draw_picture, frame=frame)
        )
    bits = probability[: rows * columns]
    return panel(
        title,
        f"Each block is tinted by its bit. Pale blocks are in doubt.{first}",
        lambda axes: bit_figures.draw_bit_map(axes, frame, grid, shape, bits),
    )


def _file_rows(estimate: Estimate) -> list[dict[str, Cell]]:
    files = zip(estimate.files[:_FILES_LISTED], estimate.probabilities_by_file(), strict=False)
    return [
        {
            "File": Cell(span.name),
            "Blocks": Cell(f"{span.n_blocks:,}"),
            "Bits that are 1": Cell(percent(float(np.mean(bits > 0.5))) if len(bits) else "–"),
            "Expected bit errors": Cell(percent(expected_errors(bits)) if len(bits) else "–"),
        }
        for span, bits in files
    ]


def _fit_panels(estimate: Estimate) -> Iterator[Panel]:
    def evidence(axes: Axes) -> None:
        key_figures.draw_evidence(axes, estimate.evidence)
        legend_above(axes)

    caption = (
        "How much better a mark explains the input than no mark does, after paying for the "
        "search. Each unit is a factor of ten."
    )
    yield panel("The evidence", caption, evidence)
    if "key" in estimate.draws:
        caption = "Each chain should wander about one level, and all about the same one."
    elif len(estimate.elbo):
        caption = "The lower bound levels off as the fit settles."
    elif len(estimate.trace):
        caption = "The fit has settled once a round hardly changes the key."
    else:
        return
    yield panel("Convergence", caption, partial(key_figures.draw_convergence, estimate=estimate))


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
