"""One channel of sound as the model hears it, with the samples that are no evidence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from markleak.arrays import Array, Floats


@dataclass(frozen=True, eq=False)
class Track:
    """
    Attributes
    ----------
    samples
        The mark plus whatever of the host could not be taken out.
    heard
        The channel itself, whose loudness sets the gains: marked, unless `host_known`.
    lost, silent
        Samples that say nothing of the key, and those of them that are digital silence.
    floor
        The variance of the rounding noise.
    start
        Where the first sample lies in its file.
    """

    samples: Floats
    heard: Floats
    lost: Array
    silent: Array
    floor: float
    start: int = 0
    host_known: bool = False

    def whole_blocks(self, block: int, offset: int) -> slice:
        """The samples in whole blocks of a grid that starts `offset` samples into the file."""
        first = max(offset - self.start, (offset - self.start) % block)
        return slice(first, first + max(0, len(self.samples) - first) // block * block)


def join_blocks(tracks: Sequence[Track], block: int, offset: int) -> Track:
    """The whole blocks of all the tracks, end to end."""
    cuts = [track.whole_blocks(block, offset) for track in tracks]
    parts = list(zip(tracks, cuts, strict=True))
    lost = np.concatenate([track.lost[cut] for track, cut in parts])
    # No prediction may reach across a seam.
    seams = np.cumsum([cut.stop - cut.start for cut in cuts])[:-1]
    lost[seams[seams > 0] - 1] = True
    return replace(
        tracks[0],
        samples=np.concatenate([track.samples[cut] for track, cut in parts]),
        heard=np.concatenate([track.heard[cut] for track, cut in parts]),
        lost=lost,
        silent=np.concatenate([track.silent[cut] for track, cut in parts]),
        floor=max(track.floor for track in tracks),
        start=0,
    )
