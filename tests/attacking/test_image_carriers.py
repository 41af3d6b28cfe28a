"""Several carriers in pictures: their count, their separation, and what is told beforehand."""

import numpy as np
import pytest
from family_samples import (
    bit_errors,
    circular,
    correlation,
    crops,
    on_off,
    white_keys,
    with_carriers,
)
from image_samples import after_jpeg, eight_bit, landscape, photograph
from skimage import data

import markleak


@pytest.fixture(scope="module")
def host():
    return 0.9 * photograph(256) + 12


@pytest.mark.parametrize(("count", "rule"), [(1, np.sign), (2, np.sign), (4, np.sign), (3, on_off)])
def test_carriers_in_small_blocks_are_counted_and_read(host, count, rule):
    keys = white_keys(count, (8, 8))
    marked, bits = with_carriers([host], keys, rule)
    estimate = markleak.attack(marked)
    assert (estimate.verdict, estimate.block, len(estimate.carriers)) == ("message", (8, 8), count)
    assert estimate.scheme == ("on-off" if rule is on_off else "antipodal")
    assert correlation(estimate, keys) > 0.97
    assert bit_errors(estimate, bits) < 2 * estimate.expected_bit_error_rate + 0.01 < 0.25


def test_the_mean_of_on_off_carriers_is_not_taken_for_the_only_one():
    marked, _ = markleak.embed(data.coins()[:256, :256], carriers=4, dwr=27, rng=0)
    estimate = markleak.attack(marked, gain="none")
    assert (estimate.verdict, len(estimate.carriers)) == ("message", 4)


def test_too_many_carriers_for_the_small_blocks_model_are_found_by_the_large():
    keys = white_keys(24, (16, 16))
    estimate = markleak.attack(with_carriers(crops(4, 256), keys, rms=5)[0])
    assert (estimate.verdict, estimate.carriers.shape) == ("message", keys.shape)
    assert correlation(estimate, keys) > 0.9


@pytest.mark.filterwarnings("ignore::markleak.MarkleakWarning")
@pytest.mark.parametrize("count", [1, 3])
def test_a_codec_adds_no_carrier(host, count):
    (marked,), _ = with_carriers([host], white_keys(count, (8, 8)), rms=3 * count**0.5)
    assert len(markleak.attack(after_jpeg(marked, 88)).carriers) == count


@pytest.mark.filterwarnings("ignore::markleak.MarkleakWarning")
def test_what_a_coarse_quantiser_leaves_of_one_carrier_is_no_subspace(camera):
    marked, _ = markleak.embed(camera, dwr=25, rng=1)
    estimate = markleak.attack(after_jpeg(marked, 75))
    assert (estimate.verdict, len(estimate.carriers)) == ("message", 1)


def test_the_strongest_carrier_comes_first(host):
    keys = white_keys(3, (8, 8)) * np.reshape([1, 2, 1.4], (3, 1, 1))
    estimate = markleak.attack(with_carriers([host], keys, rms=3)[0])
    cosines = np.abs(np.tensordot(estimate.carriers, keys, ((1, 2), (1, 2))))
    assert cosines.argmax(axis=1).tolist() == [1, 2, 0]


def test_a_crop_does_not_hide_the_carriers(host):
    keys = white_keys(3, (8, 8))
    estimate = markleak.attack(with_carriers([host], keys, rms=3)[0][0][3:, 6:])
    assert (estimate.block, estimate.offset, len(estimate.carriers)) == ((8, 8), (5, 2), 3)
    assert correlation(estimate, keys) > 0.97


@pytest.mark.parametrize("block", [8, 64])
@pytest.mark.parametrize("told", ["nothing", "known_bits", "known_host"])
def test_a_known_message_or_host_is_used(host, block, told):
    hosts = [eight_bit(each) for each in ([host] if block == 8 else crops(48, 64))]
    keys = white_keys(3, (block, block))
    marked, bits = with_carriers(hosts, keys)
    given = {"known_bits": bits, "known_host": hosts}
    estimate = markleak.attack(marked, **({told: given[told]} if told in given else {}))
    assert (estimate.verdict, estimate.carriers.shape) == ("message", keys.shape)
    assert correlation(estimate, keys) > (0.98 if told == "known_host" else 0.85)
    assert bit_errors(estimate, bits) <= (0.1 if told == "nothing" else 0)


@pytest.mark.parametrize("block", [8, 64])
def test_a_subspace_without_bits_is_reported_as_such_and_can_be_removed(host, block):
    hosts, keys = [host] if block == 8 else crops(80, 64), white_keys(3, (block, block))
    marked, _ = with_carriers(hosts, keys, circular, rms=4)
    estimate = markleak.attack(marked)
    assert (estimate.verdict, estimate.separated, len(estimate.carriers)) == ("pattern", False, 3)
    assert (estimate.carrier_probability == 0.5).all()
    found, true = (np.linalg.qr(each.reshape(3, -1).T)[0] for each in (estimate.carriers, keys))
    assert np.linalg.svd(found.T @ true, compute_uv=False).min() > 0.85


@pytest.mark.parametrize("count", [1, 2])
def test_a_given_count_is_kept(host, count):
    marked, _ = with_carriers([host], white_keys(3, (8, 8)), rms=4)
    assert len(markleak.attack(marked, carriers=count, block=8).carriers) == count


def test_carriers_that_are_asked_for_are_not_made_up():
    assert markleak.attack(landscape(0, (160, 160)), carriers=3, block=8).verdict == "none"
