"""Several carriers in one recording, and keys that are not white."""

import numpy as np
import pytest
from audio_samples import music, pcm, speech
from scipy.ndimage import gaussian_filter1d

import markleak
from markleak import InputError, MarkleakWarning
from markleak.attacking import recordings
from markleak.hosts.audio.cosines import bandwidth
from markleak.search.audio.evidence import is_a_stroke

HOST = music(40_000)


def marked_with(key, scheme, host=HOST, dwr=22):
    scaled = key / key.std() * host.std() * 10 ** (-dwr / 20)
    return markleak.embed(host, key=scaled, scheme=scheme, rng=0)


def smooth(size, seed=0):
    return gaussian_filter1d(np.random.default_rng(seed).standard_normal(size), 2, mode="wrap")


def in_a_band(size):
    spectrum = np.fft.rfft(np.random.default_rng(0).standard_normal(size))
    return np.fft.irfft(spectrum * (np.abs(np.fft.rfftfreq(size) - 0.15) < 0.03), size)


@pytest.mark.parametrize(
    ("count", "block", "scheme", "gain", "cut"),
    [
        (2, 256, "on-off", "rms", 0),
        (4, 32, "on-off", "none", 0),
        (4, 200, "antipodal", "none", 77),
        (8, 128, "antipodal", "peak", 0),
    ],
)
def test_the_count_and_the_grid_come_from_the_data(count, block, scheme, gain, cut):
    options = {"block": block, "scheme": scheme, "gain": gain}
    marked, secret = markleak.embed(HOST, carriers=count, dwr=22, rng=0, **options)
    estimate = markleak.attack(marked[cut:])
    assert (estimate.verdict, len(estimate.carriers)) == ("message", count)
    assert (estimate.block, estimate.offset) == ((block,), (-cut % block,))
    assert (estimate.scheme, estimate.gain) == (scheme, gain)
    score = markleak.score(estimate, secret)
    assert score.key_correlation > 0.9
    assert score.bit_error_rate < 0.01


def test_the_pieces_of_one_pattern_are_not_several_carriers():
    marked, _ = markleak.embed(HOST[:20_000], block=200, scheme="constant", dwr=20, rng=1)
    estimate = markleak.attack(marked)
    assert (estimate.verdict, estimate.block, len(estimate.carriers)) == ("pattern", (200,), 1)


def test_one_carrier_is_reported_as_one_and_gives_no_bits_for_three():
    marked, _ = markleak.embed(pcm(speech(40_000)), block=256, scheme="antipodal", rng=0)
    assert len(markleak.attack(marked).carriers) == 1
    assert markleak.attack(marked, block=256, carriers=3).verdict != "message"
    assert markleak.attack(HOST, block=256, carriers=3).verdict == "none"


def test_the_message_or_the_host_may_be_known():
    marked, secret = markleak.embed(HOST, block=256, carriers=3, scheme="antipodal", rng=0)
    told = markleak.attack(marked, known_bits=secret.carrier_bits)
    assert (told.verdict, told.block, len(told.carriers)) == ("message", (256,), 3)
    assert markleak.score(told, secret).key_correlation > 0.9
    bare = markleak.score(markleak.attack(marked, known_host=HOST), secret)
    assert (bare.key_error < 0.01, bare.bit_error_rate) == (True, 0)
    wrong = np.random.default_rng(1).permutation(secret.carrier_bits)
    assert markleak.attack(marked, block=256, known_bits=wrong).verdict == "none"


def test_an_estimate_reads_and_removes_the_carriers_of_another_recording():
    options = {"block": 128, "carriers": 3, "scheme": "antipodal", "dwr": 20}
    marked, secret = markleak.embed(HOST, rng=0, **options)
    estimate, host = markleak.attack(marked, block=128), music(40_000, seed=1)
    bits = np.random.default_rng(1).integers(0, 2, secret.carrier_bits.shape)
    other = host.copy()
    other[: 128 * len(bits)] += ((2 * bits - 1) @ secret.carriers).ravel()
    agreement = np.abs((2.0 * markleak.decode(other, estimate) - 1).T @ (2 * bits - 1)) / len(bits)
    assert agreement.max(axis=0).min() > 0.98
    assert np.std(markleak.remove(other, estimate) - host) < 0.35 * np.std(other - host)


def test_clips_may_share_several_carriers_as_long_as_themselves():
    rng = np.random.default_rng(0)
    carriers, symbols = 0.005 * rng.standard_normal((2, 800)), rng.choice([-1, 1], (36, 2))
    clips = [music(800, seed) + own @ carriers for seed, own in enumerate(symbols)]
    estimate = markleak.attack(clips)
    assert (estimate.verdict, estimate.block, estimate.placement) == ("message", (800,), "corner")
    assert len(estimate.carriers) == 2
    assert np.abs(np.corrcoef(carriers, estimate.carriers)[:2, 2:]).max(axis=1).min() > 0.95


