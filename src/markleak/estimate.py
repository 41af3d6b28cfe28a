"""What an attack infers, with its uncertainty."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import accumulate
from math import inf, nan, prod
from statistics import NormalDist
from typing import Any

import numpy as np

from markleak.archive import Archive, PathLike, as_mask, with_first, write_archive
from markleak.arrays import Bits, Floats
from markleak.errors import InputError
from markleak.grid import Period, Shape, describe_shape
from markleak.outputs import atomic_output
from markleak.types import (
    AUDIO_GAINS,
    CAUSES,
    DOMAINS,
    DOUBTS,
    GAINS,
    METHODS,
    PICTURE_GAINS,
    PLACEMENTS,
    SCHEMES,
    VERDICTS,
    Cause,
    DomainName,
    Doubt,
    Gain,
    Method,
    Placement,
    Scheme,
    Verdict,
)
from markleak.version import __version__


@dataclass(frozen=True)
class Evidence:
    """Log10 likelihood ratios against an unmarked host, less the price of fitting and searching.

    Attributes
    ----------
    pattern
        For a pattern that repeats from block to block.
    message
        For a pattern that switches between two states.
    """

    pattern: float
    message: float

    DECISIVE = 3.0

    @property
    def verdict(self) -> Verdict:
        if self.message >= self.DECISIVE:
            return "message"
        return "pattern" if self.pattern >= self.DECISIVE else "none"


@dataclass(frozen=True)
class FileSpan:
    """One input's part in an estimate.

    Attributes
    ----------
    counts
        Its blocks: (frames, rows, columns), or (blocks,) for audio.
    offset, mark_found
        Where its own first whole block starts, and whether it carries the mark. An estimate fills
        in those that are left out, from its own offset and verdict.
    """

    name: str
    counts: Shape
    offset: Shape = ()
    mark_found: bool | None = None

    @property
    def n_blocks(self) -> int:
        return prod(self.counts)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Estimate:
    """The posterior over a mark's key and bits.

    Attributes
    ----------
    key, key_zero, key_sd
        Posterior means, and the key's posterior deviation. Each is shaped like a block, with a
        last axis of three where `channel` is "rgb", and is in the first file's sample units.
    bit_probability
        For each block, the probability that its bit is 1.
    carriers, carrier_sd, carrier_probability
        The same for each of K carriers, strongest first, as (K, *key.shape) and (blocks, K). The
        first are `key`, `key_sd` and `bit_probability`. On the others, bit 0 adds nothing if the
        scheme is "on-off", and else the negative.
    separated
        False if the carriers only span the mark's subspace. That allows removal, but they are
        mixtures of the true ones, and their bits mean nothing.
    domain
        "samples", or "spectrum" if the key is added to the log magnitude of each block's DFT.
    placement
        "tiled", or for a key as large as a whole file how it meets one of another size: at the
        "corner", or "stretched".
    verdict, evidence
        Whether a mark was found, and how strongly the data say so.
    block, offset
        The block's shape, and where the first whole block starts.
    period
        For pictures that were rescaled after marking, a block's height and width in the file's own
        samples, and otherwise (). The key, `block` and `offset` then describe the pictures as
        resampled to `block` samples in each period.
    converged, trace
        Whether the fit settled, and the key's relative change in each round.
    elbo
        For "vb", the lower bound after each iteration.
    draws, diagnostics
        For "gibbs", each variable's draws as (chains, draws, ...), and R-hat and sample size.
    gain, mask
        What multiplies the key: for audio a measure of each block's loudness, and for pictures
        "texture", whose function of each sample's surroundings is in the table `mask`.
    full_scale
        The span of the sample range that the key's units refer to, where the file has one.
    files
        Each input's blocks, offset and `mark_found`, in the order of `bits`.
    doubts
        Where the model does not fit, or the data leave the grid open: any of "offset", "key" and
        "bits". The expected errors and the intervals that depend on those are NaN.
    cause
        What may have made the pattern, other than a spread-spectrum mark: "dither", "loop",
        "jpeg", "enlargement", "sensor" or "quantiser".
    """

    key: Floats
    key_zero: Floats
    key_sd: Floats
    bit_probability: Floats
    verdict: Verdict
    evidence: Evidence
    scheme: Scheme
    method: Method
    block: Shape
    offset: Shape
    converged: bool
    trace: Floats = field(default_factory=lambda: np.empty(0))
    elbo: Floats = field(default_factory=lambda: np.empty(0))
    draws: Mapping[str, Floats] = field(default_factory=dict)
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    channel: str = "luma"
    gain: Gain = "none"
    full_scale: float | None = None
    files: tuple[FileSpan, ...] = ()
    carriers: Floats = field(default_factory=lambda: np.empty(0))
    carrier_sd: Floats = field(default_factory=lambda: np.empty(0))
    carrier_probability: Floats = field(default_factory=lambda: np.empty(0))
    separated: bool = True
    domain: DomainName = "samples"
    placement: Placement = "tiled"
    mask: Floats = field(default_factory=lambda: np.empty(0))
    doubts: tuple[Doubt, ...] = ()
    cause: Cause | None = None
    period: Period = ()

    def __post_init__(self) -> None:
        for name, first, axis in (
            ("carriers", self.key, 0),
            ("carrier_sd", self.key_sd, 0),
            ("carrier_probability", self.bit_probability, 1),
        ):
            object.__setattr__(self, name, with_first(first, getattr(self, name), axis, name))
        object.__setattr__(self, "mask", as_mask(self.mask, self.gain))
        found = self.verdict != "none"
        files = tuple(
            replace(
                span,
                offset=span.offset or self.offset,
                mark_found=found and span.mark_found is not False,
            )
            for span in self.files
        )
        object.__setattr__(self, "files", files)

    @property
    def carrier_bits(self) -> Bits:
        return (self.carrier_probability > 0.5).astype(np.uint8)

    @property
    def bits(self) -> Bits:
        return (self.bit_probability > 0.5).astype(np.uint8)

    @property
    def n_blocks(self) -> int:
        return len(self.bit_probability)

    @property
    def expected_bit_error_rate(self) -> float:
        """The share of `carrier_bits` that the posterior expects to be wrong, or NaN.

        Files that lack the mark have no bits to get wrong, and are left out.
        """
        if "bits" in self.doubts:
            return nan
        table = self.carrier_probability
        if len(set(found := [span.mark_found for span in self.files])) > 1:
            table = table[np.repeat(np.array(found), [span.n_blocks for span in self.files])]
        return expected_errors(table)

    @property
    def expected_key_error(self) -> float:
        """The root mean square of the key error that the posterior expects, over all carriers."""
        if np.isnan(self.carrier_sd).any():
            return nan
        spread = float(np.sum(self.carrier_sd**2))
        energy = float(np.sum(self.carriers**2))
        return float(np.sqrt(spread / (spread + energy))) if energy > 0 else 1.0

    def probabilities_by_file(self) -> list[Floats]:
        """`bit_probability`, cut into one part for each of `files`."""
        return [table[:, 0] for table in tables_by_file(self)]

    def key_interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The central credible interval of each sample of the key, as (low, high)."""
        if not 0 < level < 1:
            raise InputError(f"the interval's level must lie between 0 and 1, not {level!r}")
        if "key" in self.draws:
            low, high = np.quantile(self.draws["key"], [0.5 - level / 2, 0.5 + level / 2], (0, 1))
            return low.reshape(self.key.shape), high.reshape(self.key.shape)
        reach = NormalDist().inv_cdf(0.5 + level / 2) * self.key_sd
        return self.key - reach, self.key + reach

    def __repr__(self) -> str:
        if self.verdict == "none":
            return f"<Estimate by {self.method}: no mark found>"
        several = f" with {len(self.carriers)} carriers" * (len(self.carriers) > 1)
        error = "not known" if np.isnan(self.carrier_sd).any() else f"{self.expected_key_error:.2g}"
        return (
            f"<Estimate by {self.method}: {self.verdict}, {self.scheme}{several}, {self.n_blocks} "
            f"blocks of {describe_shape(self.block)}, expected key error {error}>"
        )

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write an .npz file that only its owner can read. `force` replaces an existing file."""
        write_archive(path, entries_of(self), force=force)

    @classmethod
    def load(cls, path: PathLike) -> "Estimate":
        return estimate_from(Archive.open(path), path)

    def save_draws(self, path: PathLike, *, force: bool = False) -> None:
        """Write the draws of a "gibbs" attack as a netCDF file that ArviZ opens.

        Its group "posterior" is over the dimensions chain, draw and a block's position.
        """
        if not self.draws:
            raise InputError(f"the {self.method} method makes no draws to save: use gibbs")
        import xarray

        axes = ("chain", "draw", "position")
        posterior = xarray.Dataset(
            {name: (axes[: draws.ndim], draws) for name, draws in self.draws.items()},
            attrs={"inference_library": "markleak", "inference_library_version": __version__},
        )
        posterior = posterior.assign_coords({k: np.arange(n) for k, n in posterior.sizes.items()})
        # In memory first, because HDF5 crashes the process when a write fails.
        posterior.to_netcdf(contents := io.BytesIO(), group="posterior", engine="h5netcdf")
        with atomic_output(path, force=force, private=True) as temporary:
            temporary.write_bytes(contents.getvalue())


def counts_of(frames: Sequence[Shape]) -> Shape:
    """A `FileSpan`'s counts, from the blocks along each axis of each of its frames."""
    alike = len(set(frames)) == 1 and len(frames[0]) == 2
    return (len(frames), *frames[0]) if alike else (sum(map(prod, frames)),)


