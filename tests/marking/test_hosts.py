"""Marks in each kind of host: colour, alpha, deep and CMYK pictures, sound and video."""

import numpy as np
import pytest
import soundfile
import tifffile
from marking_samples import colour_picture, recording, squared_error
from media_samples import make_video, read
from PIL import Image

from markleak import InputError, MarkleakWarning, decode, embed, embed_file, remove, remove_file
from markleak.api import decoding
from markleak.media import open_source
from markleak.types import PICTURE_CHANNELS

# Full-range BT.601, from its two defining constants.
LUMA = np.array([0.299, 1 - 0.299 - 0.114, 0.114])
TO_YCBCR = np.array([LUMA, ((0, 0, 1) - LUMA) / 1.772, ((1, 0, 0) - LUMA) / 1.402])


def errors(marked, secret):
    return np.mean(decode(marked, secret) != secret.bits)


@pytest.mark.parametrize(
    ("matrix", "names"), [(TO_YCBCR, ("luma", "cb", "cr")), (np.eye(3), ("red", "green", "blue"))]
)
def test_a_mark_moves_its_own_channel_and_no_other(camera, matrix, names):
    host = colour_picture(camera)[:64, :64] / 1.0
    for index, name in enumerate(names):
        marked, secret = embed(host, channel=name, scheme="constant", dwr=25, rng=0)
        expected = np.zeros((8, 8, 3))
        expected[..., index] = secret.key
        np.testing.assert_allclose((marked - host)[:8, :8] @ matrix.T, expected, atol=1e-4)
        variance = np.var(host @ matrix[index])
        assert 10 * np.log10(variance / secret.key.var()) == pytest.approx(25, abs=1e-3)


@pytest.mark.parametrize("channel", PICTURE_CHANNELS)
def test_every_channel_is_read_and_restored(camera, channel):
    host = colour_picture(camera)
    marked, secret = embed(host, channel=channel, dwr=20, rng=0)
    assert secret.key.shape == ((8, 8, 3) if channel == "rgb" else (8, 8))
    assert errors(marked, secret) < 0.06
    np.testing.assert_array_equal(remove(marked, secret), host)


@pytest.mark.parametrize("channel", ["luma", "cr", "rgb"])
def test_saturated_colours_are_read_though_each_clips_half_of_the_key(channel):
    patches = np.random.default_rng(5).choice(np.uint8([0, 255]), (4, 4, 3))
    host = patches.repeat(32, axis=0).repeat(32, axis=1)
    assert errors(*embed(host, channel=channel, rng=0)) == 0


@pytest.mark.parametrize("colours", [1, 3])
def test_alpha_and_sixteen_bits_are_kept(camera, tmp_path, colours):
    alpha = np.tile(np.arange(256, dtype=np.uint8), (256, 1))
    host = np.dstack([colour_picture(camera)[..., :colours], alpha]).astype(np.uint16) * 257
    secret = embed_file(host, tmp_path / "marked.png", dwr=18, rng=0)
    (frame,) = read(tmp_path / "marked.png")
    assert frame.limits == (0, 65535)
    assert np.mean(frame.planes[0] % 257 != 0) > 0.4
    np.testing.assert_array_equal(frame.alpha, host[..., -1])
    assert errors(tmp_path / "marked.png", secret) < 0.03
    np.testing.assert_array_equal(remove(tmp_path / "marked.png", secret), host, strict=True)


def test_a_cmyk_picture_stays_cmyk_and_keeps_its_mark_in_rgb(camera, tmp_path):
    host, marked, restored = (tmp_path / f"{name}.tiff" for name in ("host", "marked", "restored"))
    Image.fromarray(colour_picture(camera)).convert("CMYK").save(host)
    secret = embed_file(host, marked, dwr=20, rng=0)
    with Image.open(marked) as picture:
        assert picture.mode == "CMYK"
        assert errors(np.array(picture.convert("RGB")), secret) < 0.05
    assert errors(marked, secret) < 0.05
    remove_file(marked, restored, secret)
    np.testing.assert_array_equal(tifffile.imread(restored), tifffile.imread(host))


