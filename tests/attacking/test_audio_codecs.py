"""Marks that have been through a codec, and offsets that the data leave open."""

import numpy as np
import pytest
import soundfile
from audio_samples import music, saved
from scipy import fft

import markleak
from markleak.hosts.audio.excerpt import Excerpt
from markleak.hosts.audio.model import StationaryHostModel
from markleak.search.audio.codecs import BORDER_REACH, border_log_likelihoods, has_holes
from markleak.search.rivals import Rivals

pytestmark = pytest.mark.filterwarnings("ignore::markleak.MarkleakWarning")


def track_of(sound):
    clipped = np.zeros((1, len(sound)), bool)
    return Excerpt(samples=sound[None], clipped=clipped, step=0).track("mix")


def low_passed(sound, edge):
    return fft.irfft(fft.rfft(sound) * (fft.rfftfreq(len(sound)) < edge), len(sound))


@pytest.mark.parametrize(("name", "codec"), [("a.mp3", "MPEG_LAYER_III"), ("a.ogg", "VORBIS")])
def test_the_message_outlives_a_codec_and_the_intervals_do_not(tmp_path, name, codec):
    marked, secret = markleak.embed(music(60_000), block=512, scheme="antipodal", dwr=20, rng=0)
    path = saved(tmp_path / name, marked, codec)
    # Decoded, only the samples show what happened to them.
    estimate = markleak.attack(path if codec == "VORBIS" else soundfile.read(path)[0])
    assert (estimate.verdict, estimate.block, estimate.offset) == ("message", (512,), (0,))
    assert estimate.doubts == ("key",)
    assert np.isnan(estimate.key_sd).all()
    real = markleak.score(estimate, secret).bit_error_rate
    assert real < 0.02
    assert estimate.expected_bit_error_rate == pytest.approx(real, abs=0.03)


def test_a_mark_on_a_host_from_a_codec_keeps_its_intervals(tmp_path):
    host = soundfile.read(saved(tmp_path / "a.mp3", music(30_000), "MPEG_LAYER_III"))[0]
    marked, secret = markleak.embed(host, block=256, rng=0)
    estimate = markleak.attack(marked, block=256)
    assert estimate.doubts == ()
    assert markleak.score(estimate, secret).coverage > 0.85


def test_holes_are_where_the_sound_is_far_under_the_mark():
    host, mark = music(20_000), 0.01 * np.random.default_rng(0).standard_normal(20_000)
    assert not has_holes(track_of(host + mark), mark)
    assert not has_holes(track_of(low_passed(host, 0.35) + mark), mark)
    assert has_holes(track_of(low_passed(host + mark, 0.35)), low_passed(mark, 0.35))
    narrow = low_passed(mark, 0.3) - low_passed(mark, 0.2)
    assert not has_holes(track_of(low_passed(host, 0.35) + narrow), narrow)


def test_the_border_of_a_filtered_mark_is_as_probable_as_it_is_said_to_be():
    right, stated = [], []
    for seed in range(40):
        rng, late = np.random.default_rng(seed), seed % 11 - 5
        key, symbols = 0.01 * rng.standard_normal((1, 256)), rng.choice([-1.0, 1.0], (60, 1))
        sound = low_passed(music(60 * 256, seed) + np.roll((symbols @ key).ravel(), late), 0.4)
        null = StationaryHostModel.of(track_of(sound), 256)
        left = low_passed(key[0], 0.4)[None]
        rivals = Rivals.weigh(border_log_likelihoods(null, left, symbols, 0))
        right.append(rivals.best - BORDER_REACH == late)
        stated.append(rivals.probabilities.max())
    assert np.mean(right) > 0.55
    assert np.mean(stated) == pytest.approx(np.mean(right), abs=0.15)


@pytest.mark.parametrize("end", [0.0, 0.02])
def test_a_cut_is_in_doubt_if_the_key_is_zero_at_its_ends(end):
    key = 0.01 * np.random.default_rng(0).standard_normal(256)
    key[[0, -1]] = end
    marked, _ = markleak.embed(music(20_000), key=key, scheme="antipodal", rng=0)
    estimate = markleak.attack(marked[100:], block=256)
    assert estimate.doubts == (() if end else ("offset",))
    assert abs(estimate.offset[0] - 156) <= (0 if end else 1)
    assert estimate.expected_bit_error_rate < 0.01


def test_a_key_that_a_codec_rounds_in_two_ways_is_one_carrier():
    rng = np.random.default_rng(0)
    versions = 0.01 * (rng.standard_normal(256) + 0.3 * rng.standard_normal((2, 256)))
    bits = rng.integers(0, 2, 160)
    mark = bits[:, None] * versions[rng.integers(0, 2, 160)]
    estimate = markleak.attack(music(mark.size) + mark.ravel(), block=256)
    assert (estimate.verdict, len(estimate.carriers)) == ("message", 1)
    assert np.array_equal(estimate.bits, bits)
