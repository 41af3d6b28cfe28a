"""Ordinary things that pass for a mark, and true marks that look a little like them."""

import numpy as np
import pytest
from image_samples import after_jpeg, colour_photograph, eight_bit, landscape, photograph
from PIL import Image, ImageDraw, ImageFont
from scipy import fft
from scipy.ndimage import gaussian_filter
from skimage import data

import markleak
from markleak.core.evidence import MeanCosines
from markleak.grid import Grid
from markleak.hosts.image.cosines import cosine_scores
from markleak.hosts.image.tile import Plane
from markleak.search.image.causes import _PlaneBlocks, is_a_mesh

BAYER = (np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]]) + 0.5) / 16
DISC = np.hypot(*(np.indices((16, 16)) - 7.5)) < 6
TOLD = {"block": 8, "offset": (0, 0), "carriers": 1}


def dithered(picture, levels):
    thresholds = np.tile(BAYER, np.array(picture.shape[:2]) // 4).reshape(*picture.shape[:2], -1)
    steps = np.floor(np.atleast_3d(picture) / 255 * (levels - 1) + thresholds)
    return eight_bit(steps.squeeze() * 255 / (levels - 1))


def screen(side, period, angle):
    rows, columns = np.indices((side, side)) + 0.3
    turned = (rows + 1j * columns) * np.exp(1j * angle) * 2 * np.pi / period
    return (np.cos(turned.real) + np.cos(turned.imag)) / 2


def cosine(down, across, side=8):
    return fft.idctn(np.eye(1, side**2, down * side + across).reshape(side, side), norm="ortho")


def smooth_host(side=128):
    return landscape(0, (side, side), roughness=1.5)


def assert_no_bits(estimate, cause):
    assert (estimate.verdict, estimate.cause) == ("pattern", cause)
    assert estimate.scheme == "constant" or (estimate.bit_probability == 0.5).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda: dithered(photograph(128), 4),
        lambda: dithered(colour_photograph(96), 8),
        lambda: after_jpeg(dithered(photograph(160), 8), 90),
    ],
    ids=["grey", "colour", "compressed"],
)
@pytest.mark.filterwarnings("ignore:.*compressed with loss")
def test_ordered_dither_is_named_and_gives_no_bits(make):
    assert_no_bits(markleak.attack(make(), block=4), "dither")


def test_a_scanned_halftone_is_no_message():
    dots = screen(160, 8 / 2**0.5, np.pi / 4) < photograph(160) / 128 - 1
    scan = gaussian_filter(30 + 180.0 * dots, 1) + np.random.default_rng(0).normal(0, 2, dots.shape)
    assert markleak.attack(eight_bit(scan), block=8).verdict != "message"


@pytest.mark.parametrize(("period", "angle", "block"), [(8 / 2**0.5, np.pi / 4, 8), (4.1, 0, 4)])
@pytest.mark.filterwarnings("ignore:.*compressed with loss")
def test_a_mesh_in_part_of_a_picture_gives_no_bits(period, angle, block):
    inside = np.kron(DISC, np.ones((10, 10), bool))
    picture = np.where(inside, 70 + 30 * (screen(160, period, angle) > 0.2), smooth_host(160))
    estimate = markleak.attack(after_jpeg(eight_bit(picture), 90), block=block)
    assert estimate.verdict == "none" or estimate.cause == "texture"
    assert (estimate.bit_probability == 0.5).all()


def test_a_mesh_has_lines_and_neither_a_white_nor_a_smooth_key_does():
    white, ones = np.random.default_rng(0).standard_normal((1, 40, 40)), np.ones((1, 1))
    assert is_a_mesh(screen(40, 4.3, 0.4)[None] + 0.2 * white, ones)
    assert not is_a_mesh(white, ones)
    assert not is_a_mesh(gaussian_filter(white, (0, 3, 3), mode="wrap"), ones)


@pytest.mark.parametrize("host", [photograph(128), np.full((128, 128), 90)], ids=["photo", "flat"])
@pytest.mark.parametrize("bits", [DISC, np.resize([1, 0, 0, 1, 1], (16, 16))], ids=["logo", "run"])
def test_a_message_that_is_a_logo_or_repeats_is_kept(host, bits):
    key = np.random.default_rng(0).choice([-4, 4], (8, 8))
    estimate = markleak.attack(eight_bit(host + np.kron(bits, key)), **TOLD)
    assert (estimate.verdict, estimate.cause) == ("message", None)
    assert np.mean(estimate.bits != bits.ravel()) < 0.1


