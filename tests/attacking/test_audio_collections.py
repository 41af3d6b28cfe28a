"""Several recordings under one key, and recordings longer than the search can hold."""

import numpy as np
import pytest
import soundfile
from audio_samples import music, pcm, saved

import markleak
from markleak import InputError, MarkleakWarning
from markleak.attacking import recordings


@pytest.fixture(scope="module")
def takes():
    """Four marked recordings of different lengths, and their secrets."""
    hiss = 0.01 * np.random.default_rng(0).standard_normal((4, 23_000))
    hosts = [pcm(music(23_000, n) + hiss[n])[: 20_000 + 777 * n] for n in range(4)]
    first = markleak.embed(hosts[0], block=256, scheme="antipodal", dwr=30, rng=0)
    rest = [markleak.embed(host, key=first[1], rng=len(host)) for host in hosts[1:]]
    return tuple(map(list, zip(first, *rest, strict=True)))


@pytest.fixture
def small_memory(monkeypatch):
    """The search sees 20,000 samples, and the rest is read 9,000 at a time."""
    monkeypatch.setattr(recordings, "_MOST_SAMPLES", 40_000)
    monkeypatch.setattr(recordings, "_CHUNK_SAMPLES", 9_000)


def test_pooling_improves_the_key_and_gives_each_file_its_bits(takes):
    marked, secrets = takes
    alone, pooled = markleak.attack(marked[0]), markleak.attack(marked)
    assert [file.n_blocks for file in pooled.files] == [len(each.bits) for each in secrets]
    score = markleak.score(pooled, secrets)
    assert score.bit_error_rate < 0.01
    assert score.key_error < 0.8 * markleak.score(alone, secrets[0]).key_error


def test_depths_are_brought_to_the_first_files_scale(takes, tmp_path):
    marked, secrets = takes
    depths = ["PCM_24", "PCM_16", "FLOAT", "PCM_32"]
    paths = [
        saved(tmp_path / f"{number}.wav", samples / 2**15, depth)
        for number, (samples, depth) in enumerate(zip(marked, depths, strict=True))
    ]
    mixed, plain = markleak.attack(paths), markleak.attack(marked)
    assert np.allclose(mixed.key / 256, plain.key, atol=0.02 * plain.key.std())
    as_float = markleak.score(markleak.attack(paths[2]), secrets[2])
    assert as_float.key_error < 0.5


def test_a_copy_is_not_counted_twice(takes, tmp_path):
    marked = takes[0][0]
    alone = markleak.attack(marked)
    with pytest.warns(MarkleakWarning, match=r"copy\.flac, a copy of"):
        twice = markleak.attack([marked, saved(tmp_path / "copy.flac", marked, "PCM_24")])
    assert np.array_equal(twice.key_sd, alone.key_sd)
    assert np.array_equal(twice.bits, np.tile(alone.bits, 2))


def test_pieces_give_what_the_whole_does(takes, request):
    marked, _ = takes
    whole = markleak.attack(marked)
    request.getfixturevalue("small_memory")
    pieces = markleak.attack(marked)
    sign = np.sign(whole.key @ pieces.key)
    assert np.mean(whole.bits != pieces.bits ^ (sign < 0)) < 0.01
    assert np.sqrt(np.mean(((whole.key - sign * pieces.key) / whole.key_sd) ** 2)) < 0.5
    assert np.allclose(pieces.key_sd, whole.key_sd, rtol=0.2)


@pytest.mark.usefixtures("small_memory")
def test_known_bits_reach_the_right_pieces(takes):
    marked, secrets = takes
    bits = np.concatenate([secret.bits for secret in secrets])
    estimate = markleak.attack(marked, known_bits=bits)
    assert np.array_equal(estimate.bits, bits)
    assert np.corrcoef(estimate.key, secrets[0].key)[0, 1] > 0.93


@pytest.mark.usefixtures("small_memory")
def test_the_search_skips_a_silent_lead_in():
    host = np.concatenate([np.zeros(30_000), music(40_000)])
    marked, secret = markleak.embed(host, block=256, gain="rms", rng=0)
    estimate = markleak.attack(marked)
    assert np.all(estimate.bit_probability[:117] == 0.5)
    assert np.array_equal(estimate.bits[118:], secret.bits[118:])


def test_a_short_first_file_does_not_limit_the_search(takes):
    marked, _ = takes
    estimate = markleak.attack([marked[0][:300], marked[1]])
    assert (estimate.verdict, estimate.block) == ("message", (256,))


def test_a_file_without_a_whole_block_is_named(takes, tmp_path):
    with pytest.raises(InputError, match=r"stub\.wav is too short"):
        markleak.attack([takes[0][0], saved(tmp_path / "stub.wav", music(200))])


def test_mixed_rates_get_a_warning(takes, tmp_path):
    for number, rate in enumerate([8_000, 48_000]):
        soundfile.write(tmp_path / f"{number}.wav", takes[0][number], rate)
    with pytest.warns(MarkleakWarning, match="8000 to 48000 Hz"):
        assert markleak.attack(tmp_path).verdict == "message"
