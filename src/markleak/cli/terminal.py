"""Results on standard output, and progress on standard error."""

import os
import shutil
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout, suppress

import click

from markleak.report.text import printable
from markleak.types import Notice, Progress

_SECONDS_BETWEEN_LINES = 10
_PROSE_WIDTH = 88


def say(text: str = "", *, bold: bool = False) -> None:
    """Print one line. It is never read as markup, and its control characters are spelt out."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    line = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    click.echo(click.style(line, bold=True) if bold else line)


def say_wrapped(prose: str) -> None:
    """Print a paragraph, wrapped to the terminal."""
    for line in textwrap.wrap(prose, min(_PROSE_WIDTH, shutil.get_terminal_size().columns)):
        say(line)


def heading(text: str) -> None:
    say()
    say(text, bold=True)


def print_facts(facts: Iterable[tuple[str, object]]) -> None:
    """Print labels and values in two columns, leaving out the values that are None."""
    _print_columns([(label, str(value)) for label, value in facts if value is not None], set())


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, in which columns of numbers are set to the right."""
    cells = [[str(cell) for cell in row] for row in rows]
    numeric = {i for i in range(len(header)) if all(_is_number(row[i]) for row in cells)}
    _print_columns([header, *cells], numeric)


def print_numbers(rows: Iterable[Sequence[str]]) -> None:
    """Print a matrix of formatted numbers, set to the right."""
    cells = list(rows)
    _print_columns(cells, set(range(len(cells[0]))))


def _is_number(cell: str) -> bool:
    return not cell.endswith("...") and not cell.strip("0123456789+-−–.,%×<> ")


def _print_columns(rows: Sequence[Sequence[str]], to_the_right: set[int]) -> None:
    from rich.cells import cell_len

    # Lines are never wrapped or cut, so that a file name or a message can be copied whole.
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        line = ""
        for column, (cell, width) in enumerate(zip(row, widths, strict=True)):
            gap = " " * (width - cell_len(cell))
            line += "  " + (gap + cell if column in to_the_right else cell + gap)
        say(line.rstrip())


def print_json(result: Mapping[str, object]) -> None:
    """Print strict JSON. Arrays, paths and dataclasses are converted, and NaN becomes null."""
    from markleak.report.tables import json_text

    click.echo(json_text(result), nl=False)


@contextmanager
def output_reserved() -> Iterator[None]:
    """Send to standard error all that is printed meanwhile, even by compiled code or a program."""
    import ctypes

    def flush() -> None:
        if sys.__stdout__:
            sys.__stdout__.flush()
        with suppress(OSError, TypeError):  # Windows has no one C library.
            ctypes.CDLL(None).fflush(None)

    flush()
    output = os.dup(1)
    try:
        os.dup2(2, 1)
        with redirect_stdout(sys.stderr):
            yield
    finally:
        flush()
        os.dup2(output, 1)
        os.close(output)


@contextmanager
def progress() -> Iterator[Progress]:
    """Show progress on standard error: a bar in a terminal, and otherwise a line now and then."""
    if not sys.stderr.isatty():
        yield _LogProgress()
        return
    from rich import progress as bars
    from rich.console import Console

    display = bars.Progress(
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
        # The stream itself, since a plugin's calls replace sys.stderr for a while.
        console=Console(file=sys.stderr),
        transient=True,
        redirect_stdout=False,
    )
    current: dict[str, bars.TaskID] = {}

    def update(stage: str, done: int, total: int | None) -> None:
        if isinstance(stage, Notice):
            display.console.print(printable(stage), markup=False, highlight=False)
        elif stage not in current:
            while current:
                display.remove_task(current.popitem()[1])
            current[stage] = display.add_task(printable(stage), total=total)
        if stage in current:
            display.update(current[stage], completed=done, total=total)

    with display:
        yield update


class _LogProgress:
    """Prints a line of progress now and then, with the time left at the stage's pace so far."""

    def __init__(self) -> None:
        self._last_line = time.monotonic()
        self._stage, self._began, self._first = "", self._last_line, 0

    def __call__(self, stage: str, done: int, total: int | None) -> None:
        if isinstance(stage, Notice):
            click.echo(printable(stage), err=True)
            return
        now = time.monotonic()
        if stage != self._stage or done < self._first:
            self._stage, self._began, self._first = stage, now, done
        if now - self._last_line < _SECONDS_BETWEEN_LINES:
            return
        self._last_line = now
        line = printable(stage)
        if done or total:
            line += f": {done} of {total}" if total else f": {done}"
        if total and self._first < done < total:
            line += (
                f", about {(now - self._began) * (total - done) / (done - self._first):.0f} s left"
            )
        click.echo(line, err=True)
