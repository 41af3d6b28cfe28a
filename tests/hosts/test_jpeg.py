"""Marks that went through JPEG."""

import numpy as np
import pytest
from image_samples import after_jpeg, eight_bit, jpeg_bytes, landscape, photograph
from PIL import Image
from scipy.stats import logistic

import markleak
from markleak.core.model import Mark
from markleak.hosts.image.tile import Plane
from markleak.hosts.jpeg import JPEG_GRID, JpegHostModel, _logistic_interval, quantisation_steps


def steps_of(picture):
    return quantisation_steps(JPEG_GRID.rows(picture).astype(np.float32))


@pytest.mark.parametrize("quality", [50, 75, 90, 95])
def test_the_steps_in_the_file_are_recovered_from_its_samples(quality):
    image = Image.open(jpeg_bytes(eight_bit(landscape(0, (192, 192), roughness=12)), quality))
    table, found = np.array(image.quantization[0][1:]), steps_of(np.array(image))
    seen = found < 255
    assert seen.sum() > 25
    assert np.mean(found[seen] == table[seen]) > 0.9


def test_only_a_last_step_of_quantisation_counts():
    marked_after, secret = markleak.embed(after_jpeg(photograph(), 75), dwr=36, rng=0)
    flat, _ = markleak.embed(np.full((96, 96), 128, np.uint8), key=5 * secret.key, rng=0)
    assert [steps_of(each) for each in (photograph(), marked_after, flat)] == [None] * 3
    assert markleak.score(markleak.attack(marked_after), secret).key_error < 0.2


def test_an_interval_s_probability_and_slopes_are_those_of_the_logistic():
    low, high, scale = (
        np.array([-3.0, 1, -40, 2]),
        np.array([2.0, 4, 40, 9]),
        np.array([1, 2, 9, 0.7]),
    )

    def log_chance(mean=0.0, log_scale=0.0):
        law = logistic(mean, scale * np.exp(log_scale))
        return np.log(law.cdf(high) - law.cdf(low))

    slopes = [
        (log_chance(**{n: 1e-5}) - log_chance(**{n: -1e-5})) / 2e-5 for n in ("mean", "log_scale")
    ]
    np.testing.assert_allclose(
        _logistic_interval(low, high, scale), [log_chance(), *slopes], atol=1e-3
    )


def test_the_score_is_the_slope_of_the_log_likelihood():
    picture, rng = after_jpeg(photograph(), 85), np.random.default_rng(0)
    visible = np.kron(rng.random((24, 24)) < 0.9, np.ones((8, 8), bool))
    plane = Plane(picture.astype(np.float32), 1 / 12, visible=visible, jpeg_steps=steps_of(picture))
    host, (patterns, step) = JpegHostModel.of(plane), rng.standard_normal((2, 1, 2, 64))
    mark = Mark(patterns)
    symbols = np.tanh(host.bit_evidence(mark, None).linear + np.log(0.6 / 0.4) / 2)
    equations = host.normal_equations(mark, symbols, final=True)

    above, below = (host.log_likelihood(Mark(patterns + h * step), 0.6) for h in (1e-4, -1e-4))
    slope = np.sum((equations.rhs - equations.times(patterns)) * step)
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-3)


@pytest.mark.parametrize("scheme", ["on-off", "antipodal", "constant"])
def test_the_key_keeps_its_size_through_the_quantiser(scheme):
    marked, secret = markleak.embed(photograph(288), dwr=20, scheme=scheme, rng=0)
    estimate = markleak.attack(after_jpeg(marked, 85), block=8)
    score = markleak.score(estimate, secret)
    assert estimate.scheme == scheme
    assert estimate.verdict == ("pattern" if scheme == "constant" else "message")
    assert score.key_error < 0.4
    assert score.coverage > 0.85
    assert score.bit_error_rate < 0.1


def test_a_mark_off_the_jpeg_s_grid_comes_with_a_warning():
    marked, _ = markleak.embed(photograph(), dwr=18, block=12, rng=0)
    with pytest.warns(markleak.MarkleakWarning, match="compressed with loss"):
        assert markleak.attack(after_jpeg(marked, 85)).block == (12, 12)
