"""Hosts for the families of marks: crops of the user's photographs, and excerpts of their sound."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, zip_longest

import numpy as np

from markleak.arrays import Array
from markleak.benchmarks.cases import read_photographs
from markleak.benchmarks.catalogue import FAMILIES, FamilyCase
from markleak.grid import Grid
from markleak.media import Source
from markleak.media.strips import read_channel

# These bound the memory that a large folder takes.
_MOST_PHOTOGRAPHS = max(case.files for case in FAMILIES.values())
_MOST_RECORDINGS = 20
_LONGEST_SIDE = 1024
_MOST_SAMPLES = 2**22

_USUAL_RATE = 44_100
_ORIENTATIONS = 8


@dataclass(frozen=True, eq=False)
class TrialHosts:
    """The hosts of one trial: 8-bit pictures, or 16-bit sound at `rate`.

    `reused` counts the pictures that are another of them flipped or transposed.
    """

    name: str
    samples: Sequence[Array]
    rate: int = 0
    reused: int = 0


@dataclass(frozen=True, eq=False)
class HostSupply:
    """Each photograph and each recording, as the one host of a trial."""

    photographs: Sequence[TrialHosts]
    recordings: Sequence[TrialHosts]

    @classmethod
    def read(cls, sources: Sequence[Source]) -> "HostSupply":
        pictures = [source for source in sources if source.medium != "audio"]
        sounds = (read_recording(source) for source in sources if source.medium == "audio")
        photographs = islice(read_photographs(pictures), _MOST_PHOTOGRAPHS) if pictures else ()
        return cls(
            [TrialHosts(each.name, [_middle(each.samples, _LONGEST_SIDE)]) for each in photographs],
            list(islice(sounds, _MOST_RECORDINGS)),
        )

    def trials(self, case: FamilyCase, rng: np.random.Generator) -> list[TrialHosts]:
        """The hosts of each trial of a case. There are none if the media are too few or small."""
        if case.side is None:
            return list(islice(self._excerpts(case), case.trials))
        large = [each for each in self.photographs if min(each.samples[0].shape) >= case.side]
        if case.files == 1:
            return [
                TrialHosts(each.name, [_middle(each.samples[0], case.side)])
                for each in large[: case.trials]
            ]
        pictures, count = [each.samples[0] for each in large], max(case.files, case.rival_files)
        drawn = (crops(pictures, case.side, count, rng) for _ in range(case.trials))
        return [hosts for hosts in drawn if len(hosts.samples) == count]

    def _excerpts(self, case: FamilyCase) -> Iterator[TrialHosts]:
        for each in self.recordings:
            length = case.samples or round(case.seconds * each.rate)
            if len(excerpt := each.samples[0][:length]) == length and excerpt.std() > 0:
                yield TrialHosts(each.name, [excerpt], each.rate)


def crops(pictures: Sequence[Array], side: int, count: int, rng: np.random.Generator) -> TrialHosts:
    """Up to `count` squares that do not overlap, from each picture in turn.

    Only when all are used do they come again, flipped or transposed.
    """
    piles = []
    for number in rng.permutation(len(pictures)):
        corner = tuple(int(rng.integers(length % side + 1)) for length in pictures[number].shape)
        piles.append(rng.permutation(Grid((side, side), corner).split(pictures[number])))
    squares = [each for each in chain.from_iterable(zip_longest(*piles)) if each is not None]
    turned = (
        np.rot90(each.T if turn % 2 else each, turn // 2)
        for turn in range(_ORIENTATIONS)
        for each in squares
    )
    chosen = list(islice(turned, count))
    return TrialHosts(f"crops of {side}×{side}", chosen, reused=max(0, len(chosen) - len(squares)))


def _middle(picture: Array, side: int) -> Array:
    top, left = (max(0, length - side) // 2 for length in picture.shape)
    return picture[top : top + side, left : left + side].copy()


def read_recording(source: Source) -> TrialHosts:
    """The mix of the channels in 16 bits, at half of the full scale to leave a mark room."""
    frame = next(source.frames()).mapped(lambda plane: plane[:_MOST_SAMPLES])
    mix = read_channel(frame, "mix").astype(np.float64)
    mix -= mix.mean()
    samples = np.rint(mix * (2**14 / (np.abs(mix).max() or 1))).astype(np.int16)
    return TrialHosts(source.name, [samples], int(source.rate or _USUAL_RATE))
