"""The `watermarker` contract: finding somebody's scheme, and calling it safely.

A `Watermarker` holds code and no key, so the attacker may have it too.
"""

import hashlib
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from math import inf, isnan
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from markleak.arrays import Array, Bits
from markleak.auditing.parts import SampleFormat
from markleak.auditing.plugins import PluginFunction, find_plugin, importable, module_from_text
from markleak.errors import InputError

KEYS = 2**31
"""Every key is a whole number under this."""

_TRIAL_KEY = 1_234_567
_ARGUMENTS = {
    "embed": ("host", "payload", "key"),
    "decode": ("marked", "key"),
    "detect": ("marked", "key"),
}
_OPTIONAL = ("strength", "sample_rate", "host")

_Origin: TypeAlias = tuple[str, bytes, str]
# The files that this process has run, so that none loads its models twice.
_loaded: dict[_Origin, "SchemeCode"] = {}


class CallsSpent(Exception):
    """A job has made all the calls that it was allowed."""


@dataclass(frozen=True, eq=False)
class SchemeCode:
    """A user's watermarker, checked against the contract.

    Attributes
    ----------
    reader
        Its `decode`, or its `detect` where there is no payload.
    origin
        For one that came from a file: its path, text and attribute. A worker then runs that text
        again, so that models and other things that cannot be pickled need not be.
    """

    name: str
    payload_bits: int
    embedder: PluginFunction
    reader: PluginFunction
    threshold: float | None = None
    origin: _Origin | None = None

    @classmethod
    def of(cls, scheme: object, name: str) -> "SchemeCode":
        if not hasattr(scheme, "embed"):
            inside = vars(scheme) if inspect.ismodule(scheme) else {}
            offers = [each for each, value in inside.items() if hasattr(value, "payload_bits")]
            hint = f"name one of {', '.join(offers)} after a colon" if offers else "define it"
            raise InputError(f"the watermarker {name} has no embed(host, payload, key): {hint}")
        if "self" in _parameters(getattr(scheme, "embed", None)):
            raise InputError(f"the watermarker {name} is a class: give an instance of it")
        bits, threshold = getattr(scheme, "payload_bits", None), getattr(scheme, "threshold", None)
        if not isinstance(bits, Integral) or int(bits) < 0:
            raise InputError(
                f"the watermarker {name} has no usable payload_bits: set it to the payload's "
                "length, or to 0 for a mark that is only present or absent"
            )
        if threshold is not None and not isinstance(threshold, Real):
            raise InputError(
                f"the watermarker {name} has the threshold {threshold!r}: give a number"
            )
        embedder = _function(scheme, name, "embed")
        reader = _function(scheme, name, "decode" if bits else "detect")
        return cls(
            name, int(bits), embedder, reader, None if threshold is None else float(threshold)
        )

    @property
    def blind(self) -> bool:
        """Whether it reads a file without the host."""
        return "host" not in _named(self.reader)

    @property
    def text(self) -> str:
        """What can be seen of its code and settings, to tell whether it has changed."""
        code = self.origin[1] if self.origin else (self.embedder.code(), self.reader.code())
        return ascii((code, self.payload_bits, self.threshold))

    def check_strength(self, *, given: bool) -> None:
        """Refuse a strength that nothing takes, and the lack of one that is needed."""
        if given:
            if "strength" not in _named(self.embedder):
                raise self.embedder.fault("has no argument `strength`: add one, or give none")
            return
        for function in (self.embedder, self.reader):
            knob = _named(function).get("strength")
            if knob is not None and knob.default is knob.empty:
                raise function.fault("has no default for `strength`: add one, or give a strength")

    def __reduce_ex__(self, protocol: Any) -> Any:
        return (_run_again, (self.name, self.origin)) if self.origin else super().__reduce_ex__(2)


@contextmanager
def load_watermarker(given: object) -> Iterator[SchemeCode]:
    """Find and check an object, a module, `file.py[:name]` or `module[:name]`."""
    if not isinstance(given, str | Path):
        yield SchemeCode.of(given, getattr(given, "__name__", type(given).__name__))
        return
    name = str(given)
    module, attribute = name, ""
    if ":" in name and not name.endswith(".py"):
        module, attribute = name.rsplit(":", 1)
    with importable(module):
        code = SchemeCode.of(find_plugin("watermarker", module, attribute), name)
        if not module.endswith(".py"):
            yield code
            return
        origin = str(Path(module).absolute()), Path(module).read_bytes(), attribute
        code = _loaded[origin] = replace(code, origin=origin)
        try:
            yield code
        finally:
            _loaded.pop(origin, None)


def _run_again(name: str, origin: _Origin) -> SchemeCode:
    if origin not in _loaded:
        path, text, attribute = origin
        scheme = module_from_text(Path(path), text, attribute)
        _loaded[origin] = replace(SchemeCode.of(scheme, name), origin=origin)
    return _loaded[origin]


def _function(scheme: object, name: str, role: str) -> PluginFunction:
    wanted = f"{role}({', '.join(_ARGUMENTS[role])})"
    if not callable(function := getattr(scheme, role, None)):
        why = ", which it needs where payload_bits is 0" if role == "detect" else ""
        raise InputError(f"the watermarker {name} has no {wanted}{why}: define it")
    plugin = PluginFunction(f"{role}() in {name}", name, function)
    extras = dict.fromkeys(_named(plugin).keys() - _ARGUMENTS[role])
    try:
        with suppress(ValueError):  # Compiled functions may have no signature to check.
            inspect.signature(function).bind(*_ARGUMENTS[role], **extras)
    except TypeError as error:
        raise plugin.fault(f"has other arguments ({error}): define it as {wanted}") from None
    return plugin


