"""Which cases an audit has, and what each one measures.

A case marks the hosts afresh, and needs no other's result, so it can run anywhere.
"""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import isfinite
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from markleak.arrays import Bits
from markleak.auditing import threats
from markleak.auditing.attacker import Design, attack_knowing_method
from markleak.auditing.distortions import UNDISTORTED, Distortion
from markleak.auditing.hosts import AuditHost, choose_excerpts, excerpt_sizes
from markleak.auditing.markers import BuiltInMarker, MarkedFiles, Marker
from markleak.auditing.results import ATTACKS, AttackerKnowledge, AuditRow, Experiment
from markleak.auditing.settings import AuditSettings
from markleak.errors import InputError, KeyRoundsAway, MarkleakWarning
from markleak.estimate import Estimate
from markleak.media import Source, open_source, write_frames
from markleak.modulation import Modulation
from markleak.scoring import score
from markleak.types import DEFENCES, Defence

# A defence's strength is corrected until its PSNR is within this many decibels of the mark's.
_SAME_PSNR, _MOST_TRIES = 0.1, 4


@dataclass(frozen=True, eq=False)
class AuditPlan:
    """What all cases share."""

    settings: AuditSettings
    hosts: Sequence[AuditHost]
    marker: Marker
    distortions: Sequence[Distortion]


@dataclass(frozen=True)
class AuditCase:
    """One unit of work: an experiment with one key, at one strength."""

    experiment: Experiment
    defence: Defence
    dwr: float
    seed: int
    attack: AttackerKnowledge = "blind"
    distortion: Distortion | None = None


def sweep_cases(plan: AuditPlan) -> list[AuditCase]:
    """The cases at every DWR: the blind attack on everything, and on less and less of it."""
    settings = plan.settings
    return [
        AuditCase(experiment, settings.defence, dwr, seed)
        for seed in _seeds(settings)
        for dwr in settings.dwrs
        for experiment in ("strength", "exposure")
    ]


def focus_cases(plan: AuditPlan, dwr: float) -> list[AuditCase]:
    """The cases at one DWR: distortions, attackers who know more, and the other defences."""
    settings, cases = plan.settings, []
    for seed in _seeds(settings):
        same = (settings.defence, dwr, seed)
        cases += [AuditCase("strength", *same, distortion=each) for each in plan.distortions]
        cases += [AuditCase("exposure", *same, attack) for attack in ATTACKS[1:]]
        cases += [
            AuditCase("defence", each, dwr, seed) for each in DEFENCES if each != settings.defence
        ]
    return cases


