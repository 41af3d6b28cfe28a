"""A write that really fails, at its very last byte, where libraries are apt to miss it."""

import numpy as np
import pytest
from media_samples import make_video, written

from markleak.errors import OutputError
from markleak.media import open_source

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("ignore::markleak.errors.MarkleakWarning")

SUFFIXES = {
    "image": ["png", "tiff", "webp", "bmp", "ppm", "jpg", "npy"],
    "audio": ["wav", "flac", "ogg", "mp3", "npy"],
    "video": ["mkv", "mp4"],
}


def host(medium, folder):
    rng = np.random.default_rng(0)
    if medium == "image":
        return rng.integers(0, 256, (41, 43, 3), np.uint8)
    if medium == "audio":
        return rng.integers(-9000, 9000, 5001, np.int16)
    pytest.importorskip("av")
    return make_video(folder / "host.mkv", ticks=range(2))


@pytest.mark.parametrize(
    ("medium", "suffix"), [(medium, suffix) for medium in SUFFIXES for suffix in SUFFIXES[medium]]
)
def test_a_file_that_is_one_byte_short_is_an_error_and_is_not_left(tmp_path, medium, suffix):
    source = open_source(host(medium, tmp_path))
    size = written(source.frames(), tmp_path / f"whole.{suffix}", source).stat().st_size
    before, limits = set(tmp_path.iterdir()), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size - 1, limits[1]))
    try:
        with pytest.raises(OutputError, match=r"short\..*(larger than|written whole)"):
            written(source.frames(), tmp_path / f"short.{suffix}", source)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert set(tmp_path.iterdir()) == before
