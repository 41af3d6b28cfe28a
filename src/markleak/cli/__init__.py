"""The command line's entry point: find the command, run it, and turn its end into an exit status.

A command's module is imported only when it is called, and imports NumPy only once it runs, so that
help is instant. A command fails by raising a MarkleakError, and warns through `warnings.warn`.
"""

import json
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any, NoReturn

import click

from markleak.errors import MarkleakError, MarkleakWarning
from markleak.report.text import printable
from markleak.version import __version__

_COMMANDS = {
    "demo": "Mark a bundled photograph, attack it, and show the result.",
    "embed": "Add a watermark to an image, a recording or a video.",
    "decode": "Read the bits and any text message with a key.",
    "attack": "Infer the key and the message from marked files alone.",
    "remove": "Take a watermark out with a secret or an estimate.",
    "audit": "Measure how much a scheme leaks on your own media.",
    "reproduce": "Repeat the experiments of the paper.",
    "benchmark": "Compare the methods with baselines, for accuracy and speed.",
}


class _LazyGroup(click.Group):
    """A group that lists its commands without importing them."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        shares_module = cmd_name in ("embed", "decode", "remove")
        module, name = ("marking", cmd_name) if shares_module else (cmd_name, "command")
        command: click.Command = getattr(import_module(f"markleak.cli.{module}"), name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def main(self, args: Sequence[str] | None = None, *rest: Any, **options: Any) -> NoReturn:
        words = list(sys.argv[1:] if args is None else args)
        run = super().main
        options["standalone_mode"] = False
        sys.exit(_run_guarded(lambda: run(words, *rest, **options), as_json="--json" in words))


@click.group(
    "markleak",
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Start with `markleak demo`. `markleak COMMAND --help` lists a command's options.",
)
@click.version_option(__version__, prog_name="markleak")
def main() -> None:
    """Measure how much of its key and message a repeated spread-spectrum watermark leaks."""


# How a command ends: one message and an exit status.

_INTERRUPTED = 130


def _run_guarded(job: Callable[[], object], *, as_json: bool) -> int:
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
    """Return the message and the exit status for an error, chosen by its type."""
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
    """Send standard output to the null device, so that Python's last flush cannot fail aloud."""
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
