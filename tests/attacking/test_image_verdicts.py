"""Negative controls, and marks that fall between the verdicts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from image_samples import after_jpeg, colour_photograph, eight_bit, landscape, photograph
from scipy.ndimage import gaussian_filter
from skimage import data

import markleak

UNMARKED = {
    "photograph": photograph,
    "bricks": lambda: data.brick()[:192, :192],
    "grass": lambda: data.grass()[:192, :192],
    "colour": colour_photograph,
    "enlarged": lambda: photograph(96).repeat(2, 0).repeat(2, 1),
}


@pytest.mark.parametrize("quality", [None, 90, 75, 40])
@pytest.mark.parametrize("name", UNMARKED)
def test_an_unmarked_picture_gives_nothing(name, quality):
    picture = UNMARKED[name]()
    assert markleak.attack(after_jpeg(picture, quality) if quality else picture).verdict == "none"


@pytest.mark.parametrize("side", [24, 40, 64, 200])
@pytest.mark.parametrize("colour", [False, True])
def test_a_codec_s_rounding_in_a_smooth_gradient_is_no_message(side, colour):
    wheel = data.colorwheel()[100 : 100 + side, 100 : 100 + side]
    picture = wheel if colour else eight_bit(wheel @ [0.299, 0.587, 0.114])
    assert markleak.attack(after_jpeg(picture, 75)).verdict != "message"


def test_a_cropped_jpeg_gives_nothing():
    assert markleak.attack(after_jpeg(photograph(), 75)[3:, 5:]).verdict == "none"


@pytest.mark.parametrize("value", [np.uint8(255), np.uint8(0), np.uint16(777), 0.0, 1e9, True])
def test_with_none_no_key_is_presented(value):
    estimate = markleak.attack(np.full((64, 64), value))
    assert (estimate.verdict, estimate.expected_key_error) == ("none", 1)
    assert not estimate.key.any()
    assert (estimate.bit_probability == 0.5).all()


def test_a_chessboard_is_no_message():
    board = 255 * (np.indices((64, 64)) // 4).sum(axis=0).astype(np.uint8) % 2
    assert markleak.attack(board * np.uint8(200)).verdict != "message"


def test_a_sensor_s_stripes_and_colour_filter_are_no_mark():
    rows, columns = np.indices((192, 192))
    host = photograph() + 2.0 * (columns % 8 == 0) + 1.5 * ((rows + columns) % 2)
    assert markleak.attack(eight_bit(host)).verdict == "none"


def test_a_key_for_each_block_gives_nothing():
    marked, _ = markleak.embed(photograph(), dwr=24, defence="key-per-block", rng=0)
    assert markleak.attack(marked).verdict == "none"


def test_someone_else_s_message_explains_nothing():
    marked, secret = markleak.embed(photograph(), dwr=26, scheme="antipodal", rng=0)
    other = np.random.default_rng(1).permutation(secret.bits)
    assert markleak.attack(marked, block=8, known_bits=other).verdict != "message"


def test_a_mark_too_weak_to_switch_visibly_is_a_pattern():
    marked, secret = markleak.embed(landscape(0, (320, 320), roughness=8), dwr=36, rng=0)
    estimate = markleak.attack(marked, scheme="on-off")
    assert estimate.verdict == "pattern"
    assert markleak.score(estimate, secret).key_correlation > 0.7


@pytest.mark.parametrize("side", [8, 12])
def test_a_pattern_whose_amplitude_varies_freely_is_found_but_is_no_message(side):
    rng = np.random.default_rng(0)
    key, amplitudes = rng.standard_normal((side, side)), rng.normal(0, 3, (288 // side,) * 2)
    estimate = markleak.attack(photograph(288) + np.kron(amplitudes, key))
    assert (estimate.verdict, estimate.block) == ("pattern", (side, side))
    assert abs(np.corrcoef(estimate.key.ravel(), key.ravel())[0, 1]) > 0.98


def test_the_evidence_pays_for_the_search():
    marked, _ = markleak.embed(photograph(), dwr=26, block=10, rng=0)
    told, searched = (markleak.attack(marked, block=block).evidence for block in (10, "auto"))
    assert told.message - searched.message == pytest.approx(np.log10(2 * 61**2))


@given(
    st.integers(24, 70),
    st.integers(24, 70),
    st.sampled_from([2, 3, 256]),
    st.sampled_from([1e-9, 1.0, 1e9]),
    st.integers(0, 100),
)
def test_noise_of_any_size_and_scale_is_no_message(height, width, levels, scale, seed):
    noise = np.random.default_rng(seed).integers(levels, size=(height, width)) * scale
    estimate = markleak.attack(noise)
    assert estimate.verdict != "message"
    assert np.isfinite([estimate.evidence.pattern, estimate.evidence.message]).all()


def test_natural_watermarking_on_raw_samples_leaks_on_a_photograph_but_not_on_white_noise(camera):
    def attacked(host):
        marked, secret = markleak.embed(host, dwr=20, defence="natural", rng=0)
        estimate = markleak.attack(marked)
        return estimate.verdict, abs(
            np.nan_to_num(markleak.score(estimate, secret).key_correlation)
        )

    verdict, correlation = attacked(camera)
    assert verdict != "none"
    assert correlation > 0.85
    assert attacked(np.random.default_rng(1).normal(128, 20, (512, 512)))[0] == "none"


@pytest.mark.parametrize("told", [{}, {"block": 8, "offset": (0, 0), "scheme": "antipodal"}])
def test_a_start_that_a_texture_suggests_pays_for_its_own_fit(told):
    assert markleak.attack(data.brick(), **told).verdict == "none"


@pytest.mark.parametrize("quality", [85, 90, 95])
def test_a_codec_s_rounding_of_fine_grain_is_no_pattern(quality):
    grain = gaussian_filter(np.random.default_rng(0).normal(0, 4, (512, 512)), 0.5)
    sky = after_jpeg(eight_bit(100 + 0.05 * np.arange(512)[:, None] + grain), quality)
    assert markleak.attack(sky, block=8).verdict == "none"