def test_bits_run_on_from_page_to_page(camera, tmp_path):
    pages = colour_picture(camera).transpose(2, 0, 1)
    tifffile.imwrite(tmp_path / "host.tiff", pages, photometric="minisblack")
    secret = embed_file(tmp_path / "host.tiff", tmp_path / "marked.tiff", dwr=18, rng=0)
    assert secret.counts == (3, 32, 32)
    assert errors(tmp_path / "marked.tiff", secret) < 0.03
    with pytest.raises(InputError, match=r"several frames.*embed_file"):
        embed(tmp_path / "host.tiff")


def test_a_lossy_format_warns_with_its_cost(camera, tmp_path):
    with pytest.warns(MarkleakWarning, match=r"lossy.*DWR of \d+"):
        secret = embed_file(camera, tmp_path / "marked.jpg", dwr=25, rng=0)
    assert errors(tmp_path / "marked.jpg", secret) < 0.1


@pytest.mark.parametrize(
    ("gain", "loudness"),
    [
        ("none", lambda blocks: np.ones(len(blocks))),
        ("rms", lambda blocks: np.linalg.norm(blocks, axis=1) / np.sqrt(512)),
        ("peak", lambda blocks: np.abs(blocks).max(axis=1)),
    ],
)
def test_an_audio_mark_follows_its_gain(gain, loudness):
    host = recording()
    marked, secret = embed(host, block=512, scheme="antipodal", gain=gain, rng=0)
    added = np.outer((2.0 * secret.bits - 1) * loudness(host.reshape(-1, 512) / 1.0), secret.key)
    np.testing.assert_allclose(marked / 1.0 - host, added.ravel(), atol=0.5001)
    assert secret.dwr == pytest.approx(10 * np.log10(host.var() / added.var()), abs=0.05)
    assert errors(marked, secret) == 0
    assert squared_error(remove(marked, secret), host) < 1e-3 * squared_error(marked, host)


def test_a_silent_block_stays_silent_and_its_bit_is_unknown():
    host = recording()
    host[: 4 * 512] = 0
    marked, secret = embed(host, block=512, gain="rms", rng=0)
    assert not marked[: 4 * 512].any()
    np.testing.assert_array_equal(decoding.read(marked, secret).probability[:4], 0.5)


@pytest.mark.parametrize(("channel", "moved"), [(None, [True, True]), (2, [False, True])])
def test_stereo_keeps_its_rate_depth_and_channels(tmp_path, channel, moved):
    host, marked = tmp_path / "host.flac", tmp_path / "marked.wav"
    soundfile.write(host, np.c_[recording(), recording(seed=1)] / 32768, 22050, "PCM_24")
    secret = embed_file(host, marked, channel=channel, dwr=25, rng=0)
    info = soundfile.info(marked)
    assert (info.samplerate, info.subtype, secret.block) == (22050, "PCM_24", (1024,))
    assert (soundfile.read(marked)[0] != soundfile.read(host)[0]).any(axis=0).tolist() == moved
    assert errors(marked, secret) == 0
    np.testing.assert_array_equal(remove(marked, secret), soundfile.read(host)[0] * 2**23)


@pytest.mark.parametrize(("channel", "plane", "counts"), [("luma", 0, (6, 8)), ("cb", 1, (3, 4))])
def test_video_is_marked_frame_by_frame(tmp_path, channel, plane, counts):
    pytest.importorskip("av")
    host = make_video(tmp_path / "host.mkv", size=(64, 48))
    marked, restored = tmp_path / "marked.mkv", tmp_path / "restored.mkv"
    secret = embed_file(host, marked, channel=channel, scheme="antipodal", dwr=6, rng=0)
    assert secret.counts == (6, *counts)
    assert open_source(marked).rate == open_source(host).rate
    assert errors(marked, secret) < 0.02
    remove_file(marked, restored, secret)
    for before, between, after in zip(read(host), read(marked), read(restored), strict=True):
        left, added = (
            [squared_error(*pair) for pair in zip(frame.planes, before.planes, strict=True)]
            for frame in (after, between)
        )
        assert np.flatnonzero(added).tolist() == [plane]
        assert sum(left) < 0.1 * sum(added)
