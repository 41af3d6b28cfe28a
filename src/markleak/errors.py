"""The errors and warnings that markleak raises on purpose."""


class MarkleakError(Exception):
    """A job that could not be done. The message gives the file, the cause and the remedy."""


class InputError(MarkleakError, ValueError):
    """A file, array or argument that cannot be used."""


class OutputError(MarkleakError, OSError):
    """A result that could not be written."""


class MarkleakWarning(UserWarning):
    """The job ran, but something about it deserves a look."""
