"""The scheme after JPEG.

Quantisation erases a mark from flat blocks and spares it in busy ones. To the pixel model that
looks like switching, so its reading is only a start.
"""

from collections.abc import Sequence

import numpy as np

from markleak.arrays import Floats
from markleak.inference.jpeg.coefficients import Coefficients
from markleak.inference.jpeg.fit import CosineKey, fit_key
from markleak.inference.picture.pooling import State
from markleak.inference.picture.posterior import Posterior
from markleak.types import Scheme

# A second state can buy up to this many nats a block just by mending the host model.
_DOUBT = 0.15
_CONSTANT_MARGIN = 0.1


def choose_key(
    found: Posterior, state: State, tiles: Sequence[Coefficients], known: Sequence[Floats | None]
) -> tuple[CosineKey, float | None]:
    """The likeliest key, and the nats by which it shows switching if that was in question."""
    starts, told = _starts(found, state), state.told.scheme
    if state.summary.keyed is not None:
        return fit_key(starts[found.scheme], tiles, known)[0], None
    wanted: list[Scheme] = list(starts) if told == "auto" else [told, "constant"]
    fits = {scheme: fit_key(starts[scheme], tiles, known) for scheme in wanted}
    constant, baseline = fits.pop("constant")
    doubt = _DOUBT * sum(len(tile.index) for tile in tiles)
    key, likelihood = max(
        fits.values(), key=lambda fit: fit[1] - doubt * (fit[0].scheme == "two-pattern")
    )
    lead = (likelihood - baseline) / key.redundancy
    # A constant mark claims every bit, so it has to win by a margin that grows with the blocks.
    chosen = (
        constant if told == "auto" and lead < -_CONSTANT_MARGIN * doubt / key.redundancy else key
    )
    return chosen, lead - doubt / key.redundancy


def _starts(found: Posterior, state: State) -> dict[Scheme, CosineKey]:
    key, key_zero = found.key[0], found.key_zero[0]
    rate = 1 - state.rate if found.flip else state.rate
    mean = state.marks[0].mean(state.rate)
    patterns: dict[Scheme, tuple[Floats, Floats, float]] = {
        "constant": (mean, mean, 0.5),
        "on-off": (2 * mean, 0 * mean, 0.5),
    }
    if state.summary.shows_swing(state.search_cost) or found.scheme not in patterns:
        patterns["antipodal"] = (key, key_zero, 0.5)
    if found.scheme not in patterns or state.summary.two_peaks > _DOUBT * state.summary.sums.blocks:
        patterns[found.scheme] = (key, key_zero, float(np.clip(rate, 0.1, 0.9)))
    redundancy = state.summary.redundancy.of_centre
    return {name: CosineKey.near(name, *each, redundancy) for name, each in patterns.items()}