def expected_errors(probability: Floats) -> float:
    """The share of wrong bits that these probabilities expect."""
    return float(np.minimum(probability, 1 - probability).mean())


def has_bits(estimate: Estimate) -> bool:
    """Whether the attack read a message, which needs the carriers apart."""
    return estimate.verdict == "message" and estimate.separated


def tables_by_file(estimate: Estimate) -> list[Floats]:
    """`carrier_probability`, cut into one (blocks, K) part for each of `files`."""
    ends = accumulate(span.n_blocks for span in estimate.files)
    return np.split(estimate.carrier_probability, list(ends))[:-1]


# An estimate as the entries of an .npz file, and back.
_NESTED = ("evidence", "draws", "diagnostics", "files")
_PER_CARRIER = ("carriers", "carrier_sd", "carrier_probability")


def entries_of(estimate: Estimate) -> dict[str, object]:
    names = [item.name for item in fields(estimate) if item.name not in _NESTED]
    axes = max((len(span.counts) for span in estimate.files), default=0)
    counts = [(*span.counts, *(-1,) * (axes - len(span.counts))) for span in estimate.files]
    offsets = [span.offset for span in estimate.files]
    found = [span.mark_found for span in estimate.files]
    return {
        **{name: getattr(estimate, name) for name in names},
        "key_zero": estimate.key_zero if estimate.key_zero.any() else None,
        "bits": estimate.bits,
        "carrier_bits": estimate.carrier_bits,
        **dict.fromkeys((*_PER_CARRIER, "carrier_bits") if len(estimate.carriers) == 1 else ()),
        "separated": None if estimate.separated else False,
        "domain": None if estimate.domain == "samples" else estimate.domain,
        "placement": None if estimate.placement == "tiled" else estimate.placement,
        "period": estimate.period or None,
        "mask": estimate.mask if estimate.mask.size else None,
        "evidence_pattern": estimate.evidence.pattern,
        "evidence_message": estimate.evidence.message,
        "file_names": np.array([span.name for span in estimate.files], dtype=str),
        "file_counts": np.array(counts, np.int64).reshape(len(counts), axes),
        "file_offsets": offsets if set(offsets) - {estimate.offset} else None,
        "file_found": found if estimate.verdict != "none" and not all(found) else None,
        "doubts": " ".join(estimate.doubts) or None,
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


def _read(archive: Archive) -> Estimate:
    verdict, key = archive.word("verdict", VERDICTS), archive.numbers("key")
    optional: dict[str, Any] = {n: archive.numbers(n) for n in ("carriers", "mask") if n in archive}
    optional |= {n: archive.measures(n) for n in _PER_CARRIER[1:] if n in archive}
    for name, choices in (("domain", DOMAINS), ("placement", PLACEMENTS), ("cause", CAUSES)):
        optional |= {name: archive.word(name, choices)} if name in archive else {}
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
        full_scale=archive.measure("full_scale") if "full_scale" in archive else None,
        files=_files(archive),
        period=tuple(archive.numbers("period").ravel().tolist()) if "period" in archive else (),
        separated="separated" not in archive or bool(archive.measure("separated")),
        doubts=tuple(d for d in DOUBTS if "doubts" in archive and d in archive.text("doubts")),
        **optional,
    )


