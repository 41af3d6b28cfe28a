"""The attack on one marked recording."""

import numpy as np
import pytest
from audio_samples import music, pcm, saved, speech

import markleak
from markleak.hosts.audio.refinement import AudioRefinement
from markleak.modulation import block_gains
from markleak.types import AUDIO_GAINS, SCHEMES


@pytest.mark.parametrize("gain", AUDIO_GAINS)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_and_gain_is_found_with_nothing_told(scheme, gain):
    marked, secret = markleak.embed(
        music(20_000), dwr=22, block=100, scheme=scheme, gain=gain, rng=0
    )
    estimate = markleak.attack(marked)
    assert (estimate.block, estimate.offset) == ((100,), (0,))
    assert (estimate.scheme, estimate.gain) == (scheme, gain)
    assert estimate.verdict == ("pattern" if scheme == "constant" else "message")
    assert estimate.converged
    score = markleak.score(estimate, secret)
    assert score.key_correlation > 0.95
    assert score.bit_error_rate == 0


@pytest.mark.parametrize(
    ("block", "cut", "scheme"),
    [
        (8, 0, "on-off"),
        (8, 3, "antipodal"),
        (37, 30, "on-off"),
        (1024, 0, "antipodal"),
        (1000, 411, "on-off"),
        (1000, 411, "antipodal"),
    ],
)
def test_length_and_offset_come_from_the_data(block, cut, scheme):
    marked, secret = markleak.embed(music(40_000), dwr=25, block=block, scheme=scheme, rng=1)
    estimate = markleak.attack(marked[cut:])
    assert (estimate.block, estimate.offset) == ((block,), (-cut % block,))
    assert (estimate.verdict, estimate.scheme) == ("message", scheme)
    score = markleak.score(estimate, secret)
    assert score.key_correlation > 0.9
    assert score.bit_error_rate < 0.02


def test_the_longest_block_that_is_fitted_in_one_piece_is_found():
    marked, secret = markleak.embed(music(8192 * 16), block=8192, scheme="antipodal", rng=0)
    estimate = markleak.attack(marked, scheme="antipodal", gain="none")
    assert (estimate.verdict, estimate.block) == ("message", (8192,))
    assert markleak.score(estimate, secret).bit_error_rate == 0


def test_the_smallest_block_is_reported_when_longer_ones_repeat_too():
    thrice = np.repeat(np.random.default_rng(0).integers(0, 2, 100), 3)
    marked, _ = markleak.embed(music(300 * 64), block=64, bits=thrice, rng=0)
    assert markleak.attack(marked).block == (64,)
    marked, _ = markleak.embed(music(16_000), block=16, message="hi", dwr=25, rng=0)
    estimate = markleak.attack(marked)
    assert (estimate.block, markleak.read_message(estimate.bits)) == ((16,), "hi")


def test_a_key_tapered_at_both_ends_is_no_drum():
    key = 0.005 * np.hanning(1024) * np.random.default_rng(0).standard_normal(1024)
    marked, secret = markleak.embed(music(50_000), key=key, rng=0)
    estimate = markleak.attack(marked, offset=0)
    assert estimate.verdict == "message"
    assert markleak.score(estimate, secret).key_correlation > 0.9