def test_a_count_that_cannot_be_fitted_gets_a_warning():
    marked, _ = markleak.embed(HOST[:6000], block=200, scheme="antipodal", dwr=20, rng=0)
    with pytest.warns(MarkleakWarning, match="40 carriers were given.* the estimate has 1"):
        markleak.attack(marked, block=200, carriers=40)


def test_clips_may_share_a_narrowband_key_whose_bits_alternate():
    key = in_a_band(800) / in_a_band(800).std()
    estimate = markleak.attack([music(800, n) + 0.01 * (-1) ** n * key for n in range(36)])
    assert (estimate.verdict, estimate.block, estimate.placement) == ("message", (800,), "corner")
    assert abs(np.corrcoef(estimate.key, key)[0, 1]) > 0.95


def test_too_many_carriers_are_refused():
    with pytest.raises(InputError, match="over the limit of 64"):
        markleak.attack(HOST, carriers=65)
    with pytest.raises(InputError, match="over the limit of 8 for a block of 16"):
        markleak.attack(HOST, block=16, carriers=9)


@pytest.mark.parametrize(
    ("scheme", "told"), [("antipodal", {}), ("on-off", {}), ("on-off", {"block": 16, "offset": 0})]
)
def test_a_loud_alternating_key_in_speech_is_found(scheme, told):
    marked, secret = marked_with(np.tile([1.0, -1.0], 8), scheme, pcm(speech(30_000)), dwr=15)
    estimate = markleak.attack(marked, **told)
    assert (estimate.verdict, estimate.block, estimate.scheme) == ("message", (16,), scheme)
    score = markleak.score(estimate, secret)
    assert score.key_error < 0.02
    assert score.bit_error_rate < 0.01


# A sample of zero at either end of a key would leave its offset open, and these have none.
COLOURED = {
    "smooth": smooth(400),
    "band": np.roll(in_a_band(400), 2),
    "line": np.cos(1.3 * np.arange(400)),
}


@pytest.mark.parametrize(("scheme", "cut"), [("on-off", 0), ("on-off", 170), ("antipodal", 290)])
@pytest.mark.parametrize("name", COLOURED)
def test_a_key_that_is_not_white_is_found(name, scheme, cut):
    marked, secret = marked_with(COLOURED[name], scheme, dwr=18)
    estimate = markleak.attack(marked[cut:])
    assert (estimate.verdict, estimate.scheme, len(estimate.carriers)) == ("message", scheme, 1)
    assert (estimate.block, estimate.offset) == ((400,), (-cut % 400,))
    score = markleak.score(estimate, secret)
    assert score.key_correlation > 0.9
    assert score.bit_error_rate < 0.02


@pytest.mark.parametrize("name", COLOURED)
def test_the_key_holder_reads_a_key_that_is_not_white(name):
    marked, secret = marked_with(COLOURED[name], "antipodal", dwr=18)
    assert np.array_equal(markleak.decode(marked, secret), secret.bits)


def test_a_coloured_key_is_pooled_beyond_the_sample(monkeypatch):
    monkeypatch.setattr(recordings, "_MOST_SAMPLES", 2 * 20_000)
    marked, secret = marked_with(COLOURED["line"], "antipodal")
    score = markleak.score(markleak.attack(marked, block=400), secret)
    assert score.key_error < 0.05
    assert score.bit_error_rate == 0


@pytest.mark.parametrize("block", ["auto", 400])
def test_a_quiet_note_that_wanders_is_no_message(block):
    drift = np.cumsum(0.05 * np.random.default_rng(0).standard_normal(len(HOST)))
    note = 0.01 * np.cos(1.3 * np.arange(len(HOST)) + drift)
    assert markleak.attack(HOST + note, block=block).verdict != "message"


def test_a_smooth_key_is_seldom_taken_for_a_drum():
    assert np.mean([is_a_stroke(smooth(512, seed)) for seed in range(200)]) < 0.03
    assert is_a_stroke(np.cos(0.05 * np.arange(1000)) * np.exp(-np.arange(1000) / 400))


def test_the_bandwidth_is_the_share_of_the_frequencies_in_use():
    assert bandwidth(np.random.default_rng(0).standard_normal(20_000)) == pytest.approx(1, rel=0.1)
    assert bandwidth(in_a_band(20_000)) == pytest.approx(0.12, rel=0.15)
