"""The adaptive method on bare blocks: schemes, verdicts and intervals."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from markleak import Secret, attack_blocks, score
from markleak.benchmarks.reproduction import GRID, photograph_case, synthetic_case
from markleak.types import SCHEMES


def marked(seed, scheme="on-off", n=1000, d=12, strength=1.0, rate=0.5, tails=None):
    """Blocks, their host and the secret. The host's deviations run from 0.3 to 10."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.standard_normal((d, d)))[0]
    host = rng.standard_normal((n, d)) * np.geomspace(0.3, 10, d) @ axes
    if tails:
        host /= np.sqrt(rng.chisquare(tails, (n, 1)) / tails)
    key, other = strength * rng.standard_normal((2, d))
    zero = {"on-off": 0 * key, "antipodal": -key, "two-pattern": other, "constant": 0 * key}[scheme]
    bits = rng.random(n) < (1 if scheme == "constant" else rate)
    secret = Secret(key=key, key_zero=zero, bits=bits, scheme=scheme)
    return 100 + host + np.where(bits[:, None], key, zero), 100 + host, secret


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("told", [False, True])
def test_each_scheme_is_found(scheme, told):
    y, _, secret = marked(0, scheme, strength=2)
    estimate = attack_blocks(y, scheme=scheme if told else "auto")
    verdict = "pattern" if scheme == "constant" else "message"
    assert (estimate.scheme, estimate.verdict, estimate.converged) == (scheme, verdict, True)
    result = score(estimate, secret)
    assert result.bit_error_rate < 0.01
    # Only a difference between two states shows a key's own mean.
    assert result.key_error < (0.2 if scheme in ("on-off", "antipodal") else 0.5)


@pytest.mark.parametrize("rate", [0.1, 0.9])
def test_lopsided_bits_come_out_the_right_way_up(rate):
    y, _, secret = marked(1, rate=rate, strength=1.5)
    assert np.mean(attack_blocks(y).bits != secret.bits) < 0.01


def test_the_papers_synthetic_data_gives_nearly_the_best_key_possible():
    ratios = []
    for seed in range(8):
        case = synthetic_case(seed)
        y, key = case.marked(30), case.key(30)
        estimate = attack_blocks(y)
        assert (estimate.verdict, estimate.scheme) == ("message", "on-off")
        # The posterior mean for someone told the bits, the host's law and the key's scale.
        covariance, ones = np.cov(case.host.T), case.bits.sum()
        best = np.linalg.solve(ones * np.eye(64) + covariance / key.var(), case.bits @ y)
        ratios.append(np.linalg.norm(estimate.key - key) / np.linalg.norm(best - key))
    assert np.mean(ratios) < 1.08


def test_a_photographs_blocks_give_a_far_better_key_than_vb(camera):
    case = photograph_case("camera", camera, 0)
    ours, theirs = (
        score(attack_blocks(case.marked(30), method=method), case.secret(30))
        for method in ("adaptive", "vb")
    )
    assert ours.key_error < theirs.key_error / 2
    assert ours.bit_error_rate < 1.05 * theirs.bit_error_rate


@pytest.mark.parametrize(
    "case",
    [
        {"strength": 0.8},
        {"strength": 1.2, "tails": 3},
        {"strength": 1.2, "scheme": "antipodal"},
    ],
    ids=["soft bits", "heavy tails", "antipodal"],
)
def test_intervals_and_expected_errors_mean_what_they_say(case):
    results = []
    for seed in range(40):
        y, _, secret = marked(seed, **case)
        estimate = attack_blocks(y)
        if estimate.verdict == "message":
            result = score(estimate, secret)
            results.append(
                (
                    result.coverage,
                    result.bit_error_rate,
                    estimate.expected_bit_error_rate,
                    result.key_error**2,
                    estimate.expected_key_error**2,
                )
            )
    coverage, bits, expected_bits, key, expected_key = np.mean(results, axis=0)
    assert len(results) >= 28
    assert 0.9 < coverage < 0.985
    assert bits == pytest.approx(expected_bits, rel=0.25, abs=0.002)
    assert 0.5 < key / expected_key < 2


