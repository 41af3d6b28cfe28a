from dataclasses import replace
from hashlib import shake_256

import numpy as np
import pytest
from marking_samples import recording, squared_error
from media_samples import make_video
from scipy.fft import dctn, idctn
from scipy.ndimage import gaussian_filter
from scipy.stats import kstest

from markleak import (
    InputError,
    MarkleakWarning,
    Secret,
    attack,
    decode,
    embed,
    embed_file,
    remove,
    score,
)
from markleak.api.decoding import read
from markleak.grid import Grid
from markleak.marking.rules import best_rejection
from markleak.secret import for_its_file
from markleak.types import DEFENCES as ALL_DEFENCES

DEFENCES = ALL_DEFENCES[1:]
# Most of these tests mark loudly, so that few bits are lost.
pytestmark = pytest.mark.filterwarnings("ignore:the host has too little detail")
rows = Grid.at_origin((8, 8)).rows


@pytest.fixture(scope="module")
def host(camera):
    return camera[::2, ::2] * 0.75 + 32


def most_errors(defence):
    """Circular watermarking gives some bits next to no amplitude."""
    return 0.08 if defence == "circular" else 0.03


def in_the_keys_terms(host, marked, secret):
    """The unit key u, each block's z = ⟨x, u⟩ and sign s, and what it gained."""
    u = secret.key.ravel() / np.linalg.norm(secret.key)
    return u, rows(host) @ u, 2.0 * secret.bits - 1, rows(marked - host)


@pytest.mark.parametrize("dtype", [np.float64, np.uint8])
@pytest.mark.parametrize("scheme", ["on-off", "antipodal"])
@pytest.mark.parametrize("defence", DEFENCES)
def test_a_defence_costs_what_the_plain_scheme_costs(host, defence, scheme, dtype):
    count = 2 if defence == "circular" else 1
    host, bits = host.astype(dtype), np.arange(1024)[:, None] >> np.arange(count) & 1
    options = {"dwr": 26, "scheme": scheme, "bits": bits, "carriers": count, "rng": 0}
    plain, _ = embed(host, **options)
    marked, secret = embed(host, defence=defence, **options)
    assert squared_error(marked, host) == pytest.approx(squared_error(plain, host), rel=0.05)
    assert secret.dwr == pytest.approx(26, abs=0.5)


@pytest.mark.parametrize("defence", DEFENCES)
def test_a_saved_secret_reads_its_defended_mark_and_no_other(host, defence, tmp_path):
    marked, secret = embed(host, dwr=22, defence=defence, rng=0)
    secret.save(tmp_path / "secret.npz")
    reading = read(marked, tmp_path / "secret.npz")
    assert reading.mark_found
    assert np.mean(reading.bits != secret.carrier_bits.squeeze()) < most_errors(defence)
    assert reading.secret.defence == defence
    assert not read(host, secret).mark_found


def test_improved_spread_spectrum_follows_its_rule(host):
    marked, secret = embed(host, defence="improved", rng=0)
    u, z, s, gained = in_the_keys_terms(host, marked, secret)
    c = np.linalg.norm(secret.key) * s - secret.rejection * z
    assert 0 < secret.rejection < 1
    np.testing.assert_allclose(gained, np.outer(c, u), atol=1e-9)


def test_improved_spread_spectrum_makes_fewer_errors_at_equal_distortion():
    host = np.random.default_rng(0).normal(0, 10, (256, 256))
    rates = []
    for defence in ("none", "improved"):
        marked, secret = embed(host, dwr=16, scheme="antipodal", defence=defence, rng=1)
        rates.append(np.mean(decode(marked, secret) != secret.bits))
    assert rates[1] < rates[0] / 4


@pytest.mark.parametrize(("interference", "energy", "noise"), [(9, 2, 1), (1, 1, 3), (50, 20, 0.1)])
def test_the_rejection_is_the_best_that_a_search_finds(interference, energy, noise):
    tried = np.linspace(0, 0.9, 9001)
    ratio = (energy - tried**2 * interference) / ((1 - tried) ** 2 * interference + noise)
    best = best_rejection(interference, energy, noise)
    assert best == pytest.approx(tried[ratio.argmax()], abs=1e-4)


