"""The user's photographs as 8-bit grey hosts, and the files that each case makes of them."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from zlib import crc32

import numpy as np

from markleak.arrays import Array, Bits, Floats
from markleak.benchmarks.baselines import whitened_correlation
from markleak.benchmarks.catalogue import BenchmarkCase
from markleak.errors import InputError, MarkleakWarning, warn
from markleak.grid import Grid
from markleak.marking.embedding import EmbedOptions, mark_array
from markleak.media import Frame, Source, open_source
from markleak.media.ndarrays import open_array
from markleak.media.opening import open_mixed
from markleak.media.strips import read_channel
from markleak.secret import Secret
from markleak.types import Progress

# The baselines need more 8×8 blocks than a block has samples, and so do cropped 16×16 ones.
_LEAST_SIDE = 128

GRID = Grid.at_origin((8, 8))


@dataclass(frozen=True, eq=False)
class Photograph:
    """A named (height, width) array of 8-bit grey."""

    name: str
    samples: Array

    def generator(self, *seeds: int) -> np.random.Generator:
        """Random numbers that do not depend on the other photographs or cases of a run."""
        return np.random.default_rng([crc32(self.samples.tobytes()), *seeds])


def open_photographs(paths: Sequence[Path], *, sound: bool = False) -> list[Source]:
    """The files in `paths`, with recordings if `sound`, or else scikit-image's `camera`."""
    if not paths:
        from skimage.data import camera

        return [open_array(camera(), "camera")]
    sources = open_mixed(paths)
    for source in sources:
        if source.medium == "audio" and not sound:
            raise InputError(f"{source.name} is audio: this benchmark needs photographs")
    return sources


def read_photographs(sources: Sequence[Source]) -> Iterator[Photograph]:
    """Each file's first frame in turn. One that is too small or flat is left out, with a note."""
    complaints = []
    for source in sources:
        samples = read_grey(source)
        if min(samples.shape) < _LEAST_SIDE:
            complaints.append(f"{source.name} is under {_LEAST_SIDE} pixels on a side")
        elif not np.ptp(samples):
            complaints.append(f"{source.name} is flat")
        else:
            yield Photograph(source.name, samples)
    if len(complaints) == len(sources):
        raise InputError(f"{complaints[0]}: give a photograph of about 512×512 or more")
    for complaint in complaints:
        warn(f"{complaint}, so it was left out")


def read_grey(source: Source) -> Array:
    """The first frame's luma, on a scale of 0 to 255."""
    return as_grey(next(source.frames()))


def as_grey(frame: Frame) -> Array:
    """A frame's luma in 8 bits."""
    luma = read_channel(frame, "luma")
    low, high = frame.limits or (min(luma.min(), 0), max(luma.max(), 1))
    if frame.limits is None and 2 < high <= 255:
        high = 255
    grey: Array = np.rint((luma - low) * (255 / (high - low))).astype(np.uint8)
    return grey


@dataclass(frozen=True, eq=False)
class BenchmarkFile:
    """A saved file to attack, with the host and the secret, both cropped as the file is."""

    path: Path
    host: Array
    secret: Secret | None

    @property
    def truth(self) -> Secret:
        assert self.secret is not None, "an unmarked file has no secret"
        return self.secret

    def received(self) -> Floats:
        """The file's samples, as (height, width)."""
        return next(open_source(self.path).frames()).planes[0].astype(np.float64)

    def textbook_bits(self) -> Bits:
        """What the key holder of an on-off or antipodal mark reads by whitened correlation."""
        grid = Grid(self.truth.block, self.truth.offset)
        blocks, host = grid.rows(self.received()), grid.rows(self.host)
        return whitened_correlation(blocks, self.truth.key.ravel(), host)

    def bit_error_rate(self, bits: Bits) -> float:
        return float(np.mean(bits != self.truth.bits))


def benchmark_files(
    sources: Sequence[Source], cases: Mapping[str, BenchmarkCase], seed: int, progress: Progress
) -> Iterator[tuple[str, str, BenchmarkFile]]:
    """Yield a photograph's name, a case's name, and their file, which lasts until the next."""
    done = made = 0
    with TemporaryDirectory(prefix="markleak-") as folder:
        for photograph in read_photographs(sources):
            for name, case in cases.items():
                progress("Measuring", done, len(sources) * len(cases))
                done += 1
                try:
                    file = prepare(photograph, case, seed, Path(folder))
                except InputError as error:
                    # One dark picture must not end a long run.
                    warn(f"left out of {name}: {error}")
                    continue
                made += 1
                yield photograph.name, name, file
    if not made:
        raise InputError("no photograph could hold the mark: give some with more contrast")


def prepare(photograph: Photograph, case: BenchmarkCase, seed: int, folder: Path) -> BenchmarkFile:
    """Mark and save a photograph as the case says.

    Cases with one block share a photograph's pattern and bits, so that they compare in pairs.
    """
    host, rng = _host(photograph.samples, case), photograph.generator(seed)
    if case.dwr is None:
        return BenchmarkFile(save_image(host, folder / "unmarked", case.jpeg), host, None)
    marked, secret = mark_array(
        open_array(host, photograph.name), EmbedOptions(case.dwr, case.block, case.scheme, rng=rng)
    )
    if case.cropped:
        top, left = (int(cut) for cut in rng.integers(1, case.block, 2))
        marked, host = marked[top:, left:], host[top:, left:]
        bits = secret.bits.reshape(secret.counts)[:, 1:, 1:]
        offset = (case.block - top, case.block - left)
        secret = replace(secret, bits=bits.ravel(), counts=bits.shape, offset=offset)
    return BenchmarkFile(save_image(marked, folder / "marked", case.jpeg), host, secret)


def _host(samples: Array, case: BenchmarkCase) -> Array:
    if case.brighten:
        level = max(float(np.quantile(samples, 2 / 3)), 1.0)
        bright = samples + (255 - level) if case.brighten == "offset" else samples * (255 / level)
        samples = np.rint(np.minimum(bright, 255)).astype(np.uint8)
    return samples.astype(np.float64) if case.floating else samples


def save_image(samples: Array, stem: Path, jpeg: int | None = None) -> Path:
    """Write floating point as .npy, and 8 bits as PNG or as JPEG of the given quality."""
    from PIL import Image

    if samples.dtype.kind == "f":
        np.save(path := stem.with_suffix(".npy"), samples)
    elif jpeg:
        Image.fromarray(samples).save(path := stem.with_suffix(".jpg"), quality=jpeg)
    else:
        Image.fromarray(samples).save(path := stem.with_suffix(".png"), compress_level=1)
    return path


@contextmanager
def unwarned() -> Iterator[None]:
    """Drop an attack's advice on a lossy file or a poor chain: the scores show what it cost."""
    with warnings.catch_warnings(action="ignore", category=MarkleakWarning):
        yield
