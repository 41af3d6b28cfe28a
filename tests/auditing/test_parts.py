"""Cutting the user's media into hosts."""

import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
import soundfile
from audio_samples import music, pcm
from cluster_samples import write_video
from PIL import Image
from scheme_samples import pictures

from markleak.auditing.parts import cut_parts
from markleak.media import Frame, Source, open_sources


def cut(hosts, files=32, **options):
    return cut_parts(open_sources(hosts), files, **options)


def noise(shape, seed=0):
    return np.random.default_rng(seed).integers(0, 256, shape, dtype=np.uint8)


def said(parts):
    return " ".join(parts.notes)


@pytest.fixture(scope="module")
def collection():
    return open_sources([noise((16, 16), seed) for seed in range(300)])


@pytest.mark.parametrize(
    ("hosts", "files", "counts"),
    [
        (48, 32, (4, 12, 32)),
        (300, 32, (4, 12, 32)),
        (300, 100, (4, 12, 100)),
        (48, 100, (4, 12, 32)),
        (48, 1, (4, 12, 1)),
        (48, 8, (4, 12, 8)),
        (20, 32, (4, 6, 10)),
        (12, 1, (3, 8, 1)),
        (8, 32, (2, 4, 2)),
        (7, 32, (0, 0, 0)),
    ],
)
def test_the_attacker_gets_no_more_files_than_were_allowed(collection, hosts, files, counts):
    parts = cut_parts(collection[:hosts], files)
    assert (parts.counts, parts.notes) == (counts, ())


@pytest.mark.parametrize(
    ("count", "shape", "part", "found"),
    [
        (1, (512, 640), (128, 128), 20),
        (2, (768, 1024), (256, 256), 24),
        (12, (200, 200), (200, 200), 12),
        (1, (60, 2100), (60, 128), 16),
    ],
)
def test_a_few_pictures_give_parts_that_share_no_pixel(count, shape, part, found):
    size = count * shape[0] * shape[1]
    unique = np.random.default_rng(0).permutation(size).reshape(count, *shape) / size
    parts = cut(list(unique))
    assert (parts.format.shape, len(parts.samples)) == (part, found)
    assert len(np.unique(parts.samples)) == np.size(parts.samples)
    assert ("cut into parts" in said(parts)) == (part != shape)


def test_large_pictures_are_said_to_be_cut_and_could_be_cut_larger():
    sources = open_sources([noise((600, 700), seed) for seed in range(34)])
    parts = cut_parts(sources, 1)
    assert parts.notes == ("The media were cut into parts of 512×512 that do not overlap.",)
    assert parts.larger == ((600, 700),)
    whole = cut_parts(sources, 1, shape=(600, 700))
    assert (whole.samples[0].shape, whole.notes) == ((600, 700), ())


def test_mixed_pictures_come_in_the_commonest_format_and_in_colour(tmp_path):
    grey = pictures(10, 40)
    for number, picture in enumerate(grey):
        image = Image.fromarray(picture).convert(["L", "RGB", "RGBA", "CMYK"][number % 4])
        image.save(tmp_path / f"{number}.tif")
    Image.fromarray(grey[0].astype(np.uint16) * 257).save(tmp_path / "0.tif")
    Image.fromarray(grey[1].astype(np.float32) / 255).save(tmp_path / "1.tif")
    Image.fromarray(noise((8, 8))).save(tmp_path / "thumbnail.tif")
    parts = cut(tmp_path)
    assert np.array_equal(parts.samples, np.stack([grey] * 3, axis=-1))
    assert {each.dtype for each in parts.samples} == {np.dtype(np.uint8)}
    assert "smaller than 40×40, 1 of the hosts" in said(parts)
    assert "cut" not in said(parts)


@pytest.mark.parametrize(("dtype", "factor"), [(np.uint16, 257), (np.float32, 1), (">f8", 1 / 255)])
def test_hosts_of_one_type_keep_their_samples(dtype, factor):
    hosts = [(each.astype(float) * factor).astype(dtype) for each in pictures(8)]
    parts = cut(hosts)
    assert np.array_equal(parts.samples, hosts)
    assert parts.samples[0].dtype == np.dtype(dtype).newbyteorder("=")
    assert not parts.notes


