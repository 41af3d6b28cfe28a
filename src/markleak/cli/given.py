"""The files that `attack` is given besides its media, read before the long work starts."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from markleak.api.holding import check_axes
from markleak.archive import Archive, as_bits
from markleak.arrays import Bits
from markleak.errors import InputError
from markleak.media import Source
from markleak.secret import Secret


def load_truths(paths: Sequence[Path], sources: Sequence[Source]) -> list[Secret]:
    """One secret, or one for each source."""
    if len(paths) > 1 and len(paths) != len(sources):
        raise InputError(
            f"{len(paths)} secrets do not match {len(sources)} marked files: "
            "give one --truth, or one for each file in their order"
        )
    secrets = [Secret.load(path) for path in paths]
    for path, secret in zip(paths, secrets, strict=True):
        try:
            check_axes(secret, sources[0])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    return secrets


def load_bits(paths: Sequence[Path]) -> Bits:
    """The array `bits` of each .npz file in turn. No key that lies beside it is passed on."""
    parts = []
    for path in paths:
        archive = Archive.open(path)
        try:
            parts.append(as_bits(archive.array("bits")))
        except InputError as error:
            raise InputError(
                f"{path}: not a usable message: {error}. Give a secret, or an .npz file with bits"
            ) from None
    return np.concatenate(parts)
