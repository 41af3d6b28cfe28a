"""The .npz files that hold secrets and estimates."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from markleak.arrays import Array, Bits, Floats
from markleak.errors import InputError
from markleak.grid import Shape
from markleak.limits import load_npz
from markleak.masks import texture_mask
from markleak.outputs import atomic_output

FORMAT_VERSION = 2
# A file with none of these is written as version 1, so that earlier releases can read it.
_NEW_IN_VERSION_2 = (
    "carriers",
    "domain",
    "file_found",
    "file_offsets",
    "mask",
    "period",
    "placement",
    "separated",
)
_DEFENCES_IN_VERSION_1 = ("none", "improved", "natural", "key-per-block")

PathLike: TypeAlias = str | os.PathLike[str]
Word = TypeVar("Word", bound=str)


def write_archive(path: PathLike, entries: Mapping[str, object], *, force: bool) -> None:
    """Write the entries that are not None to exactly this path, for its owner alone."""
    arrays: dict[str, Any] = {name: value for name, value in entries.items() if value is not None}
    new_defence = arrays.get("defence", "none") not in _DEFENCES_IN_VERSION_1
    version = 2 if new_defence or any(name in arrays for name in _NEW_IN_VERSION_2) else 1
    with atomic_output(path, force=force, private=True) as draft, draft.open("wb") as file:
        np.savez_compressed(file, format_version=version, **arrays)


def with_first(first: Array, stack: ArrayLike, axis: int, name: str) -> Array:
    """A stack of arrays along `axis`, with `first` in its first place. The stack may be empty."""
    first, stack = np.expand_dims(first, min(axis, np.ndim(first))), np.asarray(stack)
    if stack.ndim <= axis or stack.shape[axis] <= 1:
        return first
    if np.delete(stack.shape, axis).tolist() != np.delete(first.shape, axis).tolist():
        raise InputError(f"{name} has shape {stack.shape}, but its first part is {first.shape}")
    return np.concatenate([first, np.delete(stack, 0, axis)], axis)


def as_mask(value: object, gain: str) -> Floats:
    """The table of a "texture" gain, by default the usual one. Any other gain has none."""
    if gain != "texture":
        return np.empty(0)
    mask, usual = as_numbers(value, "mask"), texture_mask()
    if mask.size and (mask.shape != usual.shape or np.abs(mask).max() > 20):
        raise InputError(f"mask must be a table of log gains, shaped {usual.shape}")
    return mask if mask.size else usual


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
