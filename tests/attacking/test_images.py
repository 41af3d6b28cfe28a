"""Key, bits, scheme and grid from one grey picture."""

import numpy as np
import pytest
from image_samples import eight_bit, landscape, photograph
from scipy.fft import idctn

import markleak
from markleak.benchmarks.baselines import whitened_correlation
from markleak.grid import Grid

GRID = Grid.at_origin((8, 8))


def test_one_photograph_gives_the_exact_key_and_beats_its_holder(camera):
    marked, secret = markleak.embed(camera, rng=0)
    estimate = markleak.attack(marked)
    score = markleak.score(estimate, secret)
    assert (estimate.verdict, estimate.scheme, estimate.converged) == ("message", "on-off", True)
    assert (estimate.block, estimate.offset, score.exact) == ((8, 8), (0, 0), True)
    rows = [GRID.rows(each).astype(float) for each in (marked, camera)]
    holder = whitened_correlation(rows[0], secret.key.ravel(), rows[1])
    assert score.bit_error_rate < 0.8 * np.mean(holder != secret.bits)
    assert estimate.expected_bit_error_rate == pytest.approx(score.bit_error_rate, rel=0.3)


@pytest.mark.parametrize("scheme", ["on-off", "antipodal", "two-pattern", "constant"])
@pytest.mark.parametrize("told", [False, True])
def test_every_scheme_is_found(scheme, told):
    marked, secret = markleak.embed(photograph(), dwr=26, scheme=scheme, rng=1)
    estimate = markleak.attack(marked, scheme=scheme if told else "auto")
    score = markleak.score(estimate, secret)
    assert estimate.scheme == scheme
    assert estimate.verdict == ("pattern" if scheme == "constant" else "message")
    assert score.key_correlation > 0.98
    assert score.bit_error_rate < 0.03
    if scheme == "two-pattern":
        assert score.key_zero_error < 0.2
    else:
        np.testing.assert_array_equal(estimate.key_zero, -estimate.key * (scheme == "antipodal"))


@pytest.mark.parametrize("seed", range(10))
def test_a_logo_marked_in_the_cosine_domain_is_found(seed):
    rng = np.random.default_rng(seed)
    logo = np.kron(rng.random((8, 6)) < 0.2, np.ones((3, 4))).ravel()
    band = np.isin(np.add.outer(range(8), range(8)), (3, 4, 5))
    key = np.rint(idctn(8 * rng.standard_normal((8, 8)) * band, norm="ortho"))
    marked, secret = markleak.embed(photograph(), key=key, bits=logo)
    estimate = markleak.attack(marked)
    score = markleak.score(estimate, secret)
    assert (estimate.verdict, estimate.scheme) == ("message", "on-off")
    assert score.key_correlation > 0.99
    assert score.bit_error_rate < 0.03


@pytest.mark.parametrize("rate", [0.05, 0.95])
def test_a_strong_mark_in_few_or_nearly_all_blocks_does_not_pass_for_noise(rate):
    bits = np.random.default_rng(0).random(32 * 32) < rate
    marked, secret = markleak.embed(photograph(256), dwr=16, bits=bits, rng=0)
    estimate = markleak.attack(marked)
    assert (estimate.verdict, estimate.scheme) == ("message", "on-off")
    assert markleak.score(estimate, secret).key_correlation > 0.98


@pytest.mark.parametrize("scheme", ["on-off", "antipodal"])
@pytest.mark.parametrize("block", [(4, 4), (8, 8), (12, 12), (16, 16), (5, 9), (24, 20)])
def test_block_and_offset_are_found_after_a_crop(block, scheme):
    rng = np.random.default_rng(block)
    marked, _ = markleak.embed(photograph(224), dwr=26, block=block, scheme=scheme, rng=rng)
    top, left = rng.integers(1, block)
    estimate = markleak.attack(marked[top:, left:])
    assert (estimate.block, estimate.offset) == (block, (block[0] - top, block[1] - left))


def test_a_weak_on_off_mark_is_aligned_by_its_mean():
    marked, _ = markleak.embed(landscape(0, (320, 320), roughness=12), dwr=27, rng=0)
    estimate = markleak.attack(marked[3:, 6:], block=8)
    assert estimate.expected_bit_error_rate > 0.2
    assert estimate.offset == (5, 2)


def test_the_smallest_block_of_a_tiled_pattern_is_reported():
    tile = np.random.default_rng(0).integers(-4, 5, (6, 6))
    marked, _ = markleak.embed(photograph(), key=np.tile(tile, (2, 3)), scheme="constant")
    assert markleak.attack(marked).block == (6, 6)


