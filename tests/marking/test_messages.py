import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from markleak import InputError, MarkleakWarning, decode, embed, read_message
from markleak.marking.messages import message_bits


@given(st.text(st.sampled_from('aZ \0\n"é中🙂'), min_size=1, max_size=20), st.integers(700, 3000))
def test_any_text_is_read_back_from_its_bits_or_their_complement(text, n_blocks):
    bits = message_bits(text, n_blocks)
    assert read_message(bits) == read_message(1 - bits) == text


def test_a_message_survives_a_photograph(camera):
    text = "© 2024 张伟 🙂"
    marked, secret = embed(camera, message=text, rng=0)
    bits = decode(marked, secret)
    assert (bits != secret.bits).any()
    assert read_message(bits) == text


def test_sure_bits_outvote_doubtful_ones():
    bits = message_bits("a", 3 * 41)
    probability = np.r_[bits[:41], 0.6 - 0.2 * bits[41:]]
    probability[41::2] = 0.5
    assert read_message(probability > 0.5) is None
    assert read_message(probability) == "a"


def test_even_a_dull_text_sets_half_of_the_bits():
    assert message_bits("\0" * 50, 4096).mean() == pytest.approx(0.5, abs=0.03)


def test_no_text_is_seen_in_bits_that_hold_none():
    noise = np.random.default_rng(0).integers(0, 2, (20, 2000))
    for bits in (*noise, np.zeros(2000), np.ones(2000), np.full(2000, 0.5), []):
        assert read_message(bits) is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "at least one character"),
        (b"bytes", "must be text"),
        ("\udcff", "not valid Unicode"),
        ("é" * 14, "28 bytes, and the blocks hold at most 27"),
        ("x" * 1025, "limit is 1024"),
    ],
)
def test_a_message_that_cannot_be_carried_is_refused(camera, text, cause):
    with pytest.raises(InputError, match=cause):
        embed(camera[::4, ::4], message=text)


def test_a_message_that_barely_fits_gets_a_warning(camera):
    with pytest.warns(MarkleakWarning, match="fits only 1 time,"):
        embed(camera[::4, ::4], message="x" * 27)
