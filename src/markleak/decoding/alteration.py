"""Following a mark into a copy that was cropped, given a lead-in, or made louder or fainter."""

from dataclasses import dataclass, replace
from itertools import islice, product
from math import isnan, log, prod

import numpy as np

from markleak.arrays import Floats
from markleak.attacking.frames import InputFile
from markleak.attacking.sought import SoughtKey
from markleak.core.verdict import DECISIVE
from markleak.decoding.strips import KeyedBlocks
from markleak.errors import already_named
from markleak.grid import Shape
from markleak.marking import rules
from markleak.marking.keys import grid_in, resized, scaled
from markleak.marking.messages import read_message
from markleak.media import Source
from markleak.media.strips import Strip, read_channel, strips
from markleak.parallel.threads import one_thread
from markleak.scoring import overlap
from markleak.secret import Secret
from markleak.types import NATURAL_DEFENCES

# A key whose size is off by this share leaves a thousandth of its mark, so it stays as it is.
_SAME_SIZE = 0.03
# The first host model is fitted with the mark in place, and misjudges its size by up to this.
_ROUGHLY = 1.5
_SIZE_ROUNDS = 3
# These bound the cost: the strips that may be blank, and the places that are tried for a text.
_MOST_BLANK, _MOST_PLACES = 64, 64


@dataclass(frozen=True)
class Alteration:
    """How a key's mark lies in one file.

    Attributes
    ----------
    scale
        The mark's size, as a multiple of the key's.
    sighted
        Whether the file's phases agree with the key's beyond chance, at this offset.
    """

    offset: Shape
    scale: float = 1.0
    sighted: bool = False

    @classmethod
    def of(
        cls, secret: Secret, source: Source, *, key_error: float = 0.0, separated: bool = True
    ) -> "Alteration":
        """Search a file. `key_error` is that of a key that was estimated, or NaN if unknown."""
        if secret.defence in (*NATURAL_DEFENCES, "key-per-block"):
            # These add no fixed pattern to look for.
            return cls(secret.offset)
        ones, zeros = rules.states(secret)
        key = SoughtKey.of(ones, zeros, secret.channel, secret.placement, separated=separated)
        with one_thread(), already_named():
            seen = key.locate(key.looks(InputFile(0, source, None)), secret.offset)
        # A gain follows the file's level by itself, and `calibrated` has sized a bare key.
        fixed = secret.gain == secret.defence == "none" and not secret.scheme_inferred
        if not (seen.found and fixed and separated) or isnan(key_error):
            return cls(seen.offset, sighted=seen.found)
        with one_thread():
            scale = _scale(replace(secret, offset=seen.offset), source, max(_SAME_SIZE, key_error))
        return cls(seen.offset, scale, sighted=True)

    def applied_to(self, secret: Secret) -> Secret:
        return replace(scaled(secret, self.scale), offset=self.offset)


def _scale(secret: Secret, source: Source, tolerance: float) -> float:
    """The size of a mark that is known to show, if a change of level has made it. Else 1.

    What a codec or a removal leaves of a mark shows too, but is no whole mark of a smaller size.
    """
    grids = ((frame, grid_in(secret, frame)) for frame in source.counted())
    every = (strip for frame, grid in grids for strip in strips(frame, grid, secret.channel))
    strip = next((each for each in islice(every, _MOST_BLANK) if np.ptp(each.blocks)), None)
    if strip is None or abs((level := _level(secret, strip)) - 1) < _SAME_SIZE / 2:
        return 1.0
    secret = resized(secret, strip.block)
    blocks = KeyedBlocks(strip, secret)
    if 1 / _ROUGHLY < (scale := blocks.rough_size()) < _ROUGHLY:
        scale = 1.0
    for _ in range(_SIZE_ROUNDS):
        blocks = blocks if scale == 1 else KeyedBlocks(strip, scaled(secret, scale))
        size, error = blocks.size()
        scale, error = scale * size, scale * error
        if scale <= 0 or abs(scale - 1) < max(tolerance, error * (2 * DECISIVE) ** 0.5):
            return 1.0
    # Either the file's level has moved most of the way too, or the bits stand clear at this size.
    follows_level = abs(log(scale / level)) < abs(log(scale)) / 2
    return scale if follows_level or (not source.lossy and blocks.is_whole()) else 1.0


def _level(secret: Secret, strip: Strip) -> float:
    """The deviation of a strip's frame over that of the secret's own marked file, or NaN."""
    if secret.dwr is None:
        return np.nan
    host = sum(map(np.var, secret.carriers)) * 10 ** (secret.dwr / 10)
    marked = np.sqrt(host + rules.plain_distortion(secret)) * rules.key_unit(
        secret, strip.full_scale
    )
    return float(read_channel(strip.whole, secret.channel).std() / marked)


def text_in_layout(table: Floats, counts: Shape, shift: Shape | None) -> str | None:
    """The text in (*blocks, K) probabilities that were marked in a file with these `counts`.

    `shift` is where their first block lay in that file. If it is not known and the places are
    few, each is tried.
    """
    ours = table.shape[:-1]
    spare = [range(min(0, b - a), max(0, b - a) + 1) for a, b in zip(ours, counts, strict=True)]
    few = prod(map(len, spare)) <= _MOST_PLACES
    for place in [shift] if shift else product(*spare) if few else ():
        whole, (mine, its) = np.full((*counts, table.shape[-1]), 0.5), overlap(ours, counts, place)
        whole[its] = table[mine]
        if text := read_message(whole.reshape(-1, table.shape[-1])):
            return text
    return None