@pytest.mark.parametrize("dwr", [10, 35])
def test_natural_watermarking_follows_its_rule_within_the_budget(host, dwr):
    marked, secret = embed(host, dwr=dwr, defence="natural", rng=0)
    u, z, s, gained = in_the_keys_terms(host, marked, secret)
    moved = np.abs(z) <= secret.ceiling
    assert (moved.all(), secret.stretch > 1) == (dwr == 10, dwr == 10)
    c = moved * (secret.stretch * s * np.abs(z) - z)
    np.testing.assert_allclose(gained, np.outer(c, u), atol=1e-9)


def test_natural_watermarking_leaves_a_white_hosts_covariance_as_it_was():
    host = np.random.default_rng(0).standard_normal((512, 512))
    # Flipping half of the projections costs 2σ² a block, which is this DWR.
    options = {"dwr": 10 * np.log10(32), "scheme": "antipodal", "rng": 1}
    largest = {}
    for defence in ("none", "natural"):
        marked, _ = embed(host, defence=defence, **options)
        largest[defence] = np.linalg.eigvalsh(np.cov(rows(marked).T))[-1]
    assert largest["natural"] < 1.35
    assert largest["none"] > 2.7


def test_with_a_key_per_block_nothing_repeats_within_or_between_files(host):
    marked, secret = embed(host, defence="key-per-block", rng=0)
    again, _ = embed(host.T, key=secret, bits=secret.bits, rng=0)
    first, second = rows(marked - host), rows(again - host.T)
    strengths = np.linalg.svd(first, compute_uv=False)
    assert strengths[0] < 2 * strengths[-1]
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 0.02


@pytest.mark.parametrize("defence", ["improved", "circular", "key-per-block", "key-per-file"])
def test_a_defended_mark_can_be_removed(host, defence):
    marked, secret = embed(host, defence=defence, rng=0)
    np.testing.assert_allclose(remove(marked, secret), host, atol=1e-9)


@pytest.mark.parametrize("defence", ["natural", "natural-whitened"])
def test_a_natural_mark_cannot_be_removed(host, defence):
    with pytest.raises(InputError, match="not even its secret"):
        remove(*embed(host, defence=defence, rng=0))


@pytest.mark.parametrize("defence", DEFENCES)
def test_defences_work_on_sound(defence):
    marked, secret = embed(recording(), block=512, dwr=20, defence=defence, rng=0)
    assert np.mean(decode(marked, secret) != secret.carrier_bits.squeeze()) < most_errors(defence)


def attacked(marked, secret):
    known = {"block": 8, "offset": 0, "scheme": "antipodal", "channel": "luma", "gain": "none"}
    return attack(marked, carriers=len(secret.carriers), **known)


@pytest.mark.parametrize("dwr", [10, 40])
def test_whitened_natural_watermarking_is_the_natural_rule_on_whitened_cosines(host, dwr):
    marked, secret = embed(host, dwr=dwr, defence="natural-whitened", rng=0)
    band = secret.whitening > 0
    before, after, (key,) = (
        dctn(each.reshape(-1, 8, 8), axes=(1, 2), norm="ortho")
        for each in (rows(host), rows(marked), secret.key)
    )
    x, y, u = (each[..., band] / secret.whitening[band] for each in (before, after, key))
    to_samples, u = np.linalg.norm(key) / np.linalg.norm(u), u / np.linalg.norm(u)
    z, s = x @ u, 2.0 * secret.bits - 1
    c = (np.abs(z) * to_samples <= secret.ceiling) * (secret.stretch * s * np.abs(z) - z)
    np.testing.assert_allclose(y, x + np.outer(c, u), atol=1e-8)
    np.testing.assert_allclose(after[:, ~band], before[:, ~band], atol=1e-8)
    assert (secret.stretch > 1, band[0, 1], band[7, 7]) == (dwr == 10, dwr == 10, dwr == 40)


