import errno
import os
import resource
import stat
from contextlib import contextmanager

import numpy as np
import pytest
import soundfile
from media_samples import make_video, random_frame, written

from markleak.errors import OutputError
from markleak.media import open_source, write_frames
from markleak.outputs import atomic_output, check_output

IMAGES = (".png", ".jpg", ".tif", ".bmp", ".webp", ".ppm", ".npy")
SOUNDS = (".wav", ".flac", ".ogg", ".mp3")
VIDEOS = (".mkv", ".mp4")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@contextmanager
def room_for(size):
    """A real failure of the system's write, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(("private", "expected"), [(True, 0o600), (False, 0o664)])
def test_permissions_hold_from_the_start(tmp_path, private, expected):
    target = tmp_path / ("n" * 250 + ".npz")
    before = os.umask(0o002)
    try:
        with atomic_output(target, private=private) as temporary:
            assert (mode(temporary), temporary.suffix) == (expected, ".npz")
            temporary.write_text("whole")
            assert not target.exists()
    finally:
        os.umask(before)
    assert (target.read_text(), mode(target)) == ("whole", expected)
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize(
    ("raised", "seen", "message"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt, None),
        (OSError(errno.ENOSPC, ""), OutputError, r"a\.txt: the disk is full"),
        (OSError(errno.EROFS, ""), OutputError, r"a\.txt: the file system is read-only"),
    ],
)
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, raised, seen, message):
    target = tmp_path / "a.txt"
    target.write_text("old")

    def write():
        with atomic_output(target, force=True) as temporary:
            temporary.write_text("half")
            raise raised

    with pytest.raises(seen, match=message):
        write()
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    with pytest.raises(OutputError, match="--force"), atomic_output(tmp_path / "a"):
        (tmp_path / "a").write_text("theirs")
    assert (tmp_path / "a").read_text() == "theirs"


def test_force_writes_through_a_link(tmp_path):
    (tmp_path / "a").write_text("old")
    (tmp_path / "link").symlink_to("a")
    with atomic_output(tmp_path / "link", force=True) as temporary:
        temporary.write_text("new")
    assert (tmp_path / "a").read_text() == "new"


def test_unusable_targets_are_refused_even_with_force(tmp_path):
    host = written([random_frame(0)], tmp_path / "host.png")
    (tmp_path / "soft.png").symlink_to(host)
    (tmp_path / "hard.png").hardlink_to(host)
    os.mkfifo(tmp_path / "pipe")
    for name, message in [
        ("host.png", "also an input"),
        ("soft.png", "also an input"),
        ("hard.png", "also an input"),
        (".", "a folder"),
        ("pipe", "not an ordinary file"),
        ("nowhere/a.png", "there is no folder"),
        ("n" * 300, "too long"),
    ]:
        with pytest.raises(OutputError, match=message):
            check_output(tmp_path / name, force=True, inputs=[None, np.zeros(3), host])
    with pytest.raises(OutputError, match="also an input"):
        write_frames([random_frame(1)], host, open_source(host), force=True)


@pytest.mark.skipif(os.geteuid() == 0, reason="root can write anywhere")
def test_read_only_places_are_refused_before_any_work(tmp_path):
    (tmp_path / "a").touch(0o400)
    with pytest.raises(OutputError, match="read-only"):
        check_output(tmp_path / "a", force=True)
    (tmp_path / "folder").mkdir(0o500)
    with pytest.raises(OutputError, match="permission is denied"):
        check_output(tmp_path / "folder" / "a", force=False)


@pytest.mark.parametrize("suffix", [*IMAGES, *SOUNDS, *VIDEOS])
def test_every_writer_reports_a_write_that_fails_partway(tmp_path, suffix):
    host = np.dstack(random_frame(0, (64, 64)).planes)
    if suffix in SOUNDS:
        soundfile.write(tmp_path / "host.wav", host.ravel() / 255, 16000)
        host = tmp_path / "host.wav"
    elif suffix in VIDEOS:
        pytest.importorskip("av")
        host = make_video(tmp_path / "host.mkv")
    source, before = open_source(host), list(tmp_path.iterdir())
    with pytest.raises(OutputError, match=f"a{suffix}: .*(larger than|has room)"), room_for(2000):
        write_frames(source.frames(), tmp_path / f"a{suffix}", source)
    assert list(tmp_path.iterdir()) == before
