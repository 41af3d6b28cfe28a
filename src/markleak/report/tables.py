"""Results as CSV that a spreadsheet cannot run, and as JSON that any parser accepts."""

import csv
import io
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from os import PathLike, fspath

import numpy as np

from markleak.report.text import printable

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def csv_text(rows: Iterable[Mapping[str, object]]) -> str:
    """One line for each row, under every column that any row has. Write it as UTF-8."""
    rows = list(rows)
    columns = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row.get(name)) for name in columns] for row in rows)
    return text.getvalue()


def json_text(value: object) -> str:
    return json.dumps(jsonable(value), indent=2, allow_nan=False) + "\n"


def jsonable(value: object) -> object:
    """Dataclasses, arrays and paths as plain values, with None for NaN and infinity."""
    if is_dataclass(value) and not isinstance(value, type):
        return {field.name: jsonable(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, Mapping):
        return {str(name): jsonable(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return fspath(value) if isinstance(value, PathLike) else value


def _cell(value: object) -> object:
    value = jsonable(value)
    if value is None or isinstance(value, int | float):
        return value
    text = printable(str(value))
    # A leading apostrophe makes a spreadsheet show the cell instead of running it.
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
