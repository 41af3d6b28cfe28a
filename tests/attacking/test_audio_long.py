"""Blocks too long to be fitted in one piece, and keys as long as a recording."""

import numpy as np
import pytest
from audio_samples import music

import markleak
from markleak import InputError
from markleak.attacking import audio, recordings
from markleak.grid import Grid
from markleak.hosts.audio.windows import WIDEST, Window
from markleak.search.audio.periods import likely_lengths

BITS = np.array([1, 0, 0, 1, 1, 1, 0, 1, 0, 0, 0, 1, 1, 0])
TOLD = {"scheme": "antipodal", "gain": "none"}


def noise(length, seed=0):
    return np.random.default_rng(seed).standard_normal(length)


def clips(key, lengths, symbols):
    pairs = enumerate(zip(lengths, symbols, strict=False))
    return [music(length, seed) + symbol * key[:length] for seed, (length, symbol) in pairs]


def test_a_long_block_is_found_with_its_offset_and_its_gain():
    host = music(8445 * 17) * np.repeat(np.linspace(0.3, 1, 17), 8445)
    # Ends near zero would leave the offset in doubt, and no intervals would be given.
    key = 0.05 * np.r_[2, np.random.default_rng(0).standard_normal(8443), 2]
    marked, secret = markleak.embed(host, key=key, scheme="antipodal", gain="rms", rng=0)
    estimate = markleak.attack(marked[100:], scheme="antipodal")
    assert (estimate.verdict, estimate.block, estimate.gain) == ("message", (8445,), "rms")
    assert estimate.offset == (8345,)
    score = markleak.score(estimate, secret)
    assert score.key_correlation > 0.95
    assert score.bit_error_rate == 0
    assert 0.9 < score.coverage < 0.99


@pytest.mark.parametrize(("block", "longest"), [(10_335, 20_000), (10_335, 8192), (19_997, 20_000)])
def test_no_part_of_a_block_is_taken_for_it(block, longest):
    errors = noise(14 * block) + np.outer(2 * BITS - 1, noise(block, seed=1)).ravel()
    assert likely_lengths([errors / np.sqrt(2)], longest)[0] == block


@pytest.mark.parametrize("size", [300, WIDEST, WIDEST + 1, 65_521])
def test_the_windows_settle_each_sample_once_and_in_order(size):
    cover = Window.comb(Grid.at_origin((size,)), size).cover()
    assert np.array_equal(
        np.concatenate([each.places[own] for each, own in cover]), np.arange(size)
    )
    assert max(len(each.places) for each, _ in cover) <= WIDEST


def test_clips_of_different_lengths_share_a_key_from_their_start():
    key = 0.005 * noise(3000)
    estimate = markleak.attack(clips(key, range(3000, 2000, -70), BITS))
    assert (estimate.verdict, estimate.scheme) == ("message", "on-off")
    assert (estimate.block, estimate.placement) == ((2930,), "corner")
    assert np.array_equal(estimate.bits, BITS)
    assert np.corrcoef(estimate.key[:2000], key[:2000])[0, 1] > 0.93
    # Fewer clips reach the key's end.
    assert estimate.key_sd[-100:].mean() > 1.3 * estimate.key_sd[100:2000].mean()


def test_clips_beyond_the_sample_get_their_bits(monkeypatch):
    monkeypatch.setattr(recordings, "_MOST_SAMPLES", 2 * 12 * 1500)
    key, bits = 0.005 * noise(1500), np.append(BITS, BITS[::-1])
    estimate = markleak.attack(clips(key, [1500] * 28, 2 * bits - 1), block="whole", **TOLD)
    sign = np.sign(estimate.key @ key)
    assert np.array_equal(estimate.bits ^ (sign < 0), bits)
    assert np.corrcoef(estimate.key, sign * key)[0, 1] > 0.95


def test_known_bits_may_be_one_for_each_clip():
    key = 0.005 * noise(2000)
    estimate = markleak.attack(clips(key, [2000] * 6, 2 * BITS - 1), known_bits=BITS[:6])
    assert (estimate.verdict, estimate.block) == ("message", (2000,))
    assert np.corrcoef(estimate.key, key)[0, 1] > 0.9


def test_a_key_that_is_tiled_alike_in_every_clip_is_reported_as_tiled():
    marked = clips(np.tile(0.005 * noise(100), 20), [2000] * 4, np.ones(4))
    estimate = markleak.attack(marked)
    assert (estimate.block, estimate.placement) == ((100,), "tiled")


SOUND = music(6000)
ALIKE = {
    "unrelated": [music(3000, seed) for seed in range(8)],
    "versions": [
        (1 - n / 10) * SOUND[: 3000 - 10 * n] + 1e-4 * noise(3000 - 10 * n, n) for n in range(6)
    ],
    "two versions": [*(music(3000, seed) for seed in range(1, 7)), SOUND[:3000], SOUND[:3000] / 2],
    "overlapping": [SOUND[start : start + 3000] for start in range(0, 3000, 375)],
    "a jingle": [np.append(SOUND[:500], music(2500, seed)) for seed in range(1, 9)],
}


@pytest.mark.parametrize(
    ("name", "block"),
    [*((name, "whole") for name in ALIKE), ("versions", "auto"), ("a jingle", "auto")],
)
def test_what_unmarked_recordings_share_is_no_key(name, block):
    assert markleak.attack(ALIKE[name], block=block).verdict == "none"


def test_a_whole_key_needs_several_recordings_within_the_limit(monkeypatch):
    with pytest.raises(InputError, match="several recordings"):
        markleak.attack(SOUND, block="whole")
    with pytest.raises(InputError, match="give no offset"):
        markleak.attack(ALIKE["unrelated"], block="whole", offset=5)
    monkeypatch.setattr(audio, "MAX_AUDIO_BLOCK", 2999)
    with pytest.raises(InputError, match="over the limit of 2,999"):
        markleak.attack(ALIKE["unrelated"], block="whole")
