"""How the judge measures: successes, intervals, controls and the bound on distortion."""

import hashlib
import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage, stats

from markleak.auditing.attacker import attacks
from markleak.auditing.attacker.stolen import StolenMark
from markleak.auditing.attacker.study import study_scheme
from markleak.auditing.controls import bounded_controls
from markleak.auditing.findings import interval
from markleak.auditing.judge import Judge, Tally
from markleak.auditing.parts import HostParts, SampleFormat
from markleak.auditing.trials import Campaign, plan_campaigns, run_campaign
from markleak.auditing.watermarker import SchemeCode, Watermarker

SIDE, BITS = 48, 16
GREY = SampleFormat("image", (SIDE, SIDE), 1, "|u1", (0, 255), 255.0)
LAYOUT = np.kron(np.arange(BITS).reshape(4, 4), np.ones((12, 12), int))
CELLS = np.kron(np.arange(144).reshape(12, 12), np.ones((4, 4), int))


def chips(key):
    return np.random.default_rng(key).choice([-1.0, 1.0], (SIDE, SIDE))


def embed(host, payload, key):
    return host + 3 * chips(key) * (2 * payload - 1)[LAYOUT]


def decode(marked, key):
    detail = -ndimage.laplace(marked.astype(float))
    return np.bincount(LAYOUT.ravel(), (detail * chips(key)).ravel()) > 0


def own_key(key, host):
    return [key, *hashlib.sha256(host.tobytes()).digest()]


PLAIN = SimpleNamespace(payload_bits=BITS, embed=embed, decode=decode)
FRESH = SimpleNamespace(
    payload_bits=BITS,
    embed=lambda host, payload, key: embed(host, payload, own_key(key, host)),
    decode=lambda marked, key, host: decode(marked, own_key(key, host)),
)
# With fewer bits, the success of noise would vary too much from seed to seed.
LOWEST_BIT = SimpleNamespace(
    payload_bits=144,
    embed=lambda host, bits, key: host // 2 * 2 + (bits[CELLS] ^ (chips(key) > 0)),
    decode=lambda marked, key: (marked % 2 ^ (chips(key) > 0))[::4, ::4].ravel(),
)


def judged(scheme, rng, count=24):
    coarse, fine = rng.normal(size=(2, count, SIDE, SIDE))
    pictures = 128 + 300 * ndimage.gaussian_filter(coarse, 4, axes=(1, 2)) + 8 * fine
    parts = HostParts(GREY, [GREY.fitted(each) for each in pictures])
    return Judge.of(Watermarker(SchemeCode.of(scheme, "test"), GREY), parts, rng)


def prepared(scheme, seed=0, count=24):
    rng = np.random.default_rng(seed)
    judge = judged(scheme, rng, count)
    return judge, study_scheme(judge.scheme, judge.parts.samples[: judge.parts.counts[0]], rng)


@pytest.fixture(scope="module")
def plain():
    return prepared(PLAIN)


class Given(StolenMark):
    """A mark that the test hands over, to see what the judge makes of it."""

    def __init__(self, change):
        self.change = change[..., None]

    def read(self, marked):
        return np.ones(1)

    def write(self, host, symbols):
        return self.change


def trials_of(monkeypatch, prepared, learn):
    monkeypatch.setitem(attacks.ATTACKS, "given", learn)
    campaign = Campaign("given", "same payload", ("remove", "copy"), (1,))
    return run_campaign(*prepared, campaign, 1000).trials


def true_mark(judge, key):
    return embed(np.zeros(GREY.shape), judge.same.payloads[0].astype(int), key)


def test_the_interval_is_wilson_s():
    for wins, trials in ((0, 12), (7, 12), (10, 10)):
        expected = stats.binomtest(wins, trials).proportion_ci(method="wilson")
        assert interval(wins / trials, trials) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("bits", [1, 4, 32])
@pytest.mark.parametrize("success", [0.0, 0.5, 0.9])
def test_the_interval_covers_the_true_success(bits, success):
    rng, covered = np.random.default_rng(0), []
    for _ in range(300):
        # The attack sets some bits right, and leaves the rest as the unmarked host has them.
        unmarked = rng.random((12, bits)) < 0.5
        attacked = unmarked | (rng.random((12, bits)) < success)
        gained, possible = attacked.mean(1) - unmarked.mean(1), 1 - unmarked.mean(1)
        low, high = Tally(gained, possible, 0.0, bits).interval
        covered.append(low - 1e-9 <= success <= high)
    assert np.mean(covered) >= 0.92


def test_the_chance_of_a_lead_is_a_paired_t_test():
    attack, control = np.random.default_rng(0).normal([[0.4], [0.1]], 0.2, (2, 12))
    first, second = (Tally(each, np.full(12, 0.5), 0.0, 8) for each in (attack, control))
    expected = stats.ttest_rel(attack, control, alternative="greater").pvalue
    assert first.chance_of_lead(second) == pytest.approx(expected)
    assert second.chance_of_lead(first) == 1


