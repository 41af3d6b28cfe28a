"""Tiles, and keys as large as a picture or a frame."""

import numpy as np
import pytest
from cluster_samples import saved, write_video
from family_samples import (
    RMS,
    bit_errors,
    constant,
    correlation,
    crops,
    on_off,
    white_keys,
    with_carriers,
)
from image_samples import after_jpeg, eight_bit, photograph
from PIL import Image
from scipy import fft, ndimage
from skimage import data

import markleak

WHOLE_PIXELS = {"grid_mode": True, "mode": "reflect"}


def one_of_two(draws):
    return np.eye(2)[(draws[:, 0] > 0) * 1]


def true_error(estimate, keys):
    return np.sqrt(1 - correlation(estimate, keys) ** 2)


@pytest.mark.parametrize("blur", [0, 1])
@pytest.mark.parametrize("rms", [RMS, 5 * RMS])
def test_four_pictures_give_a_whole_key_with_an_honest_error(blur, rms):
    keys = ndimage.gaussian_filter(white_keys(1, (128, 128)), blur, axes=(1, 2))
    estimate = markleak.attack(with_carriers(crops(4, 128), keys, constant, rms)[0])
    assert (estimate.verdict, estimate.scheme, estimate.block) == (
        "pattern",
        "constant",
        (128, 128),
    )
    assert correlation(estimate, keys) > 0.7
    assert 0.8 < estimate.expected_key_error / true_error(estimate, keys) < 1.3


@pytest.mark.parametrize("order", [0, 1])
def test_an_enlarged_key_is_taken_as_constant_in_cells_only_if_it_is(order):
    keys = ndimage.zoom(white_keys(1, (64, 32)), (1, 2, 4), order=order, **WHOLE_PIXELS)
    estimate = markleak.attack(with_carriers(crops(6, 128), keys, constant)[0], block="whole")
    cells = estimate.key.reshape(64, 2, 32, 4)
    assert (np.ptp(cells, axis=(1, 3)) == 0).all() == (order == 0)
    assert correlation(estimate, keys) > (0.7 if order else 0.85)
    assert 0.7 < estimate.expected_key_error / true_error(estimate, keys) < 1.3


def test_a_whole_key_s_mask_is_learned():
    hosts, (key,) = crops(8, 128), white_keys(1, (128, 128))
    spreads = [
        np.sqrt(ndimage.uniform_filter(h**2, 5) - ndimage.uniform_filter(h, 5) ** 2 + 1e-6)
        for h in hosts
    ]
    marked = [eight_bit(h + key * s.clip(2, 12) / 2) for h, s in zip(hosts, spreads, strict=True)]
    learned, even = (markleak.attack(marked, gain=gain) for gain in ("auto", "none"))
    assert learned.gain == "texture"
    assert correlation(learned, key[None]) > correlation(even, key[None]) + 0.01


@pytest.mark.parametrize(("rule", "verdict"), [(constant, "pattern"), (np.sign, "message")])
def test_a_tile_is_found_and_not_its_divisor_or_the_whole_picture(rule, verdict):
    keys = white_keys(1, (96, 72))
    marked, bits = with_carriers([each[:, :216] for each in crops(6, 288)], keys, rule)
    estimate = markleak.attack(marked)
    assert (estimate.verdict, estimate.block, estimate.placement) == (verdict, (96, 72), "tiled")
    assert correlation(estimate, keys) > 0.93
    assert bit_errors(estimate, bits) == 0


@pytest.mark.parametrize("proposed", [(32, 48), (64, 192)])
def test_a_part_of_a_tile_or_a_pair_of_them_leads_to_the_tile(proposed, monkeypatch):
    monkeypatch.setattr("markleak.attacking.large_choice._likely_tiles", lambda *_: {proposed})
    keys = white_keys(1, (64, 96))
    estimate = markleak.attack(with_carriers(crops(10, 192), keys, on_off, 2 * RMS)[0])
    assert estimate.carriers.shape == keys.shape


