"""Video, through the optional PyAV."""

from pathlib import Path

from markleak.errors import InputError
from markleak.media.source import Source


def open_video(path: Path, name: str) -> Source:
    try:
        import av  # noqa: F401
    except ImportError as error:
        raise InputError(
            f"{name} is a video, which needs PyAV: in a clone of markleak, "
            'run pip install ".[video]"'
        ) from error
    from markleak.media.video.reading import describe

    return describe(path, name)
