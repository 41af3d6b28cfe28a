"""Marked media, readers and work for the tests of executors. Workers can import this module."""

import os
import signal
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

import markleak
from markleak.attacking.paper import attack_with_paper
from markleak.errors import MarkleakWarning
from markleak.estimate import Estimate, Evidence, FileSpan
from markleak.grid import Grid
from markleak.media import open_sources
from markleak.media.strips import full_scale_of, plane_shape
from markleak.paper import PaperSettings
from markleak.parallel.cluster import executor_for
from markleak.types import silent


def scene(seed, shape=(96, 128)):
    """A smooth 8-bit picture with a little grain, which never clips."""
    rng = np.random.default_rng(seed)
    smooth = gaussian_filter(rng.standard_normal(shape), 3, axes=(0, 1))
    return np.rint(128 + 25 * smooth / smooth.std() + rng.normal(0, 1, shape)).astype(np.uint8)


def sound(seed, length):
    """A ringing noise, of 16 bits."""
    ring = 0.9 ** np.arange(60) * np.sin(0.45 * np.arange(1, 61))
    noise = np.convolve(np.random.default_rng(seed).standard_normal(length), ring)[:length]
    return np.rint(3000 * noise / noise.std()).astype(np.int16)


def marked_alike(hosts, dwr=22, **options):
    """Each host marked with one key and its own bits; the first secret; and all the bits."""
    first, secret = markleak.embed(hosts[0], dwr=dwr, rng=0, **options)
    rest = [markleak.embed(host, key=secret, rng=i) for i, host in enumerate(hosts[1:], 1)]
    bits = np.concatenate([secret.bits, *(each.bits for _, each in rest)])
    return [first, *(marked for marked, _ in rest)], secret, bits


def saved(arrays, folder):
    paths = [folder / f"{number:02}.npy" for number in range(len(arrays))]
    for path, array in zip(paths, arrays, strict=True):
        np.save(path, array)
    return paths


def write_video(path, pictures):
    """Lossless 4:2:0, with these pictures as luma, and as chroma at half their size."""
    import av

    with av.open(str(path), "w") as file:
        video = file.add_stream("ffv1", 25)
        codec = video.codec_context
        (codec.height, codec.width), codec.pix_fmt = pictures[0].shape, "yuv420p"
        for luma in pictures:
            planes = np.concatenate([luma, luma[::2, ::2], luma[1::2, 1::2]], axis=None)
            frame = av.VideoFrame.from_ndarray(planes.reshape(-1, codec.width), "yuv420p")
            file.mux(video.encode(frame))
        file.mux(video.encode())
    return path


def place(sources, block, offset, channel, **fields):
    """What an adaptive attack would say of where a mark is, with no key or bits."""
    grid, files = Grid(block, offset or (0,) * len(block)), []
    for source in sources:
        frames = list(source.frames())
        counts = grid.counts(plane_shape(frames[0], channel))
        files.append(FileSpan(source.name, counts if len(block) == 1 else (len(frames), *counts)))
    defaults = {"verdict": "message", "evidence": Evidence(8.0, 9.0), "scheme": "on-off"}
    return Estimate(
        key=np.zeros(block),
        key_zero=np.zeros(block),
        key_sd=np.zeros(block),
        bit_probability=np.full(sum(file.n_blocks for file in files), 0.5),
        method="adaptive",
        block=block,
        offset=grid.offset,
        converged=True,
        channel=channel,
        full_scale=full_scale_of(next(sources[0].frames())),
        files=tuple(files),
        **defaults | fields,
    )


def by_paper(
    marked,
    method="vb",
    *,
    block=(8, 8),
    offset=None,
    channel="luma",
    found=None,
    hosts=None,
    client=None,
    progress=silent,
    rng=0,
    **settings,
):
    """One of the paper's methods at a given place, without the adaptive attack's search."""
    sources = open_sources(marked)
    there = place(sources, block, offset, channel, **found or {})
    with executor_for(client, progress) as executor:
        return attack_with_paper(
            sources,
            there,
            method,
            PaperSettings(**settings),
            hosts=None if hosts is None else open_sources(hosts),
            rng=rng,
            executor=executor,
            progress=progress,
        )


@dataclass(frozen=True)
class Logged:
    """A reader of `count` arrays full of `number`, which notes in `log` each time that it runs."""

    number: int
    count: int = 1
    size: int = 4
    log: os.PathLike | None = None

    def __call__(self):
        if self.log:
            with self.log.open("a") as file:
                print(self.number, file=file)
        for _ in range(self.count):
            yield np.full(self.size, float(self.number))


def readings(log):
    return sorted(map(int, log.read_text().split()))


def first_as_list(piece):
    """Lists add by joining, so their total shows the order of its terms."""
    return [int(piece[0])]


def complain(piece):
    warnings.warn(f"piece {piece[0]:g} is odd", MarkleakWarning, stacklevel=1)
    return 0


def fail(error):
    raise error


class Killer:
    """A progress listener that kills the worker which holds most, at a step of a stage."""

    def __init__(self, client, stage, step):
        self.client, self.moment, self.victim = client, (stage, step), None

    def __call__(self, stage, done, total):
        if self.victim is None and stage == self.moment[0] and done >= self.moment[1]:
            holdings = self.client.has_what()
            self.victim = max(holdings, key=lambda worker: len(holdings[worker]))
            os.kill(self.client.run(os.getpid)[self.victim], signal.SIGKILL)