def test_intervals_hold_the_key_as_often_as_they_say():
    coverages, ratios = [], []
    for seed in range(12):
        choices = {"block": 256, "scheme": SCHEMES[seed % 3], "gain": AUDIO_GAINS[seed // 4]}
        marked, secret = markleak.embed(music(30_000, seed), rng=seed, **choices)
        estimate = markleak.attack(marked, offset=0, **choices)
        score = markleak.score(estimate, secret)
        coverages.append(score.coverage)
        ratios.append(score.key_error / estimate.expected_key_error)
    assert 0.91 < np.mean(coverages) < 0.985
    assert 0.8 < np.mean(ratios) < 1.2


def test_the_expected_bit_error_rate_is_about_the_real_one():
    marked, secret = markleak.embed(music(100_000), block=64, dwr=58, scheme="antipodal", rng=0)
    estimate = markleak.attack(marked, block=64, offset=0, scheme="antipodal")
    real = markleak.score(estimate, secret).bit_error_rate
    assert real > 0.01
    assert estimate.expected_bit_error_rate == pytest.approx(real, rel=0.4)


def test_the_gaps_between_partials_sharpen_the_key(monkeypatch):
    rng, time = np.random.default_rng(0), np.arange(60_000)
    chord = sum(np.sin(speed * time + rng.uniform(0, 7)) for speed in rng.uniform(0.02, 1.5, 40))
    host = 0.02 * chord + 0.001 * rng.standard_normal(len(time))
    marked, secret = markleak.embed(host, block=512, scheme="antipodal", dwr=25, rng=0)
    told = {"block": 512, "offset": 0, "scheme": "antipodal", "gain": "none", "carriers": 1}
    fine = markleak.score(markleak.attack(marked, **told), secret)
    monkeypatch.setattr(AudioRefinement, "_is_worthwhile", lambda *_: False)
    coarse = markleak.score(markleak.attack(marked, **told), secret)
    assert fine.key_error < 0.85 * coarse.key_error


def test_silent_blocks_get_one_half_and_the_rest_their_bits():
    host = pcm(speech(80_000))
    marked, secret = markleak.embed(host, block=512, scheme="antipodal", gain="peak", rng=0)
    estimate = markleak.attack(marked)
    gains = block_gains(host[: 512 * estimate.n_blocks].reshape(-1, 512), "peak")
    assert np.sum(gains == 0) > 20
    assert np.all(estimate.bit_probability[gains == 0] == 0.5)
    bits = estimate.bits ^ markleak.score(estimate, secret).swapped
    assert np.array_equal(bits[gains > 0], secret.bits[gains > 0])


def test_a_key_laid_over_silence_comes_out_exactly():
    marked, secret = markleak.embed(pcm(speech(60_000)), block=300, rng=0)
    score = markleak.score(markleak.attack(marked), secret)
    assert (score.exact, score.bit_error_rate) == (True, 0)


def test_an_unmarked_last_block_does_not_spoil_the_key():
    host = music(100 * 512)
    marked, secret = markleak.embed(host[:-512], block=512, scheme="antipodal", dwr=20, rng=0)
    estimate = markleak.attack(np.concatenate([marked, host[-512:]]))
    assert markleak.score(estimate, secret).key_correlation > 0.98
    assert estimate.bit_probability[-1] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("scheme", ["on-off", "two-pattern"])
def test_a_recorders_level_stays_out_of_the_key(scheme):
    marked, secret = markleak.embed(music(40_000) + 0.1, block=64, scheme=scheme, dwr=20, rng=0)
    score = markleak.score(markleak.attack(marked), secret)
    assert score.key_error < 0.2
    assert score.coverage > 0.8


def test_a_level_that_follows_the_loudness_stays_out_of_the_key():
    hiss = np.diff(np.random.default_rng(0).standard_normal(40_001))
    blocks = (hiss * np.repeat(np.random.default_rng(1).uniform(0.1, 1, 40), 1000)).reshape(-1, 100)
    host = (blocks + 0.02 * block_gains(blocks, "rms")[:, None]).ravel()
    marked, secret = markleak.embed(host, block=100, gain="rms", dwr=20, rng=0)
    estimate = markleak.attack(marked, block=100, scheme="on-off", gain="rms")
    assert abs(np.mean(estimate.key - secret.key)) < 0.04 * secret.key.std()


@pytest.mark.parametrize(
    "host",
    [
        pytest.param(pcm(np.clip(10 * music(40_000), -1, 0.99997)), id="clipped"),
        pytest.param(0.5 * np.sin(0.0627 * np.arange(40_000)), id="pure tone"),
    ],
)
def test_awkward_hosts(host):
    marked, secret = markleak.embed(host, block=256, dwr=20, rng=0)
    estimate = markleak.attack(marked)
    assert (estimate.verdict, estimate.scheme, estimate.block) == ("message", "on-off", (256,))
    assert markleak.score(estimate, secret).key_correlation > 0.93


@pytest.mark.parametrize("channel", ["mix", "1", "2"])
def test_the_marked_channel_is_found(tmp_path, channel):
    left = music(40_000)
    host = saved(tmp_path / "host.wav", np.c_[left, 0.7 * left + 0.5 * music(40_000, seed=1)])
    marked, secret = markleak.embed(host, block=256, channel=channel, rng=0)
    estimate = markleak.attack(saved(tmp_path / "marked.wav", marked))
    assert (estimate.verdict, estimate.channel) == ("message", channel)
    assert markleak.score(estimate, secret).key_error < 0.35


def test_known_bits_find_a_mark_too_weak_to_find_blind():
    host = np.random.default_rng(0).standard_normal(256 * 300)
    marked, secret = markleak.embed(host, block=256, scheme="antipodal", dwr=22, rng=1)
    assert markleak.attack(marked).verdict == "none"
    estimate = markleak.attack(marked, known_bits=secret.bits)
    assert (estimate.verdict, estimate.block) == ("message", (256,))
    assert np.array_equal(estimate.bits, secret.bits)
    assert markleak.score(estimate, secret).key_correlation > 0.6
    wrong = np.random.default_rng(2).permutation(secret.bits)
    assert markleak.attack(marked, known_bits=wrong).verdict == "none"


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("stored", [pcm, np.asarray])
def test_a_known_host_gives_the_key_away(scheme, stored):
    host = stored(music(10_000))
    marked, secret = markleak.embed(host, block=256, scheme=scheme, dwr=50, rng=0)
    estimate = markleak.attack(marked, known_host=host)
    assert (estimate.scheme, estimate.block) == (scheme, (256,))
    score = markleak.score(estimate, secret)
    assert score.key_error < 1e-3
    assert score.bit_error_rate == 0


def test_a_caller_can_set_the_number_of_rounds():
    marked, _ = markleak.embed(music(20_000), block=100, rng=0)
    estimate = markleak.attack(marked, block=100, max_iter=6, tol=0)
    assert (len(estimate.trace), estimate.converged) == (6, False)
