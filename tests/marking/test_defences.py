import numpy as np
import pytest
from marking_samples import recording, squared_error

from markleak import InputError, decode, embed, remove
from markleak.api.decoding import read
from markleak.grid import Grid
from markleak.marking.rules import best_rejection

DEFENCES = ("improved", "natural", "key-per-block")
rows = Grid.at_origin((8, 8)).rows


@pytest.fixture(scope="module")
def host(camera):
    return camera[::2, ::2] * 0.75 + 32


def in_the_keys_terms(host, marked, secret):
    """The unit key u, each block's z = ⟨x, u⟩ and sign s, and what it gained."""
    u = secret.key.ravel() / np.linalg.norm(secret.key)
    return u, rows(host) @ u, 2.0 * secret.bits - 1, rows(marked - host)


@pytest.mark.parametrize("dtype", [np.float64, np.uint8])
@pytest.mark.parametrize("scheme", ["on-off", "antipodal"])
@pytest.mark.parametrize("defence", DEFENCES)
def test_a_defence_costs_what_the_plain_scheme_costs(host, defence, scheme, dtype):
    host, bits = host.astype(dtype), np.arange(1024) % 2
    plain, _ = embed(host, dwr=26, scheme=scheme, bits=bits, rng=0)
    marked, secret = embed(host, dwr=26, scheme=scheme, bits=bits, defence=defence, rng=0)
    assert squared_error(marked, host) == pytest.approx(squared_error(plain, host), rel=0.05)
    assert secret.dwr == pytest.approx(26, abs=0.5)


@pytest.mark.parametrize("defence", DEFENCES)
def test_a_saved_secret_reads_its_defended_mark_and_no_other(host, defence, tmp_path):
    marked, secret = embed(host, dwr=22, defence=defence, rng=0)
    secret.save(tmp_path / "secret.npz")
    reading = read(marked, tmp_path / "secret.npz")
    assert reading.mark_found
    assert np.mean(reading.bits != secret.bits) < 0.03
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


@pytest.mark.parametrize("defence", ["improved", "key-per-block"])
def test_a_defended_mark_can_be_removed(host, defence):
    marked, secret = embed(host, defence=defence, rng=0)
    np.testing.assert_allclose(remove(marked, secret), host, atol=1e-9)


def test_a_natural_mark_cannot_be_removed(host):
    with pytest.raises(InputError, match="not even its secret"):
        remove(*embed(host, defence="natural", rng=0))


@pytest.mark.parametrize("defence", DEFENCES)
def test_defences_work_on_sound(defence):
    marked, secret = embed(recording(), block=512, dwr=20, defence=defence, rng=0)
    assert np.mean(decode(marked, secret) != secret.bits) < 0.03
