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
from markleak.attacking.media import run_attack
from markleak.auditing import uses
from markleak.auditing.distortions import UNDISTORTED, Distortion
from markleak.auditing.hosts import AuditHost, choose_excerpts, excerpt_sizes
from markleak.auditing.markers import BuiltInMarker, MarkedFiles, Marker, saved_path
from markleak.auditing.results import ATTACKS, AttackerKnowledge, AuditRow, Experiment
from markleak.auditing.settings import AuditSettings
from markleak.core.model import AttackOptions
from markleak.errors import InputError, KeyRoundsAway, MarkleakWarning
from markleak.estimate import Estimate
from markleak.media import Source, open_source, write_frames
from markleak.modulation import Modulation
from markleak.parallel.threads import one_core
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
    with (
        one_core(),
        TemporaryDirectory(prefix="markleak-", dir=scratch) as folder,
        warnings.catch_warnings(record=True, action="always", category=MarkleakWarning) as caught,
    ):
        run = _CaseRun(plan, case, Path(folder))
        experiments = {"strength": run.strength, "exposure": run.excerpts, "defence": run.defence}
        try:
            rows = list(experiments[case.experiment]())
        except KeyRoundsAway as error:
            return [run.row(status="rounds away", note=str(error))]
        except InputError as error:
            raise InputError(_naming_hosts(str(error), plan, folder)) from error
    notes = "; ".join(dict.fromkeys(str(each.message) for each in caught))
    return [replace(row, note=_naming_hosts(row.note or notes, plan, folder)) for row in rows]


def _naming_hosts(text: str, plan: AuditPlan, folder: str) -> str:
    """Put the user's file names in place of those of the temporary copies."""
    copy = re.escape(folder + os.sep) + r"[a-z]+-(\d+)\.\w+"
    return re.sub(copy, lambda match: plan.hosts[int(match[1]) - 1].source.name, text)