def test_copies_near_copies_and_blanks_are_left_out():
    hosts = [noise((16, 16), seed).repeat(4, 0).repeat(4, 1) // 2 for seed in range(8)]
    hosts = [np.dstack([each] * 3) for each in hosts]
    red = np.zeros_like(hosts[0]) + np.uint8([255, 0, 0])
    parts = cut([*hosts, hosts[0], hosts[1] + 9, red])
    assert np.array_equal(parts.samples, hosts)
    assert "3 of 11" in said(parts)


@pytest.mark.parametrize("shape", [(1, 1), (8, 40), (100,)])
def test_tiny_hosts_are_too_little_material(shape):
    parts = cut([np.random.default_rng(seed).random(shape) for seed in range(20)])
    assert parts.counts == (0, 0, 0)
    assert "too small" in said(parts)


@pytest.mark.parametrize(("subtype", "kind"), [("PCM_24", "i"), ("FLOAT", "f")])
def test_a_long_stereo_recording_is_cut_into_clips(tmp_path, subtype, kind):
    sound = np.stack([music(130_000, seed) for seed in (0, 1)], axis=1)
    soundfile.write(tmp_path / "long.wav", sound, 1000, subtype)
    parts = cut(tmp_path / "long.wav")
    assert (np.shape(parts.samples), parts.format.rate) == ((43, 3000, 2), 1000)
    assert parts.samples[0].dtype.kind == kind
    joined = np.concatenate(parts.samples) * 2.0 / parts.format.full_scale
    assert np.allclose(joined, sound[:129_000], atol=1e-6)
    assert parts.notes == ("The media were cut into parts of 3 s that do not overlap.",)


def test_a_clip_at_another_rate_is_resampled(tmp_path):
    for number in range(8):
        soundfile.write(tmp_path / f"{number}.wav", music(4000, number), 8000)
    tone = 0.5 * np.sin(2 * np.pi * 200 * np.arange(8000) / 16_000)
    soundfile.write(tmp_path / "9.wav", np.stack([tone, tone], axis=1), 16_000, "FLOAT")
    parts = cut(tmp_path)
    assert np.allclose(parts.samples[8][50:-50] / 2**15, tone[::2][50:-50], atol=0.01)
    assert parts.notes == ("The format of the others was given to 1 of the hosts.",)


def test_the_rate_that_an_array_is_given_is_noted():
    parts = cut([pcm(music(2000, seed)) for seed in range(8)])
    assert parts.format.rate == 44_100
    assert "44,100 Hz" in said(parts)


def test_a_video_gives_frames_from_all_through_it_as_rgb(tmp_path):
    frames = [noise((32, 32), seed) // 8 + np.uint8(20 + seed) for seed in range(200)]
    video = write_video(tmp_path / "film.mkv", frames)
    assert np.shape(cut(video).samples) == (48, 32, 32, 3)
    levels = [each.mean() for each in cut(video, 1, luma=True).samples]
    assert len(levels) == 17
    assert np.ptp(levels) > 170


def test_a_still_scene_is_too_little_material(tmp_path):
    scene = noise((16, 16)).repeat(4, 0).repeat(4, 1) // 2
    frames = [scene + noise(scene.shape, seed) // 64 for seed in range(30)]
    parts = cut(write_video(tmp_path / "still.mkv", frames))
    assert parts.counts == (0, 0, 0)
    assert "29 of 30" in said(parts)


@dataclass(frozen=True, eq=False, kw_only=True)
class LargeFilm(Source):
    def frames(self):
        for _ in range(34):
            yield Frame((np.zeros((3000, 4000), np.uint8),), "grey", (0, 255))


def test_a_films_frames_are_not_held_whole():
    tracemalloc.start()
    try:
        cut_parts([LargeFilm(name="film", path=None, medium="video")], 1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 12 * 3000 * 4000
