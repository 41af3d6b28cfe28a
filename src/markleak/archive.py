"""The .npz files that hold secrets and estimates."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from markleak.arrays import Array, Bits, Floats
from markleak.errors import InputError
from markleak.grid import Shape
from markleak.limits import load_npz
from markleak.outputs import atomic_output

FORMAT_VERSION = 1

PathLike: TypeAlias = str | os.PathLike[str]
Word = TypeVar("Word", bound=str)


def write_archive(path: PathLike, entries: Mapping[str, object], *, force: bool) -> None:
    """Write the entries that are not None to exactly this path, for its owner alone."""
    arrays: dict[str, Any] = {name: value for name, value in entries.items() if value is not None}
    with atomic_output(path, force=force, private=True) as draft, draft.open("wb") as file:
        np.savez_compressed(file, format_version=FORMAT_VERSION, **arrays)


def as_numbers(value: object, name: str) -> Floats:
    """Finite real numbers, in double precision."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} is not a regular array of numbers") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    return array.astype(np.float64)


def as_bits(value: object, name: str = "bits") -> Bits:
    """Zeros and ones, from those or from the signs in which many embedders keep their bits."""
    numbers = as_numbers(value, name).ravel()
    if not (np.isin(numbers, (0, 1)).all() or np.isin(numbers, (-1, 1)).all()):
        raise InputError(f"{name} must hold only 0 and 1, or only -1 and 1")
    return (numbers > 0).astype(np.uint8)


@dataclass(frozen=True)
class Archive:
    """A file's entries, each checked as it is taken. Errors leave the file's name to the caller."""

    entries: Mapping[str, Array]

    @classmethod
    def open(cls, path: PathLike) -> "Archive":
        archive = cls(load_npz(path))
        version = np.asarray(archive.entries.get("format_version", FORMAT_VERSION))
        if version.size != 1 or version.dtype.kind not in "iuf" or not version.item() >= 1:
            raise InputError(f"{path}: its format_version is not a version number")
        if version.item() > FORMAT_VERSION:
            raise InputError(
                f"{path}: it has format version {version.item()}, and this markleak reads up to "
                f"version {FORMAT_VERSION}: update markleak"
            )
        return archive

    def __contains__(self, name: str) -> bool:
        return name in self.entries

    def array(self, name: str) -> Array:
        if name not in self.entries:
            raise InputError(f"it has no entry {name!r}")
        return self.entries[name]

    def numbers(self, name: str) -> Floats:
        return as_numbers(self.array(name), name)

    def measures(self, name: str) -> Floats:
        """Numbers among which NaN and infinity have a meaning."""
        if self.array(name).dtype.kind not in "biuf":
            raise InputError(f"{name} must hold real numbers")
        return self.array(name)

    def measure(self, name: str) -> float:
        if self.measures(name).size != 1:
            raise InputError(f"{name} must be one number")
        return float(self.measures(name).item())

    def shape(self, name: str) -> Shape:
        sizes = self.numbers(name).ravel()
        if (sizes < 0).any() or (sizes % 1).any():
            raise InputError(f"{name} must hold whole numbers from 0 up")
        return tuple(int(size) for size in sizes)

    def text(self, name: str) -> str:
        array = self.array(name)
        if array.size != 1 or array.dtype.kind not in "SU":
            raise InputError(f"{name} must be one string")
        value = array.item()
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def word(self, name: str, choices: Sequence[Word]) -> Word:
        value = self.text(name)
        if value not in choices:
            raise InputError(f"its {name} {value!r} is not one of {', '.join(choices)}")
        return next(choice for choice in choices if choice == value)

    def under(self, prefix: str) -> list[str]:
        """What follows `prefix` in the names that start with it."""
        return [name.removeprefix(prefix) for name in self.entries if name.startswith(prefix)]
