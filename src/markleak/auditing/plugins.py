"""Finding and calling the user's own functions, whose every failure becomes one clear error."""

import importlib
import inspect
import sys
import sysconfig
import threading
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any, TextIO
from uuid import UUID, uuid4

import numpy as np

from markleak.arrays import Array
from markleak.errors import InputError

_SIGNATURES = {"embedder": ("host", "bits", "dwr", "seed"), "decoder": ("marked", "dwr", "seed")}
_FILE_NUMBERS = count()
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))

# What a function prints is shown for this many of the calls that print, in each process.
_CALLS_SHOWN = 2
_calls_that_printed: Counter[UUID] = Counter()
# A cluster's worker may have threads, and users' code may seed a global generator with its key.
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class PluginFunction:
    """A user's embedder or decoder. A call returns finite numbers, or raises `InputError`.

    `name` is as the user gave it, and `title` is what messages call the function.
    """

    title: str
    name: str
    function: Callable[..., Any]
    token: UUID = field(default_factory=uuid4, compare=False)

    def __call__(self, *arguments: object) -> Array:
        return self.as_array(self.call(*arguments))

    def call(self, *arguments: object, **named: object) -> Any:
        """The function's result, whatever it is."""
        try:
            with _ONE_AT_A_TIME:
                printed: Any = _CallOutput(self, sys.stderr)
                with redirect_stdout(printed), redirect_stderr(printed):
                    return self.function(*arguments, **named)
        except (Exception, SystemExit) as error:
            raise self.fault(f"raised {_described(error)}") from error

    def as_array(self, result: object) -> Array:
        """A result as finite real numbers."""
        array = None
        if not isinstance(result, tuple):
            with suppress(Exception):  # A tensor, for one, may raise anything.
                array = np.asarray(result)
        if array is None or array.dtype.kind not in "buif":
            raise self.fault(
                f"returned a {type(result).__name__}: return one array of real numbers"
            )
        if not np.isfinite(array).all():
            raise self.fault("returned NaN or infinity: return finite numbers")
        return array

    def fault(self, cause: str) -> InputError:
        """An error that names the function, and then the cause."""
        return InputError(f"{self.title} {cause}")

    @property
    def module(self) -> ModuleType | None:
        return inspect.getmodule(_unwrapped(self.function))

    def code(self) -> str:
        """The text of the module that defines it, or of the function alone, where there is one."""
        holders: list[Any] = [self.module, _unwrapped(self.function)]
        for holder in filter(None, holders):
            with suppress(OSError, TypeError):
                return inspect.getsource(holder)
        return ""


@dataclass
class _CallOutput:
    """Both streams of one call. They go to standard error, since the results need the other."""

    function: PluginFunction
    stream: TextIO
    shown: bool | None = None

    def write(self, text: str) -> int:
        if self.shown is None:
            _calls_that_printed[self.function.token] += 1
            calls = _calls_that_printed[self.function.token]
            self.shown = calls <= _CALLS_SHOWN
            if calls == _CALLS_SHOWN + 1:
                self.stream.write(f"From here on, what {self.function.title} prints is hidden.\n")
        return self.stream.write(text) if self.shown else len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def load_plugin(
    role: str, given: str | Callable[..., Any] | None
) -> Iterator[PluginFunction | None]:
    """Find and check a callable, `module:function` or `file.py:function`.

    Its folder stays importable until the `with` block ends.
    """
    if not isinstance(given, str):
        yield None if given is None else _checked(role, _name_of(given), given)
        return
    module, _, attribute = given.rpartition(":")
    if not module or not attribute:
        raise InputError(f"the {role} {given!r} is not usable: give it as module:function")
    with importable(module):
        yield _checked(role, given, find_plugin(role, module, attribute))


@contextmanager
def importable(module: str) -> Iterator[None]:
    """Let a module's file, or else the current folder, be imported from."""
    folder = Path(module).absolute().parent if module.endswith(".py") else Path.cwd()
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))


def find_plugin(role: str, name: str, attribute: str) -> object:
    """An attribute of a module or of a .py file, or with no attribute the module itself."""
    if name.endswith(".py") and not Path(name).is_file():
        raise InputError(f"cannot import the {role}'s module {name}: there is no such file")
    importlib.invalidate_caches()
    try:
        with redirect_stdout(sys.stderr):
            if name.endswith(".py"):
                module = _from_text(Path(name), Path(name).read_bytes())
            else:
                module = importlib.import_module(name)
    except (Exception, SystemExit) as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        if missing and f"{name}.".startswith(f"{missing}."):
            form = "path/file.py" + ("" if role == "watermarker" else ":function")
            cause = f"it is neither in this folder nor installed: give it as {form}"
        else:
            cause = f"it raised {_described(error)}"
        raise InputError(f"cannot import the {role}'s module {name}: {cause}") from error
    try:
        return _inside(module, attribute)
    except AttributeError:
        place = getattr(module, "__file__", None) or name
        kind = "object" if role == "watermarker" else "function"
        raise InputError(f"{place} has no {kind} {attribute}: check the {role}'s name") from None


def module_from_text(path: Path, text: bytes, attribute: str) -> object:
    """As `find_plugin`, in a worker that may not have the file."""
    sys.path.append(str(path.parent))
    with redirect_stdout(sys.stderr):
        return _inside(_from_text(path, text), attribute)


def _inside(module: ModuleType, attribute: str) -> object:
    return reduce(getattr, filter(None, attribute.split(".")), module)


def _from_text(path: Path, text: bytes) -> ModuleType:
    """Run the file under a name of its own, so that no loaded module can be taken for it."""
    module = ModuleType(f"markleak_plugin_{next(_FILE_NUMBERS)}")
    module.__file__ = str(path.absolute())
    sys.modules[module.__name__] = module
    exec(compile(text, module.__file__, "exec"), vars(module))
    return module


def _checked(role: str, name: str, function: object) -> PluginFunction:
    wanted = _SIGNATURES[role]
    remedy = f"give a function of ({', '.join(wanted)})"
    if not callable(function):
        raise InputError(f"the {role} {name} cannot be called: {remedy}")
    try:
        with suppress(ValueError):  # Compiled functions may have no signature to check.
            inspect.signature(function).bind(*wanted)
    except TypeError as error:
        raise InputError(f"the {role} {name} has other arguments ({error}): {remedy}") from None
    return PluginFunction(f"the {role} {name}", name, function)


def _unwrapped(function: Callable[..., Any]) -> Callable[..., Any]:
    return _unwrapped(function.func) if isinstance(function, partial) else function


def _name_of(function: Callable[..., Any]) -> str:
    inner = _unwrapped(function)
    return getattr(inner, "__name__", type(inner).__name__)


def _described(error: BaseException) -> str:
    """Describe an exception, with the innermost line that is the user's own."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        # Code that was sent to a worker loses its file's name, but its globals keep that.
        file = frame.f_globals.get("__file__") or frame.f_code.co_filename
        if not file.startswith((*_LIBRARIES, "<frozen", __file__)):
            place = f" ({Path(file).name}, line {line})"
    return f"{type(error).__name__}: {' '.join(str(error).split())}{place}"