def test_a_host_whose_mean_is_no_single_level_does_not_bias_the_key():
    y, _, secret = marked(2, strength=2)
    y += np.linspace(0, 1, 12)
    assert score(attack_blocks(y, scheme="on-off"), secret).key_error < 0.2
    assert_allclose(
        attack_blocks(y, scheme="on-off").key,
        attack_blocks(y + np.linspace(0, 0.3, 12), scheme="on-off").key,
        atol=0.01,
    )


def unit_length(rng, shape):
    blocks = rng.standard_normal(shape)
    return blocks / np.linalg.norm(blocks, axis=1, keepdims=True)


UNMARKED = {
    "gaussian": lambda rng, shape: rng.standard_normal(shape),
    "uniform": lambda rng, shape: rng.integers(256, size=shape),
    "skewed": lambda rng, shape: rng.exponential(size=shape),
    "heavy tails": lambda rng, shape: rng.standard_t(2, shape),
    "quantised": lambda rng, shape: np.rint(rng.laplace(0, 0.6, shape)),
    "unit length": unit_length,
    "sky and ground": lambda rng, shape: rng.normal(
        9 * rng.integers(2, size=(shape[0], 1)), 1, shape
    ),
}


@pytest.mark.parametrize("host", UNMARKED)
def test_unmarked_hosts_give_nothing(host):
    for seed, shape in enumerate([(40, 16), (200, 40), (300, 16), (2000, 5), (1000, 16)]):
        estimate = attack_blocks(UNMARKED[host](np.random.default_rng(seed), shape))
        assert estimate.verdict == "none", shape
        assert not estimate.key.any()
        assert np.all(estimate.bit_probability == 0.5)


@pytest.mark.parametrize("change", ["none", "jpeg", "border"])
def test_an_unmarked_photograph_gives_nothing(change, camera):
    picture, file = camera[:, :256].copy(), io.BytesIO()
    if change == "border":
        picture[-1] = 0
    if change == "jpeg":
        Image.fromarray(picture).save(file, "JPEG", quality=75)
        picture = np.array(Image.open(file))
    assert attack_blocks(GRID.rows(picture)).verdict == "none"


def test_a_known_message_shows_a_mark_too_weak_to_find_blind():
    y, _, secret = marked(3, "antipodal", n=3000, strength=0.08)
    assert attack_blocks(y).verdict == "none"
    told = attack_blocks(y, known_bits=secret.bits)
    assert told.verdict == "message"
    assert_array_equal(told.bits, secret.bits)
    assert score(told, secret).key_correlation > 0.7
    assert attack_blocks(y, known_bits=np.roll(secret.bits, 1)).verdict == "none"


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_known_host_gives_everything_away(scheme):
    y, host, secret = marked(4, scheme, strength=0.01)
    estimate = attack_blocks(y, known_host=host)
    result = score(estimate, secret)
    assert (estimate.scheme, result.bit_error_rate) == (scheme, 0)
    assert result.key_error < 1e-6
    assert attack_blocks(host, known_host=host).verdict == "none"


def test_a_wrong_dwr_narrows_the_prior_but_hides_no_message():
    y = marked(5, strength=2)[0]
    free, held = attack_blocks(y), attack_blocks(y, dwr=50)
    assert held.verdict == "message"
    assert np.linalg.norm(held.key) < 0.9 * np.linalg.norm(free.key)


def test_units_level_and_order_change_nothing():
    y = marked(6)[0]
    order = np.random.default_rng(0).permutation(len(y))
    plain, moved = attack_blocks(y), attack_blocks(1e-6 * y[order] - 3)
    assert_allclose(1e6 * moved.key, plain.key, atol=1e-3)
    assert_allclose(moved.bit_probability, plain.bit_probability[order], atol=1e-3)
