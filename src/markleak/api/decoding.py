"""`markleak.decode`, `markleak.remove` and `markleak.remove_file`."""

from dataclasses import replace
from functools import partial

import numpy as np

from markleak.archive import PathLike
from markleak.arrays import Array, Bits
from markleak.decoding.decoder import DecodeResult, read_bits
from markleak.decoding.removal import Removal, RestorerFor, in_samples, restore_array, restore_file
from markleak.errors import warn
from markleak.estimate import Estimate
from markleak.marking.keys import NO_KEY, KeyLike, found_nothing, load_key
from markleak.media import Source, open_source
from markleak.media.opening import Input
from markleak.media.resampling import resampled
from markleak.outputs import check_output
from markleak.secret import Secret
from markleak.types import Progress, silent


def decode(marked: Input, key: KeyLike) -> Bits:
    """Read one bit from each whole block, on each carrier.

    Parameters
    ----------
    marked
        A path or an array. It may have been cropped, given a lead-in, or changed in level.
    key
        A secret, an estimate, or the path of either. With a secret, the bits always come from
        the samples. An estimate gives its own bits for a file that it was made from and that
        still carries them, since those were fitted together with the key.

    Returns
    -------
    bits
        Row by row, then frame by frame: as (blocks,), or (blocks, K) for several carriers.
        `read_message` finds any text in them. An estimate whose verdict is "none" holds no key: it
        gives a zero for each of its bits, with a warning. One whose carriers are not `separated`
        is refused.
    """
    source, key = open_source(marked), load_key(key)
    if found_nothing(key):
        warn(f"{NO_KEY}, so no bits were read")
        return np.zeros_like(key.bits)
    return _read(source, key, silent).bits


def read(marked: Input, key: KeyLike, *, progress: Progress = silent) -> DecodeResult:
    """Like `decode`, with all else that the key shows. Without a key it is an error."""
    return _read(open_source(marked), load_key(key), progress)


def remove(marked: Input, key: KeyLike) -> Array:
    """Subtract a mark, and return an array of the same shape and type.

    `key` is a secret, an estimate, or the path of either. Each block loses the pattern that its
    bit's probability makes likely, which gives the least squared error. If an estimate's carriers
    are not `separated`, it loses its least-squares projection on them. An estimate whose verdict
    is "none" holds no key: it gives an unchanged copy, with a warning.
    """
    source, key = open_source(marked), load_key(key)
    return restore_array(source, key, _restorer(key))


def remove_file(
    marked: Input, path: PathLike, key: KeyLike, *, force: bool = False, progress: Progress = silent
) -> Removal:
    """Like `remove`, but from file to file and frame by frame. Without a key it is an error."""
    source = open_source(marked)
    check_output(path, force=force, inputs=[source.path, key])
    key = load_key(key)
    return restore_file(source, path, key, _restorer(key), force=force, progress=progress)


def _restorer(key: Secret | Estimate) -> RestorerFor:
    if _in_spectrum(key):
        from markleak.decoding.spectrum.decoder import in_spectrum

        return in_spectrum
    return partial(in_samples, search=True)


def _read(source: Source, key: Secret | Estimate, progress: Progress) -> DecodeResult:
    if estimate := _in_spectrum(key):
        from markleak.decoding.spectrum.decoder import read_spectrum

        return read_spectrum(source, estimate, progress)
    if isinstance(key, Estimate) and key.period and source.medium != "audio":
        source, key = resampled(source, key.period, key.block), replace(key, period=())
    return read_bits(source, key, progress, search=True)


def _in_spectrum(key: Secret | Estimate) -> Estimate | None:
    """The key, if it is one in the spectrum. Its decoder is loaded only then."""
    if isinstance(key, Estimate) and key.domain == "spectrum" and not found_nothing(key):
        return key
    return None