@pytest.mark.parametrize(
    ("block", "cropped"), [((8, 16), False), ((16, 16), True), ((12, 12), True)]
)
def test_a_constant_tile_with_an_unmarked_margin_is_no_message(block, cropped):
    marked, _ = markleak.embed(photograph(237)[:203], dwr=24, block=block, scheme="constant", rng=0)
    estimate = markleak.attack(marked[3:, 5:] if cropped else marked)
    assert (estimate.verdict, estimate.scheme, estimate.block) == ("pattern", "constant", block)


def test_a_short_message_that_repeats_in_every_row_is_still_read_in_its_own_blocks():
    bits = np.tile([1, 0, 0, 1], 24 * 6)
    marked, secret = markleak.embed(photograph(), dwr=24, bits=bits, rng=0)
    estimate = markleak.attack(marked)
    assert (estimate.verdict, estimate.block) == ("message", (8, 8))
    assert markleak.score(estimate, secret).key_correlation > 0.98


@pytest.mark.parametrize("level", [1, 254, 255])
def test_a_flat_background_at_or_next_to_the_end_of_the_range(level):
    host = photograph(256)
    host[:128] = level
    marked, secret = markleak.embed(host, rng=0)
    assert markleak.score(markleak.attack(marked, block=8), secret).key_error < 0.1


def test_a_given_offset_may_skip_a_wide_margin():
    marked, secret = markleak.embed(photograph(), dwr=26, rng=0)
    estimate = markleak.attack(np.pad(marked, ((21, 0), (10, 0))), block=8, offset=(21, 10))
    assert (estimate.offset, estimate.n_blocks) == ((21, 10), len(secret.bits))
    assert np.mean(estimate.bits != secret.bits) < 0.03


def test_intervals_and_expected_errors_are_calibrated():
    scores, estimates = [], []
    for seed in range(12):
        marked, secret = markleak.embed(landscape(seed), dwr=24, rng=seed)
        estimates.append(markleak.attack(marked, block=8, offset=0, scheme="on-off"))
        scores.append(markleak.score(estimates[-1], secret))
    assert 0.9 < np.mean([each.coverage for each in scores]) < 0.995
    for name in ("key_error", "bit_error_rate"):
        expected = np.mean([getattr(each, f"expected_{name}") for each in estimates])
        assert expected == pytest.approx(np.mean([getattr(s, name) for s in scores]), rel=0.35)


def test_the_fractions_of_a_float_mark_on_a_whole_numbered_host_are_not_used():
    host = photograph().astype(float)
    blurred = host + np.random.default_rng(0).uniform(-0.5, 0.5, host.shape)
    marked, secret = markleak.embed(host, dwr=34, rng=0)
    errors = [
        markleak.score(markleak.attack(each, block=8), secret).bit_error_rate
        for each in (marked, marked - host + blurred)
    ]
    assert errors[0] > 0.75 * errors[1] > 0


@pytest.mark.parametrize("scheme", ["on-off", "antipodal", "constant"])
@pytest.mark.parametrize("flipped", [False, True], ids=["burnt out", "blacked out"])
def test_a_host_of_which_a_third_is_clipped(scheme, flipped):
    host = photograph(256).astype(float)
    host = eight_bit(host + 255 - np.quantile(host, 2 / 3))
    marked, secret = markleak.embed(255 - host if flipped else host, dwr=26, scheme=scheme, rng=0)
    estimate = markleak.attack(marked)
    assert (estimate.scheme, estimate.offset) == (scheme, (0, 0))
    assert estimate.verdict == ("pattern" if scheme == "constant" else "message")
    assert markleak.score(estimate, secret).key_correlation > 0.98


def test_a_sky_just_short_of_white_does_not_inflate_the_key():
    host = eight_bit(252 + np.random.default_rng(0).normal(0, 0.7, (192, 192)))
    host[128:] = photograph()[128:]
    marked, secret = markleak.embed(host, dwr=26, rng=0)
    assert secret.key.max() >= 6
    score = markleak.score(markleak.attack(marked, block=8), secret)
    assert score.key_error < 0.06
    assert score.coverage > 0.9


@pytest.mark.parametrize("block", [8, 16])
def test_a_flat_host_gives_the_key_away(block):
    key = np.random.default_rng(block).integers(-6, 7, (block, block))
    marked, secret = markleak.embed(np.full((128, 128), 128, np.uint8), key=key, rng=0)
    score = markleak.score(markleak.attack(marked), secret)
    assert (score.exact, score.bit_error_rate) == (True, 0)


