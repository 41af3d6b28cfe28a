"""Outputs that appear whole or not at all, and never in place of an input."""

import errno
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path

from markleak.errors import MarkleakError, OutputError

_REMEDIES = {
    errno.ENOSPC: "the disk is full; free some space or choose another place",
    errno.EDQUOT: "the disk quota is used up; free some space or choose another place",
    errno.EFBIG: "the file is larger than this place allows; choose another",
    errno.EROFS: "the file system is read-only; choose another place",
    errno.EACCES: "permission is denied; choose another place",
    errno.EPERM: "permission is denied; choose another place",
    errno.ENAMETOOLONG: "the name is too long; choose a shorter one",
}


def check_output(
    path: str | os.PathLike[str], *, force: bool, inputs: Iterable[object] = ()
) -> None:
    """Refuse, before any long work, an output that could not or must not be written.

    Entries of `inputs` that are not paths, such as arrays and None, are passed over.
    """
    target = Path(path)
    with _reported(target):
        _check_target(target, force, inputs)
        with _temporary(target, private=True):
            pass


def check_outputs(
    paths: Iterable[str | os.PathLike[str] | None], *, force: bool, inputs: Sequence[object] = ()
) -> None:
    """`check_output` for each path that is not None. No two may name the same file."""
    places: set[Path] = set()
    for target in (Path(path) for path in paths if path is not None):
        check_output(target, force=force, inputs=inputs)
        if target.resolve() in places:
            raise OutputError(f"cannot write {target} twice: give each output its own name")
        places.add(target.resolve())


@contextmanager
def atomic_output(
    path: str | os.PathLike[str], *, force: bool = False, private: bool = False
) -> Iterator[Path]:
    """Yield an empty file to fill, which becomes `path` only if the block ends without an error.

    The file lies beside `path` and has its suffix. With `private`, only its owner can read it.
    """
    target = Path(path)
    with _joined_batch() as batch, _reported(target):
        _check_target(target, force, ())
        temporary = batch.cleanup.enter_context(_temporary(target, private))
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())  # Some file systems report a full disk only now.
        batch.drafts.append((temporary, target, force))


@dataclass
class _Batch:
    """Finished outputs that wait for each other, as (temporary file, target, force)."""

    cleanup: ExitStack
    drafts: list[tuple[Path, Path, bool]] = field(default_factory=list)

    def publish(self) -> None:
        for _, target, force in self.drafts:
            with _reported(target):
                _check_target(target, force, ())
        with ExitStack() as undo:
            for temporary, target, _ in self.drafts:
                with _reported(target):
                    undo.callback(temporary.replace(target.resolve()).unlink, missing_ok=True)
            undo.pop_all()


_open_batch: ContextVar[_Batch | None] = ContextVar("batch", default=None)


@contextmanager
def all_or_none() -> Iterator[None]:
    """Hold back every `atomic_output` within the block, so that all appear at its end or none."""
    with _joined_batch() as batch:
        token = _open_batch.set(batch)
        try:
            yield
        finally:
            _open_batch.reset(token)


@contextmanager
def _joined_batch() -> Iterator[_Batch]:
    """The batch that is open, or else a new one that is published when the block ends."""
    if (batch := _open_batch.get()) is not None:
        yield batch
        return
    with ExitStack() as cleanup:
        batch = _Batch(cleanup)
        yield batch
        batch.publish()


def _check_target(target: Path, force: bool, inputs: Iterable[object]) -> None:
    if not target.parent.is_dir():
        raise OutputError(f"cannot write {target}: there is no folder {target.parent}; create it")
    if not target.exists():
        return
    if not target.is_file():
        kind = "a folder" if target.is_dir() else "not an ordinary file"
        raise OutputError(f"cannot write {target}: it is {kind}; give a file name")
    paths = (Path(each) for each in inputs if isinstance(each, str | os.PathLike))
    if any(each.exists() and each.samefile(target) for each in paths):
        raise OutputError(f"cannot write {target}: it is also an input; choose another name")
    if not force:
        raise OutputError(
            f"{target} already exists: choose another name, or pass --force (force=True in Python)"
        )
    if not os.access(target, os.W_OK):
        raise OutputError(f"cannot write {target}: it is read-only; choose another name")


@contextmanager
def _temporary(target: Path, private: bool) -> Iterator[Path]:
    # Hidden, so that a folder read meanwhile does not take it for an input.
    temporary = target.resolve().with_name(f".markleak-{secrets.token_hex(8)}{target.suffix[:16]}")
    try:
        temporary.touch(0o600 if private else 0o666, exist_ok=False)
        yield temporary
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def _reported(target: Path) -> Iterator[None]:
    try:
        yield
    except MarkleakError:
        raise
    except OSError as error:
        fallback = f"{error.strerror or error}; check that the disk has room"
        cause = _REMEDIES.get(error.errno or 0, fallback)
        raise OutputError(f"cannot write {target}: {cause}") from error


@contextmanager
def output_folder(
    path: str | os.PathLike[str], names: Iterable[str], force: bool, inputs: Sequence[object] = ()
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
        check_outputs(paths, force=force, inputs=inputs)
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