def test_a_pair_of_constant_tiles_is_halved_even_if_the_sample_is_full(monkeypatch):
    monkeypatch.setattr("markleak.attacking.large_choice._likely_tiles", lambda *_: {(64, 96)})
    monkeypatch.setattr("markleak.attacking.large._MOST_BLOCKS", 48)
    marked, _ = with_carriers(crops(10, 192), white_keys(1, (64, 48)), constant)
    assert markleak.attack(marked, scheme="constant", gain="none").block == (64, 48)


def in_the_means(noise):
    """Keys of 64×64, from the middle frequencies of (K, 8, 8) noise."""
    middle = np.isin(np.indices((8, 8)).sum(axis=0), (3, 4, 5, 6))
    return np.kron(fft.idctn(noise * middle, axes=(1, 2)), np.ones((8, 8)))


@pytest.mark.parametrize("seed", range(2))
def test_a_smooth_key_whose_halves_are_much_alike_is_not_halved(seed, monkeypatch):
    monkeypatch.setattr("markleak.attacking.large_choice._likely_tiles", lambda *_: {(64, 64)})
    keys = in_the_means(np.random.default_rng(seed).standard_normal((2, 8, 8)))
    # About three quarters of the power then repeats after 32 rows.
    keys += 0.25 * np.roll(keys, 32, axis=1)
    marked, _ = with_carriers(crops(6, 256), keys, one_of_two, rms=2 * RMS)
    assert markleak.attack(marked).block == (64, 64)


def test_two_patterns_in_the_means_of_large_blocks():
    keys = in_the_means(white_keys(2, (8, 8)))
    marked, bits = with_carriers(crops(10, 256), keys, one_of_two, rms=2 * RMS)
    estimate = markleak.attack(marked)
    assert (estimate.verdict, estimate.scheme, estimate.block) == (
        "message",
        "two-pattern",
        (64, 64),
    )
    both = np.corrcoef(np.reshape([estimate.key, estimate.key_zero, *keys], (4, -1)))[:2, 2:]
    assert both.max(axis=0).min() > 0.97
    assert bit_errors(estimate, bits[:, :1]) < 0.02


@pytest.mark.parametrize("placement", ["corner", "stretched"])
def test_pictures_of_different_sizes_show_where_the_key_lies(placement):
    rng = np.random.default_rng(0)
    key = 2 * ndimage.gaussian_filter(white_keys(1, (128, 128))[0], 0.6)
    sizes = [(128, 128), *rng.integers(90, 129, (7, 2)).tolist()]
    marked = []
    for host, (height, width) in zip(crops(8, 128), sizes, strict=True):
        stretched = Image.fromarray(np.float32(key)).resize((width, height), Image.BILINEAR)
        mark = key[:height, :width] if placement == "corner" else np.array(stretched)
        marked.append(eight_bit(host[:height, :width] + 2 * RMS * mark))
    estimate = markleak.attack(marked)
    assert (estimate.placement, estimate.block) == (placement, (128, 128))
    assert correlation(estimate, key[None]) > 0.7


@pytest.mark.parametrize(
    ("channel", "direction"), [("luma", (1, 1, 1)), ("blue", (0, 0, 1)), ("cb", (0, -0.344, 1.772))]
)
def test_a_whole_key_s_channel_is_found(channel, direction):
    hosts = [
        0.9 * data.coffee()[y : y + 128, x : x + 128] + 12 for y in (0, 200) for x in (0, 200, 400)
    ]
    keys = white_keys(1, (128, 128))
    estimate = markleak.attack([eight_bit(h + RMS * keys[0][..., None] * direction) for h in hosts])
    assert (estimate.channel, estimate.block) == (channel, (128, 128))
    assert correlation(estimate, keys) > 0.7


def test_data_beyond_the_search_s_sample_improve_the_key(monkeypatch):
    keys = white_keys(2, (64, 64))
    marked, bits = with_carriers(crops(120, 64), keys)
    at_once = markleak.attack(marked, block="whole")
    monkeypatch.setattr("markleak.attacking.large._MOST_BLOCKS", 30)
    monkeypatch.setattr("markleak.attacking.large._WIDEST_WINDOW", 48)
    pooled = markleak.attack(marked, block="whole")
    assert correlation(pooled, keys) == pytest.approx(correlation(at_once, keys), abs=0.01)
    assert bit_errors(pooled, bits) == 0


