"""A secret or an estimate, made ready to be used on one file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from markleak.archive import PathLike
from markleak.arrays import Array, Floats
from markleak.errors import InputError
from markleak.estimate import Estimate
from markleak.estimate_file import load_key
from markleak.grid import Grid
from markleak.marking.bands import Band, bands
from markleak.marking.decoder import Correlation, correlate
from markleak.media import Frame, Source, to_array
from markleak.progress import Progress
from markleak.secret import Secret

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
        raise InputError(f"{source.name}: {error}") from None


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
        wanted = "(samples,)" if source.medium == "audio" else "(height, width)"
        raise InputError(
            f"the key has shape {secret.key.shape}, which is the wrong shape for {source.medium}: "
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


@dataclass(frozen=True, eq=False)
class Held:
    """A key, with the bits or bit probabilities that it records for this file, if any."""

    secret: Secret
    recorded: Floats

    @property
    def grid(self) -> Grid:
        return Grid(self.secret.block, self.secret.offset)

    def too_small(self) -> InputError:
        return InputError(
            f"the key has shape {self.secret.key.shape}, and not one whole block of that shape "
            "fits in the file: check that the key belongs to it"
        )

    def probability(self, band: Band, found: Correlation) -> tuple[Floats, bool]:
        """The recorded bits if the band bears them out, else those just read; and which it was.

        A file may share a key with the one that the bits describe, and carry another message.
        """
        if self.secret.scheme == "constant":
            return np.full(band.count, float(found.strength > 0.5)), False
        recorded, fresh = self.recorded[band.numbers], found.probability
        if not found.bears_out(recorded):
            return fresh, False
        return np.concatenate([recorded, fresh[len(recorded) :]]), True


def hold(key: Secret | Estimate, source: Source) -> Held:
    secret = as_secret(key)
    check_axes(secret, source)
    if isinstance(key, Estimate):
        return Held(secret, _recorded_for(key, source))
    if not (secret.key - secret.key_zero).any():
        raise InputError("the key adds nothing that tells one bit from the other: check its file")
    if secret.scheme_inferred and secret.scheme == "on-off":
        secret = _on_off_or_antipodal(secret, source)
    return Held(secret, secret.bits.astype(np.float32))


def _recorded_for(estimate: Estimate, source: Source) -> Floats:
    """The probabilities of the file with this path or, failing that, with this name."""
    if len(estimate.files) < 2:
        return estimate.bit_probability
    for label in (os.path.abspath, os.path.basename):
        matches = [i for i, s in enumerate(estimate.files) if label(s.name) == label(source.name)]
        if len(matches) == 1:
            return estimate.probabilities_by_file()[matches[0]]
    return np.empty(0)


def _on_off_or_antipodal(secret: Secret, source: Source) -> Secret:
    """A key and bits alone fit both schemes. Take antipodal where it reads clearly better."""
    grid = Grid(secret.block, secret.offset)
    band = next(bands(next(source.frames()), grid, secret.channel), None)
    if band is None:
        return secret
    opposite = replace(secret, scheme="antipodal", key_zero=-secret.key)
    shared = min(band.count, len(secret.bits))
    on_off, antipodal = (
        np.sum((correlate(band, each).position[:shared] > 0.5) != secret.bits[:shared])
        for each in (secret, opposite)
    )
    return opposite if antipodal < 0.7 * on_off else secret
