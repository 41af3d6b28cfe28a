"""The errors and warnings that markleak raises on purpose."""

from numbers import Integral


class MarkleakError(Exception):
    """A job that could not be done. The message gives the file, the cause and the remedy."""


class InputError(MarkleakError, ValueError):
    """A file, array or argument that cannot be used."""


class KeyRoundsAway(InputError):
    """A key so faint that a file of whole numbers would hold little or none of it."""


class OutputError(MarkleakError, OSError):
    """A result that could not be written."""


class MarkleakWarning(UserWarning):
    """The job ran, but something about it deserves a look."""


def require_count(name: str, value: object, least: int = 1) -> int:
    """Refuse an argument that is not a whole number from `least` up."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")
    return int(value)
