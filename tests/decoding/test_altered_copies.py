"""The key holder's copy may be cropped, have a lead-in, or be louder or fainter."""

import numpy as np
import pytest
from audio_samples import music
from image_samples import photograph
from marking_samples import estimate_of, squared_error

from markleak import embed, remove, score
from markleak.api.decoding import read
from markleak.estimate import FileSpan


@pytest.mark.parametrize("scheme", ["on-off", "antipodal"])
def test_a_cropped_picture_gives_its_bits_and_its_text(scheme):
    marked, secret = embed(photograph(), dwr=22, scheme=scheme, message="Hi", rng=0)
    found = read(marked[19:-20, 5:], secret)
    assert (found.mark_found, found.secret.offset, found.message) == (True, (5, 3), "Hi")
    assert (found.agreement.count, found.scale) == (18 * 23, 1)
    assert found.agreement.error_rate < 0.05
    other = embed(photograph(), key=secret, message="Ho", rng=1)[0]
    assert read(other[11:, 5:], secret).message == "Ho"


@pytest.mark.filterwarnings("ignore:the message fits only")
@pytest.mark.parametrize(("volume", "lead"), [(0.9, 0), (0.1, 0), (0.55, 1105), (3, 512)])
def test_a_recording_is_read_and_restored_at_any_volume(volume, lead):
    host = 0.3 * music(30_000)
    marked, secret = embed(host, block=256, dwr=25, message="A", rng=0)
    host, marked = (volume * np.r_[np.zeros(lead), each] for each in (host, marked))
    found = read(marked, secret)
    assert (found.mark_found, found.secret.offset, found.message) == (True, (lead % 256,), "A")
    assert found.scale == pytest.approx(volume, rel=0.02)
    assert squared_error(remove(marked, secret), host) < 0.01 * squared_error(marked, host)


@pytest.mark.parametrize("scheme", ["antipodal", "constant"])
def test_a_picture_is_restored_after_a_change_of_contrast(scheme):
    marked, secret = embed(host := photograph() / 1.0, dwr=22, scheme=scheme, rng=0)
    host, marked = (0.4 * each + 70 for each in (host, marked))
    assert read(marked, estimate_of(secret) if scheme == "antipodal" else secret).mark_found
    assert squared_error(remove(marked, secret), host) < 0.05 * squared_error(marked, host)


@pytest.mark.parametrize("scheme", ["on-off", "antipodal", "constant"])
def test_the_search_finds_no_mark_in_a_host_a_turned_copy_or_under_another_key(scheme):
    marked, secret = embed(host := photograph(128), dwr=22, scheme=scheme, rng=0)
    rival = embed(host, dwr=14, scheme=scheme, rng=1)[0]
    for other in (host[3:], 0.3 * host, np.rot90(marked), marked[::-1], rival[:, 2:], 0.3 * rival):
        found = read(other, secret)
        assert (found.mark_found, found.secret.offset, found.scale) == (False, (0, 0), 1)


def test_an_estimates_guesses_about_an_unmarked_file_prove_nothing():
    _, secret = embed(host := photograph(), dwr=36, rng=0)
    guessed = estimate_of(secret, bit_probability=read(host, secret).probability)
    assert not read(host, guessed).mark_found


@pytest.mark.parametrize(("before", "lost"), [(2, 0), (1, 1)])
def test_a_score_follows_a_lead_in(before, lost):
    """Even where the end is trimmed, and the count of blocks is the secret's."""
    secret = embed(music(30_000), block=256, rng=0)[1]
    bits = np.r_[np.zeros(before), secret.bits[: len(secret.bits) - lost]]
    estimate = estimate_of(secret, bit_probability=bits, files=(FileSpan("late", bits.shape),))
    result = score(estimate, secret)
    assert (result.bit_error_rate, result.n_bits) == (0, len(secret.bits) - lost)
    assert score(estimate, embed(music(30_000), block=256, rng=1)[1]).p_value > 0.01
