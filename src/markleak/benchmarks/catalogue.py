"""What can be measured, by name. It imports nothing heavy, so that help is instant."""

from dataclasses import dataclass
from typing import Literal

from markleak.types import METHODS, Scheme


@dataclass(frozen=True, kw_only=True)
class BenchmarkCase:
    """How a photograph is turned into the file that is attacked.

    Attributes
    ----------
    dwr
        None leaves it unmarked.
    floating
        Keep the mark in floating point, since 8 bits would round a faint key away.
    brighten
        Add a constant, or multiply by one, until a third of the host is white.
    cropped
        Cut some rows and columns off the marked picture, which moves the grid.
    """

    dwr: int | None
    floating: bool = False
    jpeg: int | None = None
    brighten: Literal["offset", "gain"] | None = None
    block: int = 8
    scheme: Scheme = "on-off"
    cropped: bool = False


CONDITIONS = {
    "20dB": BenchmarkCase(dwr=20),
    "30dB": BenchmarkCase(dwr=30),
    "40dB": BenchmarkCase(dwr=40, floating=True),
    "jpeg90": BenchmarkCase(dwr=30, jpeg=90),
    "jpeg75": BenchmarkCase(dwr=30, jpeg=75),
}

_CROPPED_SCHEMES: tuple[Scheme, ...] = ("on-off", "antipodal")
CASES = {
    "30dB": CONDITIONS["30dB"],
    "clipped-offset": BenchmarkCase(dwr=30, brighten="offset"),
    "clipped-gain": BenchmarkCase(dwr=30, brighten="gain"),
    "40dB": CONDITIONS["40dB"],
    "unmarked-png": BenchmarkCase(dwr=None),
    "unmarked-jpeg90": BenchmarkCase(dwr=None, jpeg=90),
    "unmarked-jpeg75": BenchmarkCase(dwr=None, jpeg=75),
} | {
    f"cropped-{block}-{scheme}": BenchmarkCase(dwr=26, block=block, scheme=scheme, cropped=True)
    for block in (4, 8, 12, 16)
    for scheme in _CROPPED_SCHEMES
}

BASELINE_NAMES = ("averaging", "denoising", "pca", "fastica", "m-igls", "gaussian-mixture")
REFERENCES = ("key-holder", "decode", "known-message", "known-host")
CONTENDERS = (*BASELINE_NAMES, *sorted(METHODS, reverse=True), *REFERENCES)

PARTS = ("sweeps", "attack", "startup", "baselines", "files", "picture", "video")
