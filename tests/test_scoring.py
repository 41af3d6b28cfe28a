from dataclasses import replace
from math import isnan

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marking_samples import estimate_of, swapped
from scipy.stats import fisher_exact

from markleak import InputError, Secret, score
from markleak.estimate import FileSpan
from markleak.scoring import agreement
from markleak.types import SCHEMES


def secret_for(scheme="on-off", seed=0, **fields):
    rng = np.random.default_rng(seed)
    key, other = np.rint(rng.normal(0, 3, (2, 4, 4)))
    return Secret(
        key=key,
        key_zero=other if scheme == "two-pattern" else (),
        bits=rng.random(200) < (1 if scheme == "constant" else 0.5),
        scheme=scheme,
        **{"counts": (1, 10, 20), "full_scale": 255.0} | fields,
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_perfect_estimate_has_no_errors(scheme):
    secret = secret_for(scheme)
    result = score(estimate_of(secret), secret)
    assert (result.bit_error_rate, result.key_error, result.n_bits) == (0, 0, 200)
    assert (result.exact, result.swapped, result.notes) == (True, False, ())


def test_the_figures_are_those_worked_out_by_hand():
    secret = Secret(key=np.array([[3.0, 0], [0, -4]]), bits=np.array([1, 0, 1, 1]))
    estimate = estimate_of(
        secret,
        key=np.array([[3.0, 1], [0, -4]]),
        key_sd=np.full((2, 2), 0.5),
        bit_probability=np.array([0.9, 0.2, 0.4, 1]),
    )
    result = score(estimate, secret)
    assert (result.bit_error_rate, result.key_error, result.coverage) == (0.25, 0.2, 0.75)
    assert result.key_correlation == pytest.approx(5 / np.sqrt(26))
    assert not result.exact
    assert estimate.expected_bit_error_rate == pytest.approx(0.175)


def test_on_off_is_scored_without_trying_the_other_sign():
    secret = secret_for("on-off")
    mirrored = estimate_of(secret, key=-secret.key, bit_probability=1.0 - secret.bits)
    for truth in (secret, Secret.from_arrays(secret.key, secret.bits)):
        result = score(mirrored, truth)
        assert (result.bit_error_rate, result.key_error, result.swapped) == (1, 2, False)
    assert score(replace(mirrored, scheme="antipodal"), secret).key_error == 2


@pytest.mark.parametrize("scheme", ["antipodal", "two-pattern"])
def test_key_and_bits_may_be_exchanged_together_but_not_apart(scheme):
    secret = secret_for(scheme)
    exchange = swapped(estimate_of(secret))
    result = score(estimate_of(secret, **exchange), secret)
    assert (result.bit_error_rate, result.key_error, result.key_zero_error) == (0, 0, 0)
    assert result.swapped
    del exchange["bit_probability"]
    assert score(estimate_of(secret, **exchange), secret).bit_error_rate == 1


def test_a_bare_key_and_bits_take_their_scheme_from_the_estimate():
    secret = secret_for("antipodal")
    estimate = estimate_of(secret, **swapped(estimate_of(secret)))
    result = score(estimate, Secret.from_arrays(secret.key, secret.bits))
    assert (result.bit_error_rate, result.key_error) == (0, 0)


def test_a_key_from_another_depth_is_brought_to_the_secrets():
    secret = secret_for()
    result = score(estimate_of(secret, key=257 * secret.key, full_scale=65535.0), secret)
    assert result.key_error == pytest.approx(0, abs=1e-12)
    assert result.exact
    assert score(estimate_of(secret, key=2 * secret.key), secret).key_error == 1


def test_a_cropped_estimate_is_compared_with_the_bits_that_it_saw():
    secret = secret_for()
    seen = secret.bits.reshape(10, 20)[2:9, 5:18]
    files = (FileSpan("cropped", (1, *seen.shape)),)
    estimate = estimate_of(secret, offset=(1, 3), files=files, bit_probability=1.0 * seen.ravel())
    result = score(estimate, secret)
    assert (result.bit_error_rate, result.n_bits, result.key_error) == (0, 91, 0)
    assert score(estimate, secret_for(seed=1)).p_value > 0.01


def test_a_constant_key_is_compared_on_the_secrets_grid():
    secret = secret_for("constant")
    shifted = np.tile(secret.key, (2, 2))[1:5, 3:7]
    assert score(estimate_of(secret, key=shifted, offset=(1, 3)), secret).key_error == 0


def test_another_block_shape_gives_no_figures_and_says_why():
    secret = secret_for()
    result = score(estimate_of(secret, key=np.eye(3), key_zero=0 * np.eye(3), block=(3, 3)), secret)
    assert isnan(result.key_error)
    assert isnan(result.bit_error_rate)
    assert "3×3 cannot be compared" in result.notes[0]


def test_flat_blocks_are_compared_with_a_square_key():
    secret = secret_for()
    flat = {"key": secret.key.ravel(), "key_zero": np.zeros(16), "block": (16,), "offset": (0,)}
    result = score(estimate_of(secret, files=(), **flat), secret)
    assert (result.bit_error_rate, result.key_error) == (0, 0)


def test_keys_in_different_channels_are_compared_as_colours():
    secret = secret_for(channel="blue")
    in_rgb = secret.key[..., None] * [0, 0, 1]
    estimate = estimate_of(secret, key=in_rgb, key_zero=0 * in_rgb, channel="rgb")
    assert score(estimate, secret).key_error == 0
    assert score(estimate_of(secret, channel="red"), secret).key_correlation == 0


def test_pooled_files_are_scored_against_as_many_secrets_as_are_given():
    first, second = secret_for(), secret_for(seed=1)
    estimate = estimate_of(
        first,
        files=(FileSpan("a", first.counts), FileSpan("b", second.counts)),
        bit_probability=np.r_[first.bits, 1.0 - second.bits],
    )
    assert score(estimate, [first, second]).bit_error_rate == 0.5
    alone = score(estimate, first)
    assert (alone.bit_error_rate, alone.notes) == (0, ("The secret covers 200 of the 400 blocks.",))


def test_a_recording_may_have_one_bit_fewer_than_blocks():
    secret = Secret(key=np.arange(8.0), bits=np.array([1, 0, 1, 1, 0]))
    result = score(estimate_of(secret), Secret.from_arrays(secret.key, secret.bits[:-1]))
    assert (result.bit_error_rate, result.n_bits) == (0, 4)


def test_finding_nothing_scores_as_a_guess():
    secret = secret_for()
    nothing = {"key": 0 * secret.key, "bit_probability": np.full(200, 0.5), "verdict": "none"}
    result = score(estimate_of(secret, **nothing), secret)
    assert (result.key_error, result.key_correlation) == (1, 0)
    assert result.p_value == pytest.approx(1)
    assert "found no mark" in result.notes[0]


@given(st.lists(st.tuples(st.booleans(), st.booleans()), min_size=1, max_size=80))
def test_the_p_value_is_fishers(pairs):
    table = [[pairs.count((found, true)) for true in (True, False)] for found in (True, False)]
    result = agreement(*np.array(pairs, np.uint8).T)
    assert result.p_value == pytest.approx(fisher_exact(table, "greater").pvalue)


def test_arguments_in_the_wrong_order_are_refused():
    with pytest.raises(InputError, match="takes an Estimate"):
        score(secret_for(), estimate_of(secret_for()))


def test_a_bare_key_at_another_scale_is_scored_as_it_is_with_a_note():
    secret = secret_for()
    own = Secret.from_arrays(secret.key, secret.bits)
    result = score(estimate_of(secret, key=257 * secret.key, full_scale=65535.0), own)
    assert result.key_error == pytest.approx(256)
    assert "257 times the secret's key" in result.notes[0]
    assert score(estimate_of(secret), own).notes == ()


def test_blocks_without_evidence_are_counted_in_a_note():
    secret = secret_for()
    probability = np.r_[np.full(50, 0.5), secret.bits[50:]]
    result = score(estimate_of(secret, bit_probability=probability), secret)
    assert result.bit_error_rate == secret.bits[:50].sum() / 200
    assert "50 blocks give no evidence" in result.notes[0]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(3))
def test_bits_on_a_grid_that_is_a_little_off_keep_their_sign(sign, seed):
    rng = np.random.default_rng(seed)
    secret = Secret(key=rng.standard_normal(64), bits=rng.random(200) < 0.5, scheme="antipodal")
    key = sign * np.roll(secret.key, -3)
    probability = 0.5 + sign * (secret.bits - 0.5)
    estimate = estimate_of(secret, key=key, key_zero=-key, offset=(3,), bit_probability=probability)
    result = score(estimate, secret)
    assert (result.bit_error_rate, result.swapped) == (0, sign < 0)
    assert result.key_error > 1
