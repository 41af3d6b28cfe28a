"""Scores of several carriers, of whole-file keys, and of masks."""

import numpy as np
import pytest
from marking_samples import estimate_with
from scipy.linalg import subspace_angles

from markleak import InputError, embed, score
from markleak.estimate import FileSpan
from markleak.placement import placed


@pytest.fixture(scope="module")
def secret(camera):
    return embed(camera[:256, :256], carriers=4, scheme="antipodal", rng=0)[1]


def test_carriers_are_paired_whatever_their_order_and_signs(secret):
    order, flips = [2, 0, 3, 1], np.array([1, 1, 0, 0], np.uint8)
    carriers = secret.carriers[order] * np.where(flips, -1, 1)[:, None, None]
    bits = secret.carrier_bits[:, order] ^ flips
    bits[:64, 0] ^= 1
    result = score(estimate_with(secret, carriers, bits), secret)
    assert (result.bit_error_rate, result.n_bits, result.swapped) == (1 / 64, 4096, True)
    assert (result.key_error, result.key_zero_error, result.coverage) == (0, 0, 1)
    assert (result.key_correlation, result.subspace_overlap) == pytest.approx((1, 1))
    assert result.notes == ()


def test_on_off_carriers_keep_their_signs(camera):
    secret = embed(camera[:256, :256], carriers=2, rng=0)[1]
    result = score(estimate_with(secret, secret.carriers * [[[1]], [[-1]]]), secret)
    assert result.key_correlation == pytest.approx(0, abs=1e-9)


def test_missing_carriers_are_misses_and_spare_ones_are_reported(secret):
    result = score(estimate_with(secret, secret.carriers[2:3], secret.carrier_bits[:, 2:3]), secret)
    assert (result.key_correlation, result.subspace_overlap) == pytest.approx((0.25, 0.25))
    assert result.key_error == pytest.approx(0.75**0.5)
    assert result.bit_error_rate == pytest.approx(0.375, abs=0.02)
    assert "misses" in result.notes[0]
    spare = np.concatenate([np.eye(8)[None], secret.carriers])
    result = score(estimate_with(secret, spare, secret.carrier_bits[:, [1, 0, 1, 2, 3]]), secret)
    assert (result.bit_error_rate, result.key_error) == (0, 0)
    assert "the estimate has 5 and the secret 4" in result.notes[0]


def test_unrelated_carriers_score_as_chance(secret):
    random = np.random.default_rng(5)
    carriers, bits = random.standard_normal((4, 8, 8)), random.integers(0, 2, (1024, 4))
    result = score(estimate_with(secret, carriers, bits), secret)
    angles = subspace_angles(*(each.reshape(4, -1).T for each in (carriers, secret.carriers)))
    assert result.subspace_overlap == pytest.approx(np.mean(np.cos(angles) ** 2))
    assert result.key_correlation < 0.3
    assert result.p_value > 0.05


def test_mixed_carriers_have_a_span_but_no_bits(secret):
    mixed = np.tensordot(np.linalg.qr(np.vander([1.0, 2, -1, 0.5]))[0], secret.carriers, 1)
    result = score(estimate_with(secret, mixed, separated=False), secret)
    assert result.subspace_overlap == pytest.approx(1)
    assert result.key_correlation < 0.95
    assert (result.n_bits, "not separated" in result.notes[0]) == (0, True)


def test_the_bits_of_a_crop_are_found_on_all_carriers(secret):
    bits = secret.carrier_bits.reshape(32, 32, 4)[3:20, 5:30].reshape(-1, 4)
    result = score(estimate_with(secret, bits=bits, files=(FileSpan("a", (1, 17, 25)),)), secret)
    assert (result.bit_error_rate, result.n_bits) == (0, 1700)


def test_a_whole_key_is_scored_across_files_of_other_sizes(camera):
    first = embed(camera[:90, 200:300], block="whole", carriers=3, scheme="antipodal", rng=0)[1]
    secrets = [first, *(embed(camera[:n, :80], key=first, rng=n)[1] for n in (70, 120))]
    estimate = estimate_with(
        first,
        placed(first.carriers, (70, 80), "corner"),
        np.concatenate([each.carrier_bits for each in secrets]),
        files=tuple(FileSpan(name, (1, 1, 1)) for name in "abc"),
    )
    result = score(estimate, secrets)
    assert (result.key_error, result.bit_error_rate, result.n_bits) == (0, 0, 9)
    assert score(estimate, first).notes[-1] == "The secret covers 1 of the 3 blocks."


def test_a_learned_mask_leaves_the_size_of_the_key_open(camera):
    secret = embed(camera[:128, 200:328], gain="texture", rng=0)[1]
    estimate = estimate_with(secret, secret.carriers / np.e**4, mask=secret.mask + 1)
    assert score(estimate, secret).key_error == pytest.approx(0, abs=1e-9)


def test_what_cannot_be_compared_says_so(secret, camera):
    result = score(estimate_with(secret, domain="spectrum"), secret)
    assert np.isnan([result.key_correlation, result.bit_error_rate]).all()
    assert "spectrum" in result.notes[0]
    with pytest.raises(InputError, match="number of carriers"):
        score(estimate_with(secret), [secret, embed(camera, rng=0)[1]])
