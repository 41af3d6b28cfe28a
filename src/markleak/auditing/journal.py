"""The cases that are done, on disk, so that an interrupted audit can go on from them."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from markleak.auditing.plan import Case
from markleak.auditing.rows import Row
from markleak.errors import OutputError


class Journal:
    """One line of JSON for each case. Without a folder, the results stay in memory.

    The file is named by a hash of `identity`, which must hold all that decides the results, so
    that no other audit can take them up. The exception is a seed that was drawn and not given: the
    lines hold that, and `seed` is the one to go on with.
    """

    def __init__(self, folder: Path | None, identity: object, seed: int) -> None:
        digest = hashlib.sha256(ascii(identity).encode()).hexdigest()[:16]
        self._path = None if folder is None else folder / f".unfinished-{digest}.jsonl"
        self._done: dict[str, list[Row]] = {}
        self.seed = seed
        if self._path is not None and self._path.is_file():
            self._read(self._path.read_bytes().splitlines())

    def __contains__(self, case: Case) -> bool:
        return repr(case) in self._done

    def rows(self, cases: Sequence[Case]) -> list[Row]:
        return [row for case in cases for row in self._done[repr(case)]]

    def add(self, case: Case, rows: list[Row]) -> None:
        self._done[repr(case)] = rows
        if self._path is None:
            return
        entry = {"seed": self.seed, "case": repr(case), "rows": list(map(asdict, rows))}
        try:
            with self._path.open("a", encoding="ascii") as file:
                # Starting a new line keeps this entry apart from one that was cut short.
                file.write("\n" + json.dumps(entry))
        except OSError as error:
            raise OutputError(
                f"cannot write in {self._path.parent}: {error.strerror}; check that it has room"
            ) from error

    def discard(self) -> None:
        if self._path is not None:
            self._path.unlink(missing_ok=True)

    def _read(self, lines: Sequence[bytes]) -> None:
        for line in lines:
            with suppress(ValueError, TypeError, KeyError):
                entry = json.loads(line)
                self._done[entry["case"]] = [Row(**row) for row in entry["rows"]]
                self.seed = int(entry["seed"])
