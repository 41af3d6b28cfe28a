"""Pictures that were rescaled after they were marked."""

import numpy as np
import pytest
from image_samples import after_jpeg, colour_photograph, photograph
from marking_samples import run
from PIL import Image
from skimage import data

import markleak
from markleak.media import open_source
from markleak.media.resampling import resampled


def rescaled(picture, down, across=None, kernel=Image.Resampling.BICUBIC):
    size = (round(picture.shape[1] * (across or down)), round(picture.shape[0] * down))
    return np.array(Image.fromarray(picture).resize(size, kernel))


def assert_read_honestly(estimate, secret):
    score, expected = markleak.score(estimate, secret), estimate.expected_bit_error_rate
    assert (estimate.verdict, estimate.scheme) == ("message", secret.scheme)
    assert estimate.files[0].counts == secret.counts
    assert score.bit_error_rate < min(0.2, max(2 * expected, expected + 0.03))


@pytest.fixture(scope="module")
def reduced():
    marked, secret = markleak.embed(photograph(256), dwr=26, message="hi", rng=0)
    picture = rescaled(marked, 0.9)
    return picture, secret, markleak.attack(picture)


def test_resampling_samples_the_same_wave_on_the_new_lattice():
    def wave(shape, steps):
        rows, columns = (np.indices(shape) + 0.5) * np.reshape(steps, (2, 1, 1))
        return np.cos(1.9 * rows + 0.7 * columns)

    source = resampled(open_source(wave((72, 104), (1, 1))), (7.2, 10.4), (7, 10))
    (plane,) = next(source.frames()).planes
    expected = wave((70, 100), (7.2 / 7, 1.04))
    np.testing.assert_allclose(plane[6:-6, 6:-6], expected[6:-6, 6:-6], atol=0.02)


def test_a_reduced_picture_gives_its_period_and_its_text(reduced):
    _, secret, estimate = reduced
    assert_read_honestly(estimate, secret)
    assert estimate.period == pytest.approx((230 / 32, 230 / 32), abs=0.01)
    assert markleak.read_message(estimate.bit_probability) == "hi"
    assert estimate.doubts == ("key",)


@pytest.mark.parametrize(
    ("down", "across", "kernel", "scheme"),
    [
        (1.3, 1.3, Image.Resampling.LANCZOS, "on-off"),
        (0.79, 1.43, Image.Resampling.BILINEAR, "antipodal"),
        (1, 1.1, Image.Resampling.BICUBIC, "on-off"),
    ],
)
def test_each_axis_has_a_period_of_its_own(down, across, kernel, scheme):
    marked, secret = markleak.embed(photograph(256), dwr=26, scheme=scheme, rng=1)
    picture = rescaled(marked, down, across, kernel)
    estimate = markleak.attack(picture)
    assert_read_honestly(estimate, secret)
    assert estimate.period == pytest.approx(np.divide(picture.shape, 32), abs=0.015)


@pytest.mark.parametrize("seed", range(4))
def test_of_two_patterns_the_larger_is_called_bit_one(seed):
    marked, secret = markleak.embed(photograph(160), dwr=22, rng=seed)
    estimate = markleak.attack(rescaled(marked, 0.9), scheme="two-pattern")
    assert np.mean(estimate.bits != secret.bits) < 0.1


def test_a_mark_in_chroma_is_found_after_rescaling():
    marked, secret = markleak.embed(colour_photograph(192), dwr=14, channel="cb", rng=0)
    estimate = markleak.attack(rescaled(marked, 1.15))
    assert_read_honestly(estimate, secret)
    assert estimate.channel == "cb"


def test_an_enlargement_to_a_whole_period_is_not_read_too_surely():
    marked, secret = markleak.embed(data.gravel()[:320, :320], dwr=20, rng=0)
    estimate = markleak.attack(rescaled(marked, 1.5))
    assert (estimate.block, estimate.period) == ((12, 12), ())
    assert_read_honestly(estimate, secret)


@pytest.mark.parametrize("block", [9, 13])
def test_an_odd_block_is_not_taken_for_two_periods(block):
    marked, _ = markleak.embed(photograph(), dwr=26, block=block, rng=0)
    estimate = markleak.attack(marked)
    assert (estimate.block, estimate.period, estimate.doubts) == ((block, block), (), ())


def test_an_odd_tile_is_not_taken_for_two_periods():
    marked, _ = markleak.embed(data.camera(), dwr=26, block=71, rng=0)
    estimate = markleak.attack(marked)
    assert (estimate.block, estimate.period) == ((71, 71), ())


def test_the_rescaled_grid_of_an_unmarked_jpeg_is_no_message():
    assert markleak.attack(rescaled(after_jpeg(photograph(256), 50), 1.3)).verdict != "message"


def test_the_estimate_is_saved_and_decodes_another_copy_but_removes_nothing(reduced, tmp_path):
    picture, secret, estimate = reduced
    estimate.save(path := tmp_path / "estimate.npz")
    assert markleak.Estimate.load(path).period == estimate.period
    assert np.load(path)["format_version"] == 2
    other, truth = markleak.embed(data.camera()[:256, :256], key=secret, rng=1)
    assert np.mean(markleak.decode(rescaled(other, 0.9), path) != truth.bits) < 0.1
    with pytest.raises(markleak.InputError, match="rescaled"):
        markleak.remove(picture, estimate)
    with pytest.raises(markleak.InputError, match="rescaled"):
        markleak.embed(picture, key=estimate)


def test_the_command_gives_the_period(reduced, tmp_path):
    Image.fromarray(reduced[0]).save(path := tmp_path / "reduced.png")
    said = run("attack", path)
    fields = run("attack --json", path).json
    assert fields["period"] == pytest.approx(reduced[2].period)
    assert f"{fields['period'][0]:.3f}×" in said.out
