"""Both solutions as a caller meets them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from paper_samples import key_error, marked_case

from markleak import Prior, attack_blocks, score
from markleak.benchmarks.reproduction import photograph_case, synthetic_case
from markleak.paper import PaperSettings, model, run_gibbs, run_vb
from markleak.parallel.shards import InMemory, Viewed

pytestmark = pytest.mark.filterwarnings("ignore::markleak.MarkleakWarning")
both = pytest.mark.parametrize("method", ["vb", "gibbs"])
SHORT = {"draws": 150, "burn_in": 100, "rng": 0}


@both
@pytest.mark.parametrize("exact", [False, True], ids=["printed", "exact"])
def test_the_mark_on_a_photograph_is_found(method, exact, camera):
    case = photograph_case("camera", camera, 0)
    estimate = attack_blocks(case.marked(30), method=method, exact=exact, dwr=30, **SHORT)
    assert (estimate.verdict, estimate.method, estimate.block) == ("message", method, (64,))
    result = score(estimate, case.secret(30))
    assert result.bit_error_rate < 0.15
    assert result.key_correlation > 0.7
    narrow, wide = estimate.key_interval(0.5), estimate.key_interval()
    assert np.all(np.diff([wide[0], narrow[0], estimate.key, narrow[1], wide[1]], axis=0) > 0)


@both
def test_an_unmarked_host_gets_a_key_but_no_verdict(method):
    estimate = attack_blocks(marked_case(0).host, method=method, **SHORT)
    assert estimate.key.any()
    assert estimate.verdict == "none"


def test_vb_converges_soon_on_a_photograph(camera):
    case = photograph_case("camera", camera, 0)
    estimate = attack_blocks(case.marked(30), method="vb", dwr=30)
    assert estimate.converged
    assert len(estimate.elbo) < 20
    assert not attack_blocks(case.marked(30), method="vb", max_iter=3).converged


def test_the_sampling_error_of_the_level_does_not_derail_synthetic_hosts():
    rates = {"ours": [], "mean sample": []}
    for seed in range(12):
        case = synthetic_case(seed)
        y = case.marked(30)
        plain = Prior(key_mean=y.mean(axis=0) - y.mean())
        for name, prior in zip(rates, (None, plain), strict=True):
            estimate = attack_blocks(y, method="vb", prior=prior, max_iter=30)
            rates[name].append(np.mean(estimate.bits != case.bits))
    assert np.median(rates["ours"]) <= 0.004
    assert max(rates["ours"]) < 0.1 < max(rates["mean sample"])


@pytest.mark.parametrize(("gain", "level"), [(1, -50), (257, 3e4), (1e-9, 0), (1e40, 0)])
def test_units_and_level_change_nothing(gain, level):
    y = marked_case(1).y
    plain, moved = (attack_blocks(each, method="vb", dwr=5) for each in (y, gain * y + level))
    assert_allclose(moved.key / gain, plain.key, atol=1e-5)
    assert_allclose(moved.bit_probability, plain.bit_probability, atol=1e-5)
    assert_allclose(moved.elbo + y.size * np.log(gain), plain.elbo, atol=1e-2)


def test_the_same_seed_gives_the_same_draws():
    y = marked_case(0).y
    first, again, other = (
        attack_blocks(y, method="gibbs", draws=10, burn_in=5, chains=2, rng=rng)
        for rng in (7, np.random.default_rng(7), 8)
    )
    assert first.draws["key"].shape == (2, 10, 6)
    assert_array_equal(first.draws["key"], again.draws["key"])
    assert_array_equal(first.bit_probability, again.bit_probability)
    assert not np.allclose(first.key, other.key)


def in_pieces(y):
    return InMemory(np.split(y, [3, 3, 170]))


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("exact", [False, True])
def test_vb_in_pieces_gives_the_result_for_one(exact, known):
    case = marked_case(2)
    bits = case.bits if known else None
    settings = PaperSettings(exact=exact, dwr=case.dwr, known_bits=bits, max_iter=20, tol=0)
    whole = run_vb(InMemory([case.y]), settings)
    parts = run_vb(Viewed(in_pieces(case.y), np.array), settings)
    for name in ("key", "key_sd", "bit_probability", "elbo"):
        assert_allclose(getattr(parts, name), getattr(whole, name), rtol=1e-6, atol=1e-5)


def test_identical_pieces_keep_their_own_known_bits():
    case = marked_case(2)
    settings = PaperSettings(known_bits=np.concatenate([case.bits, 0 * case.bits]))
    whole = run_vb(InMemory([np.vstack([case.y] * 2)]), settings)
    assert_allclose(run_vb(InMemory([case.y] * 2), settings).key, whole.key, atol=1e-5)


def test_gibbs_in_pieces_samples_the_same_posterior():
    case = marked_case(2, strength=5)
    settings = PaperSettings(dwr=case.dwr, draws=800, burn_in=50)
    whole, parts = (
        run_gibbs(each, settings, 0) for each in (InMemory([case.y]), in_pieces(case.y))
    )
    assert np.abs((parts.key - whole.key) / whole.key_sd).max() < 0.4
    assert_allclose(parts.key_sd, whole.key_sd, rtol=0.25)
    assert_allclose(parts.bit_probability, whole.bit_probability, atol=0.05)


@pytest.mark.parametrize("host", ["photograph", "synthetic"])
def test_single_precision_gives_the_result_of_double(host, camera, monkeypatch):
    case = synthetic_case(0) if host == "synthetic" else photograph_case(host, camera, 0)
    y = case.marked(30) + 3e4 * case.host.std()

    def run(**options):
        return attack_blocks(y, max_iter=50, tol=0, draws=20, burn_in=0, rng=0, **options)

    single = run(method="vb"), run(method="gibbs")
    monkeypatch.setattr(model, "_PRINTED_PRECISION", np.float64)
    double = run(method="vb"), run(method="gibbs")
    assert 0 < key_error(single[0], double[0].key) < 1e-4
    assert_allclose(single[0].bit_probability, double[0].bit_probability, atol=1e-3)
    assert_allclose(single[0].elbo, double[0].elbo, atol=0.5)
    assert key_error(single[1], double[1].key) < 1e-2


@pytest.mark.parametrize(
    "prior",
    [
        Prior(host_mean=np.arange(6) * 50),
        Prior(host_scale=100),
        Prior(key_mean=np.arange(6).reshape(2, 3)),
        Prior(key_scale=np.arange(1, 7)),
        Prior(degrees_of_freedom=500),
        Prior(ones=1),
        Prior(zeros=1),
    ],
)
@both
def test_each_hyperparameter_can_be_set(method, prior):
    default, changed = (
        attack_blocks(marked_case(0).y, method=method, prior=each, draws=10, burn_in=0, rng=0)
        for each in (None, prior)
    )
    assert key_error(changed, default.key) > 1e-4


@both
def test_a_known_message_is_kept_and_sharpens_the_key(method):
    case = marked_case(4, n=1000, strength=1.2, p_one=0.2)
    blind, told = (
        attack_blocks(case.y, method=method, dwr=case.dwr, known_bits=bits, **SHORT)
        for bits in (None, case.bits)
    )
    assert_array_equal(told.bit_probability, case.bits)
    assert told.verdict == "message"
    assert key_error(told, case.key) < 0.5 * key_error(blind, case.key)


@both
@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_known_host_gives_the_key_away(method, noise):
    case = marked_case(0, d=16)
    y = case.y + noise * np.random.default_rng(0).standard_normal(case.y.shape)
    estimate = attack_blocks(y, method=method, known_host=case.host, **SHORT)
    assert_array_equal(estimate.bits, case.bits)
    assert key_error(estimate, case.key) < 0.03


def test_progress_counts_the_sweeps_of_all_chains():
    calls = []
    options = {"draws": 3, "burn_in": 2, "chains": 2}
    attack_blocks(marked_case(0).y, method="gibbs", progress=lambda *c: calls.append(c), **options)
    assert [call[1:] for call in calls] == [(done, 10) for done in range(1, 11)]
