"""A secret or an estimate, made ready to be used on one file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np

from markleak.archive import PathLike
from markleak.arrays import Array, Floats
from markleak.errors import InputError
from markleak.estimate import Estimate, load_key
from markleak.marking.calibration import calibrated
from markleak.marking.reader import Reader
from markleak.media import Frame, Source, to_array
from markleak.secret import Secret
from markleak.types import Progress

KeyLike: TypeAlias = Secret | Estimate | PathLike

NO_KEY = 'the attack found no key (its verdict is "none")'


@contextmanager
def naming(source: Source) -> Iterator[None]:
    """Put the file's name on errors from code that sees only samples."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(source.name):
            raise
        raise type(error)(f"{source.name}: {error}") from None


def open_key(key: KeyLike) -> Secret | Estimate:
    if isinstance(key, str | os.PathLike):
        return load_key(key)
    if not isinstance(key, Secret | Estimate):
        raise InputError(
            f"a value of type {type(key).__name__} is not a key: give a Secret, an Estimate or "
            "the path of either. Secret.from_arrays makes one from your own arrays"
        )
    return key


def found_nothing(key: Secret | Estimate) -> bool:
    return isinstance(key, Estimate) and key.verdict == "none"


def as_secret(key: Secret | Estimate) -> Secret:
    """An estimate's best guess, taken as the truth."""
    if isinstance(key, Secret):
        return key
    return Secret(
        key=key.key,
        key_zero=key.key_zero if key.key_zero.any() else np.empty(0),
        bits=key.bits,
        scheme=key.scheme,
        offset=key.offset,
        channel=key.channel,
        gain=key.gain,
        full_scale=key.full_scale,
    )


def check_axes(secret: Secret, source: Source) -> None:
    if (len(secret.block) == 1) != (source.medium == "audio"):
        audio = source.medium == "audio"
        medium, wanted = ("audio", "(samples,)") if audio else ("images", "(height, width)")
        raise InputError(
            f"the key has shape {secret.key.shape}, which is the wrong shape for {medium}: "
            f"give a key shaped like one block, as {wanted}"
        )


def counted(source: Source, stage: str, progress: Progress) -> Iterator[Frame]:
    for done, frame in enumerate(source.frames()):
        progress(stage, done, None)
        yield frame


def only_array(frames: Iterator[Frame], source: Source, instead: str) -> Array:
    first = next(frames)
    if next(frames, None) is not None:
        raise InputError(f"it has several frames, which one array does not hold: use {instead}")
    return to_array(first, source)


def as_reader(key: Secret | Estimate, source: Source) -> Reader:
    secret = as_secret(key)
    check_axes(secret, source)
    if not (secret.key - secret.key_zero).any():
        raise InputError("the key adds nothing that tells one bit from the other: check its file")
    if isinstance(key, Estimate):
        return Reader(secret, _recorded_for(key, source))
    if secret.scheme_inferred:
        secret = calibrated(secret, next(source.frames()))
    return Reader(secret, secret.bits.astype(np.float32))


def _recorded_for(estimate: Estimate, source: Source) -> Floats:
    """The probabilities of the file with this path or, failing that, with this name."""
    if len(estimate.files) < 2:
        return estimate.bit_probability
    for label in (os.path.abspath, os.path.basename):
        matches = [i for i, s in enumerate(estimate.files) if label(s.name) == label(source.name)]
        if len(matches) == 1:
            return estimate.probabilities_by_file()[matches[0]]
    return np.empty(0)
