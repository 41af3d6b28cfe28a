"""An estimate as the entries of an .npz file, and back."""

from dataclasses import fields
from math import inf

import numpy as np

from markleak.archive import Archive, PathLike
from markleak.errors import InputError
from markleak.estimate import Estimate, Evidence, FileSpan
from markleak.secret import Secret
from markleak.words import GAINS, METHODS, SCHEMES, VERDICTS

_NESTED = ("evidence", "draws", "diagnostics", "files")


def entries_of(estimate: Estimate) -> dict[str, object]:
    names = [item.name for item in fields(estimate) if item.name not in _NESTED]
    axes = max((len(span.counts) for span in estimate.files), default=0)
    counts = [(*span.counts, *(-1,) * (axes - len(span.counts))) for span in estimate.files]
    return {
        **{name: getattr(estimate, name) for name in names},
        "key_zero": estimate.key_zero if estimate.key_zero.any() else None,
        "bits": estimate.bits,
        "evidence_pattern": estimate.evidence.pattern,
        "evidence_message": estimate.evidence.message,
        "file_names": np.array([span.name for span in estimate.files], dtype=str),
        "file_counts": np.array(counts, np.int64).reshape(len(counts), axes),
        **{f"draws_{name}": draws for name, draws in estimate.draws.items()},
        **{f"diagnostic_{name}": value for name, value in estimate.diagnostics.items()},
    }


def estimate_from(archive: Archive, path: PathLike) -> Estimate:
    try:
        return _checked(_read(archive))
    except InputError as error:
        raise InputError(
            f"{path}: not a usable estimate: {error}. Give a file from `markleak attack -o`"
        ) from None


def load_key(path: PathLike) -> Secret | Estimate:
    """Whichever of the two a file holds."""
    archive = Archive.open(path)
    if "verdict" in archive:
        return estimate_from(archive, path)
    return Secret.from_archive(archive, path)


def _read(archive: Archive) -> Estimate:
    verdict, key = archive.word("verdict", VERDICTS), archive.numbers("key")
    return Estimate(
        key=key,
        key_zero=archive.numbers("key_zero") if "key_zero" in archive else np.zeros_like(key),
        key_sd=archive.measures("key_sd"),
        bit_probability=archive.measures("bit_probability"),
        verdict=verdict,
        evidence=Evidence(archive.measure("evidence_pattern"), archive.measure("evidence_message")),
        scheme=archive.word("scheme", SCHEMES),
        method=archive.word("method", METHODS),
        block=archive.shape("block"),
        offset=archive.shape("offset"),
        converged=bool(archive.measure("converged")),
        trace=archive.measures("trace"),
        elbo=archive.measures("elbo"),
        draws={name: archive.measures(f"draws_{name}") for name in archive.under("draws_")},
        diagnostics={n: archive.measure(f"diagnostic_{n}") for n in archive.under("diagnostic_")},
        channel=archive.text("channel"),
        gain=archive.word("gain", GAINS),
        full_scale=archive.optional_measure("full_scale"),
        files=_files(archive),
    )


def _files(archive: Archive) -> tuple[FileSpan, ...]:
    names, counts = archive.array("file_names"), archive.numbers("file_counts")
    if names.ndim != 1 or counts.ndim != 2 or len(names) != len(counts):
        raise InputError("file_names and file_counts do not match")
    return tuple(
        FileSpan(str(name), tuple(int(count) for count in row if count >= 0))
        for name, row in zip(names, counts, strict=True)
    )


def _checked(estimate: Estimate) -> Estimate:
    key, probability = estimate.key, estimate.bit_probability
    if not key.shape == estimate.key_zero.shape == estimate.key_sd.shape:
        raise InputError("key, key_zero and key_sd differ in shape")
    if key.shape[: len(estimate.block)] != estimate.block:
        raise InputError(f"its key has shape {key.shape}, but its block is {estimate.block}")
    if probability.ndim != 1 or not ((probability >= 0) & (probability <= 1)).all():
        raise InputError("bit_probability must be a list of numbers from 0 to 1")
    if len(estimate.offset) != len(estimate.block):
        raise InputError(f"the offset {estimate.offset} does not suit the block {estimate.block}")
    if estimate.files and sum(span.n_blocks for span in estimate.files) != len(probability):
        raise InputError("file_counts do not add up to the number of bits")
    if estimate.full_scale is not None and not 0 < estimate.full_scale < inf:
        raise InputError("full_scale must be a positive number")
    if "key" in estimate.draws and estimate.draws["key"].shape[2:] not in (key.shape, (key.size,)):
        raise InputError("the draws of the key do not have its shape")
    return estimate
