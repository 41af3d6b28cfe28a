import numpy as np
import pytest
from image_samples import colour_photograph, eight_bit, landscape, photograph

import markleak


@pytest.mark.parametrize("channel", ["luma", "red", "green", "blue", "cb", "cr", "rgb"])
def test_the_marked_channel_is_found(channel):
    dwr = 8 if channel in ("cb", "cr") else 26
    marked, secret = markleak.embed(colour_photograph(), dwr=dwr, channel=channel, rng=0)
    estimate = markleak.attack(marked, block=8)
    score = markleak.score(estimate, secret)
    assert (estimate.verdict, estimate.channel) == ("message", channel)
    assert score.key_correlation > 0.98
    assert score.bit_error_rate < 0.03


@pytest.mark.parametrize("channel", ["red", "blue"])
def test_one_marked_colour_is_found_in_a_grey_picture(channel):
    marked, _ = markleak.embed(np.dstack([photograph(96)] * 3), dwr=22, channel=channel, rng=0)
    assert markleak.attack(marked, block=8).channel == channel


def test_a_mark_in_another_channel_is_not_seen_in_the_given_one():
    marked, _ = markleak.embed(colour_photograph(), dwr=26, channel="blue", rng=0)
    assert markleak.attack(marked, block=8, channel="red").verdict == "none"


def test_transparent_pixels_are_no_evidence():
    host = photograph()
    shown, secret = markleak.embed(host, dwr=24, rng=0)
    hidden, _ = markleak.embed(host, dwr=14, rng=1)
    visible = np.arange(192) >= 96
    picture = np.dstack(
        [np.where(visible, shown, hidden), np.broadcast_to(255 * visible, host.shape)]
    )
    estimate = markleak.attack(picture.astype(np.uint8))
    assert markleak.score(estimate, secret).key_correlation > 0.99
    np.testing.assert_allclose(estimate.bit_probability.reshape(24, 24)[:, :11], 0.5, atol=0.01)


def test_a_wholly_transparent_picture_gives_nothing():
    marked, _ = markleak.embed(photograph(96), dwr=20, rng=0)
    assert markleak.attack(np.dstack([marked, 0 * marked])).verdict == "none"


@pytest.mark.parametrize(
    "convert",
    [
        lambda grey: grey.astype(np.uint16) * 257,
        lambda grey: grey.astype(np.uint16) * 16,
        lambda grey: grey / 255,
        lambda grey: grey.astype(np.float32),
        lambda grey: grey.astype(np.int64),
        lambda grey: grey + 1e7,
    ],
)
def test_the_key_comes_in_the_samples_own_units(convert):
    marked, secret = markleak.embed(eight_bit(landscape(0, (160, 160), 2)), dwr=20, rng=0)
    unit = np.diff(convert(np.array([0, 1], np.uint8)))[0]
    np.testing.assert_allclose(markleak.attack(convert(marked)).key / unit, secret.key, atol=0.05)