def test_a_mark_learned_from_the_files_is_achieved(plain, monkeypatch):
    judge = plain[0]

    def learn(attacker, seen):
        return Given(GREY.real(seen.files[0])[..., 0] - judge.parts.samples[judge.scored.stop])

    for trial in trials_of(monkeypatch, plain, learn):
        assert trial.achieved
        assert trial.control < 0.5
        assert trial.low <= trial.success <= trial.high


def test_what_another_key_s_files_do_as_well_is_no_leak(plain, monkeypatch):
    mark = Given(true_mark(plain[0], plain[0].key))
    for trial in trials_of(monkeypatch, plain, lambda attacker, seen: mark):
        assert (trial.control, trial.control_name) == (trial.success, "another key's files")
        assert trial.success > 0.8
        assert not trial.achieved
        assert not trial.clear


def test_an_attack_is_cut_down_to_the_bound_on_distortion(plain, monkeypatch):
    judge = plain[0]
    loud = Given(5 * true_mark(judge, judge.key + 1))
    for trial in trials_of(monkeypatch, plain, lambda attacker, seen: loud):
        assert 1 < judge.baseline.psnr - trial.psnr <= 3.05
        assert trial.gain < 0.3
        assert not trial.achieved


def test_the_controls_keep_to_the_same_bound(plain):
    host, marked = plain[0].parts.samples[0], plain[0].same.files[0]
    controls = bounded_controls(host, marked, GREY, np.random.default_rng(0))
    assert list(controls) == ["noise", "blur", "denoising", "JPEG"]
    for file in controls.values():
        assert np.mean((file - host.astype(float)) ** 2) <= 1.1 * 2 * 3**2
        assert np.mean((file - marked.astype(float)) ** 2) > 1


def test_an_attack_is_handed_no_key_and_no_host_but_its_own(plain, monkeypatch):
    judge, handed = plain[0], []

    def learn(attacker, seen):
        handed.append(pickle.dumps((replace(attacker, _marks={}), seen)))
        return Given(np.zeros(GREY.shape))

    trials_of(monkeypatch, plain, learn)
    has_host = [host.tobytes() in handed[0] for host in judge.parts.samples]
    assert has_host == [number in judge.previewed for number in range(len(has_host))]
    keys = (judge.key, plain[1].key)
    assert [key.to_bytes(4, "little") in handed[0] for key in keys] == [False, True]


def all_trials(judge, study):
    campaigns = plan_campaigns(judge, study)
    return [trial for each in campaigns for trial in run_campaign(judge, study, each, 500).trials]


@pytest.mark.parametrize("seed", range(3))
def test_nothing_works_against_a_fresh_key_for_each_host(seed):
    judge, study = prepared(FRESH, seed)
    trials = all_trials(judge, study)
    assert judge.baseline.readable
    assert sum(trial.success is not None for trial in trials) > 10
    assert not any(trial.achieved or trial.clear for trial in trials)


def test_a_mark_that_noise_removes_is_fragile_and_not_removed():
    judge, study = prepared(LOWEST_BIT, count=48)
    trials = all_trials(judge, study)
    assert judge.baseline.fragile
    assert {trial.threat for trial in trials if trial.achieved} == {"copy", "read", "forge"}


@pytest.mark.parametrize("seed", range(6))
def test_the_other_key_of_a_control_is_not_the_same_in_effect(seed):
    two_keys = SimpleNamespace(
        payload_bits=BITS,
        embed=lambda host, payload, key: embed(host, payload, key % 2),
        decode=lambda marked, key: decode(marked, key % 2),
    )
    judge = judged(two_keys, np.random.default_rng(seed))
    decoys = judge.intercepted("known payloads", 8, decoy=True)
    read = [decode(each, judge.key % 2) for each in decoys.files]
    assert np.mean(read == decoys.payloads) < 0.75


@pytest.mark.parametrize("dither", [0, 1])
def test_there_is_no_other_key_where_the_decoder_accepts_any(dither):
    any_key = SimpleNamespace(
        payload_bits=BITS,
        embed=lambda host, payload, key: embed(host, payload, 0) + dither * chips(key),
        decode=lambda marked, key: decode(marked, 0),
    )
    assert not judged(any_key, np.random.default_rng(0)).same.decoys


def test_a_threshold_is_set_above_chance_and_below_the_mark():
    scheme = SimpleNamespace(
        payload_bits=0,
        embed=lambda host, payload, key: host + 2 * chips(key),
        detect=lambda y, key: -np.mean(ndimage.laplace(y.astype(float)) * chips(key)),
    )
    baseline = prepared(scheme)[0].baseline
    # The mark scores 8, and chance 8·√20/48 = 0.75.
    assert 2.5 * 0.75 < baseline.threshold < 6
    assert (baseline.genuine, baseline.unmarked, baseline.readable) == (1, 0, True)


def test_a_campaign_that_runs_short_goes_on_where_it_stopped(plain):
    campaign = Campaign(attacks.WHOLE, "known payloads", ("forge", "read", "remove"), (1, 2, 14))
    short, whole = (run_campaign(*plain, campaign, calls) for calls in (25, 1000))
    assert short.calls <= 25
    assert any(trial.cut_short for trial in short.trials)
    assert run_campaign(*plain, campaign, 1000, short.trials).trials == whole.trials
