"""A job on its way to a worker, and what comes back."""

import io
import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
from distributed import Future, get_worker

from markleak.errors import InputError, MarkleakError, MarkleakWarning
from markleak.parallel.cache import taken_apart
from markleak.parallel.cluster.allocator import reusing_memory
from markleak.parallel.threads import SharedSetting, one_core

_heard: ContextVar[list[Warning]] = ContextVar("heard")


@dataclass(eq=False)
class Outcome:
    """A job's value or its error, with the warnings that it raised.

    The project's errors travel as values, since Dask would log each with a traceback.
    """

    value: Any = None
    error: MarkleakError | None = None
    notes: list[Warning] = field(default_factory=list)

    def opened(self) -> Any:
        """Behave as if the job had run here."""
        for note in self.notes:
            warnings.warn(note, stacklevel=2)
        if self.error is not None:
            raise self.error
        return self.value

    def __sizeof__(self) -> int:
        """Dask goes by this when it weighs moving data, or spilling them to disk."""
        return sum(map(len, taken_apart(self.value)))


class Parcel(cloudpickle.Pickler):  # type: ignore[misc]
    """A job as bytes, less the objects that `held` finds on the cluster, which it `needs`."""

    def __init__(
        self, job: Callable[[], object], held: Callable[[object], "Future[Outcome] | None"]
    ) -> None:
        file = io.BytesIO()
        super().__init__(file)
        self._held = held
        self.needs: dict[Future[Outcome], int] = {}
        self.dump(job)
        self.contents = file.getvalue()

    def persistent_id(self, item: object) -> int | None:
        if (future := self._held(item)) is None:
            return None
        return self.needs.setdefault(future, len(self.needs))


class _Unpacker(pickle.Unpickler):
    def __init__(self, parcel: bytes, needs: tuple[Outcome, ...]) -> None:
        super().__init__(io.BytesIO(parcel))
        self.needs = needs

    def persistent_load(self, number: int) -> Any:
        need = self.needs[number]
        if need.error is not None:
            raise need.error
        return need.value


def perform(parcel: bytes, *needs: Outcome) -> Outcome:
    """What a worker runs."""
    outcome = Outcome()
    before = _heard.set(outcome.notes)
    try:
        # First, so that libraries which the job imports install their warning filters for good.
        job = _Unpacker(parcel, needs).load()
        with _listening, one_core(), reusing_memory:
            outcome.value = job()
    except MarkleakError as error:
        outcome.error = _out_of_reach(error) or error
    finally:
        _heard.reset(before)
    return outcome


def receipt(outcome: Outcome) -> Outcome:
    """How a job went, without its value, which stays on the worker."""
    return Outcome(None, outcome.error, outcome.notes)


def _out_of_reach(error: BaseException) -> InputError | None:
    """The caller has opened every file, so one that is missing here is missing on this worker."""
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
        if (heard := _heard.get(None)) is None:
            show(message, *details)
        else:
            heard.append(message)

    with warnings.catch_warnings(action="always", category=MarkleakWarning):
        warnings.showwarning = route  # type: ignore[assignment]
        yield


_listening = SharedSetting(_route_warnings)
