"""A photograph made into a file to attack, with the truth that the attack is judged by."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from markleak.api.embedding import embed
from markleak.arrays import Array, Bits, Floats
from markleak.benchmarks.baselines import whitened_correlation
from markleak.benchmarks.catalogue import Case
from markleak.benchmarks.photographs import Photograph, read_photographs
from markleak.errors import InputError, MarkleakWarning
from markleak.grid import Grid
from markleak.media import Source, open_source
from markleak.media.ndarrays import open_array
from markleak.secret import Secret
from markleak.types import Progress

GRID = Grid.at_origin((8, 8))


@dataclass(frozen=True, eq=False)
class Specimen:
    """A saved file. Its host and its secret are cropped as the file is."""

    path: Path
    host: Array
    secret: Secret | None

    @property
    def truth(self) -> Secret:
        assert self.secret is not None, "an unmarked specimen has no secret"
        return self.secret

    def received(self) -> Floats:
        return next(open_source(self.path).frames()).planes[0].astype(np.float64)

    def textbook_bits(self) -> Bits:
        """What the key holder of an on-off or antipodal mark reads by whitened correlation."""
        grid = Grid(self.truth.block, self.truth.offset)
        blocks, host = grid.rows(self.received()), grid.rows(self.host)
        return whitened_correlation(blocks, self.truth.key.ravel(), host)

    def bit_error_rate(self, bits: Bits) -> float:
        return float(np.mean(bits != self.truth.bits))


def specimens(
    sources: Sequence[Source], cases: Mapping[str, Case], seed: int, progress: Progress
) -> Iterator[tuple[str, str, Specimen]]:
    """Each photograph's name, each case's name, and their specimen, which lasts until the next."""
    done = made = 0
    with scratch_folder() as folder:
        for photograph in read_photographs(sources):
            for name, case in cases.items():
                progress("Measuring", done, len(sources) * len(cases))
                done += 1
                try:
                    specimen = prepare(photograph, case, seed, folder)
                except InputError as error:
                    # One dark picture must not end a long run.
                    warnings.warn(f"left out of {name}: {error}", MarkleakWarning, stacklevel=2)
                    continue
                made += 1
                yield photograph.name, name, specimen
    if not made:
        raise InputError("no photograph could hold the mark: give some with more contrast")


def prepare(photograph: Photograph, case: Case, seed: int, folder: Path) -> Specimen:
    """Cases with one block share a photograph's pattern and bits, so that they compare in pairs."""
    host, rng = _host(photograph.samples, case), photograph.generator(seed)
    if case.dwr is None:
        return Specimen(save(host, folder / "unmarked", case.jpeg), host, None)
    marked, secret = embed(
        open_array(host, photograph.name),
        dwr=case.dwr,
        block=case.block,
        scheme=case.scheme,
        rng=rng,
    )
    if case.cropped:
        top, left = (int(cut) for cut in rng.integers(1, case.block, 2))
        marked, host = marked[top:, left:], host[top:, left:]
        bits = secret.bits.reshape(secret.counts)[:, 1:, 1:]
        offset = (case.block - top, case.block - left)
        secret = replace(secret, bits=bits.ravel(), counts=bits.shape, offset=offset)
    return Specimen(save(marked, folder / "marked", case.jpeg), host, secret)


def _host(samples: Array, case: Case) -> Array:
    if case.brighten:
        level = max(float(np.quantile(samples, 2 / 3)), 1.0)
        bright = samples + (255 - level) if case.brighten == "offset" else samples * (255 / level)
        samples = np.rint(np.minimum(bright, 255)).astype(np.uint8)
    return samples.astype(np.float64) if case.floating else samples


def save(samples: Array, stem: Path, jpeg: int | None = None) -> Path:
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
def scratch_folder() -> Iterator[Path]:
    with TemporaryDirectory(prefix="markleak-") as folder:
        yield Path(folder)


@contextmanager
def unwarned() -> Iterator[None]:
    """Drop an attack's advice on a lossy file or a poor chain: the scores show what it cost."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MarkleakWarning)
        yield
