"""A quick look at one block length: how much repeats, where blocks start, and rough amplitudes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from markleak.arrays import Floats
from markleak.inference.audio.host import fit_host
from markleak.inference.audio.sound import Sound
from markleak.inference.audio.track import Track

# Low, so that the predictor cannot learn much of a short block's mark.
_ORDER = 15


@dataclass(frozen=True, eq=False)
class Whitened:
    """One channel of some sounds: its tracks, and their prediction errors at unit variance."""

    sounds: Sequence[Sound]
    channel: str
    tracks: Sequence[Track]
    errors: Sequence[Floats]

    @classmethod
    def of(cls, sounds: Sequence[Sound], channel: str) -> "Whitened":
        tracks = [sound.track(channel) for sound in sounds]
        errors = [fit_host(track, _ORDER).errors.astype(np.float32) for track in tracks]
        return cls(sounds, channel, tracks, errors)

    def rows(self, block: int, offset: int, margin: int = 0) -> Floats:
        """The whole blocks, each with `margin` more samples on either side."""
        rows = []
        for track, errors in zip(self.tracks, self.errors, strict=True):
            padded = np.pad(errors, (margin, margin + block))
            windows = sliding_window_view(padded, block + 2 * margin)
            rows.append(windows[track.whole_blocks(block, offset)][::block])
        return np.concatenate(rows)


@dataclass(frozen=True, eq=False)
class Survey:
    """
    Attributes
    ----------
    strength
        The energy of the mean block and of the first principal component, beyond that of noise.
    components
        The amplitudes of the first two principal components, as (2, blocks).
    """

    block: int
    offset: int
    strength: float
    components: Floats

    @property
    def is_notable(self) -> bool:
        return bool(self.strength > 3 * np.sqrt(2 * self.block))


def survey(whitened: Whitened, block: int, offset: int | None) -> Survey:
    """Look at one grid, or with no `offset` at the best grid of this length."""
    if offset is not None:
        return _survey_grid(whitened, block, offset)
    # One of two grids half a block apart holds at least three quarters of each true block.
    uncut, halfway = (_survey_grid(whitened, block, at) for at in (0, block // 2))
    start = _rough_offset(whitened, max(uncut, halfway, key=lambda seen: seen.strength))
    cut = _survey_grid(whitened, block, start) if start else uncut
    return cut if cut.strength > uncut.strength + 4 * np.log(block) else uncut


def _survey_grid(whitened: Whitened, block: int, offset: int) -> Survey:
    rows = whitened.rows(block, offset)
    live = np.any(rows, axis=1)
    count = max(1, int(live.sum()))
    mean = rows.sum(axis=0) / count
    rows -= mean
    rows[~live] = 0
    energy, components = _principal_components(rows)
    noise = float(np.vdot(rows, rows)) / (max(1, count - 1) * block)
    strength = count * float(mean @ mean) - noise * block
    strength += max(0.0, energy - noise * (np.sqrt(count) + np.sqrt(block)) ** 2)
    return Survey(block, offset, strength, components)


def _rough_offset(whitened: Whitened, seen: Survey) -> int:
    """Where the run of samples that follows the surveyed amplitudes starts."""
    margin = seen.block // 2
    follows = (seen.components[0] @ whitened.rows(seen.block, seen.offset, margin)) ** 2
    total = np.concatenate([[0], np.cumsum(follows, dtype=np.float64)])
    start = int(np.argmax(total[seen.block :] - total[: -seen.block]))
    offset = (seen.offset + start - margin) % seen.block
    # The predictor smears the border over a few samples.
    return 0 if min(offset, seen.block - offset) <= min(2, seen.block // 16) else offset


def _principal_components(rows: Floats) -> tuple[float, Floats]:
    """The top squared singular value and two left singular vectors, by subspace iteration."""
    if min(rows.shape) < 2:
        return 0.0, np.zeros((2, len(rows)), np.float32)
    # A fixed start, so that the attack needs no seed.
    right = np.random.default_rng(0).standard_normal((rows.shape[1], 6), np.float32)
    for _ in range(8):
        right = np.linalg.qr(((rows @ right).T @ rows).T)[0]
    left, values, _ = np.linalg.svd(rows @ right, full_matrices=False)
    return float(values[0]) ** 2, left[:, :2].T