def _parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def _named(function: PluginFunction) -> Mapping[str, inspect.Parameter]:
    """The optional arguments that a function names. Its first is the samples, under any name."""
    later = list(_parameters(function.function).values())[1:]
    return {each.name: each for each in later if each.name in _OPTIONAL}


@dataclass(eq=False)
class Watermarker:
    """A scheme at one strength, on hosts of one format. It counts its calls.

    A reading is the payload's bits, or None for "no mark". Without a payload it is a score.

    Attributes
    ----------
    lenient
        Whether a decoder that raises, or returns no usable reading, is taken to say "no mark", as
        many do. `raised` counts those.
    """

    code: SchemeCode
    format: SampleFormat
    strength: float | None = None
    lenient: bool = False
    allowance: float = inf
    calls: int = field(default=0, init=False)
    raised: int = field(default=0, init=False)

    @property
    def payload_bits(self) -> int:
        return self.code.payload_bits

    def embed(self, host: Array, payload: Bits, key: int) -> Array:
        """The marked samples, in the host's type."""
        embedder = self.code.embedder
        result = self._call(embedder, host.copy(), payload.astype(np.int64), key)
        marked = embedder.as_array(result)
        if marked.shape != host.shape:
            raise embedder.fault(
                f"returned shape {marked.shape} for a host of shape {host.shape}: return the "
                "whole host, marked"
            )
        return self.format.fitted(marked.astype(np.float64))

    def read(self, marked: Array, key: int, host: Array) -> Bits | float | None:
        """What the decoder or detector says. `host` reaches it only if it names that."""
        more = {} if self.code.blind else {"host": host.copy()}
        try:
            result = self._call(self.code.reader, marked.copy(), key, **more)
            if result is None:
                return None
            return self._bits(result) if self.payload_bits else self._score(result)
        except InputError:
            if not self.lenient:
                raise
            self.raised += 1
            return None

    def draw_payloads(self, count: int, rng: np.random.Generator) -> Bits:
        """(count, payload_bits) random bits."""
        return rng.integers(0, 2, (count, self.payload_bits), dtype=np.uint8)

    def _bits(self, result: object) -> Bits:
        reader = self.code.reader
        if isinstance(result, tuple) and all(map(np.isscalar, result)):
            result = list(result)
        bits = reader.as_array(result).ravel()
        if len(bits) != self.payload_bits:
            raise reader.fault(
                f"returned {len(bits):,} bits, but payload_bits is {self.payload_bits:,}"
            )
        # Among ±1, a zero is the sign of a tie.
        if not np.isin(bits, (-1, 0, 1)).all():
            raise reader.fault("returned values other than 0 and 1, or −1 and 1: return bits")
        return (bits > 0).astype(np.uint8)

    def _score(self, result: object) -> float | None:
        try:
            value = np.asarray(result).item()
            score = float(value)
        except Exception:
            raise self.code.reader.fault(
                f"returned a {type(result).__name__}: return one score, or True or False"
            ) from None
        if isinstance(value, bool) and self.code.threshold is not None:
            # It has applied its threshold already, so the answer must not be compared with it.
            return self.code.threshold + (1 if value else -1)
        return None if isnan(score) else score

    def _call(self, function: PluginFunction, samples: Array, *more: Any, **named: Any) -> Any:
        if self.calls >= self.allowance:
            raise CallsSpent
        self.calls += 1
        offered = {"strength": self.strength, "sample_rate": self.format.rate}
        for name, parameter in _named(function).items():
            needed = parameter.default is parameter.empty
            if name in offered and (needed or offered[name] is not None):
                named[name] = offered[name]
        try:
            return function.call(samples, *more, **named)
        except InputError as error:
            given = f"{samples.dtype} samples of shape {samples.shape}"
            raise InputError(f"{error}; it was given {given}") from error.__cause__


def try_scheme(scheme: Watermarker, host: Array) -> str:
    """Mark a host and read it, so that a fault shows at once. Return a digest of the results."""
    marked = scheme.embed(host, (np.arange(scheme.payload_bits) % 2).astype(np.uint8), _TRIAL_KEY)
    _check_marked(scheme, host, marked)
    reading = np.array(scheme.read(marked, _TRIAL_KEY, host), float)
    return hashlib.sha256(marked.tobytes() + reading.tobytes()).hexdigest()


def _check_marked(scheme: Watermarker, host: Array, marked: Array) -> None:
    """Refuse a result that is no marked copy of its host, and name the likely slip."""
    format, embedder = scheme.format, scheme.code.embedder
    old, new = format.real(host), format.real(marked)
    error = np.mean((new - old) ** 2)
    if format.layout == "rgb" and 4 * np.mean((new[..., ::-1] - old) ** 2) < error:
        raise embedder.fault(
            "returned its colours as BGR: hosts come as RGB, so turn the result back with "
            "[..., ::-1]"
        )
    shrunk = error >= old.var() and new.std() < old.std() / 16
    if shrunk or np.ptp(new) > 16 * format.full_scale:
        raise embedder.fault(
            f"returned samples from {new.min():g} to {new.max():g} for a host from {old.min():g} "
            f"to {old.max():g}: return them in the host's own units"
        )
