"""Recordings whose spectra share an echo or chips."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from markleak.arrays import Array, Floats
from markleak.attacking.spectrum.domain import Sample, SpectrumDomain
from markleak.errors import InputError
from markleak.grid import Grid, Shape
from markleak.search.spectrum.fits import SpectralFit
from markleak.search.spectrum.segments import LONGEST_SEGMENT, SHORTEST_SEGMENT
from markleak.search.spectrum.sound import USUAL_FRAME, SoundSearch

# The size of the search's sample: 47 s at 44.1 kHz, or so many of a longer block that is given.
_MOST_SAMPLES, _FEWEST_BLOCKS, _MOST_RECORDINGS = 2**21, 4, 64


class SoundSpectrumDomain(SpectrumDomain):
    """Each recording is one frame, and their grids all start alike."""

    smallest_side = 64

    @property
    def _offset(self) -> int:
        return self.options.offset[0] if self.options.offset else 0

    @cached_property
    def _lengths(self) -> Array:
        """Of each recording, from the offset on."""
        return np.array([frame.shapes["mix"][0] - self._offset for frame in self.frames])

    def _checked(self) -> Self:
        options = self.options
        if options.whole:
            if self._offset:
                raise InputError("a block that is a whole recording has no offset: leave it out")
            if np.ptp(self._lengths):
                raise InputError(
                    "the recordings differ in length, so their whole spectra do not share a key: "
                    "give a block, or leave it to be found"
                )
            options = replace(options, block=(int(self._lengths[0]),), offset=(0,), whole=False)
        grid = Grid(options.block or (SHORTEST_SEGMENT,), (self._offset,))
        self._check_frames(grid)
        if options.block:
            self._check_message(grid)
        return replace(self, options=options)

    def _usual_grid(self, channel: str) -> Grid:
        return Grid(
            self.options.block or (min(USUAL_FRAME, _most_held(self._lengths)),), (self._offset,)
        )

    def _sample(self) -> Sample:
        """The first recordings, of which only the last may be cut short."""
        (block,), sample = self.options.block or (USUAL_FRAME,), {}
        room = max(_MOST_SAMPLES, _FEWEST_BLOCKS * block)
        for each in self.inputs[:_MOST_RECORDINGS]:
            (recording,) = each.frames()
            sample[each.file] = recording.start(self._offset + room)
            room -= self._lengths[each.file]
            if room < _FEWEST_BLOCKS * block:
                break
        return sample

    def _search_channel(self, sample: Sample, channel: str) -> SpectralFit | None:
        recordings = [next(each.runs(None, channel)) for each in sample.values()]
        shapes = [each.shape for each in recordings]
        return SoundSearch(
            recordings=recordings,
            options=self.options,
            longest=_most_held(np.ravel(shapes) - self._offset),
            rate=self.inputs[0].source.rate,
            lengths=self.options.block or self._lengths_for_message,
            known_symbols=partial(self._known_in, shapes) if self._message else None,
        ).best()

    @cached_property
    def _lengths_for_message(self) -> list[int] | None:
        """The lengths of segment that give as many as there are known bits, if there are any."""
        if self._message is None:
            return None
        tried, bits = np.arange(SHORTEST_SEGMENT, LONGEST_SEGMENT + 1), len(self._message.symbols)
        spare = sum(length // tried for length in self._lengths) - bits
        # The last block may be unmarked, and an unknown offset may cost one in each recording.
        most = 1 if self.options.offset else 1 + len(self._lengths)
        if not len(fitting := tried[(spare >= 0) & (spare <= most)]):
            raise InputError(
                f"{bits:,} known bits fit no block of {SHORTEST_SEGMENT} to {LONGEST_SEGMENT} "
                "samples: give one for each block, and the block"
            )
        return [int(length) for length in fitting]

    def _known_in(self, shapes: Sequence[Shape], grid: Grid) -> Floats:
        """The (n, 1) symbols of the sample's blocks, whose recordings have these shapes."""
        symbols = zip(self._known_symbols(grid, "mix"), shapes, strict=False)
        return np.concatenate([own[: grid.counts(shape)[0]] for own, shape in symbols])


def _most_held(lengths: Array) -> int:
    """The longest block that half of these recordings hold, so that one short clip limits none."""
    return int(np.sort(lengths)[len(lengths) // 2])
