"""Carrying a key from one sample range to another."""


def unit_ratio(source: float | None, target: float | None) -> float:
    """What one unit of full scale `source` is worth in `target`; one where either is unknown."""
    return target / source if source and target else 1.0
