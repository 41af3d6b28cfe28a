"""The names of schemes, methods and verdicts. It imports nothing heavy, for the command line."""

from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias, get_args

from markleak.errors import InputError

Scheme = Literal["on-off", "antipodal", "two-pattern", "constant"]
Verdict = Literal["message", "pattern", "none"]
Method = Literal["adaptive", "vb", "gibbs"]
Gain = Literal["none", "rms", "peak", "texture"]
DomainName = Literal["samples", "spectrum"]
Placement = Literal["tiled", "corner", "stretched"]
Doubt = Literal["offset", "key", "bits"]
Cause = Literal["dither", "loop", "jpeg", "enlargement", "sensor", "quantiser", "texture"]
Defence = Literal[
    "none", "improved", "natural", "natural-whitened", "circular", "key-per-block", "key-per-file"
]

SCHEMES: tuple[Scheme, ...] = get_args(Scheme)
VERDICTS: tuple[Verdict, ...] = get_args(Verdict)
METHODS: tuple[Method, ...] = get_args(Method)
GAINS: tuple[Gain, ...] = get_args(Gain)
AUDIO_GAINS: tuple[Gain, ...] = ("none", "rms", "peak")
PICTURE_GAINS: tuple[Gain, ...] = ("none", "texture")
DOMAINS: tuple[DomainName, ...] = get_args(DomainName)
PLACEMENTS: tuple[Placement, ...] = get_args(Placement)
DOUBTS: tuple[Doubt, ...] = get_args(Doubt)
CAUSES: tuple[Cause, ...] = get_args(Cause)
DEFENCES: tuple[Defence, ...] = get_args(Defence)
NATURAL_DEFENCES: tuple[Defence, ...] = ("natural", "natural-whitened")
DEFENCES_WITH_NONCE: tuple[Defence, ...] = ("circular", "key-per-block", "key-per-file")
DEFENCES_WITH_CARRIERS: tuple[Defence, ...] = ("none", "circular", "key-per-file")
"""Those under which a mark can have several carriers."""
CIRCULAR_CARRIERS = 2
"""How many carriers a circular mark has, unless more are asked for."""

# "rgb" gives each colour its own key. Audio has "mix" and the channel numbers "1", "2", ...
PICTURE_CHANNELS = ("luma", "red", "green", "blue", "cb", "cr", "rgb")


def require_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Refuse an argument that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}: choose from {', '.join(choices)}")


def require_suited(method: Method, scheme: str, *, paper_options: bool) -> None:
    """Refuse a scheme, or the options `exact` and `prior`, that an attack's method cannot use."""
    require_choice("method", method, METHODS)
    require_choice("scheme", scheme, ("auto", *SCHEMES))
    if method != "adaptive" and scheme not in ("auto", "on-off"):
        raise InputError(f"{method} models on-off marks only: use the adaptive method for {scheme}")
    if method == "adaptive" and paper_options:
        raise InputError("exact and prior belong to the paper's model: use the method vb or gibbs")


Progress: TypeAlias = Callable[[str, int, int | None], None]
"""Called with the stage's name, the steps done, and the steps in all where that is known."""


class Notice(str):
    """A stage's name that is worth showing even if the stage is short."""


def silent(stage: str, done: int, total: int | None) -> None:
    """The progress listener that shows nothing."""
