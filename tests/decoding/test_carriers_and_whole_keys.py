"""Decoding and removal with several carriers, masks, large blocks and whole-file keys."""

from dataclasses import replace

import numpy as np
import pytest
from image_samples import after_jpeg
from marking_samples import estimate_with, recording, squared_error

from markleak import InputError, MarkleakWarning, Secret, decode, embed, read_message, remove
from markleak.api.decoding import read
from markleak.grid import Grid


@pytest.fixture(scope="module")
def picture(camera):
    return camera[96:224, 192:320] // 4 * 3 + 32


@pytest.fixture(scope="module", params=["picture", "sound"])
def host(request, picture):
    return picture if request.param == "picture" else recording(32)


def mixed(secret):
    """An estimate that has the carriers' span, and nothing more."""
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((len(secret.carriers),) * 2))[0]
    unsure = np.full(secret.carrier_bits.shape, 0.5)
    return estimate_with(secret, np.tensordot(turn, secret.carriers, 1), unsure, separated=False)


@pytest.mark.parametrize("scheme", ["on-off", "antipodal"])
def test_every_carrier_is_read_and_removed(host, scheme):
    marked, secret = embed(host, carriers=3, scheme=scheme, dwr=16, rng=0)
    found = read(marked, secret)
    assert found.mark_found
    assert found.bits.shape == secret.carrier_bits.shape
    assert np.mean(found.bits != secret.carrier_bits) < 0.04
    np.testing.assert_array_equal(remove(marked, secret), host)
    assert not read(host, secret).mark_found


def test_carriers_that_overlap_are_read_together(picture):
    first, second = 4 * np.random.default_rng(0).standard_normal((2, 16, 16))
    carriers = np.array([first, 0.9 * first + 0.44 * second])
    marked, secret = embed(picture, key=carriers, carriers=2, scheme="antipodal", rng=0)
    np.testing.assert_array_equal(decode(marked, secret), secret.carrier_bits)


def test_an_estimate_reads_a_text_in_another_file_whatever_its_carriers_order(picture):
    secret = embed(picture, carriers=2, block=4, scheme="antipodal", dwr=15, rng=0)[1]
    marked = embed(picture[::-1], key=secret, message="new")[0]
    assert read_message(decode(marked, estimate_with(secret, -secret.carriers[::-1]))) == "new"


@pytest.mark.parametrize("options", [{}, {"carriers": 2, "scheme": "antipodal"}])
def test_a_masked_mark_is_read_and_removed(picture, options):
    marked, secret = embed(picture, gain="texture", dwr=20, rng=0, **options)
    assert np.mean(decode(marked, secret).ravel() != secret.carrier_bits.ravel()) < 0.02
    assert squared_error(remove(marked, secret), picture) < 0.01 * secret.distortion
    assert not read(picture, secret).mark_found


@pytest.mark.parametrize("scheme", ["antipodal", "constant"])
def test_a_mask_is_not_misled_by_the_activity_of_a_loud_mark(camera, scheme):
    host = camera[:192, :192]
    marked, secret = embed(host, gain="texture", scheme=scheme, dwr=16, rng=1)
    assert read(marked, secret).mark_found
    assert squared_error(remove(marked, secret), host) < 0.1 * secret.distortion


@pytest.mark.parametrize("gain", ["none", "texture"])
def test_a_smooth_sky_is_read_with_a_key_that_is_not_exact(camera, gain):
    marked, secret = embed(camera[:160, -160:], gain=gain, dwr=16, rng=1)
    key = secret.key + np.random.default_rng(0).normal(0, 0.1, secret.key.shape)
    assert np.mean(decode(marked, replace(secret, key=key)) != secret.bits) < 0.01


@pytest.mark.parametrize("scheme", ["on-off", "antipodal"])
def test_mixed_carriers_remove_a_mark_that_they_cannot_read(host, scheme):
    marked, secret = embed(host, carriers=4, scheme=scheme, dwr=18, rng=0)
    restored = remove(marked, mixed(secret))
    assert not read(restored, secret).mark_found
    change = Grid.at_origin(secret.block).rows(marked - restored.astype(float))
    carriers = secret.carriers.reshape(4, -1)
    assert np.abs(change - change @ np.linalg.pinv(carriers) @ carriers).max() < 1
    assert squared_error(restored, host) < 0.5 * secret.distortion
    with pytest.raises(InputError, match="could not be separated"):
        decode(marked, mixed(secret))
    with pytest.warns(MarkleakWarning, match="was not found"):
        remove(host, mixed(secret))


def test_a_users_own_carriers_are_fitted_to_the_file(picture, tmp_path):
    marked, secret = embed(picture, carriers=3, scheme="antipodal", dwr=18, rng=0)
    small = {"key": secret.key / 10, "carriers": secret.carriers / 10}
    np.savez(tmp_path / "own.npz", bits=secret.bits, carrier_bits=secret.carrier_bits, **small)
    with pytest.warns(MarkleakWarning, match="scaled by"):
        restored = remove(marked, Secret.load(tmp_path / "own.npz"))
    assert squared_error(restored, picture) < 0.05 * secret.distortion


@pytest.mark.parametrize(
    "options", [{"block": 96}, {"block": 32, "carriers": 12, "gain": "texture"}]
)
def test_large_blocks_and_many_carriers_are_read(picture, options):
    host = np.tile(picture, (2, 2))
    marked, secret = embed(host, dwr=28, rng=0, **options)
    assert np.mean(decode(marked, secret).ravel() != secret.carrier_bits.ravel()) < 0.02
    assert squared_error(remove(marked, secret), host) < 0.01 * secret.distortion


@pytest.mark.parametrize("scheme", ["on-off", "antipodal", "constant"])
def test_a_whole_key_is_found_after_jpeg_and_no_other_is(picture, scheme):
    marked, secret = embed(picture, block="whole", scheme=scheme, dwr=24, rng=0)
    for seen in (marked, after_jpeg(marked, 90)):
        found = read(seen, secret)
        assert (found.mark_found, found.bits.tolist()) == (True, secret.bits.tolist())
        assert not read(seen, embed(picture, block="whole", scheme=scheme, rng=1)[1]).mark_found


@pytest.mark.parametrize("placement", ["corner", "stretched"])
def test_a_whole_key_reads_another_message_in_a_file_of_another_size(host, placement):
    cut = (slice(100),) * 2 if host.ndim == 2 else slice(12_000)
    options = {"block": "whole", "carriers": 8, "scheme": "antipodal", "dwr": 25}
    secret = replace(embed(host[cut], rng=0, **options)[1], placement=placement)
    # One changed bit in eight must not pass for the message on record.
    bits = secret.carrier_bits ^ (np.arange(8) == 5)
    for other in (host, host[: len(host) // 2]):
        marked = embed(other, key=secret, bits=bits)[0]
        np.testing.assert_array_equal(decode(marked, estimate_with(secret)), bits)
        assert read(marked, secret).mark_found
        assert squared_error(remove(marked, secret), other) < 0.01
        assert not read(other, secret).mark_found
