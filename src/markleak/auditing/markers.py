"""Marking a collection under one key, with markleak's own embedder or another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import log10
from pathlib import Path
from typing import Protocol

import numpy as np

from markleak.arrays import Bits
from markleak.auditing.hosts import AuditHost
from markleak.auditing.settings import AuditSettings
from markleak.channels import unit_ratio
from markleak.decoding.decoder import read_bits
from markleak.marking.embedding import EmbedOptions, mark_file
from markleak.media import Source, open_source
from markleak.secret import Secret


@dataclass(frozen=True, eq=False)
class MarkedFiles:
    """The saved files and the secret of each, in the order of the hosts, with what marked them."""

    marker: "Marker"
    files: Sequence[Source]
    secrets: Sequence[Secret]
    dwr: float
    seed: int

    @property
    def psnr(self) -> float:
        """The PSNR of all the files together, in decibels."""
        errors = [10 ** (-(secret.psnr or 0) / 10) for secret in self.secrets]
        return -10 * log10(np.average(errors, weights=self._sizes))

    def under_one_key(self) -> "MarkedFiles":
        """The files that an attacker should pool: all, or the first if each has its own key."""
        if self.secrets[0].defence != "key-per-file":
            return self
        return replace(self, files=self.files[:1], secrets=self.secrets[:1])

    def truth(self, bits: Bits) -> Secret:
        """The secret to score against, with these (blocks, K) bits.

        An embedder may size the key to each host, so the key is the mean over the files.
        """
        first = replace(self.secrets[0], bits=bits[:, 0], carrier_bits=bits, counts=())
        if all(np.array_equal(each.key, first.key) for each in self.secrets):
            return first
        patterns = [
            np.stack([each.key, each.key_zero])
            * (unit_ratio(each.full_scale, first.full_scale) if first.gain == "none" else 1)
            for each in self.secrets
        ]
        key, key_zero = np.average(patterns, axis=0, weights=self._sizes)
        return replace(first, key=key, key_zero=key_zero)

    @property
    def _sizes(self) -> list[int]:
        return [len(secret.bits) for secret in self.secrets]


class Marker(Protocol):
    """An embedder with its decoder, as the cases use them."""

    def mark(self, hosts: Sequence[AuditHost], dwr: float, seed: int, folder: Path) -> MarkedFiles:
        """Save each host in `folder`, marked with the key that the seed gives."""

    def read(self, source: Source, secret: Secret, marked: MarkedFiles) -> Bits:
        """The bits that the key holder's decoder reads."""


@dataclass(frozen=True)
class BuiltInMarker:
    """markleak's own `embed` and `decode` as a `Marker`."""

    settings: AuditSettings

    def mark(self, hosts: Sequence[AuditHost], dwr: float, seed: int, folder: Path) -> MarkedFiles:
        names = ("block", "scheme", "channel", "gain", "defence")
        options = {name: getattr(self.settings, name) for name in names}
        files, secrets = [], []
        for place, host in enumerate(hosts):
            path = saved_path(folder, place, host.source)
            rng = self.settings.file_seed(seed, place)
            secrets.append(
                mark_file(host.source, path, EmbedOptions(dwr=dwr, rng=rng, **options), force=True)
            )
            files.append(open_source(path))
            options = {"key": secrets[0]}
        return MarkedFiles(self, files, secrets, dwr, seed)

    def read(self, source: Source, secret: Secret, marked: MarkedFiles) -> Bits:
        return read_bits(source, secret).bits


def saved_path(folder: Path, place: int, source: Source, role: str = "marked") -> Path:
    """Where a copy of the host in this place goes, in a lossless format."""
    return folder / f"{role}-{place + 1}{source.lossless_suffix}"
