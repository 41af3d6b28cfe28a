"""Secrets from other embedders, which hold only a key and bits."""

import numpy as np
import pytest
import soundfile
from marking_samples import colour_picture, recording

from markleak import InputError, MarkleakWarning, Secret, embed, embed_file, remove
from markleak.api.decoding import read

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def host(camera):
    return colour_picture(camera)[64:192, 64:192]


@pytest.mark.parametrize("scheme", ["on-off", "antipodal", "constant"])
@pytest.mark.parametrize("channel", ["luma", "red", "green", "blue", "cb", "cr"])
def test_the_colour_channel_is_found(host, channel, scheme):
    marked, secret = embed(host, dwr=14, channel=channel, scheme=scheme, rng=0)
    own = Secret.from_arrays(secret.key, secret.bits)
    assert read(marked, own).secret.channel == channel
    np.testing.assert_array_equal(remove(marked, own), remove(marked, secret))
    assert read(host, own).secret.channel == "luma"


@pytest.mark.parametrize("channel", ["mix", "2"])
def test_the_audio_channel_is_found(tmp_path, channel):
    host, marked = tmp_path / "host.wav", tmp_path / "marked.wav"
    soundfile.write(host, np.c_[recording(), recording(seed=1)], 8000)
    secret = embed_file(host, marked, block=512, channel=channel, rng=0)
    assert read(marked, Secret.from_arrays(secret.key, secret.bits)).secret.channel == channel


def test_a_key_for_another_depth_is_removed_exactly(host):
    marked, secret = embed(host, dwr=22, rng=0)
    with pytest.warns(MarkleakWarning, match="scaled by 257,"):
        restored = remove(
            marked.astype(np.uint16) * 257, Secret.from_arrays(secret.key, secret.bits)
        )
    np.testing.assert_array_equal(restored, host.astype(np.uint16) * 257)

    marked, secret = embed(recording(), block=512, rng=0)
    with pytest.warns(MarkleakWarning, match="scaled by"):
        restored = remove(marked, Secret.from_arrays(secret.key / 2**15, secret.bits))
    np.testing.assert_array_equal(restored, recording())


def test_marking_with_a_key_for_another_depth_warns(host):
    key = embed(host, rng=0)[1].key
    embed(host, key=key)
    for other in (host / 255, host.astype(np.uint16) * 257):
        with pytest.warns(MarkleakWarning, match="another depth"):
            embed(other, key=key)


def test_bits_may_be_signs():
    assert Secret.from_arrays(np.eye(4), [1, -1, -1, 1]).bits.tolist() == [1, 0, 0, 1]
    with pytest.raises(InputError, match="only 0 and 1"):
        Secret.from_arrays(np.eye(4), [1, -1, 0])


def test_bits_that_do_not_line_up_are_not_reported_as_errors(host):
    marked, secret = embed(host, dwr=16, rng=0)
    other = read(embed(host, key=secret, rng=1)[0][:, :96], secret)
    assert (other.mark_found, other.agreement.count) == (True, 0)
    for cropped in (read(marked[:, :96], secret), read(marked[:96], secret)):
        assert (cropped.mark_found, cropped.agreement.count) == (True, 192)


def test_a_stereo_array_is_not_taken_for_a_picture_in_silence():
    with pytest.warns(MarkleakWarning, match="if it is sound"), pytest.raises(InputError):
        embed(np.c_[recording(), recording()])


@pytest.mark.parametrize("scheme", ["on-off", "antipodal", "constant"])
@pytest.mark.parametrize("size", [1e-4, 300, 1e5])
@pytest.mark.parametrize("medium", ["image", "audio"])
def test_a_key_of_any_size_is_fitted_to_its_mark(host, medium, size, scheme):
    host, block = (host / 255, 8) if medium == "image" else (recording() / 2**15, 512)
    marked, secret = embed(host, dwr=22, block=block, scheme=scheme, rng=0)
    with pytest.warns(MarkleakWarning, match="scaled by"):
        restored = remove(marked, Secret.from_arrays(size * secret.key, secret.bits))
    assert np.sum((restored - host) ** 2) < 0.01 * np.sum((marked - host) ** 2)
