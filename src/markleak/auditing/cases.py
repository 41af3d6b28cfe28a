"""The units of an audit's work. Each marks the hosts afresh, and needs no other's result."""

import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from math import isfinite
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from markleak.arrays import Bits
from markleak.auditing import consequences
from markleak.auditing.attacker import Design, attack_knowing_method
from markleak.auditing.distortions import UNDISTORTED, Distortion
from markleak.auditing.excerpts import choose_excerpts, excerpt_sizes
from markleak.auditing.markers import BuiltIn, KeyRoundsAway, Marked, Marker
from markleak.auditing.plan import Case, Study
from markleak.auditing.rows import Row
from markleak.errors import InputError, MarkleakWarning
from markleak.estimate import Estimate
from markleak.media import Source, open_source, write_frames
from markleak.scoring import score

# A defence's strength is corrected until its PSNR is within this many decibels of the mark's.
_SAME_PSNR, _MOST_TRIES = 0.1, 4


def run_case(study: Study, case: Case, scratch: Path | None = None) -> list[Row]:
    distortion = case.distortion.name if case.distortion else UNDISTORTED
    blank = Row(
        experiment=case.experiment,
        defence=case.defence,
        dwr=case.dwr,
        seed=case.seed,
        distortion=distortion,
        attack=case.attack,
    )
    measure = {"strength": _strength, "exposure": _exposure, "defence": _defence}[case.experiment]
    with (
        TemporaryDirectory(prefix="markleak-", dir=scratch) as folder,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", MarkleakWarning)
        try:
            rows = list(measure(study, case, blank, Path(folder)))
        except KeyRoundsAway as error:
            return [replace(blank, status="rounds away", note=str(error))]
        except InputError as error:
            raise InputError(_naming_hosts(str(error), study, folder)) from error
    notes = "; ".join(dict.fromkeys(str(each.message) for each in caught))
    return [replace(row, note=_naming_hosts(row.note or notes, study, folder)) for row in rows]


def _naming_hosts(text: str, study: Study, folder: str) -> str:
    """The user knows their own files, and not the temporary copies."""
    copy = re.escape(folder + os.sep) + r"[a-z]+-(\d+)\.\w+"
    return re.sub(copy, lambda match: study.hosts[int(match[1]) - 1].source.name, text)


def _strength(study: Study, case: Case, blank: Row, folder: Path) -> Iterator[Row]:
    marked = study.marker.mark(study.hosts, case.dwr, case.seed, folder)
    yield _trial(study, study.marker, marked, case.distortion, blank, folder)


def _exposure(study: Study, case: Case, blank: Row, folder: Path) -> Iterator[Row]:
    hosts, settings = study.hosts, study.settings
    marked = study.marker.mark(hosts, case.dwr, case.seed, folder)
    # The blind attack on everything is a case of its own.
    for size in excerpt_sizes(sum(host.n_blocks for host in hosts))[case.attack == "blind" :]:
        parts = choose_excerpts(hosts, size, case.seed)
        bits = np.concatenate(
            [part.bits(marked.secrets[part.host].bits, hosts[part.host].counts) for part in parts]
        )
        seen, originals = (
            [part.of(files[part.host], settings.block, settings.channel) for part in parts]
            for files in (marked.files, [host.source for host in hosts])
        )
        known: dict[str, Any] = {}
        if case.attack != "blind":
            known = (
                {"known_host": originals} if case.attack == "known-host" else {"known_bits": bits}
            )
        row = replace(blank, n_blocks=len(bits), n_blocks_asked=size)
        try:
            estimate, note = attack_knowing_method(seen, Design.of(marked.secrets[0]), **known)
            yield _scored(replace(row, note=note), estimate, marked, bits)
        except InputError as error:
            yield replace(row, status="refused", note=str(error))


def _defence(study: Study, case: Case, blank: Row, folder: Path) -> Iterator[Row]:
    try:
        marker, marked = _at_equal_distortion(study, case, folder)
    except KeyRoundsAway:
        raise
    except InputError as error:
        yield replace(blank, status="refused", note=str(error))
        return
    yield _trial(study, marker, marked, None, blank, folder)
    for distortion in study.distortions:
        files = _distorted(study, marked, distortion, folder)
        errors = consequences.holder_errors(marker, marked, files)
        yield replace(blank, distortion=distortion.name, attack=None, holder_bit_error_rate=errors)


def _at_equal_distortion(study: Study, case: Case, folder: Path) -> tuple[Marker, Marked]:
    """Mark with a defence, at the audited mark's PSNR over all the hosts."""
    settings = replace(study.settings, defence=case.defence)
    if settings.embedder or settings.scheme == "constant" or settings.gain != "none":
        settings = replace(settings, scheme="antipodal", gain="none")
    marker = BuiltIn(settings)
    audited = study.marker.mark(study.hosts, case.dwr, case.seed, folder)
    dwr = (audited.secrets[0].dwr or case.dwr) if settings.embedder else case.dwr
    for _ in range(_MOST_TRIES):
        marked = marker.mark(study.hosts, dwr, case.seed, folder)
        if abs(audited.psnr - marked.psnr) < _SAME_PSNR:
            break
        dwr += audited.psnr - marked.psnr
    return marker, marked


def _trial(
    study: Study,
    marker: Marker,
    marked: Marked,
    distortion: Distortion | None,
    row: Row,
    folder: Path,
) -> Row:
    """Attack everything blind, and try what the estimate allows."""
    files = _distorted(study, marked, distortion, folder) if distortion else marked.files
    estimate, note = attack_knowing_method(files, Design.of(marked.secrets[0]))
    bits = np.concatenate([secret.bits for secret in marked.secrets])
    return replace(
        _scored(row, estimate, marked, bits),
        n_blocks=len(bits),
        n_blocks_asked=len(bits),
        note=note,
        dwr_reached=_finite(marked.secrets[0].dwr),
        psnr=_finite(marked.psnr),
        ssim=None if distortion else consequences.similarity(study.hosts, marked),
        holder_bit_error_rate=consequences.holder_errors(marker, marked, files),
        removal_bit_error_rate=consequences.errors_after_removal(
            marker, marked, files, estimate, folder
        ),
        forgery_bit_error_rate=consequences.errors_of_forgery(
            marker, marked, study.hosts[0], estimate, distortion
        ),
    )


def _scored(row: Row, estimate: Estimate, marked: Marked, bits: Bits) -> Row:
    result = score(estimate, marked.truth(bits))
    return replace(
        row,
        verdict=estimate.verdict,
        key_error=_finite(result.key_error),
        key_correlation=_finite(result.key_correlation),
        bit_error_rate=_finite(result.bit_error_rate),
    )


def _distorted(study: Study, marked: Marked, distortion: Distortion, folder: Path) -> list[Source]:
    files = []
    for place, file in enumerate(marked.files):
        path = folder / f"distorted-{place + 1}{file.lossless_suffix}"
        seed = study.settings.file_seed(marked.seed, place)
        write_frames(distortion.apply(file.frames(), file, seed), path, file, force=True)
        files.append(open_source(path))
    return files


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and isfinite(value) else None
