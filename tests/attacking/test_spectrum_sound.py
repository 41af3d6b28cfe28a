"""Echoes and chips in the spectrum of sound: found, read and removed."""

import numpy as np
import pytest
from audio_samples import pcm, speech
from matplotlib.figure import Figure
from scipy import fft, signal
from spectrum_samples import (
    BLOCK,
    BLOCKS,
    chip_key,
    cosine,
    echo_score,
    random_bits,
    removal_gain,
    sound,
    with_chips,
    with_echo,
)

import markleak
from markleak.report.key_figures import draw_delays

BITS = random_bits()
DELAYS = np.where(BITS, 110, 170)


def attack(marked, **options):
    return markleak.attack(marked, domain="spectrum", **options)


def errors(bits, truth):
    return min(np.mean(bits != truth), np.mean(bits == truth))


@pytest.fixture(scope="module")
def switching():
    return attack(with_echo(sound(), DELAYS))


@pytest.mark.parametrize("host", [sound(), speech(BLOCK * BLOCKS)], ids=["music", "speech"])
def test_a_constant_echo_is_its_log_response_and_is_removed(host):
    delays = np.full(BLOCKS, 137)
    estimate = attack(marked := with_echo(host, delays))
    assert (estimate.verdict, estimate.scheme) == ("pattern", "constant")
    response = np.log(np.abs(1 + 0.3 * np.exp(-2j * np.pi * 137 * fft.fftfreq(*estimate.block))))
    assert np.linalg.norm(estimate.key - response) < 0.15 * np.linalg.norm(response)
    restored = markleak.remove(marked, estimate)
    assert echo_score(marked, delays) > 10
    assert abs(echo_score(restored, delays)) < 3.1
    assert removal_gain(pcm(host), marked, restored) > 15


def test_a_switching_echo_gives_its_segments_and_bits(switching):
    assert (switching.verdict, switching.scheme) == ("message", "two-pattern")
    assert (switching.block, switching.offset) == ((BLOCK,), (0,))
    assert errors(switching.bits, BITS) == 0


@pytest.mark.parametrize("restarts", [False, True])
def test_its_key_reads_and_removes_another_message(switching, restarts):
    bits = random_bits(1)
    marked = with_echo(sound(1), delays := np.where(bits, 110, 170), restarts=restarts)
    assert errors(markleak.decode(marked, switching), bits) == 0
    restored = markleak.remove(marked, switching)
    assert abs(echo_score(restored, delays)) < 3.1
    # The other kind of inverse gains about 12 dB.
    assert removal_gain(pcm(sound(1)), marked, restored) > 16


def test_a_cut_recording_gives_its_offset():
    found = attack(with_echo(sound(), DELAYS)[700:])
    assert found.block == (BLOCK,)
    assert found.offset[0] == pytest.approx(BLOCK - 700, abs=64)


def test_known_bits_say_which_delay_is_which():
    found = attack(with_echo(sound(), DELAYS), known_bits=BITS)
    peaks = [fft.ifft(key).real[: BLOCK // 2].argmax() for key in (found.key, found.key_zero)]
    assert peaks == [110, 170]


def test_bits_that_an_echo_does_not_follow_give_no_message():
    assert attack(with_echo(sound(), DELAYS), known_bits=random_bits(1)).verdict != "message"


def test_an_offset_that_leaves_no_segment_gives_no_message():
    assert attack(with_echo(sound(), DELAYS), offset=BLOCK * BLOCKS - 1000).verdict != "message"


def test_a_whole_recording_takes_no_offset():
    with pytest.raises(markleak.InputError, match="no offset"):
        attack(sound(), block="whole", offset=5)


def test_the_page_names_the_delays(switching):
    draw_delays(axes := Figure().subplots(), switching)
    assert sorted(int(each.get_text()) for each in axes.texts) == [110, 170]


@pytest.mark.parametrize("length", [BLOCK, 1500])
def test_switching_chips_are_found_and_removed(length):
    key = chip_key(length)
    estimate = attack(marked := with_chips(sound(), key, 2 * BITS - 1))
    assert (estimate.verdict, estimate.block, estimate.offset) == ("message", (length,), (0,))
    assert errors(estimate.bits, BITS) == 0
    assert abs(cosine(estimate.key[: len(key)], key)) > 0.9
    host = pcm(sound()[: len(marked)])
    assert removal_gain(host, marked, markleak.remove(marked, estimate)) > 3


def test_constant_chips_are_a_pattern_even_beside_a_clip_that_holds_no_block():
    marked = with_chips(sound(), key := chip_key(), np.ones(BLOCKS))
    found = attack([marked, marked[: BLOCK // 2]])
    assert [file.n_blocks for file in found.files] == [BLOCKS, 0]
    assert (found.verdict, found.block) == ("pattern", (BLOCK,))
    assert cosine(found.key[: len(key)], key) > 0.85


def test_chips_with_a_peak_in_their_cepstrum_are_not_taken_for_an_echo():
    key = chip_key() + 0.1 * np.cos(2 * np.pi * 137 * fft.rfftfreq(BLOCK))
    found = attack(with_chips(sound(), key, np.ones(BLOCKS)))
    assert (found.verdict, found.block) == ("pattern", (BLOCK,))


def test_an_echo_that_was_made_on_each_block_s_dft_is_not_taken_for_chips():
    response = np.log(np.abs(1 + 0.3 * np.exp(-2j * np.pi * 137 * fft.rfftfreq(BLOCK))))
    found = attack(with_chips(sound(), response, np.ones(BLOCKS)))
    cepstrum = fft.ifft(found.key).real
    assert 2 * cepstrum[137] ** 2 > 0.95 * cepstrum @ cepstrum


def room(rng):
    response = 0.04 * rng.standard_normal(3000) * np.exp(-np.arange(3000) / 600)
    return sound() + signal.fftconvolve(sound(), response)[: BLOCK * BLOCKS]


def drums(rng):
    hits = 0.1 * rng.standard_normal((2, 2 * BLOCK)) * np.exp(-np.arange(2 * BLOCK) / 900)
    return hits[BITS[: BLOCKS // 2]].ravel() + 0.001 * rng.standard_normal(BLOCK * BLOCKS)


def two_notes(rng):
    phases = 2 * np.pi * np.outer([1 / 112.5, 1 / 84.16], np.arange(2 * BLOCK))
    notes = 0.1 * sum(np.sin(harmonic * phases) / harmonic for harmonic in range(1, 42))
    return notes[BITS[: BLOCKS // 2]].ravel() + 0.005 * rng.standard_normal(BLOCK * BLOCKS)


@pytest.mark.parametrize("host", [room, drums, two_notes])
def test_sound_with_a_fine_structure_of_its_own_gives_none(host):
    assert attack(pcm(host(np.random.default_rng(0)))).verdict == "none"


@pytest.mark.parametrize("host", [sound(), speech(50_000), np.zeros(9000), sound()[:300]])
def test_unmarked_sound_gives_none(host):
    assert attack(pcm(host)).verdict == "none"
