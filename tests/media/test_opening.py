import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import soundfile
from media_samples import assert_same, random_frame, read_one, written

from markleak.errors import InputError, MarkleakWarning
from markleak.media import open_source, open_sources

pytestmark = pytest.mark.filterwarnings("error")


def picture(path):
    path.parent.mkdir(exist_ok=True)
    return written([random_frame(0)], path.with_name("new.png")).rename(path)


def test_a_folder_is_sorted_and_recursive_and_strays_get_one_note(tmp_path):
    for name in ("b.png", "a/z.png", "c.dat", ".hidden.png", ".cache/d.png"):
        picture(tmp_path / name)
    (tmp_path / "README").write_text("BM is how this note starts")
    (tmp_path / "notes.txt").write_text("Notes", encoding="utf-16")
    np.savez(tmp_path / "secret.npz", key=np.ones(3))
    (tmp_path / "a" / "loop").symlink_to(tmp_path)
    with pytest.warns(MarkleakWarning) as caught:
        sources = open_sources(tmp_path)
    assert [source.path for source in sources] == [
        tmp_path / n for n in ("a/z.png", "b.png", "c.dat")
    ]
    (note,) = caught
    assert str(note.message).endswith(".cache, .hidden.png, README, notes.txt, secret.npz")


def test_files_folders_and_arrays_mix_in_the_order_given(tmp_path):
    inner, outer = picture(tmp_path / "folder" / "a.png"), picture(tmp_path / "b.png")
    sources = open_sources([str(outer), np.zeros((2, 2)), tmp_path / "folder"])
    assert [source.name for source in sources] == [str(outer), "array 2", str(inner)]
    assert len(open_sources(np.zeros((2, 2)))) == 1


@pytest.mark.parametrize("content", [b"", b"not a picture", b"\x89PNG\r\n\x1a\n"])
def test_a_damaged_picture_in_a_folder_is_an_error(tmp_path, content):
    picture(tmp_path / "a.png")
    (tmp_path / "b.png").write_bytes(content)
    with pytest.raises(InputError, match=r"b\.png"):
        open_sources(tmp_path)


def test_audio_and_pictures_do_not_mix(tmp_path):
    picture(tmp_path / "a.png")
    soundfile.write(tmp_path / "b.wav", np.zeros(9), 8000)
    with pytest.raises(InputError, match=r"audio \(.*b\.wav\) and pictures \(.*a\.png\)"):
        open_sources(tmp_path)


def test_each_unusable_input_has_its_own_message(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("bare", "papers"):
        Path(folder).mkdir()
    Path("empty.png").touch()
    Path("papers/text").write_text("words")
    Path("phone.heic").write_bytes(b"\0\0\0\x18ftypheic")
    os.mkfifo("pipe")
    for given, message in [
        ("missing.png", "missing.png does not exist"),
        ("empty.png/inner.png", "inner.png does not exist"),
        ("empty.png", "empty.png is empty"),
        ("bare", "folder bare is empty"),
        ("papers", "holds no media, only text"),
        ("papers/text", "text is not an image, audio or video"),
        ("phone.heic", "save it as PNG"),
        ("pipe", "pipe is a pipe"),
        ("", "empty path"),
        ([], "no input"),
    ]:
        with pytest.raises(InputError, match=message):
            open_sources(given)
    with pytest.raises(InputError, match="bare is a folder"):
        open_source("bare")


@pytest.mark.skipif(os.geteuid() == 0, reason="root can read any file")
def test_an_unreadable_file_says_so(tmp_path):
    picture(tmp_path / "a.png").chmod(0)
    with pytest.raises(InputError, match=r"a\.png cannot be read: permission"):
        open_sources(tmp_path)


def test_a_source_pickles_small_and_reads_from_anywhere_on_many_threads(tmp_path, monkeypatch):
    frame = random_frame(0, (100, 100))
    monkeypatch.chdir(tmp_path)
    names = ("a.png", "a.tif", "a.webp", "a.bmp", "a.ppm", "a.npy")
    pickled = pickle.dumps(open_sources([written([frame], name) for name in names]))
    assert len(pickled) < 3000
    monkeypatch.chdir(tmp_path.parent)
    with ThreadPoolExecutor(4) as pool:
        for back in pool.map(read_one, pickle.loads(pickled) * 4):
            assert_same(back, frame)
