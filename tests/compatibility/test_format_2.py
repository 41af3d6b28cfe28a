"""Files of format version 2 keep their meaning, and a seed keeps its mark."""

from pathlib import Path

import numpy as np
import pytest
from compatibility_samples import (
    MARKS_2,
    TEXT,
    assert_same_entries,
    embed_case,
    entries,
    samples,
    secret_name,
)

from markleak import Estimate, InputError, Secret, decode, read_message, remove, score

# Written once and never again. The hosts are those of format 1.
FORMAT_2 = Path(__file__).with_name("format_2")
FORMAT_1 = FORMAT_2.with_name("format_1")


def mark_left(marked, key):
    host = samples(FORMAT_1 / MARKS_2[marked][0])
    before, after = samples(FORMAT_2 / marked), remove(FORMAT_2 / marked, FORMAT_2 / key)
    return np.sum((after - host) ** 2) / np.sum((before - host) ** 2)


@pytest.mark.parametrize("path", sorted(FORMAT_2.glob("*.npz")), ids=lambda path: path.name)
def test_a_file_opens_whole_and_loses_nothing_when_saved_again(tmp_path, path):
    loaded = (Secret if "secret" in path.name else Estimate).load(path)
    for name in entries(path).keys() & set(dir(loaded)) - {"nonce"}:
        np.testing.assert_array_equal(getattr(loaded, name), entries(path)[name], name)
    loaded.save(tmp_path / path.name)
    assert_same_entries(tmp_path / path.name, path, rtol=0)


@pytest.mark.parametrize("marked", MARKS_2)
def test_a_secret_decodes_and_removes_its_mark(marked):
    bits = decode(FORMAT_2 / marked, FORMAT_2 / secret_name(marked))
    true = Secret.load(FORMAT_2 / secret_name(marked)).carrier_bits
    assert np.mean(bits.reshape(true.shape) != true) <= 0.1
    if marked != "natural-whitened.png":
        assert mark_left(marked, secret_name(marked)) < 0.02


@pytest.mark.filterwarnings("ignore:the message fits only")
@pytest.mark.parametrize("marked", MARKS_2)
def test_the_same_seed_embeds_the_same_mark(tmp_path, marked):
    made = embed_case(marked, FORMAT_1, tmp_path)
    kept = Secret.load(FORMAT_2 / secret_name(marked))
    np.testing.assert_array_equal(made.carrier_bits, kept.carrier_bits)
    # The size comes from a search, and a mask from single precision.
    np.testing.assert_allclose(made.carriers, kept.carriers, rtol=2e-3)
    assert made.nonce == kept.nonce
    # A nonce is hashed with the key, whose last digits may differ from machine to machine.
    if not kept.nonce or np.array_equal(made.key, kept.key):
        assert np.mean(samples(tmp_path / marked) != samples(FORMAT_2 / marked)) < 0.02


def test_an_estimate_with_carriers_and_a_mask_keeps_its_meaning():
    estimate = Estimate.load(FORMAT_2 / "masked.estimate.npz")
    assert score(estimate, Secret.load(FORMAT_2 / "masked.secret.npz")).key_correlation > 0.999
    assert read_message(decode(FORMAT_2 / "masked.png", estimate)) == TEXT
    assert mark_left("masked.png", "masked.estimate.npz") < 0.02


def test_an_estimate_that_is_not_separated_removes_but_does_not_read():
    assert mark_left("carriers.flac", "mixed.estimate.npz") < 0.5
    with pytest.raises(InputError, match="could not be separated"):
        decode(FORMAT_2 / "carriers.flac", FORMAT_2 / "mixed.estimate.npz")


def test_an_estimate_keeps_its_domain_and_placement():
    estimate = Estimate.load(FORMAT_2 / "spectrum.estimate.npz")
    assert (estimate.domain, estimate.placement) == ("spectrum", "stretched")


def test_an_estimate_keeps_each_file_s_offset_and_presence():
    files = Estimate.load(FORMAT_2 / "collection.estimate.npz").files
    assert [file.offset for file in files] == [(0, 0), (5, 3), (0, 0)]
    assert [file.mark_found for file in files] == [True, True, False]


def test_an_estimate_keeps_its_period_its_doubts_and_its_cause():
    rescaled = Estimate.load(FORMAT_2 / "rescaled.estimate.npz")
    assert rescaled.period == pytest.approx((7.2, 7.2), abs=0.01)
    assert (rescaled.doubts, rescaled.cause) == (("key",), None)
    assert repr(rescaled).endswith("expected key error not known>")
    assert Estimate.load(FORMAT_2 / "sensor.estimate.npz").cause == "sensor"
