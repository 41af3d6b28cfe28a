"""A job as a Dask task: how it is serialised, how a worker runs it, and what comes back."""

import ctypes
import io
import os
import pickle
import platform
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
from distributed import Future, get_worker

from markleak.errors import InputError, MarkleakError, MarkleakWarning
from markleak.parallel.shards import pickled_buffers
from markleak.parallel.threads import SharedSetting, one_core

_job_warnings: ContextVar[list[Warning]] = ContextVar("job_warnings")


@dataclass(eq=False)
class JobResult:
    """A job's value or its error, with the warnings that it raised.

    The project's errors travel as values, since Dask would log each with a traceback.
    """

    value: Any = None
    error: MarkleakError | None = None
    warned: list[Warning] = field(default_factory=list)

    def unwrap(self) -> Any:
        """Return the value, warning and raising as if the job had run here."""
        for note in self.warned:
            warnings.warn(note, stacklevel=2)
        if self.error is not None:
            raise self.error
        return self.value

    def __sizeof__(self) -> int:
        """Count the value's bytes, by which Dask decides to move data or spill them."""
        return sum(map(len, pickled_buffers(self.value)))


class SerialisedJob(cloudpickle.Pickler):  # type: ignore[misc]
    """A job pickled into `contents`, less the `dependencies` that `held` finds on the cluster."""

    def __init__(
        self, job: Callable[[], object], held: Callable[[object], "Future[JobResult] | None"]
    ) -> None:
        file = io.BytesIO()
        super().__init__(file)
        self._held = held
        self.dependencies: dict[Future[JobResult], int] = {}
        self.dump(job)
        self.contents = file.getvalue()

    def persistent_id(self, item: object) -> int | None:
        if (future := self._held(item)) is None:
            return None
        return self.dependencies.setdefault(future, len(self.dependencies))


class _JobUnpickler(pickle.Unpickler):
    def __init__(self, serialised: bytes, dependencies: tuple[JobResult, ...]) -> None:
        super().__init__(io.BytesIO(serialised))
        self.dependencies = dependencies

    def persistent_load(self, number: int) -> Any:
        dependency = self.dependencies[number]
        if dependency.error is not None:
            raise dependency.error
        return dependency.value


def run_job(serialised: bytes, *dependencies: JobResult) -> JobResult:
    """Unpickle a job and run it on one core. This is the task that a worker is given."""
    result = JobResult()
    before = _job_warnings.set(result.warned)
    try:
        # First, so that libraries which the job imports install their warning filters for good.
        job = _JobUnpickler(serialised, dependencies).load()
        with _routed_warnings, one_core(), reusing_memory:
            result.value = job()
    except MarkleakError as error:
        result.error = _unreadable_on_worker(error) or error
    finally:
        _job_warnings.reset(before)
    return result


def status_of(result: JobResult) -> JobResult:
    """Return a job's error and warnings without its value, which stays on the worker."""
    return JobResult(None, result.error, result.warned)


def _unreadable_on_worker(error: BaseException) -> InputError | None:
    """Explain a file that a worker cannot open, though the caller could. Otherwise give None."""
    cause: BaseException | None = error
    while cause and not isinstance(cause, FileNotFoundError | NotADirectoryError | PermissionError):
        cause = cause.__cause__ or cause.__context__
    if not (isinstance(cause, OSError) and isinstance(error, InputError)):
        return None
    return InputError(
        f"the worker at {get_worker().address} cannot read {cause.filename} ({cause.strerror}): "
        "workers need the same paths as this machine, so put the files on a drive that all share"
    )


@contextmanager
def _route_warnings() -> Iterator[None]:
    """Hand each warning to the job that raised it, whichever of a worker's threads runs it."""
    show = warnings.showwarning

    def route(message: Any, *details: Any) -> None:
        if (raised := _job_warnings.get(None)) is None:
            show(message, *details)
        else:
            raised.append(message)

    with warnings.catch_warnings(action="always", category=MarkleakWarning):
        warnings.showwarning = route  # type: ignore[assignment]
        yield


_routed_warnings = SharedSetting(_route_warnings)


_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # From malloc.h.
_DASK_THRESHOLDS = {_TRIM_THRESHOLD: 2**16, _MMAP_THRESHOLD: 2**17}
# The most that glibc chooses when it is left alone.
_GLIBC_THRESHOLDS = {_TRIM_THRESHOLD: 2**26, _MMAP_THRESHOLD: 2**25}


@contextmanager
def _large_thresholds() -> Iterator[None]:
    """Let glibc reuse freed memory, which Dask's settings for its workers prevent.

    Dask has freed memory go straight back to the system, so each working array of a fit has to be
    mapped and zeroed anew. That costs more than the fit's arithmetic.
    """
    by_dask = os.environ.get("MALLOC_TRIM_THRESHOLD_") == str(_DASK_THRESHOLDS[_TRIM_THRESHOLD])
    if not (by_dask and platform.libc_ver()[0] == "glibc"):
        yield
        return
    libc = ctypes.CDLL(None)
    for option in _GLIBC_THRESHOLDS.items():
        libc.mallopt(*option)
    try:
        yield
    finally:
        for option in _DASK_THRESHOLDS.items():
            libc.mallopt(*option)


reusing_memory = SharedSetting(_large_thresholds)
