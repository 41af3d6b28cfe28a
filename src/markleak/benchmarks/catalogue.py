"""What can be measured, by name. It imports nothing heavy, so that help is instant."""

from dataclasses import dataclass, replace
from typing import Literal

from markleak.types import METHODS, DomainName, Gain, Scheme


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

PARTS = (
    "sweeps",
    "attack",
    "startup",
    "baselines",
    "files",
    "picture",
    "video",
    "further",
    "whole",
)


@dataclass(frozen=True, kw_only=True)
class FamilyCase:
    """A family of marks, the files that carry one, and what the attack should reach on them.

    Attributes
    ----------
    mark, variant
        The name of a function in `marks`, or None for no mark, and the mask or shape that it uses.
    files, side
        How many files an attack gets, and a picture's side. Sound has no side.
    samples, seconds
        The length of sound, in either unit.
    block
        Its side or length. None is the whole file.
    level
        In decibels: the PSNR of a picture, or the DWR of sound.
    trials
        Each has a key of its own. With one file, it is the most photographs or recordings to use.
    rival_files
        The aim is then the correlation that Wiener residuals reach from this many files.
    right, correlation
        The aims: the share of trials with the right verdict, block and count of carriers, and the
        mean correlation with the true patterns.
    """

    mark: Literal["constant", "carriers", "means", "ring", "echo"] | None
    variant: str = ""
    files: int = 1
    side: int | None = None
    samples: int = 0
    seconds: float = 0
    block: int | None = None
    carriers: int = 1
    level: float = 42
    jpeg: int | None = None
    domain: DomainName = "samples"
    trials: int = 20
    rival_files: int = 0
    right: float | None = None
    correlation: float | None = None

    def shrunk(self) -> "FamilyCase":
        """One tiny trial, which is not meant to reach the aims."""
        side = self.side and (128 if self.block else 64)
        block = self.block and min(self.block, 16 if side else 1024)
        return replace(
            self,
            files=min(self.files, 2 if block else 8),
            side=side,
            samples=self.samples // (self.block or 1) * (block or 1),
            seconds=self.seconds / 15,
            block=block,
            carriers=min(self.carriers, 2),
            trials=1,
            rival_files=min(self.rival_files, 2 * self.files),
        )


_WHOLE = FamilyCase(mark="constant", files=4, side=256, trials=1, rival_files=32)
_ONE = FamilyCase(mark="carriers", side=512, block=8)
_MANY = FamilyCase(mark="carriers", side=128, trials=1, right=1)
_TWELVE = FamilyCase(mark="constant", files=12, side=512, trials=3, right=1, correlation=0.95)
_LONG = FamilyCase(mark="carriers", level=26, trials=3, right=1, correlation=0.95)
_RING = FamilyCase(mark="ring", files=16, side=256, domain="spectrum", trials=3)
_ECHO = FamilyCase(mark="echo", seconds=15, block=4096, level=14, domain="spectrum", trials=3)
_UNMARKED = FamilyCase(mark=None, files=32, side=256, trials=2)

MASK_NAMES = ("deviation", "visibility", "edges", "luminance")
FAMILIES = {
    "whole-white": _WHOLE,
    "whole-blurred": replace(_WHOLE, variant="blurred"),
    "whole-masked": replace(_WHOLE, variant="deviation", rival_files=24),
    "carriers-1": replace(_ONE, right=1),
    "carriers-4": replace(_ONE, carriers=4, right=0.8, correlation=0.97),
    "carriers-8": replace(_ONE, block=16, carriers=8, right=0.8, correlation=0.97),
    "carriers-16": replace(_MANY, files=200, carriers=16, correlation=0.85),
    "carriers-32": replace(_MANY, files=340, carriers=32, right=None, correlation=0.8),
    "tile-constant": replace(_TWELVE, block=128),
    "tile-antipodal": replace(_TWELVE, mark="carriers", block=128),
    **{f"audio-{n}": replace(_LONG, block=n, samples=48 * n) for n in (10_335, 16_384, 20_000)},
    **{f"mask-{n}": replace(_ONE, variant=n, level=44, correlation=0.99) for n in MASK_NAMES},
    "means": replace(_TWELVE, mark="means", block=64),
    "ring-thin": replace(_RING, variant="thin"),
    "ring-wide": replace(_RING, variant="wide"),
    "echo-constant": _ECHO,
    "echo-switching": replace(_ECHO, variant="switching"),
    "unmarked-4": replace(_UNMARKED, files=4, trials=8),
    "unmarked-12": replace(_UNMARKED, files=12, side=512),
    "unmarked-32": _UNMARKED,
    "unmarked-200": replace(_UNMARKED, files=200, side=128, trials=1),
    "unmarked-jpeg90": replace(_UNMARKED, jpeg=90),
    "unmarked-jpeg75": replace(_UNMARKED, jpeg=75),
    "unmarked-ring": replace(_RING, mark=None),
    "unmarked-echo": replace(_ECHO, mark=None),
}


@dataclass(frozen=True, kw_only=True)
class CalibrationCase:
    """A mark and a codec under which the expected errors are set against the real ones.

    Attributes
    ----------
    host
        "float" is a grey picture in floating point, as lossless sound also is.
    quality
        Of JPEG for a picture, and the rate factor of H.264 for a video. None is lossless.
    blur
        The deviation of a bell by which a constant mark's key is smoothed. With None the marks
        are on-off and antipodal in turn.
    constant
        The one in `hosts.calibrations.REFITTED` that is fitted to this case.
    """

    host: Literal["grey", "float", "colour", "video", "sound"]
    dwr: float
    block: int = 8
    gain: Gain = "none"
    quality: int | None = None
    mp3: bool = False
    blur: float | None = None
    constant: str | None = None


CALIBRATION_CASES = {
    "picture": CalibrationCase(host="float", dwr=30, constant="picture_overdispersion"),
    "strong": CalibrationCase(host="float", dwr=8, constant="lasting_error"),
    "mask": CalibrationCase(host="grey", dwr=22, gain="texture", constant="mask_error"),
    "tile-white": CalibrationCase(host="float", dwr=26, block=80, blur=0),
    "tile-smooth": CalibrationCase(host="float", dwr=16, block=80, blur=1),
    "jpeg-on-grid": CalibrationCase(host="grey", dwr=20, quality=85, constant="jpeg_error"),
    "jpeg-off-grid": CalibrationCase(host="grey", dwr=18, block=12, quality=80),
    "chroma": CalibrationCase(host="colour", dwr=6, block=16, quality=95),
    "h264-18": CalibrationCase(host="video", dwr=18, quality=18),
    "h264-23": CalibrationCase(host="video", dwr=14, quality=23),
    "sound": CalibrationCase(host="sound", dwr=26, block=256, constant="sound_overdispersion"),
    "sound-gain": CalibrationCase(
        host="sound", dwr=20, block=256, gain="rms", constant="gain_error"
    ),
    "mp3": CalibrationCase(host="sound", dwr=18, block=256, mp3=True),
}
