"""The paper's methods on files, against the same methods on blocks that are cut here by hand."""

import numpy as np
import pytest
import soundfile
from cluster_samples import by_paper, marked_alike, saved, scene, sound, write_video

import markleak
from markleak.attacking import paper
from markleak.errors import InputError, MarkleakWarning
from markleak.estimate import Evidence
from markleak.media.ndarrays import NpySource

pytestmark = pytest.mark.filterwarnings("ignore:the Gibbs sampler")

QUICK = {"max_iter": 12, "tol": 0, "draws": 12, "burn_in": 4, "chains": 2, "rng": 3}


def cut(picture, block=(8, 8), offset=(0, 0)):
    return [
        picture[top : top + block[0], left : left + block[1]].ravel()
        for top in range(offset[0], picture.shape[0] - block[0] + 1, block[0])
        for left in range(offset[1], picture.shape[1] - block[1] + 1, block[1])
    ]


def assert_as_on_blocks(estimate, blocks, **options):
    expected = markleak.attack_blocks(np.array(blocks, float), method="vb", **QUICK, **options)
    reach = 1e-4 * np.abs(expected.key).max()
    np.testing.assert_allclose(estimate.key.ravel(), expected.key, atol=reach)
    np.testing.assert_allclose(estimate.bit_probability, expected.bit_probability, atol=2e-3)


@pytest.mark.parametrize("method", ["vb", "gibbs"])
def test_one_picture_gives_exactly_the_result_on_its_blocks(method, camera):
    marked, _ = markleak.embed(camera, rng=0)
    estimate = by_paper(marked, method, **QUICK)
    expected = markleak.attack_blocks(cut(marked), method=method, **QUICK)
    np.testing.assert_array_equal(estimate.key, expected.key.reshape(8, 8))
    np.testing.assert_array_equal(estimate.bit_probability, expected.bit_probability)
    np.testing.assert_array_equal(estimate.elbo, expected.elbo)
    for ours, theirs in zip(estimate.key_interval(), expected.key_interval(), strict=True):
        np.testing.assert_array_equal(ours, theirs.reshape(8, 8))


def test_place_and_verdict_are_those_found():
    picture = scene(0)
    found = {"verdict": "none", "evidence": Evidence(-1.0, -2.0)}
    estimate = by_paper(picture, block=(4, 6), offset=(3, 1), found=found, **QUICK)
    assert_as_on_blocks(estimate, cut(picture, (4, 6), (3, 1)))
    assert (estimate.block, estimate.offset, estimate.full_scale) == ((4, 6), (3, 1), 255)
    assert (estimate.method, estimate.verdict, estimate.evidence) == ("vb", *found.values())
    assert [file.counts for file in estimate.files] == [(1, 23, 21)]


def test_files_of_mixed_size_and_depth_pool_at_the_first_one_s_scale():
    pictures, _, _ = marked_alike([scene(0), scene(1, (70, 90)), scene(2, (50, 200))])
    mixed = [pictures[0], pictures[1].astype(np.uint16) * 257, pictures[2] / 255]
    assert_as_on_blocks(by_paper(mixed, **QUICK), [row for each in pictures for row in cut(each)])
    in_floats = [row / 255 for each in pictures[::-1] for row in cut(each)]
    assert_as_on_blocks(by_paper(mixed[::-1], **QUICK), in_floats)


def test_colour_channels():
    picture = scene(0, (96, 128, 3))
    red, green, blue = np.moveaxis(picture, 2, 0)
    luma = 0.299 * red + 0.587 * green + 0.114 * blue
    for channel, samples in (("luma", luma), ("blue", blue), ("rgb", picture)):
        estimate = by_paper(picture, block=(4, 4), channel=channel, **QUICK)
        assert_as_on_blocks(estimate, cut(samples, (4, 4)))
    assert estimate.key.shape == estimate.key_sd.shape == estimate.key_zero.shape == (4, 4, 3)


@pytest.mark.parametrize(("channel", "step"), [("luma", 1), ("cb", 2)])
def test_video_goes_frame_by_frame(channel, step, tmp_path):
    pictures, _, _ = marked_alike([scene(seed) for seed in range(4)])
    estimate = by_paper(write_video(tmp_path / "clip.mkv", pictures), channel=channel, **QUICK)
    assert_as_on_blocks(estimate, [row for each in pictures for row in cut(each[::step, ::step])])


@pytest.mark.parametrize("subtypes", [("PCM_16", "FLOAT"), ("FLOAT", "PCM_24")])
def test_recordings_of_mixed_depth(subtypes, tmp_path):
    sounds = [np.stack([sound(seed, 6000), sound(seed + 9, 6000)], 1) / 2**15 for seed in (0, 1)]
    for number, subtype in enumerate(subtypes):
        soundfile.write(tmp_path / f"{number}.wav", sounds[number], 8000, subtype)
    estimate = by_paper(tmp_path, block=(16,), offset=(5,), channel="mix", **QUICK)
    unit = 2**15 if subtypes[0] == "PCM_16" else 1
    runs = [unit * each.mean(axis=1)[5:][: 374 * 16].reshape(-1, 16) for each in sounds]
    assert_as_on_blocks(estimate, np.concatenate(runs))


