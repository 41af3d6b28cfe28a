"""What a user should know about an estimate that does not show in its numbers."""

import warnings

from markleak.errors import MarkleakWarning


def warn_of_remains(name: str) -> None:
    warnings.warn(
        f"{name} was compressed with loss: the estimate and its intervals describe what is left "
        "of the mark, and the key that was embedded may differ by more",
        MarkleakWarning,
        stacklevel=3,
    )