@dataclass(frozen=True)
class _CaseRun:
    """A case with the folder for its files, and a method for each experiment."""

    plan: AuditPlan
    case: AuditCase
    folder: Path

    def row(self, **measures: Any) -> AuditRow:
        """A row with the case's own fields, and these."""
        distortion = self.case.distortion.name if self.case.distortion else UNDISTORTED
        fields: dict[str, Any] = vars(self.case) | {"distortion": distortion} | measures
        return AuditRow(**fields)

    def strength(self) -> Iterator[AuditRow]:
        """Attack all the marked files, after the case's distortion if it has one."""
        yield self._full_attack(self._mark(self.plan.marker, self.case.dwr))

    def excerpts(self) -> Iterator[AuditRow]:
        """Attack fewer and fewer blocks, for the security level."""
        settings, case = self.plan.settings, self.case
        marked = self._mark(self.plan.marker, case.dwr).under_one_key()
        hosts = self.plan.hosts[: len(marked.files)]
        # The blind attack on everything is a case of its own.
        for size in excerpt_sizes(sum(host.n_blocks for host in hosts))[case.attack == "blind" :]:
            parts = choose_excerpts(hosts, size, case.seed)
            bits = np.concatenate(
                [p.bits(marked.secrets[p.host].carrier_bits, hosts[p.host].counts) for p in parts]
            )
            seen, originals = (
                [part.of(files[part.host], settings.block, settings.channel) for part in parts]
                for files in (marked.files, [host.source for host in hosts])
            )
            known = originals if case.attack == "known-host" else None
            row = self.row(n_blocks=len(bits), n_blocks_asked=size)
            try:
                yield _attack(
                    row, seen, marked, bits, known, knows_bits=case.attack == "known-message"
                )[0]
            except InputError as error:
                yield replace(row, status="refused", note=str(error))

    def defence(self) -> Iterator[AuditRow]:
        """Attack a defended mark, and read it after each distortion."""
        try:
            marked = self._mark_at_equal_distortion()
        except KeyRoundsAway:
            raise
        except InputError as error:
            yield self.row(status="refused", note=str(error))
            return
        yield self._full_attack(marked)
        for distortion in self.plan.distortions:
            errors = uses.holder_errors(marked, self._distorted(marked, distortion))
            yield self.row(distortion=distortion.name, attack=None, holder_bit_error_rate=errors)

    def _mark(self, marker: Marker, dwr: float) -> MarkedFiles:
        return marker.mark(self.plan.hosts, dwr, self.case.seed, self.folder)

    def _mark_at_equal_distortion(self) -> MarkedFiles:
        """Mark with the case's defence, at the audited mark's PSNR over all the hosts."""
        settings, dwr = replace(self.plan.settings, defence=self.case.defence), self.case.dwr
        if settings.embedder or not Modulation(settings.scheme).switches or settings.gain != "none":
            settings = replace(settings, scheme="antipodal", gain="none")
        audited = self._mark(self.plan.marker, dwr)
        dwr = (audited.secrets[0].dwr or dwr) if settings.embedder else dwr
        for _ in range(_MOST_TRIES):
            marked = self._mark(BuiltInMarker(settings), dwr)
            if abs(audited.psnr - marked.psnr) < _SAME_PSNR:
                break
            dwr += audited.psnr - marked.psnr
        return marked

    def _full_attack(self, marked: MarkedFiles) -> AuditRow:
        """Attack all that shares a key, blind, and try what the estimate allows."""
        hosts, distortion = self.plan.hosts, self.case.distortion
        files = self._distorted(marked, distortion) if distortion else marked.files
        pooled = marked.under_one_key()
        seen = files[: len(pooled.files)]
        bits = np.concatenate([secret.carrier_bits for secret in pooled.secrets])
        row = self.row(n_blocks=len(bits), n_blocks_asked=len(bits))
        row, estimate = _attack(row, seen, pooled, bits)
        return replace(
            row,
            dwr_reached=_finite(marked.secrets[0].dwr),
            psnr=_finite(marked.psnr),
            ssim=None if distortion else uses.similarity(hosts, marked),
            holder_bit_error_rate=uses.holder_errors(marked, files),
            removal_bit_error_rate=uses.removal_errors(pooled, seen, estimate, self.folder),
            forgery_bit_error_rate=uses.forgery_errors(marked, hosts[0], estimate, distortion),
        )

    def _distorted(self, marked: MarkedFiles, distortion: Distortion) -> list[Source]:
        """Save a distorted copy of each marked file."""
        files = []
        for place, file in enumerate(marked.files):
            path = saved_path(self.folder, place, file, "distorted")
            seed = self.plan.settings.file_seed(marked.seed, place)
            write_frames(distortion.apply(file.frames(), file, seed), path, file, force=True)
            files.append(open_source(path))
        return files


def _attack(
    row: AuditRow,
    files: Sequence[Source],
    marked: MarkedFiles,
    bits: Bits,
    hosts: Sequence[Source] | None = None,
    *,
    knows_bits: bool = False,
) -> tuple[AuditRow, Estimate]:
    """Attack the files as `markleak.attack` would, and score that against the (n, K) true `bits`.

    The attacker knows the method, as Kerckhoffs asks, but neither the key nor its strength.
    """
    method = marked.secrets[0]
    options = AttackOptions(
        block=method.block,
        offset=method.offset,
        carriers=len(method.carriers),
        scheme=method.scheme,
        channel=method.channel,
        gain=method.gain,
        bits=bits.ravel() if knows_bits else None,
        bits_per_block=bits.shape[1:],
    )
    estimate = run_attack(files, options, hosts)
    result = score(estimate, marked.truth(bits))
    scored = replace(
        row,
        verdict=estimate.verdict,
        key_error=_finite(result.key_error),
        key_correlation=_finite(result.key_correlation),
        bit_error_rate=_finite(result.bit_error_rate),
        subspace_overlap=_finite(result.subspace_overlap) if len(method.carriers) > 1 else None,
    )
    return scored, estimate


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and isfinite(value) else None