def test_a_known_host_of_another_depth_is_subtracted():
    (marked,), _, _ = marked_alike([host := scene(0)])
    estimate = by_paper(marked, hosts=host.astype(np.uint16) * 257, **QUICK)
    assert_as_on_blocks(estimate, cut(marked), known_host=cut(host))


def test_a_known_message_is_used():
    pictures, _, bits = marked_alike([scene(0), scene(1)])
    estimate = by_paper(pictures, known_bits=bits, **QUICK)
    assert_as_on_blocks(estimate, cut(pictures[0]) + cut(pictures[1]), known_bits=bits)


def test_a_recording_s_message_may_lack_its_last_bit():
    (marked,), _, bits = marked_alike([sound(0, 4000)], block=16)
    estimate = by_paper(marked, block=(16,), channel="mix", known_bits=bits[:-1], **QUICK)
    assert estimate.bits.tolist() == [*bits[:-1], 0]


@pytest.mark.parametrize("method", ["vb", "gibbs"])
def test_what_lies_under_transparent_pixels_is_no_evidence(method):
    (marked,), _, _ = marked_alike([scene(0)])
    alpha = np.full_like(marked, 255)
    alpha[65:] = 0
    hidden = np.dstack([marked, np.zeros_like(marked)])
    estimate = by_paper([np.dstack([marked, alpha]), hidden], method, **QUICK)
    np.testing.assert_array_equal(estimate.key, by_paper(marked[:64], method, **QUICK).key)
    assert estimate.bit_probability[128:].tolist() == [0.5] * (64 + 192)


def test_spooling_changes_nothing_and_each_file_is_decoded_once(tmp_path, monkeypatch):
    paths = saved(marked_alike([scene(seed) for seed in range(3)])[0], tmp_path)
    in_memory = by_paper(paths, "gibbs", **QUICK)
    monkeypatch.setattr("markleak.parallel.shards.MEMORY_BYTES", 0)
    decoded, frames = [], NpySource.frames

    def listen(stage, done, total):
        monkeypatch.setattr(NpySource, "frames", lambda s: decoded.append(s.path) or frames(s))

    spooled = by_paper(paths, "gibbs", progress=listen, **QUICK)
    np.testing.assert_array_equal(spooled.draws["key"], in_memory.draws["key"])
    assert decoded == paths[1:]  # The first was open before the first report of progress.


def test_a_large_picture_and_a_long_video_come_in_bounded_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "_CHUNK_SAMPLES", 2**15)
    monkeypatch.setattr("markleak.media.strips._STRIP_SAMPLES", 2**15)
    sizes, as_one = [], paper._as_one

    def measured(runs):
        sizes.append(sum(rows.samples.size for rows in runs))
        return as_one(runs)

    monkeypatch.setattr(paper, "_as_one", measured)
    large, frames = scene(0, (400, 400)), [scene(seed) for seed in range(12)]
    estimate = by_paper([large, write_video(tmp_path / "clip.mkv", frames)], **QUICK)
    assert max(sizes) <= 2**16
    assert_as_on_blocks(estimate, [row for each in (large, *frames) for row in cut(each)])


@pytest.mark.parametrize("method", ["vb", "gibbs"])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"block": (16, 16)}, "too few blocks: 48"),
        ({"block": (40, 40)}, "limit of 1024"),
        ({"block": (20, 20), "channel": "rgb"}, "20×20×3 samples is over"),
        ({"block": (100, 4)}, "not one whole block"),
        ({"known_bits": np.ones(5, np.uint8)}, "5 known bits do not fit the 192 blocks"),
        ({"hosts": scene(0, (96, 120, 3))}, "120×96 rgb in one and 128×96 rgb in the other"),
    ],
)
def test_errors_name_the_file(method, options, cause, tmp_path):
    (path,) = saved([scene(0, (96, 128, 3))], tmp_path)
    with pytest.raises(InputError, match=cause) as caught:
        by_paper(path, method, **options)
    assert str(caught.value).count(str(path)) == 1


def test_a_host_must_have_the_video_s_frames(tmp_path):
    clip = write_video(tmp_path / "clip.mkv", [scene(0), scene(1)])
    with pytest.raises(InputError, match=r"clip\.mkv: frame 2 is missing in one"):
        by_paper(clip, hosts=write_video(tmp_path / "host.mkv", [scene(0)]))


@pytest.mark.parametrize(
    ("found", "words"), [({"scheme": "antipodal"}, "is antipodal"), ({"gain": "rms"}, "loudness")]
)
def test_a_mark_outside_the_model_gets_a_warning(found, words):
    with pytest.warns(MarkleakWarning, match=f"{words}, but vb models an on-off mark"):
        by_paper(scene(0), found=found, max_iter=2)


@pytest.mark.filterwarnings("error")
def test_no_mark_is_no_reason_to_warn():
    found = {"verdict": "none", "scheme": "antipodal"}
    assert by_paper(scene(0), found=found, max_iter=2).verdict == "none"
