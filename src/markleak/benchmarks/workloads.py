"""Marked files of set sizes, cut from whatever photographs there are."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from markleak.api.embedding import embed
from markleak.arrays import Array
from markleak.benchmarks.specimens import save
from markleak.grid import Grid, Shape
from markleak.secret import Secret


@dataclass(frozen=True)
class Size:
    """
    Attributes
    ----------
    side
        Of the one square picture that most figures are measured on.
    piece, mosaic
        The shape of each picture of the collection, and their rows and columns when joined.
    sweeps, repeats
        Iterations in one timed run of the paper's methods, and runs of which the quickest counts.
    """

    side: int
    piece: Shape
    mosaic: Shape
    sweeps: int
    repeats: int

    @property
    def n_pieces(self) -> int:
        return self.mosaic[0] * self.mosaic[1]


FULL = Size(side=512, piece=(576, 728), mosaic=(12, 10), sweeps=2000, repeats=5)
QUICK = Size(side=192, piece=(128, 128), mosaic=(5, 2), sweeps=20, repeats=1)


def window(samples: Array, shape: Shape, corner: Sequence[int]) -> Array:
    """A window on the endless picture that mirroring `samples` at its edges gives."""
    for axis, (start, length) in enumerate(zip(corner, shape, strict=True)):
        period = 2 * samples.shape[axis]
        places = (start + np.arange(length)) % period
        samples = samples.take(np.minimum(places, period - 1 - places), axis)
    return samples


def collection(
    hosts: Sequence[Array], secret: Secret, size: Size, rng: np.random.Generator
) -> list[Array]:
    """Pictures under one key, each from its own place, since an attack would drop repeats."""
    pieces = []
    for number in range(size.n_pieces):
        host = hosts[number % len(hosts)]
        corner = [int(rng.integers(2 * side)) for side in host.shape]
        pieces.append(embed(window(host, size.piece, corner), key=secret, rng=rng)[0])
    return pieces


def save_files(pieces: Sequence[Array], folder: Path) -> Path:
    folder.mkdir()
    for number, piece in enumerate(pieces):
        save(piece, folder / f"{number:03}")
    return folder


def save_mosaic(pieces: Sequence[Array], size: Size, stem: Path) -> Path:
    shape = tuple(count * side for count, side in zip(size.mosaic, size.piece, strict=True))
    return save(Grid.at_origin(size.piece).join(np.stack(pieces), shape), stem)


def save_video(pieces: Sequence[Array], stem: Path) -> Path:
    import av

    path = stem.with_suffix(".mkv")
    with av.open(str(path), "w") as container:
        stream = container.add_stream("ffv1", 25)
        assert isinstance(stream, av.VideoStream)
        stream.codec_context.height, stream.codec_context.width = pieces[0].shape
        stream.codec_context.pix_fmt = "gray"
        for piece in pieces:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(piece, "gray")))
        container.mux(stream.encode(None))
    return path
