"""The expected errors after a codec, and the verdict on a host that was once compressed."""

import numpy as np
import pytest
from image_samples import after_jpeg, eight_bit, landscape, photograph
from marking_samples import estimate_of, squared_error
from PIL import Image
from skimage import data

import markleak
from markleak.marking.embedding import EmbedOptions, mark_frames
from markleak.media import Frame, open_source
from markleak.media.degrade import write_h264

pytestmark = pytest.mark.filterwarnings("ignore:.*compressed with loss")
TOLD = {"block": 8, "carriers": 1, "channel": "luma"}


def clip(path, pan, crf):
    grey, chroma = data.camera(), np.full((64, 80), 128, np.uint8)
    windows = (grey[100:228, 200 + pan * n : 360 + pan * n] for n in range(4))
    write_h264([Frame((each, chroma, chroma), "yuv", (0, 255)) for each in windows], path, crf)
    return open_source(path)


def assert_honest(estimate, secret):
    """The mark must have suffered, or any reading would pass."""
    real = markleak.score(estimate, secret).bit_error_rate
    assert estimate.verdict == "message"
    assert real > 0.08
    assert real / 1.5 < estimate.expected_bit_error_rate < 1.5 * real
    assert estimate.doubts == ("key",)
    assert np.isnan([*estimate.key_interval(), estimate.key_sd]).all()


@pytest.mark.parametrize("pan", [3, 0], ids=["erased", "copied"])
def test_bits_that_h264_erases_or_copies_are_expected_to_be_wrong(pan, tmp_path):
    options = EmbedOptions(22, rng=0)
    frames, secret = mark_frames(clip(tmp_path / "host.mp4", pan, 0), options)
    write_h264(frames, tmp_path / "marked.mp4", 20)
    assert_honest(markleak.attack(tmp_path / "marked.mp4", **TOLD), secret)


def test_bits_that_a_picture_s_codec_erases_are_expected_to_be_wrong(tmp_path):
    marked, secret = markleak.embed(photograph(), dwr=24, rng=0)
    Image.fromarray(marked).save(tmp_path / "marked.webp", quality=75)
    assert_honest(markleak.attack(tmp_path / "marked.webp", **TOLD), secret)


def test_a_biased_message_in_a_lossless_file_is_not_taken_for_erasure():
    bits = np.random.default_rng(0).random(24 * 24) < 0.15
    marked, secret = markleak.embed(photograph(), dwr=24, bits=bits, rng=0)
    estimate = markleak.attack(marked, **TOLD)
    assert estimate.doubts == ()
    assert max(estimate.expected_bit_error_rate, np.mean(estimate.bits != secret.bits)) < 0.04


def test_a_sparse_key_in_whole_levels_is_no_trace_of_the_host_s_codec():
    host = after_jpeg(data.camera()[:192, :256], 50)[3:, 5:]
    rng = np.random.default_rng(0)
    key = rng.permutation([1, -1] * 4 + [0] * 56).reshape(8, 8)
    marked, secret = markleak.embed(np.ascontiguousarray(host), key=key, rng=rng)
    estimate = markleak.attack(marked, **TOLD)
    assert estimate.verdict == "message"
    assert markleak.score(estimate, secret).exact


def test_removal_leaves_alone_the_blocks_from_which_the_mark_was_erased():
    host = eight_bit(landscape(0, (192, 192), roughness=2))
    marked, secret = markleak.embed(host, dwr=20, rng=0)
    marked[96:] = host[96:]
    # What an attack rightly says: the lower blocks' bits could have been anything.
    probability = np.where(np.arange(576) < 288, secret.bits, 0.5)
    estimate = estimate_of(secret, bit_probability=probability, doubts=("key",))
    restored = markleak.remove(marked, estimate)
    assert squared_error(restored, host) < 0.02 * squared_error(marked, host)
