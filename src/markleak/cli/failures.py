"""Every way in which a command can end, as one message and an exit status."""

import json
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import click

from markleak.errors import MarkleakError, MarkleakWarning
from markleak.report.text import printable

_INTERRUPTED = 130


def run_guarded(job: Callable[[], object], *, as_json: bool) -> int:
    """Run a command, and return its exit status."""
    try:
        with _plain_warnings(), _termination_as_interrupt():
            status = job()
        return status if isinstance(status, int) else 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except BrokenPipeError:
        _discard_output()
        return 1
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("MARKLEAK_TRACEBACK"):
            raise
        message, status = _explain(error)
    try:
        click.echo(f"Error: {printable(message)}", err=True)
        if as_json:
            click.echo(json.dumps({"error": message, "exit_status": status}))
    except OSError:
        _discard_output()
    return status


def _explain(error: BaseException) -> tuple[str, int]:
    if isinstance(error, click.ClickException):
        message = " ".join(error.format_message().split())
        if isinstance(error, click.UsageError) and error.ctx is not None:
            message = f"{message.rstrip('.')}. See `{error.ctx.command_path} --help`."
        return message, error.exit_code
    if isinstance(error, click.Abort | KeyboardInterrupt):
        return "interrupted", _INTERRUPTED
    if isinstance(error, MarkleakError):
        return str(error), 1
    if isinstance(error, MemoryError):
        return "there is not enough memory: close other programs, or use smaller inputs", 1
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror or error}", 1
    return (
        f"a fault in markleak ({type(error).__name__}: {error}). "
        "Run again with MARKLEAK_TRACEBACK=1 for the details to report"
    ), 1


def _discard_output() -> None:
    """Python flushes standard output again as it exits, which must not fail aloud."""
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, as a line without a source location."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {printable(str(message))}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", MarkleakWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Let `kill` and a closed terminal remove half-written files, as Ctrl-C does."""
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in signal.Signals:
                # Windows has no SIGHUP, and under nohup it must stay ignored.
                ends = number.name in ("SIGTERM", "SIGHUP")
                if ends and signal.getsignal(number) != signal.SIG_IGN:
                    previous = signal.signal(number, signal.default_int_handler)
                    restore.callback(signal.signal, number, previous)
        yield