def test_a_mark_that_was_posterised_afterwards_is_kept():
    marked, _ = markleak.embed(photograph(128), dwr=20, rng=0)
    assert markleak.attack(marked // 4 * 4, block=8).verdict == "message"


def quantised_and_added(host, feature, step):
    """The host with the same bits in one feature: on a quantiser's two lattices, and just added."""
    grid = Grid.at_origin(feature.shape)
    values = (grid.rows(host) @ feature.ravel()).reshape(grid.counts(host.shape))
    offsets = np.random.default_rng(0).choice([-step / 4, step / 4], values.shape)
    moves = step * np.rint((values - offsets) / step) + offsets - values
    return [eight_bit(host + np.kron(each, feature)) for each in (moves, offsets)]


def in_blocks_of(side, picture, carrier=0.0):
    blocks = Grid.at_origin((side, side)).split(picture.astype(float))
    patterns, nothing = np.zeros((2, side, side)) + carrier, np.zeros(len(blocks))
    return _PlaneBlocks(np.random.default_rng(0).permutation(blocks), patterns, nothing, nothing)


def test_a_quantiser_of_one_cosine_is_named_and_an_added_cosine_is_not():
    pictures = quantised_and_added(data.camera()[:192, :192], cosine(2, 1), 20)
    quantised, added = (markleak.attack(each, **TOLD) for each in pictures)
    assert_no_bits(quantised, "quantiser")
    assert (added.verdict, added.cause) == ("message", None)


def test_a_quantiser_of_the_mean_leaves_a_comb():
    mean = cosine(0, 0, 4)
    pictures = quantised_and_added(smooth_host(), mean, 48)
    assert [in_blocks_of(4, each, 12 * mean).has_comb for each in pictures] == [True, False]


def test_a_quantiser_of_each_block_s_largest_cell_is_named():
    cells = np.rint(smooth_host(64) / 8 + 100)
    grid, bits = Grid.at_origin((4, 4)), np.random.default_rng(0).integers(2, size=256)
    rows = grid.rows(cells).copy()
    largest = (np.arange(256), rows.argmax(axis=1))
    rows[largest] = 18 * (rows[largest] // 18 + 0.25 + bits / 2)
    picture = np.kron(grid.join(rows, cells.shape), np.ones((2, 2)))
    noise = np.random.default_rng(1).normal(0, 0.5, picture.shape)
    assert_no_bits(markleak.attack(eight_bit(picture + noise), block=8), "quantiser")


def test_a_screenshot_s_lines_of_text_give_no_key_of_zeros():
    rng, page = np.random.default_rng(0), Image.new("L", (256, 256), 30)
    for top, left in np.ndindex(16, 16):
        digits, font = f"{rng.integers(100):02}", ImageFont.load_default(11)
        ImageDraw.Draw(page).text((16 * left + 1, 16 * top), digits, fill=220, font=font)
    estimate = markleak.attack(np.asarray(page), block=16, scheme="constant")
    assert estimate.verdict == "none"


@pytest.mark.filterwarnings("ignore:.*compressed with loss")
def test_a_jpeg_s_own_grid_is_no_pattern_but_a_key_on_it_is():
    rows, columns = np.indices((192, 192)) / 192
    sky = 20 + 110 * rows + 100 * columns
    key = np.tile(np.random.default_rng(1).normal(0, 4, (8, 8)), (24, 24))
    plain, marked = (after_jpeg(eight_bit(each), 70) for each in (sky, sky + key))
    assert markleak.attack(plain, **TOLD).verdict == "none"
    assert markleak.attack(marked, **TOLD).verdict != "none"


@pytest.mark.filterwarnings("ignore:.*compressed with loss")
def test_a_jpeg_s_rounding_of_an_even_slope_is_named(tmp_path):
    rows, columns = np.indices((256, 256))
    slope = 20 + 0.4 * rows + 0.35 * columns + np.random.default_rng(0).normal(0, 1, rows.shape)
    Image.fromarray(eight_bit(slope)).save(tmp_path / "slope.jpg", quality=70)
    assert_no_bits(markleak.attack(tmp_path / "slope.jpg", block=(44, 72)), "jpeg")


def test_the_cosines_of_random_blocks_follow_chi_squared():
    def nats(seed):
        samples = np.random.default_rng(seed).laplace(0, 5, (96, 96)).cumsum(axis=1)
        scores = cosine_scores(Plane(samples, 1 / 12), Grid.at_origin((8, 8)))
        test = MeanCosines.of(scores)
        return np.mean(test.total**2 / test.power), test.log_odds(1.0)

    squares, odds = np.transpose([nats(seed) for seed in range(100)])
    assert squares.mean() == pytest.approx(1, abs=0.06)
    assert odds.max() < 4


@pytest.mark.parametrize("how", ["NEAREST", "BILINEAR", "BICUBIC"])
def test_an_enlargement_is_told_from_a_key_that_varies_freely(how):
    rng, picture = np.random.default_rng(0), Image.fromarray(photograph(64))
    enlarged = np.asarray(picture.resize((192, 192), Image.Resampling[how]))
    marked = photograph() + np.kron(rng.normal(0, 5, (32, 32)), rng.standard_normal((6, 6)))
    assert [in_blocks_of(6, each).is_interpolated for each in (enlarged, marked)] == [True, False]


def test_a_pattern_that_whole_pictures_share_may_be_a_sensor_s():
    response = 1 + np.random.default_rng(0).normal(0, 0.015, (64, 64))
    pictures = [eight_bit(landscape(seed, (64, 64), 2) * response) for seed in range(1, 7)]
    estimate = markleak.attack(pictures)
    assert (estimate.verdict, estimate.cause) == ("pattern", "sensor")
    assert np.corrcoef(estimate.key.ravel(), response.ravel())[0, 1] > 0.5
