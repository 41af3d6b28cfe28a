"""The `watermarker` contract: finding somebody's scheme, and calling it safely.

A `Watermarker` holds code and no key, so the attacker may have it too.
"""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from math import inf, isnan
from numbers import Integral, Real
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from markleak.arrays import Array, Bits
from markleak.auditing.parts import SampleFormat
from markleak.auditing.plugins import PluginFunction, find_plugin, importable, module_from_text
from markleak.errors import InputError

KEYS = 2**31
"""Every key is a whole number under this."""

_ARGUMENTS = {
    "embed": ("host", "payload", "key"),
    "decode": ("marked", "key"),
    "detect": ("marked", "key"),
}
_OPTIONAL = ("strength", "sample_rate", "host")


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
    origin: tuple[str, bytes, str] | None = None

    @classmethod
    def of(cls, scheme: object, name: str) -> "SchemeCode":
        bits, threshold = (getattr(scheme, each, None) for each in ("payload_bits", "threshold"))
        if not hasattr(scheme, "embed"):
            inside = getattr(scheme, "__dict__", {}) if isinstance(scheme, ModuleType) else {}
            offers = [n for n, v in inside.items() if hasattr(v, "embed") and not callable(v)]
            hint = f"name one of {', '.join(offers)} after a colon" if offers else "define it"
            raise InputError(f"the watermarker {name} has no embed(host, payload, key): {hint}")
        if not isinstance(bits, Integral) or int(bits) < 0:
            raise InputError(
                f"the watermarker {name} has no usable payload_bits: set it to the payload's "
                "length, or to 0 for a mark that is only present or absent"
            )
        if threshold is not None and not isinstance(threshold, Real):
            raise InputError(
                f"the watermarker {name} has the threshold {threshold!r}: give a number"
            )
        embedder, reader = (
            _function(scheme, name, role) for role in ("embed", "decode" if bits else "detect")
        )
        return cls(
            name, int(bits), embedder, reader, None if threshold is None else float(threshold)
        )

    @property
    def blind(self) -> bool:
        """Whether it reads a file without the host."""
        return "host" not in _named(self.reader)

    def check_strength(self, *, given: bool) -> None:
        """Refuse a strength that nothing takes, and the lack of one that is needed."""
        if given and "strength" not in _named(self.embedder):
            raise self.embedder.fault("names no argument `strength`: add one, or give no strength")
        for function in () if given else (self.embedder, self.reader):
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
    module, _, attribute = (name, "", "") if name.endswith(".py") else name.rpartition(":")
    if not module:
        module, attribute = attribute, ""
    with importable(module):
        code = SchemeCode.of(find_plugin("watermarker", module, attribute), name)
        if module.endswith(".py"):
            path = Path(module).absolute()
            code = replace(code, origin=(str(path), path.read_bytes(), attribute))
        yield code


@cache
def _run_again(name: str, origin: tuple[str, bytes, str]) -> SchemeCode:
    path, text, attribute = origin
    scheme = module_from_text(Path(path), text, attribute)
    return replace(SchemeCode.of(scheme, name), origin=origin)


def _function(scheme: object, name: str, role: str) -> PluginFunction:
    wanted = f"{role}({', '.join(_ARGUMENTS[role])})"
    if not callable(function := getattr(scheme, role, None)):
        why = " and no payload" * (role == "detect")
        raise InputError(f"the watermarker {name} has no {wanted}{why}: define it")
    plugin = PluginFunction(f"function {role} of", name, function)
    try:
        signature = inspect.signature(function)
    except ValueError:  # Compiled functions may have no signature to check.
        return plugin
    try:
        extras = dict.fromkeys(_named(plugin).keys() - _ARGUMENTS[role])
        signature.bind(*_ARGUMENTS[role], **extras)
    except TypeError as error:
        remedy = "give an instance of it" if inspect.isclass(scheme) else f"define it as {wanted}"
        raise plugin.fault(f"has other arguments ({error}): {remedy}") from None
    return plugin


def _named(function: PluginFunction) -> Mapping[str, inspect.Parameter]:
    """The optional arguments that a function names."""
    try:
        parameters = inspect.signature(function.function).parameters
    except ValueError:
        return {}
    return {name: parameters[name] for name in _OPTIONAL if name in parameters}


@dataclass(eq=False)
class Watermarker:
    """A scheme at one strength, on hosts of one format. It counts its calls.

    A reading is the payload's bits, or None for "no mark". Without a payload it is a score.

    Attributes
    ----------
    lenient
        Whether a decoder that raises is taken to say "no mark", as many do. `raised` counts those.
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
        reader = self.code.reader
        more = {} if self.code.blind else {"host": host.copy()}
        try:
            result = self._call(reader, marked.copy(), key, **more)
        except InputError:
            if not self.lenient:
                raise
            self.raised += 1
            return None
        if result is None:
            return None
        if not self.payload_bits:
            return self._score(result)
        bits = reader.as_array(list(result) if isinstance(result, tuple) else result).ravel()
        if len(bits) != self.payload_bits:
            raise reader.fault(
                f"returned {len(bits):,} bits, but payload_bits is {self.payload_bits:,}"
            )
        if not (np.isin(bits, (0, 1)).all() or np.isin(bits, (-1, 1)).all()):
            raise reader.fault("returned values other than 0 and 1, or −1 and 1: return bits")
        return (bits > 0).astype(np.uint8)

    def draw_payloads(self, count: int, rng: np.random.Generator) -> Bits:
        """(count, payload_bits) random bits."""
        return rng.integers(0, 2, (count, self.payload_bits), dtype=np.uint8)

    def _score(self, result: object) -> float | None:
        try:
            score = float(np.asarray(result).item())
        except (TypeError, ValueError):
            raise self.code.reader.fault(
                f"returned a {type(result).__name__}: return one score, or True or False"
            ) from None
        return None if isnan(score) else score

    def _call(self, function: PluginFunction, samples: Array, *more: Any, **named: Any) -> Any:
        if self.calls >= self.allowance:
            raise CallsSpent
        self.calls += 1
        offered = {"strength": self.strength, "sample_rate": self.format.rate}
        for name in offered.keys() & _named(function).keys():
            has_default = _named(function)[name].default is not inspect.Parameter.empty
            if offered[name] is not None or not has_default:
                named[name] = offered[name]
        try:
            return function.call(samples, *more, **named)
        except InputError as error:
            given = f"{samples.dtype} samples of shape {samples.shape}"
            raise InputError(f"{error}; it was given {given}") from error.__cause__


def check_marked(scheme: Watermarker, host: Array, marked: Array) -> None:
    """Refuse a result that is no marked copy of its host, and name the likely slip."""
    format, embedder = scheme.format, scheme.code.embedder
    old, new = format.real(host), format.real(marked)
    error = np.mean((new - old) ** 2)
    if format.layout == "rgb" and 4 * np.mean((new[..., ::-1] - old) ** 2) < error:
        raise embedder.fault(
            "returned its colours as BGR: hosts come as RGB, so turn the result back with "
            "[..., ::-1]"
        )
    if error >= old.var() and new.std() < old.std() / 16:
        raise embedder.fault(
            f"returned samples from {new.min():g} to {new.max():g} for a host from {old.min():g} "
            f"to {old.max():g}: return them in the host's own units"
        )
