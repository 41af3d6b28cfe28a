import sys
from fractions import Fraction
from itertools import islice

import numpy as np
import pytest
from media_samples import assert_same, copied, make_video, read, written

from markleak.errors import InputError, MarkleakWarning, OutputError
from markleak.media import degrade, open_source, to_array

av = pytest.importorskip("av")
pytestmark = pytest.mark.filterwarnings("error")


def pictures(path):
    with av.open(str(path)) as file:
        return list(file.decode(video=0))


def sound(path):
    with av.open(str(path)) as file:
        return [bytes(packet) for packet in file.demux(audio=0) if packet.size]


@pytest.mark.parametrize(
    ("pixels", "layout", "maximum", "chroma"),
    [
        ("yuv420p", "yuv", 255, (12, 17)),
        ("yuv422p10le", "yuv", 1023, (23, 17)),
        ("yuv444p16le", "yuv", 65535, (23, 33)),
        ("yuv410p", "yuv", 255, (6, 9)),
        ("yuva420p", "yuv", 255, (12, 17)),
        ("gray", "grey", 255, (23, 33)),
        ("gray12le", "grey", 4095, (23, 33)),
        ("ya8", "grey", 255, (23, 33)),
        ("bgr0", "rgb", 255, (23, 33)),
        ("bgra", "rgb", 255, (23, 33)),
        ("gbrp10le", "rgb", 1023, (23, 33)),
    ],
)
@pytest.mark.parametrize("suffix", [".mkv", ".avi", ".mp4"])
def test_write_then_read_at_an_odd_size(tmp_path, pixels, layout, maximum, chroma, suffix):
    source = open_source(
        make_video(tmp_path / "a.mkv", pixels=pixels, size=(33, 23), ticks=range(3))
    )
    frames = [degrade.noise(frame, 3, 0) for frame in source.frames()]
    first = frames[0]
    assert (first.layout, first.limits, first.planes[-1].shape) == (layout, (0, maximum), chroma)
    assert to_array(first, source).shape[:2] == (23, 33)
    for back, frame in zip(
        read(written(frames, tmp_path / f"b{suffix}", source)), frames, strict=True
    ):
        assert_same(back, frame)


@pytest.mark.parametrize("pixels", ["yuv420p", "yuv444p", "bgr0"])
@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".webm"])
def test_other_containers_are_lossless_too(tmp_path, pixels, suffix):
    host = make_video(tmp_path / "a.mkv", pixels=pixels, ticks=range(3))
    for back, frame in zip(read(copied(host, tmp_path / f"b{suffix}")), read(host), strict=True):
        assert_same(back, frame)


@pytest.mark.parametrize(
    ("pixels", "plain"),
    [("rgb24", "rgb24"), ("bgr0", "rgb24"), ("argb", "rgba"), ("rgb48be", "rgb48le")],
)
def test_colours_come_in_rgb_order(tmp_path, pixels, plain):
    source = open_source(make_video(tmp_path / "a.nut", "rawvideo", pixels))
    expected = pictures(source.path)[0].to_ndarray(format=plain)
    np.testing.assert_array_equal(to_array(next(source.frames()), source), expected)


def test_interleaved_yuv_is_only_reordered(tmp_path):
    path = make_video(tmp_path / "a.nut", "rawvideo", "yuyv422")
    stored = pictures(path)[0].to_ndarray().reshape(24, 64)
    expected = (stored[:, ::2], stored[:, 1::4], stored[:, 3::4])
    for plane, wanted in zip(read(path)[0].planes, expected, strict=True):
        np.testing.assert_array_equal(plane, wanted)


@pytest.mark.parametrize("suffix", [".mkv", ".mp4", ".mov"])
def test_timing_colour_tags_and_sound_are_kept(tmp_path, suffix):
    tags = {"color_range": 2, "colorspace": 9, "color_primaries": 9, "color_trc": 16}

    def tag(video):
        for name, value in tags.items():
            setattr(video.codec_context, name, value)

    ticks = [0, 1, 2, 5, 6, 7, 8, 9]
    host = make_video(tmp_path / "a.mp4", "libx264", ticks=ticks, sound="aac", prepare=tag)
    copy = copied(host, tmp_path / f"b{suffix}")
    times = [picture.time for picture in pictures(copy)]
    assert times == pytest.approx([tick * 1001 / 30000 for tick in ticks], abs=1e-3)
    assert {name: getattr(pictures(copy)[0], name) for name in tags} == tags
    assert sound(copy) == sound(host)
    assert (open_source(host).lossy, open_source(copy).lossy) == (True, False)


