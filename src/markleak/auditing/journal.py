"""What an audit has finished so far, so that it can go on after an interruption."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from markleak.errors import OutputError


class AuditJournal:
    """Each finished unit of work as a line of JSON, or in memory where there is no folder.

    The file is named by a hash of `identity`, which must hold all that decides the results, so
    that no other audit can take them up. The exception is a seed that was drawn and not given: the
    lines hold that, and `seed` is the one to go on with.
    """

    def __init__(self, folder: Path | None, identity: object, seed: int) -> None:
        digest = hashlib.sha256(ascii(identity).encode()).hexdigest()[:16]
        self._path = None if folder is None else folder / f".unfinished-{digest}.jsonl"
        self._done: dict[str, Any] = {}
        self.seed = seed
        if self._path is not None and self._path.is_file():
            for line in self._path.read_bytes().splitlines():
                with suppress(ValueError, TypeError, KeyError):
                    entry = json.loads(line)
                    self._done[entry["case"]], self.seed = entry["rows"], int(entry["seed"])

    def __contains__(self, case: object) -> bool:
        return repr(case) in self._done

    def __getitem__(self, case: object) -> Any:
        return self._done[repr(case)]

    def __setitem__(self, case: object, plain: Any) -> None:
        self._done[repr(case)] = plain
        if self._path is None:
            return
        entry = {"seed": self.seed, "case": repr(case), "rows": plain}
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
