"""Pictures and video whose spectra share a ring."""

from collections import Counter
from math import prod
from typing import Self

import numpy as np

from markleak.attacking.spectrum.domain import Sample, SpectrumDomain
from markleak.errors import InputError
from markleak.grid import Grid
from markleak.search.spectrum.fits import SpectralFit
from markleak.search.spectrum.pictures import SMALLEST_SIDE, search_pictures

# The size of the search's sample.
_MOST_PIXELS, _FEWEST_FRAMES, _MOST_FRAMES, _MOST_BLOCKS = 2**25, 4, 64, 512


class PictureSpectrumDomain(SpectrumDomain):
    """Each frame is one block, unless a block is given."""

    smallest_side = SMALLEST_SIDE

    @property
    def _tiled(self) -> bool:
        return self.options.block is not None

    @property
    def _tiles(self) -> Grid | None:
        options = self.options
        return Grid(options.block, options.offset or (0, 0)) if options.block else None

    @property
    def _least(self) -> Grid:
        """A grid on which each frame must hold a block."""
        return self._tiles or Grid.at_origin((SMALLEST_SIDE, SMALLEST_SIDE))

    def _checked(self) -> Self:
        if not self._tiled and any(self.options.offset or ()):
            raise InputError(
                "a mark in the spectrum of pictures takes an offset only with a block: give both, "
                "or neither"
            )
        self._check_frames(self._least)
        self._check_message(self._tiles)
        return self

    def _usual_grid(self, channel: str) -> Grid:
        shapes = Counter(frame.shapes[channel] for frame in self.frames)
        return self._tiles or Grid.at_origin(shapes.most_common(1)[0][0])

    def _sample(self) -> Sample:
        """Frames that lie far apart, since those repeat their host least."""
        largest = max(prod(shape) for frame in self.frames for shape in frame.shapes.values())
        count = int(np.clip(_MOST_PIXELS // largest, _FEWEST_FRAMES, _MOST_FRAMES))
        wanted = range(0, len(self.frames), -(-len(self.frames) // count))
        indices = {(self.frames[index].file, self.frames[index].number): index for index in wanted}
        return {
            indices[file, number]: frame
            for file in sorted({file for file, _ in indices})
            for number, frame in enumerate(self.inputs[file].frames())
            if (file, number) in indices
        }

    def _search_channel(self, sample: Sample, channel: str) -> SpectralFit | None:
        if not all(frame.n_blocks(self._least, channel) for frame in self.frames):
            # A video's colour planes can be smaller than the luma that was checked.
            return None
        most, symbols = (
            max(1, _MOST_BLOCKS // len(sample)),
            self._known_symbols(self._tiles, channel),
        )
        pictures = [next(frame.runs(self._tiles, channel)).first(most) for frame in sample.values()]
        own = [symbols[index][: len(each)] for index, each in zip(sample, pictures, strict=True)]
        known = np.concatenate(own) if self._message else None
        return search_pictures(pictures, self._usual_grid(channel), self.options, known)
