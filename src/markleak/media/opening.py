"""Paths, folders and arrays to sources."""

import os
import stat
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

import numpy as np

from markleak.arrays import Array
from markleak.errors import InputError, MarkleakWarning
from markleak.limits import reading
from markleak.media.detect import MEDIA_SUFFIXES, detect_format
from markleak.media.ndarrays import open_array, open_npy
from markleak.media.source import Source

Input: TypeAlias = str | os.PathLike[str] | Array | Source

_NAMES_IN_NOTE = 5


def open_sources(inputs: Input | Iterable[Input]) -> list[Source]:
    """Recognise each file, array and folder's files, in order, without decoding their samples."""
    several = isinstance(inputs, Iterable) and not (
        isinstance(inputs, str | bytes) or hasattr(inputs, "__array__")
    )
    items = list(inputs) if several else [inputs]  # type: ignore[arg-type]
    sources: list[Source] = []
    for number, item in enumerate(items, start=1):
        if isinstance(item, str | os.PathLike) and os.path.isdir(item):  # noqa: PTH112 (Path takes "" for ".")
            sources += _open_folder(Path(item))
        else:
            sources.append(_open(item, f"array {number}" if len(items) > 1 else "the array"))
    if not sources:
        raise InputError("there is no input: give at least one file, folder or array")
    sounds = [source for source in sources if source.medium == "audio"]
    if 0 < len(sounds) < len(sources):
        picture = next(source for source in sources if source.medium != "audio")
        raise InputError(
            f"audio ({sounds[0].name}) and pictures ({picture.name}) cannot share a key: "
            "give them in separate runs"
        )
    return sources


def open_source(item: Input) -> Source:
    """Recognise one file or array."""
    return _open(item, "the array")


def _open(item: object, array_name: str) -> Source:
    if isinstance(item, Source):
        return item
    if isinstance(item, str | os.PathLike):
        if not os.fspath(item):
            raise InputError("an empty path names no file: give a file or a folder")
        return _open_file(Path(item))
    if hasattr(item, "__array__"):
        return open_array(np.asarray(item), array_name)
    raise InputError(f"a value of type {type(item).__name__} is not media: give a path or an array")


def _open_file(given: Path) -> Source:
    name, path = str(given), given.absolute()
    kind = _format(given)
    if kind is None:
        if path.stat().st_size == 0:
            raise InputError(f"{name} is empty: copy or export it again")
        raise InputError(
            f"{name} is not an image, audio or video file that markleak knows, or its start is "
            "damaged: give PNG, JPEG, TIFF, BMP, WebP, PGM/PPM, .npy, WAV, FLAC, Ogg, MP3 "
            "or a video"
        )
    if kind in ("other image", "other audio"):
        better = "PNG" if kind == "other image" else "WAV"
        raise InputError(f"{name} is in a format that markleak does not read: save it as {better}")
    if kind == "npy":
        return open_npy(path, name)
    if kind == "audio":
        from markleak.media.audio import open_audio

        return open_audio(path, name)
    if kind == "video":
        from markleak.media.video import open_video

        return open_video(path, name)
    from markleak.media.images import open_image

    return open_image(path, name, kind)


def _format(path: Path) -> str | None:
    with reading(str(path), "media"):
        mode = path.stat().st_mode
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            raise InputError(f"{path} is a pipe or a device: save its contents to a file first")
        return detect_format(path)


def _open_folder(folder: Path) -> list[Source]:
    sources, skipped = [], []
    for path in _walk(folder, set()):
        if not path.name.startswith(".") and _is_media(path):
            sources.append(_open_file(path))
        else:
            skipped.append(str(path.relative_to(folder)))
    names = ", ".join(skipped[:_NAMES_IN_NOTE])
    if len(skipped) > _NAMES_IN_NOTE:
        names += f" and {len(skipped) - _NAMES_IN_NOTE:,} more"
    if not sources:
        cause = f"holds no media, only {names}" if skipped else "is empty"
        raise InputError(f"the folder {folder} {cause}: give one with images, audio or video")
    if skipped:
        note = f"skipped in {folder}, as hidden or not media that markleak reads: {names}"
        warnings.warn(note, MarkleakWarning, stacklevel=3)
    return sources


def _is_media(path: Path) -> bool:
    if path.suffix.lower() in MEDIA_SUFFIXES:
        return True
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    return _format(path) not in (None, "other image", "other audio")


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Entries by name, with each folder that is not hidden opened in its place, and only once."""
    seen.add(folder.resolve())
    with reading(str(folder), "a folder"):
        entries = sorted(folder.iterdir(), key=lambda entry: entry.name)
        inner = {entry for entry in entries if not entry.name.startswith(".") and entry.is_dir()}
    for entry in entries:
        if entry not in inner:
            yield entry
        elif entry.resolve() not in seen:
            yield from _walk(entry, seen)
