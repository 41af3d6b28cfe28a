import io
import warnings

import numpy as np
import pytest
import soundfile
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from media_samples import assert_same, make_video, random_frame, read, written
from PIL import Image

from markleak import limits
from markleak.errors import InputError
from markleak.media.ndarrays import stacked

IMAGES = ["a.png", "a.jpg", "a.tif", "a.bmp", "a.webp", "a.ppm", "a.pam", "a.npy"]
PAGES = ["pages.tif", "pages.png", "pages.gif", "pages.webp", "lzw.tif"]
SOUNDS = ["a.wav", "a.rf64", "a.aiff", "a.flac", "a.ogg", "a.mp3"]
VIDEOS = ["a.mkv", "a.avi", "a.mp4", "a.y4m", "a.ts"]


@pytest.fixture(scope="module", params=IMAGES + PAGES + SOUNDS + VIDEOS)
def valid(request, tmp_path_factory):
    name = request.param
    path = tmp_path_factory.mktemp("valid") / name
    pages = [stacked(random_frame(seed)) for seed in range(3)]
    if name in IMAGES:
        with warnings.catch_warnings(action="ignore"):
            written([random_frame(0)], path)
    elif name == "lzw.tif":
        tifffile.imwrite(path, np.array(pages), photometric="rgb", compression="lzw", tile=(16, 16))
    elif name in PAGES:
        first, *rest = map(Image.fromarray, pages)
        first.save(path, save_all=True, append_images=rest)
    elif name in SOUNDS:
        soundfile.write(path, np.random.default_rng(0).uniform(-0.3, 0.3, (12000, 2)), 16000)
    else:
        pytest.importorskip("av")
        codec = {"a.mp4": "libx264", "a.y4m": "rawvideo", "a.ts": "mpeg2video"}.get(name, "ffv1")
        make_video(path, codec)
    return path


@pytest.fixture(autouse=True)
def _small_limits(monkeypatch):
    """Damage to a header can leave a valid picture that is only very large."""
    monkeypatch.setattr(limits, "MAX_PIXELS", 2**18)


def outcome(path, content):
    """The frames of a file with this content, or None if it is refused by name."""
    path.write_bytes(content)
    try:
        return read(path)
    except InputError as error:
        message = str(error)
    assert path.name in message
    assert "\n" not in message
    return None


@pytest.mark.filterwarnings("error")
def test_a_cut_off_file_is_refused_and_never_shortened(valid, capfd, caplog):
    content, whole = valid.read_bytes(), read(valid)
    size = len(content)
    for length in {0, 3, 11, 30, *range(50, size, size // 25), size - 9, size - 1}:
        frames = outcome(valid.with_stem("cut"), content[:length])
        if frames is not None:  # Only padding was lost.
            for frame, expected in zip(frames, whole, strict=True):
                assert_same(frame, expected)
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 10**6))
def test_damage_gives_only_our_own_error(valid, capfd, caplog, seed):
    rng, content = np.random.default_rng(seed), bytearray(valid.read_bytes())
    for _ in range(rng.integers(1, 6)):
        content[rng.integers(rng.choice([40, 300, len(content)]))] = rng.integers(256)
    outcome(valid.with_stem("damaged"), content)
    printed = capfd.readouterr()
    # The MP3 decoder inside libsndfile cannot be told to keep quiet.
    assert valid.suffix == ".mp3" or printed == ("", "")
    assert not caplog.records


@settings(max_examples=60)
@given(place=st.floats(0, 1), value=st.integers(0, 255), cut=st.booleans())
def test_a_damaged_archive_gives_only_our_own_error(tmp_path_factory, place, value, cut):
    file = io.BytesIO()
    np.savez_compressed(file, key=np.arange(9.0))
    content = bytearray(file.getvalue())
    at = int(place * (len(content) - 1))
    content[at] = value
    path = tmp_path_factory.getbasetemp() / "damaged.npz"
    path.write_bytes(content[:at] if cut else content)
    try:
        arrays = limits.load_npz(path)
    except InputError:
        return
    assert all(array.tolist() == list(range(9)) for array in arrays.values())


@pytest.mark.parametrize("fault", [TypeError, AttributeError, ImportError])
@pytest.mark.parametrize(
    ("name", "library_call"),
    [
        ("a.mkv", "av.open"),
        ("a.tif", "tifffile.TiffPage.asarray"),
        ("a.wav", "soundfile.SoundFile.read"),
        ("a.npy", "numpy.lib.format.read_array"),
    ],
)
def test_a_fault_in_code_is_not_blamed_on_the_file(
    tmp_path, monkeypatch, name, library_call, fault
):
    def changed(*_, **__):
        raise fault("the library has changed")

    path = tmp_path / name
    if name == "a.mkv":
        pytest.importorskip("av")
        make_video(path)
    elif name == "a.wav":
        soundfile.write(path, np.zeros(100), 8000)
    else:
        written([random_frame(0)], path)
    monkeypatch.setattr(library_call, changed)
    with pytest.raises(fault, match="the library has changed"):
        read(path)


@pytest.mark.parametrize("bigtiff", [False, True])
@pytest.mark.parametrize("byteorder", "<>")
def test_a_tiff_tag_of_the_wrong_type_is_damage(tmp_path, bigtiff, byteorder):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.zeros((2, 9, 70), np.uint8), bigtiff=bigtiff, byteorder=byteorder)
    with tifffile.TiffFile(path) as tiff:
        entry = tiff.pages[1].tags["ImageWidth"].offset
    content = bytearray(path.read_bytes())
    content[entry + 2 : entry + 4] = b"\2\0" if byteorder == "<" else b"\0\2"  # The type ASCII.
    path.write_bytes(content)
    with pytest.raises(InputError, match=r"damaged.*tag 256"):
        read(path)
