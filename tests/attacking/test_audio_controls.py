"""Sound that carries no message, however much it repeats, and input that cannot be used."""

import numpy as np
import pytest
from audio_samples import music, pcm, saved, speech

import markleak
from markleak import InputError

LENGTH = 24_000
TIME = np.arange(LENGTH)


def noise(length, seed=0):
    return np.random.default_rng(seed).standard_normal(length)


def drum_machine():
    """One recorded stroke, played or left out at random on an exact grid."""
    stroke = 0.02 * noise(1000) * np.exp(-np.arange(1000) / 500)
    return music(LENGTH) + np.outer(noise(24, seed=1) > 0, stroke).ravel()


FEATURELESS = {
    "music": music(LENGTH),
    "speech": pcm(speech(LENGTH)),
    "noise": noise(LENGTH),
    "dither": np.rint(0.4 * noise(LENGTH)).astype(np.int16),
    "silence": np.zeros(LENGTH),
    "level": np.full(LENGTH, 7, np.int16),
    "click": pcm(0.5 * (TIME == 5000)),
    "a few samples": music(300),
}
REPEATING = {
    "tone": pcm(0.3 * np.sin(2 * np.pi * TIME / 100)),
    "beats": pcm(0.2 * (np.sin(0.31 * TIME) + np.sin(0.3183 * TIME))),
    "morse": np.sin(2 * np.pi * TIME / 50) * np.repeat(noise(48) > 0, 500) + 0.01 * noise(LENGTH),
    "loop": np.tile(music(1000), 24),
    "metronome": pcm(0.5 * (TIME % 1000 == 0)),
    "drum machine": drum_machine(),
}


@pytest.mark.parametrize("name", FEATURELESS)
def test_unmarked_sound_gives_no_key(name):
    estimate = markleak.attack(FEATURELESS[name])
    assert estimate.verdict == "none"
    assert not estimate.key.any()
    assert np.all(estimate.bit_probability == 0.5)


@pytest.mark.parametrize("block", [2, 8, 100, 1024])
def test_nor_does_it_when_a_block_is_named(block):
    assert markleak.attack(pcm(speech(LENGTH)), block=block).verdict == "none"


@pytest.mark.filterwarnings("ignore::markleak.MarkleakWarning")
@pytest.mark.parametrize(("name", "codec"), [("a.mp3", "MPEG_LAYER_III"), ("a.ogg", "VORBIS")])
def test_a_codecs_frames_are_no_message(tmp_path, name, codec):
    path = saved(tmp_path / name, music(60_000), codec)
    assert markleak.attack(path).verdict != "message"


@pytest.mark.parametrize("name", REPEATING)
def test_sound_that_repeats_is_no_message(name):
    assert markleak.attack(REPEATING[name]).verdict != "message"


def test_a_pattern_of_any_amplitude_is_no_message():
    wobble = np.outer(noise(120, seed=1), 0.005 * noise(200)).ravel()
    estimate = markleak.attack(music(LENGTH) + wobble)
    assert (estimate.verdict, estimate.block) == ("pattern", (200,))


def test_a_key_for_each_block_gives_nothing():
    marked, _ = markleak.embed(music(LENGTH), block=256, dwr=20, defence="key-per-block", rng=0)
    assert markleak.attack(marked).verdict == "none"


def test_a_host_is_no_marked_copy_of_itself():
    assert markleak.attack(music(LENGTH), known_host=music(LENGTH)).verdict == "none"


@pytest.mark.parametrize(
    ("length", "options", "cause"),
    [
        (100, {}, "too short to attack"),
        (1500, {"block": 1024}, "too short to attack"),
        (5000, {"block": 1024, "offset": 4000}, "too short to attack"),
        (5000, {"channel": 2}, "has no channel '2'"),
        (5000, {"block": 100, "known_bits": [0, 1, 1]}, "3 known bits do not fit the 50 blocks"),
        (5000, {"known_host": music(4000)}, "give its own host"),
    ],
)
def test_bad_input_names_the_file_and_the_cause(tmp_path, length, options, cause):
    with pytest.raises(InputError, match=cause) as error:
        markleak.attack(saved(tmp_path / "take 1.wav", music(length)), **options)
    assert "take 1.wav" in str(error.value)


@pytest.mark.parametrize("block", [1, 2**22 + 1])
def test_a_block_out_of_range_is_refused(block):
    with pytest.raises(InputError, match="block"):
        markleak.attack(music(LENGTH), block=block)


@pytest.mark.filterwarnings("ignore::markleak.MarkleakWarning")
@pytest.mark.parametrize("seed", range(16))
def test_tiny_and_odd_recordings_give_finite_numbers(seed):
    rng = np.random.default_rng(seed)
    block = int(rng.choice([2, 3, 5, 33, 128, 700]))
    host = music(max(256, int(block * rng.uniform(2, 12))), seed) * 10.0 ** rng.integers(-9, 9)
    host[: rng.integers(len(host) // 2)] = 0
    scheme, gain = rng.choice(["on-off", "two-pattern"]), rng.choice(["none", "peak"])
    marked, secret = markleak.embed(host, block=block, scheme=scheme, gain=gain, dwr=5, rng=seed)
    told = [{}, {"known_host": host}, {"known_bits": secret.bits}][seed % 3]
    estimate = markleak.attack(marked, block=block if seed % 2 else "auto", **told)
    assert np.isfinite([estimate.key, estimate.key_sd]).all()
    assert np.isfinite([estimate.evidence.pattern, estimate.evidence.message]).all()
    assert np.all((estimate.bit_probability >= 0) & (estimate.bit_probability <= 1))
    assert estimate.n_blocks == (len(host) - estimate.offset[0]) // estimate.block[0]


def test_known_bits_of_the_wrong_number_are_refused_and_not_taken_for_no_mark():
    marked, secret = markleak.embed(music(30_000), block=256, dwr=22, rng=0)
    bits = np.random.default_rng(1).permutation(secret.bits)
    with pytest.raises(InputError, match="110 known bits do not fit the 117 blocks of 256"):
        markleak.attack(marked, known_bits=bits[:110])
    estimate = markleak.attack(marked, known_bits=bits)
    assert (estimate.verdict, estimate.n_blocks) == ("none", len(bits))
