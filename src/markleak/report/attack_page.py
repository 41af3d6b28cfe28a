"""The page for one attack: the verdict in words, the key with its band, the bits, and the fit."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from math import isfinite, isnan, nan
from pathlib import Path

import numpy as np

from markleak.arrays import Floats
from markleak.channels import unit_ratio
from markleak.estimate import Estimate, FileSpan, expected_errors, has_bits, tables_by_file
from markleak.grid import Grid, describe_shape
from markleak.marking.messages import read_message
from markleak.media import Source
from markleak.media.resampling import resampled
from markleak.media.strips import full_scale_of, plane_shape, read_channel
from markleak.modulation import Modulation, follows_loudness
from markleak.outputs import atomic_output, check_output
from markleak.placement import placed
from markleak.report import attack_figures as figures
from markleak.report import key_figures
from markleak.report.attack_words import (
    bit_errors_in_words,
    cause_in_words,
    doubts_in_words,
    key_error_in_words,
    period_in_words,
)
from markleak.report.page import FigurePanel, PageFinding, TableCell, panel, render_page
from markleak.report.text import PLACEMENT_WORDS, counted, percent
from markleak.scoring import Score, score
from markleak.secret import Secret, for_its_file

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
_MASK_SIDE = 768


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
    sources = [resampled(source, estimate.period, estimate.block) for source in sources]
    secrets = [secret] if isinstance(secret, Secret) else list(secret or ())
    scored = score(estimate, secrets) if secrets else None
    truth = comparable_key(estimate, secrets[0], scored) if scored else None
    has_message, found = has_bits(estimate), estimate.verdict != "none"
    key_panels = list(_key_panels(estimate, truth)) if found else []
    if found and estimate.mask.size:
        key_panels += _mask_panels(estimate, sources[0], secrets[0] if secrets else None)
    return render_page(
        "attack.html",
        finding=attack_finding(estimate, scored),
        names=[source.name for source in sources],
        has_message=has_message,
        key_panels=key_panels,
        bit_panels=list(_bit_panels(estimate, sources)),
        file_rows=list(_file_rows(estimate)) if _lists_files(estimate) else [],
        fit_panels=list(_fit_panels(estimate)),
        details=dict(_details(estimate, scored)),
    )


def attack_finding(estimate: Estimate, score: Score | None) -> PageFinding:
    """What the page says first, with measured errors if there is a score."""
    seen = f"{counted(estimate.n_blocks, 'block')} of {block_size(estimate)}"
    if estimate.placement != "tiled":
        seen = f"{counted(estimate.n_blocks, _whole_unit(estimate))} ({block_size(estimate)})"
    if estimate.domain == "spectrum":
        seen = f"the spectra of {seen}"
    if estimate.verdict == "none":
        nothing = (
            "The attack found no evidence of a pattern that repeats from block to block, so it "
            "offers no key and no message. The input may be unmarked, its mark may be too faint "
            "for this much material, or its scheme may be of another kind."
        )
        return PageFinding("nothing", "No repeated watermark was found", (nothing,))
    facts = tuple(_facts(estimate, score))
    cautions = tuple(_cautions(estimate))
    if cause := cause_in_words(estimate):
        headline = "A pattern repeats, but it may have another cause than a key"
        sentence = f"A pattern repeats over {seen}. {cause}"
        return PageFinding("partly", headline, (sentence, *cautions), facts)
    if estimate.verdict == "pattern" and estimate.separated:
        still = (
            f"One pattern repeats over {seen}, with no sign that it switches between blocks. It "
            "may be a constant watermark, a very faint one with a message, or the trace of a "
            "sensor or a codec."
        )
        headline = "A pattern repeats, but no message was found"
        return PageFinding("partly", headline, (still, *cautions), facts)
    count = len(estimate.carriers)
    if not estimate.separated:
        mixed = (
            f"Over {seen}, {count} patterns switch from block to block. The attack found the space "
            "that they span, which is enough to remove the mark. It could not tell them apart, so "
            "it can neither read the bits nor forge new ones."
        )
        headline = "This watermark can be removed, but its message was not read"
        return PageFinding("partly", headline, (mixed, *cautions), facts)
    what = (
        f"each of {count} patterns {_SCHEMES[estimate.scheme]}, by a bit of its own. These "
        "carriers are the key, and their"
        if count > 1
        else f"one pattern {_SCHEMES[estimate.scheme]}. That pattern is the key, and its"
    )
    sentences = [f"Over {seen}, {what} switching is the message."]
    if (text := _text(estimate)) is not None:
        sentences.append(f"The bits spell a text, whose checksum holds: “{text}”")
    measured = score is not None and isfinite(score.key_error)
    error = score.key_error if score and measured else estimate.expected_key_error
    headline = "This watermark gives away its key and its message"
    if not error <= _CLOSE or (estimate.method != "adaptive" and not measured):
        headline = "A watermark with a message was found, and its key was estimated"
    return PageFinding("found", headline, (*sentences, *cautions), facts)


def block_size(estimate: Estimate) -> str:
    if estimate.period:
        return "×".join(f"{side:.2f}" for side in estimate.period) + " pixels"
    return f"{describe_shape(estimate.block)} {'samples' if len(estimate.block) == 1 else 'pixels'}"


def _whole_unit(estimate: Estimate) -> str:
    """What one block is, under a whole-file key."""
    if len(estimate.block) == 1:
        return "recording"
    return "picture" if estimate.n_blocks == len(estimate.files) else "frame"


def _text(estimate: Estimate) -> str | None:
    texts = map(read_message, tables_by_file(estimate)[:_FILES_SEARCHED_FOR_TEXT])
    return next(filter(None, texts), None)


def _facts(estimate: Estimate, score: Score | None) -> Iterator[tuple[str, str]]:
    has_message = has_bits(estimate)
    if not estimate.separated:
        yield str(len(estimate.carriers)), "carriers, not separated"
        if score is not None and isfinite(score.subspace_overlap):
            yield percent(score.subspace_overlap), "of the true carriers' span found"
        return
    if score is not None and isfinite(score.key_error):
        whole = ", and exact once rounded" if score.exact else " against the true key"
        yield f"{score.key_error:.3f}", f"key error{whole}"
    yield key_error_in_words(estimate.expected_key_error), "key error that the attack expects"
    if has_message and score is not None and score.n_bits:
        yield percent(score.bit_error_rate), "bit errors against the true message"
    if has_message:
        rate = bit_errors_in_words(estimate.expected_bit_error_rate)
        yield rate, "bit errors that the attack expects"


def _cautions(estimate: Estimate) -> Iterator[str]:
    yield from doubts_in_words(estimate)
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
    unlike = other_channel or secret.defence == "key-per-block" or not estimate.separated
    carriers = for_its_file(secret).carriers
    if (
        "tiled" not in (secret.placement, estimate.placement)
        and secret.key.ndim == estimate.key.ndim
    ):
        carriers = placed(carriers, estimate.key.shape, secret.placement)
    if carriers.shape[1:] != estimate.key.shape or unlike or estimate.domain != "samples":
        return None
    key: Floats = carriers[0]
    if max(len(carriers), len(estimate.carriers)) > 1:
        matches = np.tensordot(carriers, estimate.key, estimate.key.ndim)
        best = np.argmax(np.abs(matches))
        key = carriers[best] * (
            -1 if Modulation(secret.scheme).symmetric and matches[best] < 0 else 1
        )
    elif scored.swapped:
        own = key.shape == secret.key.shape and secret.key_zero.any()
        key = secret.key_zero if own else -key
    if not Modulation(secret.scheme).switches:
        shift = np.subtract(secret.offset, estimate.offset)
        key = np.roll(key, shift, axis=tuple(range(len(shift))))
    if estimate.gain != secret.gain or not np.array_equal(estimate.mask, secret.mask):
        return key * float(np.linalg.norm(estimate.key) / (np.linalg.norm(key) or 1))
    return key * (
        1 if follows_loudness(secret.gain) else unit_ratio(secret.full_scale, estimate.full_scale)
    )


def _key_panels(estimate: Estimate, truth: Floats | None) -> Iterator[FigurePanel]:
    has_message, modulation = has_bits(estimate), Modulation(estimate.scheme)
    several, units = len(estimate.carriers) > 1, _units(estimate)
    if several:
        yield _carriers_panel(estimate)
    if not estimate.separated:
        return
    draw = partial(key_figures.draw_key, domain=estimate.domain)
    caption = f"What a block gains{' for a 1' * has_message}, {units}."
    if (step := key_figures.reduction(estimate.key)) > 1:
        caption += (
            f" Each point spans {step} samples."
            if estimate.key.ndim == 1
            else f" Each point is the mean of {step}×{step} samples."
        )
    if has_message and modulation.symmetric:
        caption += " No attack on marked media alone can tell which state means 1."
    title = "The strongest carrier" if several else "The estimated key"
    yield panel(title, caption, partial(draw, key=estimate.key))
    if estimate.domain == "spectrum" and estimate.key.ndim == 1:
        caption = (
            "The cepstrum of the key. An echo is one tall line at its delay, with shorter ones at "
            "its multiples. Chips spread over many delays."
        )
        yield panel(
            "The key by delay", caption, partial(key_figures.draw_delays, estimate=estimate)
        )
    shown = min(estimate.key.size, key_figures.BAND_SAMPLES)
    which = "Each sample" if shown == estimate.key.size else f"The first {shown} samples"
    if estimate.domain == "spectrum":
        which = f"{shown} bins around the peak"
    which += " of that carrier" if several else " of the key"
    caption = f"{which}, with the band in which the attack is 95% sure that it lies."
    if isnan(estimate.expected_key_error):
        caption = f"{which}. There is no band, since the attack cannot tell how far off it is."
    if estimate.expected_key_error < 0.01:
        caption += " Here the band is too narrow to see."
    band = partial(key_figures.draw_band, estimate=estimate, truth=truth)
    yield panel("How sure the attack is of it", caption, band)
    if has_message and modulation.n_patterns == 2:
        caption = f"What a block gains for a 0, {units}."
        yield panel("The second pattern", caption, partial(draw, key=estimate.key_zero))


def _units(estimate: Estimate) -> str:
    if estimate.domain == "spectrum":
        middle = ", with zero frequency in the middle" * (len(estimate.block) == 2)
        return f"in the natural log of its Fourier magnitude{middle}"
    if follows_loudness(estimate.gain):
        return f"as a multiple of each block's {estimate.gain} level"
    return "in the file's own sample units" + ", before the mask" * (estimate.gain == "texture")


def _carriers_panel(estimate: Estimate) -> FigurePanel:
    audio, side = len(estimate.block) == 1, key_figures.CORNER_SIDE
    caption = "Strongest first." if audio else "Strongest first, in reading order."
    if audio and estimate.block[0] > key_figures.RUN_SAMPLES:
        caption += f" The first {key_figures.RUN_SAMPLES} samples of each are shown."
    elif not audio and max(estimate.block) > side:
        caption += " The top left corner of each is shown."
    if estimate.channel == "rgb":
        caption += " Each is averaged over its colours."
    title = f"The {len(estimate.carriers)} carriers"
    if not estimate.separated:
        title, caption = "The carriers' span", f"Each is a mixture of the true carriers. {caption}"
    draw = partial(key_figures.draw_carriers, carriers=estimate.carriers, domain=estimate.domain)
    return panel(title, caption, draw)


def _mask_panels(
    estimate: Estimate, source: Source, secret: Secret | None
) -> Iterator[FigurePanel]:
    frame = next(source.frames())
    part = frame.mapped(lambda plane: plane[:_MASK_SIDE, :_MASK_SIDE])
    picture = np.atleast_3d(read_channel(part, estimate.channel))[..., 0]
    picture = picture * unit_ratio(full_scale_of(frame), 255)
    truth = secret.mask if secret and secret.mask.size else None
    caption = f"How the mark's strength follows the texture, over {Path(source.name).name}."
    draw = partial(key_figures.draw_mask, picture=picture, mask=estimate.mask, truth=truth)
    yield panel("The mask", caption, draw)
    if np.ptp(key_figures.gains_by_level(estimate.mask)) > 0.1:
        caption = "How its strength follows brightness, where the texture is the same."
        yield panel(
            "The mask by level",
            caption,
            partial(key_figures.draw_mask_by_level, mask=estimate.mask),
        )


def _bit_panels(estimate: Estimate, sources: Sequence[Source]) -> Iterator[FigurePanel]:
    files = list(zip(sources[:_FILES_DRAWN], tables_by_file(estimate), strict=False))
    for (source, probability), span in zip(files, estimate.files, strict=False):
        yield _file_panel(estimate, source, span, probability[:, 0])
    if not has_bits(estimate):
        return
    table = estimate.carrier_probability
    if estimate.placement != "tiled" or table.shape[1] > 1:
        unit = "block" if estimate.placement == "tiled" else _whole_unit(estimate)
        which = f"each {unit}"
        if len(table) > figures.TABLE_BLOCKS:
            which = f"each of the first {figures.TABLE_BLOCKS} {unit}s"
        draw_table = partial(figures.draw_bit_table, probability=table, unit=unit.capitalize())
        yield panel("The bits", f"A column for {which}. Pale bits are in doubt.", draw_table)
    if isnan(estimate.expected_bit_error_rate):
        return
    draw = partial(figures.draw_certainty, probability=table)
    caption = "Bits near 0 or 1 were read clearly. Those near one half could not be read."
    yield panel("How clearly the bits were read", caption, draw)
    counts = estimate.files[0].counts
    if len(counts) == 3 and counts[0] > 1 and len(files[0][1]):
        draw = partial(figures.draw_errors_by_frame, probability=files[0][1].reshape(*counts, -1))
        yield panel("Doubt in each frame", f"Over the frames of {sources[0].name}.", draw)


def _file_panel(
    estimate: Estimate, source: Source, span: FileSpan, probability: Floats
) -> FigurePanel:
    frame, title = next(source.frames()), Path(source.name).name
    grid = Grid(estimate.block, span.offset)
    read = has_bits(estimate) and span.mark_found and estimate.placement == "tiled"
    strongest = " on the strongest carrier" * (len(estimate.carriers) > 1)
    if source.medium == "audio":
        if not read:
            draw = partial(figures.draw_waveform, frame=frame, sample_rate=source.rate)
            return panel(title, "The recording's outline.", draw)
        return panel(
            title,
            f"A dot for each block{strongest}, over the recording's outline. "
            "Silence carries no bit.",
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
        f"Each block is tinted by its bit{strongest}. Pale blocks are in doubt.{first}",
        lambda axes: figures.draw_bit_map(axes, frame, grid, shape, bits),
    )


def _lists_files(estimate: Estimate) -> bool:
    """Several files get a table if they have bits, or differ in offset or presence."""
    differ = len({(span.mark_found, span.offset) for span in estimate.files}) > 1
    return differ or (has_bits(estimate) and len(estimate.files) > 1)


def _file_rows(estimate: Estimate) -> Iterator[dict[str, TableCell]]:
    moved = any(span.mark_found and span.offset != estimate.offset for span in estimate.files)
    withheld = isnan(estimate.expected_bit_error_rate)
    for span, bits in zip(estimate.files[:_FILES_LISTED], tables_by_file(estimate), strict=False):
        start, ones, errors = "–", "–", "–" if span.mark_found else "no mark found"
        if span.mark_found and len(bits):
            start, ones = ", ".join(map(str, span.offset)), percent(float(np.mean(bits > 0.5)))
            errors = bit_errors_in_words(nan if withheld else expected_errors(bits))
        yield {
            "File": TableCell(span.name),
            "Blocks": TableCell(f"{span.n_blocks:,}"),
            **({"First block starts at": TableCell(start)} if moved else {}),
            "Bits that are 1": TableCell(ones),
            "Expected bit errors": TableCell(errors),
        }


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
    if estimate.period:
        yield "Period", period_in_words(estimate)
    if estimate.placement == "tiled":
        yield "First block starts at", ", ".join(map(str, estimate.offset))
    else:
        yield (
            "Placement",
            f"one for each {_whole_unit(estimate)}, {PLACEMENT_WORDS[estimate.placement]}",
        )
    if len(estimate.carriers) > 1:
        yield "Carriers", f"{len(estimate.carriers)}" + ", not separated" * (not estimate.separated)
    if estimate.domain != "samples":
        yield "Domain", estimate.domain
    if estimate.gain != "none":
        yield "Gain", estimate.gain
    yield "Channel", estimate.channel
    yield "Converged", "yes" if estimate.converged else "no"
    if {"r_hat", "ess"} <= estimate.diagnostics.keys():
        yield "Worst R-hat", f"{estimate.diagnostics['r_hat']:.3f}"
        yield "Least effective sample size", f"{estimate.diagnostics['ess']:,.0f}"
    if scored is not None and isfinite(scored.key_correlation) and estimate.separated:
        yield "Correlation with the true key", f"{scored.key_correlation:.4f}"
        if isfinite(scored.coverage):
            yield "True key inside the band", f"{percent(scored.coverage)} of its samples"
    if scored is not None and scored.notes:
        yield "On the comparison", " ".join(scored.notes)
