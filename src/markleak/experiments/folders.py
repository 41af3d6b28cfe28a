"""A folder of results, whose files appear together."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from markleak.errors import OutputError
from markleak.media import Source
from markleak.outputs import all_or_none, atomic_output, check_outputs


@contextmanager
def output_folder(
    path: str | os.PathLike[str], names: Iterable[str], force: bool, inputs: Sequence[Source] = ()
) -> Iterator[Path]:
    """Make the folder, and check that it can take these files before any long work is done.

    Folders that were made here, and are still empty at the end, are removed again.
    """
    folder, made = Path(path), []
    try:
        try:
            made = list(takewhile(lambda each: not each.exists(), (folder, *folder.parents)))
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            taken = isinstance(error, FileExistsError | NotADirectoryError)
            cause = "a file is in the way" if taken else error.strerror
            raise OutputError(
                f"cannot make the folder {folder}: {cause}; choose another place"
            ) from error
        paths = [folder / name for name in names]
        check_outputs(paths, force=force, inputs=[each.path for each in inputs])
        yield folder
    finally:
        for each in made:
            with suppress(OSError):
                each.rmdir()


def write_together(
    folder: Path, contents: Mapping[str, bytes], force: bool, private: Iterable[str] = ()
) -> None:
    """No file takes its name until all are written. Only their owner can read those `private`."""
    with all_or_none():
        for name, content in contents.items():
            with atomic_output(folder / name, force=force, private=name in private) as draft:
                draft.write_bytes(content)