def focus_dwr(rows: Sequence[AuditRow]) -> float | None:
    """The DWR for `focus_cases`: the nearest to the middle at which a key could be embedded."""
    dwrs = sorted({row.dwr for row in rows if row.status == "measured"})
    asked = sorted({row.dwr for row in rows})
    middle = asked[(len(asked) - 1) // 2]
    return min(dwrs, key=lambda dwr: abs(dwr - middle), default=None)


def _seeds(settings: AuditSettings) -> range:
    return range(settings.seed, settings.seed + settings.keys)


def run_case(plan: AuditPlan, case: AuditCase, scratch: Path | None = None) -> list[AuditRow]:
    """Measure one case, in a temporary folder under `scratch`. Warnings become the rows' notes."""
    distortion = case.distortion.name if case.distortion else UNDISTORTED
    blank = AuditRow(
        experiment=case.experiment,
        defence=case.defence,
        dwr=case.dwr,
        seed=case.seed,
        distortion=distortion,
        attack=case.attack,
    )
    measure = {"strength": _strength, "exposure": _excerpts, "defence": _defence}[case.experiment]
    with (
        TemporaryDirectory(prefix="markleak-", dir=scratch) as folder,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always", MarkleakWarning)
        try:
            rows = list(measure(plan, case, blank, Path(folder)))
        except KeyRoundsAway as error:
            return [replace(blank, status="rounds away", note=str(error))]
        except InputError as error:
            raise InputError(_naming_hosts(str(error), plan, folder)) from error
    notes = "; ".join(dict.fromkeys(str(each.message) for each in caught))
    return [replace(row, note=_naming_hosts(row.note or notes, plan, folder)) for row in rows]


def _naming_hosts(text: str, plan: AuditPlan, folder: str) -> str:
    """Put the user's file names in place of those of the temporary copies."""
    copy = re.escape(folder + os.sep) + r"[a-z]+-(\d+)\.\w+"
    return re.sub(copy, lambda match: plan.hosts[int(match[1]) - 1].source.name, text)


def _strength(
    plan: AuditPlan, case: AuditCase, blank: AuditRow, folder: Path
) -> Iterator[AuditRow]:
    """Attack all the marked files, after the case's distortion if it has one."""
    marked = plan.marker.mark(plan.hosts, case.dwr, case.seed, folder)
    yield _full_attack(plan, plan.marker, marked, case.distortion, blank, folder)


def _excerpts(
    plan: AuditPlan, case: AuditCase, blank: AuditRow, folder: Path
) -> Iterator[AuditRow]:
    """Attack fewer and fewer blocks, for the security level."""
    hosts, settings = plan.hosts, plan.settings
    marked = plan.marker.mark(hosts, case.dwr, case.seed, folder)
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
            yield _attack(row, seen, marked, bits, **known)[0]
        except InputError as error:
            yield replace(row, status="refused", note=str(error))


def _defence(plan: AuditPlan, case: AuditCase, blank: AuditRow, folder: Path) -> Iterator[AuditRow]:
    """Attack a defended mark, and read it after each distortion."""
    try:
        marker, marked = _at_equal_distortion(plan, case, folder)
    except KeyRoundsAway:
        raise
    except InputError as error:
        yield replace(blank, status="refused", note=str(error))
        return
    yield _full_attack(plan, marker, marked, None, blank, folder)
    for distortion in plan.distortions:
        files = _distorted(plan, marked, distortion, folder)
        errors = threats.holder_errors(marker, marked, files)
        yield replace(blank, distortion=distortion.name, attack=None, holder_bit_error_rate=errors)


def _at_equal_distortion(
    plan: AuditPlan, case: AuditCase, folder: Path
) -> tuple[Marker, MarkedFiles]:
    """Mark with a defence, at the audited mark's PSNR over all the hosts."""
    settings = replace(plan.settings, defence=case.defence)
    if settings.embedder or not Modulation(settings.scheme).switches or settings.gain != "none":
        settings = replace(settings, scheme="antipodal", gain="none")
    marker = BuiltInMarker(settings)
    audited = plan.marker.mark(plan.hosts, case.dwr, case.seed, folder)
    dwr = (audited.secrets[0].dwr or case.dwr) if settings.embedder else case.dwr
    for _ in range(_MOST_TRIES):
        marked = marker.mark(plan.hosts, dwr, case.seed, folder)
        if abs(audited.psnr - marked.psnr) < _SAME_PSNR:
            break
        dwr += audited.psnr - marked.psnr
    return marker, marked


def _full_attack(
    plan: AuditPlan,
    marker: Marker,
    marked: MarkedFiles,
    distortion: Distortion | None,
    row: AuditRow,
    folder: Path,
) -> AuditRow:
    """Attack everything blind, and try what the estimate allows."""
    files = _distorted(plan, marked, distortion, folder) if distortion else marked.files
    bits = np.concatenate([secret.bits for secret in marked.secrets])
    row, estimate = _attack(row, files, marked, bits)
    return replace(
        row,
        n_blocks=len(bits),
        n_blocks_asked=len(bits),
        dwr_reached=_finite(marked.secrets[0].dwr),
        psnr=_finite(marked.psnr),
        ssim=None if distortion else threats.similarity(plan.hosts, marked),
        holder_bit_error_rate=threats.holder_errors(marker, marked, files),
        removal_bit_error_rate=threats.errors_after_removal(
            marker, marked, files, estimate, folder
        ),
        forgery_bit_error_rate=threats.errors_of_forgery(
            marker, marked, plan.hosts[0], estimate, distortion
        ),
    )


def _attack(
    row: AuditRow, files: Sequence[Source], marked: MarkedFiles, bits: Bits, **known: Any
) -> tuple[AuditRow, Estimate]:
    """Attack the files, knowing the method and `known`, and score that against the true `bits`."""
    estimate, note = attack_knowing_method(files, Design.of(marked.secrets[0]), **known)
    result = score(estimate, marked.truth(bits))
    scored = replace(
        row,
        note=note,
        guessed_bits=bool(note),
        verdict=estimate.verdict,
        key_error=_finite(result.key_error),
        key_correlation=_finite(result.key_correlation),
        bit_error_rate=_finite(result.bit_error_rate),
    )
    return scored, estimate


def _distorted(
    plan: AuditPlan, marked: MarkedFiles, distortion: Distortion, folder: Path
) -> list[Source]:
    """Save a distorted copy of each marked file."""
    files = []
    for place, file in enumerate(marked.files):
        path = folder / f"distorted-{place + 1}{file.lossless_suffix}"
        seed = plan.settings.file_seed(marked.seed, place)
        write_frames(distortion.apply(file.frames(), file, seed), path, file, force=True)
        files.append(open_source(path))
    return files


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and isfinite(value) else None