def test_a_cluster_gives_the_same_whole_key(cluster, tmp_path):
    marked, _ = with_carriers(crops(6, 128), white_keys(1, (128, 128)), constant)
    # Of another size, so that the search's sample is not all of the data.
    paths = saved([each[:120] for each in marked[:1]] + marked[1:], tmp_path)
    here, there = (markleak.attack(paths, client=client) for client in (None, cluster))
    assert (there.verdict, there.block) == (here.verdict, here.block) == ("pattern", (128, 128))
    np.testing.assert_allclose(there.key, here.key, atol=0.02)


@pytest.mark.parametrize(("rule", "scheme"), [(np.sign, "antipodal"), (on_off, "on-off")])
def test_a_still_scene_gives_the_key_that_its_frames_switch(rule, scheme, tmp_path):
    noise = np.random.default_rng(0).normal(0, 1, (24, 96, 96))
    keys = white_keys(1, (96, 96))
    frames, bits = with_carriers(photograph(96) + noise, keys, rule)
    estimate = markleak.attack(write_video(tmp_path / "still.mkv", frames))
    assert (estimate.verdict, estimate.scheme, estimate.block) == ("message", scheme, (96, 96))
    assert correlation(estimate, keys) > 0.95
    assert bit_errors(estimate, bits) == 0


def test_copies_of_one_picture_do_not_spoil_a_whole_key():
    marked, _ = with_carriers(crops(4, 128), white_keys(1, (128, 128)), constant)
    plain, copied = markleak.attack(marked), markleak.attack(marked + marked[:1] * 5)
    assert correlation(copied, plain.carriers) > 0.97
    assert copied.expected_key_error == pytest.approx(plain.expected_key_error, rel=0.1)


def with_a_logo(hosts):
    logo = np.random.default_rng(0).integers(0, 2, (24, 60)) * 255
    return [np.block([[logo, host[:24, 60:]], [host[24:]]]) for host in hosts]


def changing_scene(when):
    """A still scene whose fine texture has two states, as after a codec's key frame."""
    rng = np.random.default_rng(0)
    texture, noise = rng.normal(0, 2, (96, 96)), rng.normal(0, 1, (24, 96, 96))
    return list(photograph(96) + noise + when[:, None, None] * texture)


UNMARKED = {
    "four": lambda: crops(4, 128),
    "forty": lambda: crops(40, 64),
    "JPEG files of one size": lambda: [after_jpeg(eight_bit(h), 60) for h in crops(16, 128)],
    "copies": lambda: crops(2, 128) * 3,
    "a logo": lambda: with_a_logo(crops(8, 128)),
    "a slow pan": lambda: [photograph(160)[t : t + 96, 2 * t : 2 * t + 96] for t in range(16)],
    "one change": lambda: changing_scene(np.arange(24) > 11),
    "flicker": lambda: changing_scene(np.arange(24) % 3 == 0),
}


@pytest.mark.parametrize("name", UNMARKED)
def test_an_unmarked_collection_shares_no_key(name):
    pictures = [eight_bit(each) for each in UNMARKED[name]()]
    estimate = markleak.attack(pictures, block="whole")
    assert (estimate.verdict, estimate.n_blocks) == ("none", len(pictures))


def test_a_bit_for_each_unmarked_picture_gives_nothing_and_no_error():
    estimate = markleak.attack(
        [eight_bit(each) for each in crops(5, 128)], known_bits=[0, 1, 1, 0, 1]
    )
    assert (estimate.verdict, estimate.block) == ("none", (128, 128))


def test_the_paper_s_method_falls_back_to_small_blocks_under_a_whole_key():
    marked, _ = with_carriers(crops(4, 128), white_keys(1, (128, 128)), constant)
    with pytest.warns(markleak.MarkleakWarning, match="128×128 samples shows"):
        estimate = markleak.attack(marked, method="vb")
    assert (estimate.verdict, estimate.block) == ("none", (8, 8))