def _files(archive: Archive) -> tuple[FileSpan, ...]:
    names, counts = archive.array("file_names"), archive.numbers("file_counts")
    if names.ndim != 1 or counts.ndim != 2 or len(names) != len(counts):
        raise InputError("file_names and file_counts do not match")
    count = len(names)
    offsets = archive.numbers("file_offsets") if "file_offsets" in archive else np.empty((count, 0))
    found = archive.numbers("file_found") if "file_found" in archive else np.ones(count)
    if offsets.shape[:-1] != names.shape or found.shape != names.shape:
        raise InputError("file_offsets and file_found must have a row for each of file_names")
    return tuple(
        FileSpan(str(name), tuple(int(n) for n in row if n >= 0), tuple(map(int, at)), bool(has))
        for name, row, at, has in zip(names, counts, offsets, found, strict=True)
    )


def _checked(estimate: Estimate) -> Estimate:
    key, probability = estimate.key, estimate.bit_probability
    if not key.shape == estimate.key_zero.shape == estimate.key_sd.shape:
        raise InputError("key, key_zero and key_sd differ in shape")
    if key.shape[: len(estimate.block)] != estimate.block:
        raise InputError(f"its key has shape {key.shape}, but its block is {estimate.block}")
    every = estimate.carrier_probability
    if not len(estimate.carriers) == len(estimate.carrier_sd) == every.shape[1]:
        raise InputError("carriers, carrier_sd and carrier_probability differ in their count")
    if probability.ndim != 1 or not ((every >= 0) & (every <= 1)).all():
        raise InputError("bit_probability must be a list of numbers from 0 to 1")
    if len(estimate.offset) != len(estimate.block):
        raise InputError(f"the offset {estimate.offset} does not suit the block {estimate.block}")
    if (period := estimate.period) and not (
        len(period) == len(estimate.block) == 2 and np.allclose(period, estimate.block, 0, 0.5)
    ):
        raise InputError(f"the period {period} does not suit the block {estimate.block}")
    if estimate.files and sum(span.n_blocks for span in estimate.files) != len(probability):
        raise InputError("file_counts do not add up to the number of bits")
    if estimate.gain not in (AUDIO_GAINS if key.ndim == 1 else PICTURE_GAINS):
        raise InputError(f"a key of {key.shape} does not suit the gain {estimate.gain!r}")
    if estimate.full_scale is not None and not 0 < estimate.full_scale < inf:
        raise InputError("full_scale must be a positive number")
    if "key" in estimate.draws and estimate.draws["key"].shape[2:] not in (key.shape, (key.size,)):
        raise InputError("the draws of the key do not have its shape")
    return estimate
