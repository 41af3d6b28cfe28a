"""Connecting to a Dask cluster, checking that it can do the work, and explaining how it failed.

Dask is imported only once a caller has asked for a cluster.
"""

import asyncio
import logging
import re
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from markleak.errors import InputError, MarkleakError
from markleak.parallel.executor import Executor, Local
from markleak.types import Progress, silent

TIMEOUT_SECONDS = 5.0

_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[\w:.%]+\]):(?P<port>[0-9]{1,5})")
_EXAMPLE = "such as tcp://127.0.0.1:8786"


@contextmanager
def executor_for(client_or_address: object, progress: Progress = silent) -> Iterator[Executor]:
    """Give the executor for a Dask client or a scheduler's address, or the local one for None."""
    if client_or_address is None:
        yield Local(progress)
        return
    with connect(client_or_address) as client:
        from markleak.parallel.remote import Remote

        with closing(Remote(client, progress)) as remote:
            yield remote


@contextmanager
def connect(client_or_address: object) -> Iterator[Any]:
    """Give a `distributed.Client` whose workers can run markleak. A caller's own stays open."""
    try:
        from distributed import Client
    except ImportError as error:
        raise MarkleakError(
            "a cluster needs Dask, which is not installed: in a clone of markleak, run "
            'pip install ".[distributed]"'
        ) from error

    with ExitStack() as stack:
        if isinstance(client_or_address, str):
            stack.enter_context(_quiet_client())
            client = stack.enter_context(_open_client(client_or_address.strip()))
        elif isinstance(client_or_address, Client):
            client = client_or_address
            if client.asynchronous or client.status != "running":
                raise InputError(
                    "the Dask client is closed or asynchronous: give an ordinary one that is "
                    "connected, or its scheduler's address"
                )
        else:
            raise InputError(
                f"a value of type {type(client_or_address).__name__} is not a cluster: give a "
                f"distributed.Client or a scheduler's address, {_EXAMPLE}"
            )
        with _explaining_failures(client):
            _await_workers(client)
            _check_versions(client)
            yield client


@contextmanager
def _quiet_client() -> Iterator[None]:
    """Silence Dask's client, which logs tracebacks for failures that are explained here."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("distributed.client")
    logger.addFilter(drop)
    try:
        yield
    finally:
        logger.removeFilter(drop)


def _open_client(address: str) -> Any:
    from distributed import Client

    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < int(match["port"]) < 2**16:
        raise InputError(
            f"{address!r} is not a scheduler's address: give a host and a port, {_EXAMPLE}"
        )
    try:
        # On a thread, since a notebook's own already runs an event loop.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(asyncio.run, _handshake(address)).result()
        return Client(address, timeout=TIMEOUT_SECONDS, set_as_default=False)
    except Exception as error:  # Whatever else listens on a port can answer with anything.
        raise InputError(
            f"no Dask scheduler answers at {address}: check that it is running, that this is "
            "the address that it printed, and that any TLS settings match its own"
        ) from error


async def _handshake(address: str) -> None:
    """Check that a scheduler answers. A Client's timeout does not cover a silent port."""
    from distributed import Security, rpc

    credentials = Security().get_connection_args("client")
    async with asyncio.timeout(TIMEOUT_SECONDS), rpc(address, connection_args=credentials) as peer:
        kind = (await peer.identity())["type"]
    if kind in ("Worker", "Nanny"):
        raise ConnectionError(f"a {kind} answered")


@contextmanager
def _explaining_failures(client: Any) -> Iterator[None]:
    """Turn the loss of the workers or of the scheduler into a MarkleakError."""
    from distributed import KilledWorker
    from distributed.comm.core import CommClosedError

    address = client.scheduler.address
    try:
        yield
    except MarkleakError:
        raise
    except KilledWorker as error:
        raise MarkleakError(
            "one worker after another died on the same piece of work, perhaps for lack of "
            "memory: see their logs, and give them more memory or fewer threads"
        ) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise MarkleakError(
            f"the scheduler at {address} stopped or cancelled the work: see its log, and run "
            "the job again"
        ) from error


def _await_workers(client: Any) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not client.nthreads():
        if time.monotonic() > deadline:
            address = client.scheduler.address
            raise MarkleakError(
                f"the scheduler at {address} has no workers: start one with `dask worker {address}`"
            )
        time.sleep(0.1)


def _check_versions(client: Any) -> None:
    """Refuse a cluster on which any machine lacks this version of markleak."""

    # A nested function travels as code, so it also runs where markleak is missing.
    def version() -> str | None:
        try:
            import markleak
        except ImportError:
            return None
        return markleak.__version__

    found = {"the scheduler": client.run_on_scheduler(version)}
    for address, theirs in client.run(version, on_error="ignore").items():
        found[f"the worker at {address}"] = theirs
    for where, theirs in found.items():
        if theirs != version():
            has = f"markleak {theirs}" if theirs else "no markleak"
            raise MarkleakError(
                f"{where} has {has}: install markleak {version()} on every machine of the cluster"
            )
