"""The whole core on a host of white noise, where the right answers are known."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import norm
from white_host import WhiteHost, white_case

from markleak.core import starts
from markleak.core.bits import BitEvidence
from markleak.core.evidence import Statistics
from markleak.core.fit import BlockPosterior, refine_fit, start_fit
from markleak.core.keys import estimate_key, final_posterior
from markleak.core.model import AttackOptions, Mark
from markleak.types import SCHEMES


def fitted(blocks, symbols=None, known=None, **told):
    options = AttackOptions(**told)
    if symbols is None:
        symbols = starts.from_moments(blocks, np.ones(len(blocks)), on_off=False)
    return refine_fit(
        start_fit([BlockPosterior(WhiteHost(blocks), symbols, known)], options), options
    )


def key_of(fit):
    statistics = Statistics.of_fit(fit)
    return estimate_key(statistics, fit.choice.scheme, final_posterior(statistics, fit.choice))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scheme", ["on-off", "antipodal", "two-pattern"])
def test_the_scheme_the_key_and_the_bits_are_found(scheme, seed):
    blocks, keys, symbols = white_case(scheme, seed)
    fit = fitted(blocks)
    agreement = np.mean(fit.parts[0].symbols * symbols)
    assert (fit.choice.scheme, fit.converged) == (scheme, True)
    assert agreement > 0.9 if scheme == "on-off" else abs(agreement) > 0.9
    found = key_of(fit)
    both = np.array([found.key_zero[0], found.key[0]])[:: int(np.sign(agreement))]
    assert np.linalg.norm(both - keys) < 0.15 * np.linalg.norm(keys)
    assert Statistics.of_fit(fit).log_odds(0).evidence.verdict == "message"


@pytest.mark.parametrize("scheme", SCHEMES)
def test_with_sure_bits_the_intervals_hold_the_key_as_often_as_they_say(scheme):
    inside = []
    for seed in range(20):
        blocks, keys, symbols = white_case(scheme, seed, n=60)
        found = key_of(fitted(blocks, symbols, symbols, scheme=scheme))
        inside.append(np.abs(found.key[0] - keys[1]) < norm.ppf(0.975) * found.key_sd[0])
    assert np.mean(inside) == pytest.approx(0.95, abs=0.025)


@pytest.mark.parametrize("seed", range(10))
def test_noise_gives_no_verdict_and_a_constant_mark_no_message(seed):
    noise = np.random.default_rng(seed).standard_normal((600, 32))
    for blocks, verdict in ((noise, "none"), (white_case("constant", seed)[0], "pattern")):
        assert Statistics.of_fit(fitted(blocks)).log_odds(0).evidence.verdict == verdict


@pytest.mark.parametrize("scheme", ["on-off", "antipodal"])
def test_several_carriers_are_fitted_from_rough_bits(scheme):
    blocks, keys, symbols = white_case(scheme, n=1500, d=48, carriers=3)
    rough = np.where(np.random.default_rng(1).random(symbols.shape) < 0.25, -symbols, symbols)
    # An on-off carrier whose bits start upside down must be turned the right way up.
    fit = fitted(blocks, rough * [1, -1 if scheme == "on-off" else 1, 1])
    assert fit.choice.scheme == scheme
    assert np.mean(np.sign(fit.parts[0].symbols) != symbols) < 0.02
    assert np.linalg.norm(key_of(fit).key[0] - keys[1]) < 0.1 * np.linalg.norm(keys[1])
    assert Statistics.of_fit(fit).log_odds(0).evidence.verdict == "message"


@pytest.mark.parametrize("p_one", [0.1, 0.9])
def test_the_share_of_ones_is_learned(p_one):
    fit = fitted(white_case("on-off", n=2000, p_one=p_one)[0])
    assert (fit.choice.scheme, fit.p_one[0]) == ("on-off", pytest.approx(p_one, abs=0.02))


@pytest.mark.parametrize("strength", [0.05, 1, 1000])
def test_the_key_s_scale_is_learned(strength):
    blocks, keys, symbols = white_case("antipodal", n=2000, d=256, strength=strength)
    prior = fitted(blocks, symbols, symbols).choice.prior
    assert prior.carrier_sd == pytest.approx(keys[1].std(), rel=0.1)


def test_reading_with_the_true_key_makes_the_errors_that_theory_allows():
    blocks, keys, symbols = white_case("antipodal", n=20_000, strength=0.25)
    read = BlockPosterior.given(WhiteHost(blocks, 7.0), None).read(
        Mark.of_keys(keys[1], keys[0]), np.array([0.5])
    )
    least = norm.sf(np.linalg.norm(keys[1]))
    assert np.mean(np.sign(read.symbols) != symbols) == pytest.approx(least, rel=0.1)
    assert np.mean(1 - np.abs(read.symbols)) / 2 == pytest.approx(least, rel=0.1)


def test_statistics_of_two_halves_add_up_to_those_of_the_whole():
    blocks, keys, symbols = white_case("on-off")
    mark, even = Mark.of_keys(keys[1], keys[0]), np.array([0.5])
    whole, first, second = (
        Statistics.of(BlockPosterior(WhiteHost(blocks[part]), symbols[part]), mark, even, 600 * 32)
        for part in (slice(None), slice(300), slice(300, None))
    )
    np.testing.assert_allclose((first + second).equations.rhs, whole.equations.rhs)
    for test in ("repeats", "two_states", "varies_freely", "varies_along_mean"):
        summed, direct = (getattr(each.log_odds(0), test) for each in (first + second, whole))
        assert summed == pytest.approx(direct, rel=0.02)


def test_mean_field_is_close_to_summing_over_every_message_of_two_carriers():
    rng, n = np.random.default_rng(0), 5
    energy = np.tile([[1.0, 0.15], [0.15, 1.0]], (n, 1, 1))
    forward = 0.08 * rng.standard_normal((n, 2, 2))
    couplings = {(1,): forward, (-1,): np.roll(forward, 1, axis=0).mT}
    evidence = BitEvidence((n,), rng.standard_normal((n, 2)), energy, couplings)
    messages = np.reshape(list(product((-1.0, 1.0), repeat=2 * n)), (-1, n, 2))
    odds = np.einsum("mnk,nk->m", messages, evidence.linear)
    odds -= np.einsum("mnk,nkl,mnl->m", messages, energy, messages) / 2
    odds -= np.einsum("mnk,nkl,mnl->m", messages[:, :-1], forward[:-1], messages[:, 1:])
    exact = np.average(messages, axis=0, weights=np.exp(odds))
    np.testing.assert_allclose(evidence.mean_field(np.zeros((n, 2)), 0, None), exact, atol=0.03)
    assert np.abs(np.tanh(evidence.linear) - exact).max() > 0.1
