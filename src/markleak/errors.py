"""The errors and warnings that markleak raises on purpose."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import currentframe
from itertools import takewhile
from numbers import Integral
from traceback import walk_stack


class MarkleakError(Exception):
    """A job that could not be done. The message gives the file, the cause and the remedy."""


class InputError(MarkleakError, ValueError):
    """A file, array or argument that cannot be used."""

    _names_its_file = False


class KeyRoundsAway(InputError):
    """A key so faint that a file of whole numbers would hold little or none of it."""


class OutputError(MarkleakError, OSError):
    """A result that could not be written."""


class MarkleakWarning(UserWarning):
    """The job ran, but something about it deserves a look."""


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put a file's name on errors from code that sees only samples."""
    try:
        yield
    except InputError as error:
        if error._names_its_file:
            raise
        named = type(error)(f"{name}: {error}")
        named._names_its_file = True
        raise named from None


@contextmanager
def already_named() -> Iterator[None]:
    """Keep `naming` off errors from code that names its file itself."""
    try:
        yield
    except InputError as error:
        error._names_its_file = True
        raise


def warn(message: str) -> None:
    """Issue a `MarkleakWarning` from the line of the caller's own code that led to it."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(currentframe()))
    ours = takewhile(lambda name: name.partition(".")[0] in ("markleak", "contextlib"), modules)
    warnings.warn(message, MarkleakWarning, stacklevel=1 + len(list(ours)))


def warn_of_lossy(name: str) -> None:
    """Say what an estimate from a compressed file cannot show in its numbers."""
    warn(
        f"{name} was compressed with loss: the estimate describes what is left "
        "of the mark, and the key that was embedded may differ by more"
    )


def warn_of_other_count(given: int | None, fitted: int) -> None:
    """Say so if a number of carriers was given, and the estimate has another."""
    if given not in (None, fitted):
        warn(
            f"{given} carriers were given, but no fit of so many was found and the estimate has "
            f"{fitted}: leave out carriers to have them counted, or give more blocks"
        )


def require_count(name: str, value: object, least: int = 1) -> int:
    """Refuse an argument that is not a whole number from `least` up."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")
    return int(value)