@pytest.mark.parametrize("suffix", [".mkv", ".avi", ".mp4"])
def test_the_start_of_a_video_keeps_its_rate_and_its_part_of_the_sound(tmp_path, suffix):
    source = open_source(make_video(tmp_path / "a.mkv", ticks=range(60), sound="pcm_s16le"))
    copy = written(islice(source.frames(), 30), tmp_path / f"b{suffix}", source)
    assert len(read(copy)) == 30
    assert open_source(copy).rate == pytest.approx(30000 / 1001, rel=1e-3)
    whole, part = b"".join(sound(source.path)), b"".join(sound(copy))
    assert whole.startswith(part)
    assert len(part) / 16000 == pytest.approx(1.0, abs=0.06)


@pytest.mark.skipif(not hasattr(av.VideoStream, "set_display_rotation"), reason="PyAV is too old")
@pytest.mark.parametrize("turns", [1, 2, 3])
def test_a_rotated_video_is_read_and_written_upright(tmp_path, turns):
    def lossless(video):
        # Two lossy runs of x264 on the same frames do not always agree.
        video.codec_context.options = {"qp": "0"}

    def rotate(video):
        lossless(video)
        video.set_display_rotation(90 * turns)

    plain = read(make_video(tmp_path / "a.mp4", "libx264", prepare=lossless))[0]
    host = make_video(tmp_path / "b.mp4", "libx264", prepare=rotate)
    np.testing.assert_array_equal(read(host)[0].planes[0], np.rot90(plain.planes[0], turns))
    assert_same(read(copied(host, tmp_path / "c.mkv"))[0], read(host)[0])


def test_oblong_pixels_are_kept_or_warned_of(tmp_path):
    def widen(video):
        video.codec_context.sample_aspect_ratio = Fraction(4, 3)

    host = make_video(tmp_path / "a.mp4", "libx264", prepare=widen)
    with av.open(str(copied(host, tmp_path / "b.mp4"))) as file:
        assert file.streams.video[0].sample_aspect_ratio == Fraction(4, 3)
    with pytest.warns(MarkleakWarning, match="4/3 times as wide"):
        copied(host, tmp_path / "b.mkv")


@pytest.mark.parametrize(
    ("name", "cause"),
    [("b.png", r"one of \.mkv"), ("b.npy", r"one of \.mkv"), ("b.webm", "cannot hold this sound")],
)
def test_unfit_destinations_are_refused(tmp_path, name, cause):
    with pytest.raises(OutputError, match=cause):
        copied(make_video(tmp_path / "a.mkv", sound="aac"), tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["a.mkv"]


def test_without_the_extra_the_message_says_how_to_install_it(tmp_path, monkeypatch):
    path = make_video(tmp_path / "a.mkv")
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(InputError, match=r'a\.mkv.*pip install "\.\[video\]"'):
        open_source(path)


def test_a_flipped_bit_in_a_written_video_is_noticed(tmp_path):
    copy = copied(make_video(tmp_path / "a.mkv"), tmp_path / "b.mkv")
    with av.open(str(copy)) as file:
        middles = [packet.pos + packet.size // 2 for packet in file.demux() if packet.size]
    for middle in (middles[0], middles[-1]):
        content = bytearray(copy.read_bytes())
        content[middle] ^= 1
        (tmp_path / "c.mkv").write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            read(tmp_path / "c.mkv")


def test_times_in_milliseconds_become_an_even_frame_rate_again(tmp_path):
    copy = copied(make_video(tmp_path / "a.mkv"), tmp_path / "b.mp4")
    times = [picture.pts * picture.time_base for picture in pictures(copy)]
    assert times == [Fraction(1001 * tick, 30000) for tick in range(6)]


def test_a_title_that_is_not_utf_8_is_no_obstacle(tmp_path):
    host = make_video(tmp_path / "a.avi", prepare=lambda video: video.metadata.update(title="cafe"))
    assert b"cafe" in host.read_bytes()
    host.write_bytes(host.read_bytes().replace(b"cafe", b"caf\xe9"))
    assert_same(read(copied(host, tmp_path / "b.mkv"))[0], read(host)[0])
