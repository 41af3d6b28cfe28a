"""Where in a frame's colours a mark can sit."""

import numpy as np

from markleak.arrays import Floats
from markleak.errors import InputError

# What one unit of mark adds to red, green and blue, and how it is read back (BT.601).
_RGB_DIRECTIONS = {
    "luma": (1.0, 1.0, 1.0),
    "red": (1.0, 0.0, 0.0),
    "green": (0.0, 1.0, 0.0),
    "blue": (0.0, 0.0, 1.0),
    "cb": (0.0, -0.344136, 1.772),
    "cr": (1.402, -0.714136, 0.0),
}
_RGB_READINGS = _RGB_DIRECTIONS | {
    "luma": (0.299, 0.587, 0.114),
    "cb": (-0.168736, -0.331264, 0.5),
    "cr": (0.5, -0.418688, -0.081312),
}


def channel_names(layout: str, colours: int) -> tuple[str, ...]:
    """The channels of a frame with this layout and number of colours, the default first."""
    if layout == "audio":
        return ("mix", *(str(number + 1) for number in range(colours)))
    if layout == "grey":
        return ("luma",)
    return ("luma", "cb", "cr") if layout == "yuv" else (*_RGB_DIRECTIONS, "rgb")


def directions(layout: str, colours: int, channel: str) -> Floats:
    """What one unit of each key adds to each colour, as (keys, colours).

    Only "rgb" has more than one key. A colour whose entries are zero may have another size.
    """
    names = channel_names(layout, colours)
    if channel not in names:
        raise InputError(f"{layout} samples have no channel {channel!r}: use {', '.join(names)}")
    if channel == "rgb":
        return np.eye(3)
    if channel == "mix":
        return np.ones((1, colours))
    if layout in ("rgb", "cmyk"):
        return np.array([_RGB_DIRECTIONS[channel]])
    return np.eye(colours)[[names.index(channel) - (layout == "audio")]]


def readings(layout: str, colours: int, channel: str) -> Floats:
    """The weights that read each key's channel out of the colours, as (keys, colours)."""
    weights = directions(layout, colours, channel)
    if layout in ("rgb", "cmyk") and channel != "rgb":
        return np.array([_RGB_READINGS[channel]])
    return weights / colours if channel == "mix" else weights


def channel_of_scatter(layout: str, scatter: Floats, noise: float = 0.0) -> str:
    """The channel that holds most of a change, or "rgb" if none holds nearly all of it.

    `scatter` is the change's (colours, colours) second moments, and `noise` that of rounding.
    """
    colours, missed = len(scatter), {}
    for name in channel_names(layout, colours):
        kept = directions(layout, colours, name).T @ readings(layout, colours, name)
        rest = np.eye(colours) - kept
        left = np.trace(rest @ (scatter - noise * np.eye(colours)) @ rest.T)
        missed[name] = float(left / (np.trace(scatter) or 1))
    best = min((name for name in missed if name != "rgb"), key=lambda name: round(missed[name], 2))
    return "rgb" if missed[best] >= 0.25 and "rgb" in missed else best


def unit_ratio(source: float | None, target: float | None) -> float:
    """What one unit of full scale `source` is worth in `target`; one where either is unknown."""
    return target / source if source and target else 1.0