def coloured_blocks(side, slope, seed):
    """Gaussian blocks whose cosines are independent, with these deviations."""
    deviations = 40 / (1 + np.indices((8, 8)).sum(axis=0)) ** slope
    cosines = np.random.default_rng([seed, 1]).standard_normal((side**2 // 64, 8, 8)) * deviations
    return Grid.at_origin((8, 8)).join(idctn(cosines, axes=(1, 2), norm="ortho"), (side, side))


def change_of_covariance(host, marked):
    """The largest factor by which the variance in any direction has changed."""
    ratios = np.linalg.eigvals(np.linalg.solve(np.cov(rows(host).T), np.cov(rows(marked).T))).real
    return max(ratios.max(), 1 / ratios.min())


def test_only_whitened_natural_watermarking_keeps_a_coloured_hosts_covariance():
    host, steeper = coloured_blocks(512, 1.5, 0), coloured_blocks(512, 2, 1)
    raw, _ = embed(host, dwr=22, defence="natural", rng=0)
    marked, secret = embed(host, dwr=22, defence="natural-whitened", rng=0)
    assert change_of_covariance(host, marked) < 1.3 < 2 < change_of_covariance(host, raw)
    # Another host gets a whitening of its own, and either secret reads it.
    again, other = embed(steeper, key=secret, rng=1)
    assert change_of_covariance(steeper, again) < 1.3
    np.testing.assert_array_equal(decode(again, secret), decode(again, other))
    assert np.mean(decode(again, secret) != other.bits) < 0.05


def test_the_attack_finds_a_raw_natural_key_and_not_a_whitened_one():
    texture, grain = np.random.default_rng([0, 1]).standard_normal((2, 256, 256))
    host, found = 128 + 100 * gaussian_filter(texture, 1) + 4 * grain, {}
    for defence in ("natural", "natural-whitened"):
        marked, secret = embed(host, dwr=20, defence=defence, rng=0)
        found[defence] = abs(score(attacked(marked, secret), secret).key_correlation)
    assert found["natural-whitened"] < 0.4 < 0.7 < found["natural"]


def test_a_stretched_whitened_mark_comes_with_a_warning(host):
    with pytest.warns(MarkleakWarning, match="shows the key"):
        embed(host, dwr=10, defence="natural-whitened", rng=0)


@pytest.mark.parametrize("count", [2, 3])
def test_circular_watermarking_spreads_its_blocks_evenly_over_a_sphere(host, count):
    marked, secret = embed(host, defence="circular", carriers=count, rng=0)
    size = np.linalg.norm(secret.key)
    units = secret.carriers.reshape(count, -1) / size
    sent = rows(marked - host) + secret.rejection * rows(host) @ units.T @ units
    points = sent @ units.T / (size * np.sqrt(count))
    np.testing.assert_allclose(np.linalg.norm(sent, axis=1), size * np.sqrt(count))
    np.testing.assert_allclose(np.linalg.norm(points, axis=1), 1)
    np.testing.assert_array_equal(points > 0, secret.carrier_bits)
    # On a circle the angle is uniform, and on a sphere each coordinate is (Archimedes).
    uniform = np.arctan2(*points.T) / np.pi if count == 2 else points[:, 0]
    assert kstest(uniform, "uniform", (-1, 2)).pvalue > 1e-3


@pytest.mark.parametrize("defence", ["none", "circular"])
def test_a_circular_mark_gives_away_its_subspace_and_not_its_carriers(host, defence):
    marked, secret = embed(host, dwr=26, scheme="antipodal", carriers=3, defence=defence, rng=0)
    estimate = attacked(marked, secret)
    assert estimate.separated == (defence == "none")
    assert score(estimate, secret).subspace_overlap > 0.9
    assert np.mean(decode(remove(marked, estimate), secret) != secret.carrier_bits) > 0.3


@pytest.mark.parametrize("same_bits", [False, True])
def test_another_files_secret_reads_a_circular_mark_but_cannot_remove_it(host, same_bits):
    _, secret = embed(host, dwr=22, defence="circular", rng=0)
    marked, own = embed(host.T, key=secret, bits=secret.carrier_bits if same_bits else None, rng=1)
    assert np.mean(decode(marked, secret) != own.carrier_bits) < most_errors("circular")
    with pytest.raises(InputError, match="its own secret"):
        remove(marked, secret)


def test_a_key_per_file_repeats_within_a_file_and_not_in_the_next(host):
    first, secret = embed(host, block=32, defence="key-per-file", rng=0)
    second, other = embed(host.T, key=secret, rng=0)
    keys = []
    for gained, each in ((first - host, secret), (second - host.T, other)):
        signed = Grid.at_origin((32, 32)).rows(gained) * (2.0 * each.bits[:, None] - 1)
        np.testing.assert_allclose(signed - signed[0], 0, atol=1e-9)
        np.testing.assert_allclose(np.sort(signed[0]), np.sort(secret.key, axis=None), atol=1e-9)
        keys.append(signed[0])
    assert np.abs(np.corrcoef([*keys, secret.key.ravel()]) - np.eye(3)).max() < 4 / 32
    assert not read(second, secret).mark_found
    assert read(second, replace(secret, nonce=other.nonce)).mark_found


def test_a_saved_key_per_file_keeps_its_meaning():
    """The shuffle, transcribed from the manual."""
    key, nonce = np.arange(12.0).reshape(3, 4) - 5.5, b"nonce"
    root = shake_256(key.astype("<f8").tobytes() + nonce).digest(32)
    draws = np.frombuffer(shake_256(root + bytes(8)).digest(24), "<u2")
    secret = Secret(key=key, bits=[1], scheme="antipodal", defence="key-per-file", nonce=nonce)
    assert for_its_file(secret).key.ravel().tolist() == key.ravel()[draws.argsort()].tolist()


def test_small_blocks_give_away_their_own_files_key(host):
    marked, secret = embed(host, dwr=24, defence="key-per-file", rng=0)
    assert score(attacked(marked, secret), secret).key_correlation > 0.95


@pytest.mark.parametrize("defence", ["none", "key-per-file"])
def test_whole_file_keys_can_be_pooled_unless_each_file_has_its_own(camera, defence):
    hosts = Grid.at_origin((64, 64)).split(camera[192:448, 128:384] * 0.75 + 32)
    options = {"block": "whole", "scheme": "antipodal", "defence": defence}
    _, first = embed(hosts[0], dwr=15, rng=0, **options)
    marked, secrets = zip(*(embed(h, key=first, rng=i) for i, h in enumerate(hosts)), strict=True)
    assert all(read(each, own).mark_found for each, own in zip(marked, secrets, strict=True))
    estimate = attack(list(marked), block="whole", gain="none")
    assert (estimate.verdict == "none") == (defence == "key-per-file")


@pytest.mark.parametrize("defence", ["natural-whitened", "circular", "key-per-file"])
def test_a_defence_marks_a_colour_video_and_needs_format_2(defence, tmp_path):
    video, marked, saved = (tmp_path / name for name in ("host.mkv", "marked.mkv", "secret.npz"))
    make_video(video, size=(64, 48), ticks=range(3))
    secret = embed_file(video, marked, secret_path=saved, dwr=10, defence=defence, rng=0)
    assert np.mean(decode(marked, saved) != secret.carrier_bits.squeeze()) < 0.2
    with np.load(saved) as file:
        assert file["format_version"] == 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"defence": "circular", "carriers": 1}, "two or more carriers"),
        ({"defence": "circular", "key": np.eye(8)}, "two or more carriers"),
        ({"defence": "circular", "key": [np.eye(8)] * 2, "carriers": 2}, "mix of the others"),
        ({"defence": "natural-whitened", "carriers": 2}, "made for one carrier"),
        ({"defence": "natural-whitened", "block": "whole"}, "choose a smaller block"),
    ],
)
def test_a_defence_refuses_a_mark_that_it_cannot_make(host, options, cause):
    with pytest.raises(InputError, match=cause):
        embed(host, **options)
