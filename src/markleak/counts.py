"""The check on an argument that counts something."""

from numbers import Integral

from markleak.errors import InputError


def require_count(name: str, value: object, least: int = 1) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")
    return int(value)
