"""What the attacks cost, as ratios to plain operations that are timed in the same run."""

import os
import platform
import subprocess
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib.metadata import version
from importlib.util import find_spec
from itertools import islice
from math import nan, prod
from pathlib import Path
from typing import Literal

import numpy as np

from markleak.api.embedding import embed
from markleak.arrays import Array
from markleak.benchmarks import workloads
from markleak.benchmarks.photographs import read_photographs
from markleak.benchmarks.probe import Probe, Reading, isolated, race
from markleak.benchmarks.specimens import save, scratch_folder
from markleak.benchmarks.workloads import Size
from markleak.errors import MarkleakWarning
from markleak.media import Source
from markleak.media.ndarrays import open_array
from markleak.types import Progress, silent

_FILTER = "gaussian_filter"
_CONTENDERS = ("gaussian-mixture", "fastica", "m-igls", "vb", "gibbs", "adaptive")


@dataclass(frozen=True, kw_only=True)
class Figure:
    """One cost. `ratio` is by the clock, and `cpu_ratio` by the processor time of all threads."""

    part: str
    name: str
    ratio: float
    cpu_ratio: float
    yardstick: str
    seconds: float
    cpu_seconds: float
    peak_mib: float
    key_error: float
    bit_error_rate: float
    verdict: str
    megapixels: float = nan


@dataclass(frozen=True)
class Forecast:
    """Hours for a million pictures on a hundred one-core workers that are never kept waiting."""

    megapixels_each: float
    hours: float


def measure(
    sources: Sequence[Source],
    parts: Sequence[str],
    size: Size,
    seed: int,
    progress: Progress = silent,
) -> list[Figure]:
    figures: list[Figure] = []
    with scratch_folder() as folder:
        bench = _Bench(sources, size, seed, folder)
        for done, part in enumerate(parts):
            progress(f"Timing {part}", done, len(parts))
            figures += getattr(bench, part)()
    return figures


def forecast(figures: Sequence[Figure], size: Size) -> list[Forecast]:
    """From the processor time for each pixel of the whole collection, where that was measured."""
    files = [figure for figure in figures if figure.part == "files"]
    if not files:
        return []
    hours = files[-1].cpu_seconds / files[-1].megapixels * 1_000_000 / 100 / 3600
    return [Forecast(each, each * hours) for each in (prod(size.piece) / 1e6, 2.0, 12.0)]


def machine() -> dict[str, object]:
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        **{name: version(name) for name in ("numpy", "scipy", "scikit-learn")},
    }


class _Bench:
    """The files of one run, with a method for each of the catalogue's parts."""

    def __init__(self, sources: Sequence[Source], size: Size, seed: int, folder: Path) -> None:
        self._size, self._seed, self._folder = size, seed, folder
        photographs = list(islice(read_photographs(sources), size.n_pieces))
        self._hosts = [photograph.samples for photograph in photographs]
        host = workloads.window(self._hosts[0], (size.side, size.side), (0, 0))
        named, rng = open_array(host, photographs[0].name), photographs[0].generator(seed)
        marked, self._secret = embed(named, dwr=30, rng=rng)
        self._secret.save(folder / "secret.npz")
        self._marked, self._unmarked = save(marked, folder / "marked"), save(host, folder / "host")

    def sweeps(self) -> Iterator[Figure]:
        for method, name in (("vb", "vb, one iteration"), ("gibbs", "gibbs, one sweep")):
            yield _figure("sweeps", name, self._read("sweeps", method), "float64 product")

    def attack(self) -> Iterator[Figure]:
        yield _figure("attack", "block=8", self._read("attack", "8"))
        yield _figure("attack", 'block="auto"', self._read("attack", "auto"))
        search = replace(self._read("attack", "auto", self._unmarked), key_error=nan)
        yield _figure("attack", 'block="auto", unmarked', search)

    def startup(self) -> Iterator[Figure]:
        start = partial(subprocess.run, check=True, capture_output=True)
        _, (seconds, _), (unit, _) = race(
            partial(start, [sys.executable, "-P", "-m", "markleak", "--help"]),
            partial(start, [sys.executable, "-P", "-c", "import numpy"]),
            repeats=2 * self._size.repeats,
            calls=1,
        )
        yield _figure(
            "startup", "markleak --help", Reading(seconds, nan, unit, nan), "import numpy"
        )

    def baselines(self) -> Iterator[Figure]:
        for method in _CONTENDERS:
            yield _figure("baselines", method, self._read("contender", method))

    def files(self) -> Iterator[Figure]:
        few, many = (self._first_files(len(self._pieces) // share) for share in (10, 1))
        yield few
        yield replace(
            many,
            ratio=many.seconds / few.seconds,
            cpu_ratio=many.cpu_seconds / few.cpu_seconds,
            yardstick=few.name,
        )

    def picture(self) -> Iterator[Figure]:
        path = workloads.save_mosaic(self._pieces, self._size, self._folder / "mosaic")
        yield self._bulk("picture", "one picture", path, len(self._pieces))

    def video(self) -> Iterator[Figure]:
        if find_spec("av") is None:
            note = 'the video was left out: in a clone of markleak, run pip install ".[video]"'
            warnings.warn(note, MarkleakWarning, stacklevel=2)
            return
        path = workloads.save_video(self._pieces, self._folder / "video")
        yield self._bulk("video", f"video of {len(self._pieces)} frames", path, len(self._pieces))

    @cached_property
    def _pieces(self) -> list[Array]:
        rng = np.random.default_rng([self._seed, 1])
        return workloads.collection(self._hosts, self._secret, self._size, rng)

    def _first_files(self, count: int) -> Figure:
        path = workloads.save_files(self._pieces[:count], self._folder / f"first-{count}")
        return self._bulk("files", f"{count} file{'s' * (count != 1)}", path, count)

    def _bulk(self, part: str, name: str, path: Path, n_pieces: int) -> Figure:
        figure = _figure(part, name, self._read("attack", "auto", path, once=True))
        return replace(figure, megapixels=n_pieces * prod(self._size.piece) / 1e6)

    def _read(
        self,
        job: Literal["sweeps", "attack", "contender"],
        option: str,
        path: Path | None = None,
        *,
        once: bool = False,
    ) -> Reading:
        probe = Probe(
            job=job,
            option=option,
            path=str(path or self._marked),
            picture=str(self._marked),
            secret=str(self._folder / "secret.npz"),
            sweeps=self._size.sweeps,
            repeats=1 if once else self._size.repeats,
        )
        return isolated(probe)


def _figure(part: str, name: str, reading: Reading, yardstick: str = _FILTER) -> Figure:
    return Figure(
        part=part,
        name=name,
        ratio=reading.seconds / reading.yardstick_seconds,
        cpu_ratio=reading.cpu_seconds / (reading.yardstick_cpu_seconds or nan),
        yardstick=yardstick,
        seconds=reading.seconds,
        cpu_seconds=reading.cpu_seconds,
        peak_mib=reading.peak_mib,
        key_error=reading.key_error,
        bit_error_rate=reading.bit_error_rate,
        verdict=reading.verdict,
    )