def test_a_drawing_in_pure_black_and_white_gives_half_the_key_from_each():
    host = np.zeros((160, 160), np.uint8)
    host[:, 77:] = 255
    marked, secret = markleak.embed(host, rng=0)
    estimate = markleak.attack(marked)
    assert estimate.verdict == "message"
    assert markleak.score(estimate, secret).key_correlation > 0.97


def test_knowing_the_bits_or_the_host_helps():
    errors = []
    for seed in range(6):
        host = landscape(seed)
        marked, secret = markleak.embed(host, dwr=28, rng=seed)
        for more in ({}, {"known_bits": secret.bits}, {"known_host": host}):
            score = markleak.score(markleak.attack(marked, scheme="on-off", **more), secret)
            errors.append((score.key_error, score.bit_error_rate))
    blind, message, known = np.reshape(errors, (-1, 3, 2)).mean(axis=0)
    assert known[0] < 0.001 < message[0] < blind[0] < 0.5
    assert known[1] == message[1] == 0 < blind[1]


def test_a_known_host_gives_the_key_from_a_few_blocks():
    marked, secret = markleak.embed(host := photograph(32), dwr=20, rng=0)
    assert markleak.score(markleak.attack(marked, block=8, known_host=host), secret).exact


def test_a_known_message_points_to_its_own_grid():
    host = landscape(0, (120, 120), roughness=25)
    marked, secret = markleak.embed(host, dwr=20, block=10, scheme="antipodal", rng=0)
    assert markleak.attack(marked).verdict == "none"
    estimate = markleak.attack(marked, known_bits=secret.bits)
    assert (estimate.verdict, estimate.block) == ("message", (10, 10))


def test_a_wrong_dwr_does_little_harm_and_rounds_can_be_fixed():
    marked, secret = markleak.embed(photograph(), dwr=26, rng=0)
    estimate = markleak.attack(marked, block=8, dwr=32, max_iter=5, tol=0)
    assert (len(estimate.trace), estimate.converged) == (5, False)
    assert markleak.score(estimate, secret).key_error < 0.1


@pytest.mark.parametrize("method", ["vb", "gibbs"])
@pytest.mark.filterwarnings("ignore::markleak.MarkleakWarning")
def test_the_paper_s_methods_get_the_search_too(method):
    marked, secret = markleak.embed(photograph(256), dwr=20, block=6, rng=0)
    estimate = markleak.attack(marked[2:, 5:], method=method, draws=60, burn_in=60, rng=0)
    assert (estimate.method, estimate.block, estimate.offset) == (method, (6, 6), (4, 1))
    assert np.corrcoef(estimate.key.ravel(), secret.key.ravel())[0, 1] > 0.8


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"block": 5000}, "limit"),
        ({"block": 200}, "two or more blocks of 200×200"),
        ({"carriers": 65}, "limit of 64"),
        ({"block": 4, "carriers": 9}, "limit of 8"),
        ({"block": 64}, "smaller than one block"),
        ({"block": 24}, "too few blocks"),
        ({"block": 8, "offset": 40}, "offset 40,40"),
        ({"block": 1}, "one sample"),
        ({"block": "8x"}, "not usable"),
        ({"known_bits": [0, 1] * 9}, "18 known bits do not fit"),
        ({"known_bits": [2] * 36}, "only 0 and 1"),
        ({"known_host": np.zeros((48, 40))}, "not the host"),
        ({"known_host": [np.zeros((48, 48))] * 2}, "one for each"),
        ({"known_host": np.zeros(4800)}, "only one is audio"),
        ({"channel": "blue"}, "no channel 'blue'"),
        ({"gain": "rms"}, "for audio"),
        ({"method": "vb", "scheme": "antipodal"}, "on-off marks only"),
        ({"exact": True}, "vb or gibbs"),
        ({"dwr": float("nan")}, "dwr"),
    ],
)
def test_a_bad_call_names_its_cause(options, words):
    with pytest.raises(markleak.InputError, match=words):
        markleak.attack(photograph(48), **options)


@pytest.mark.parametrize("shape", [(1, 1), (1, 500), (3, 3), (7, 300), (9, 9), (20, 20)])
def test_a_picture_that_is_too_small_says_so(shape):
    with pytest.raises(markleak.InputError, match="too small to attack"):
        markleak.attack(eight_bit(landscape(0, shape)))
