"""Several pictures, large ones and video, under one key."""

import numpy as np
import pytest
from cluster_samples import write_video
from image_samples import colour_photograph, eight_bit, landscape, photograph

import markleak


def alike(hosts, **options):
    first, secret = markleak.embed(hosts[0], rng=0, **options)
    rest = [markleak.embed(host, key=secret, rng=seed) for seed, host in enumerate(hosts[1:], 1)]
    return [first, *(each for each, _ in rest)], [secret, *(each for _, each in rest)]


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr("markleak.attacking.image_sample._MOST_SAMPLES", 130 * 130)
    monkeypatch.setattr("markleak.attacking.frames._TILE_SIDE", 100)


def test_mixed_sizes_depths_and_colours_pool_under_one_key():
    hosts = [photograph(96), eight_bit(landscape(0, (70, 131))), colour_photograph(101)]
    marked, secrets = alike([*hosts, eight_bit(landscape(1))], dwr=24)
    marked[1], marked[3] = marked[1].astype(np.uint16) * 257, marked[3] / 255
    estimate = markleak.attack(marked)
    score = markleak.score(estimate, secrets)
    counts = [file.counts for file in estimate.files]
    assert counts == [(1, 12, 12), (1, 8, 16), (1, 12, 12), (1, 16, 16)]
    assert score.exact
    assert score.bit_error_rate < 0.05


def test_a_mark_too_weak_for_the_search_sample_shows_in_the_whole(small_sample):
    marked, secrets = alike([landscape(seed, roughness=8) for seed in range(16)], dwr=37)
    assert markleak.attack(marked[0]).verdict == "none"
    estimate = markleak.attack(marked, scheme="on-off")
    score = markleak.score(estimate, secrets)
    assert score.key_correlation > 0.8
    assert score.coverage > 0.85


@pytest.mark.parametrize(("block", "scheme"), [(4, "antipodal"), (8, "on-off"), (13, "on-off")])
@pytest.mark.parametrize("known", [False, True])
def test_a_picture_in_tiles_gives_what_it_gives_whole(block, scheme, known, request):
    marked, secret = markleak.embed(photograph(260), dwr=24, block=block, scheme=scheme, rng=0)
    bits = secret.bits.reshape(secret.counts)[0, 1:, 1:].ravel()
    options = {"known_bits": bits} if known else {}
    whole = markleak.attack(marked[1:, 3:], **options)
    request.getfixturevalue("small_sample")
    tiled = markleak.attack(marked[1:, 3:], **options)
    sign = np.sign(np.sum(tiled.key * whole.key))
    assert (tiled.block, tiled.offset, tiled.files) == (whole.block, whole.offset, whole.files)
    assert np.linalg.norm(sign * tiled.key - whole.key) < 0.1 * np.linalg.norm(whole.key)
    assert np.mean((tiled.bits == whole.bits) == (sign > 0)) > 0.98


def test_copies_of_a_file_add_no_certainty():
    marked, _ = markleak.embed(landscape(0), dwr=24, rng=0)
    one, copies = (markleak.attack([marked] * count, block=8) for count in (1, 9))
    assert copies.key_sd.mean() == pytest.approx(one.key_sd.mean(), rel=0.2)
    assert copies.evidence.message < 1.5 * one.evidence.message


def test_a_still_scene_is_not_mistaken_for_a_mark(tmp_path):
    scene, rng = landscape(0, (64, 96)), np.random.default_rng(0)
    frames = [eight_bit(scene + rng.normal(0, 0.5, scene.shape)) for _ in range(12)]
    write_video(tmp_path / "still.mkv", frames)
    assert markleak.attack(tmp_path / "still.mkv").verdict == "none"


def test_a_still_scene_with_fresh_bits_gives_the_exact_key(tmp_path):
    marked, secrets = alike([eight_bit(landscape(0, (64, 96)))] * 20, dwr=24)
    write_video(tmp_path / "still.mkv", marked)
    estimate = markleak.attack(tmp_path / "still.mkv")
    assert (estimate.scheme, estimate.files[0].counts) == ("on-off", (20, 8, 12))
    np.testing.assert_array_equal(np.rint(estimate.key), secrets[0].key)


@pytest.mark.parametrize("marked_white", [False, True])
def test_a_white_page_does_not_spoil_a_collection(marked_white):
    white = np.full((128, 128), 255, np.uint8)
    marked, secrets = alike([photograph(128), white], dwr=22)
    estimate = markleak.attack([marked[1] if marked_white else white, marked[0]])
    assert (estimate.verdict, estimate.offset) == ("message", (0, 0))
    assert np.corrcoef(estimate.key.ravel(), secrets[0].key.ravel())[0, 1] > 0.99


def test_a_file_too_small_for_a_block_is_named():
    marked, _ = alike([photograph(96)], dwr=22)
    with pytest.raises(markleak.InputError, match="array 2 is too small"):
        markleak.attack([marked[0], photograph(6)])
