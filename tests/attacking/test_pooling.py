"""Pooling that stops once the key has settled, against pooling of everything."""

from collections import Counter

import numpy as np
import pytest
from cluster_samples import marked_alike, scene, write_video
from image_samples import eight_bit, landscape
from PIL import Image

import markleak
from markleak.attacking import pooling

FILES = 12


@pytest.fixture
def calls(monkeypatch):
    """How many chunks are read for the key, and how many skimmed. The sample is one picture."""
    counts = Counter()
    for name in ("read", "skim"):
        method = getattr(pooling.Chunk, name)
        counted = lambda *given, n=name, m=method: counts.update([n]) or m(*given)  # noqa: E731
        monkeypatch.setattr(pooling.Chunk, name, counted)
    monkeypatch.setattr("markleak.attacking.image_sample._MOST_SAMPLES", 130 * 130)
    monkeypatch.setattr(pooling, "_FIRST_STAGE", 2)
    return counts


def hosts(count=FILES):
    return [eight_bit(landscape(seed, roughness=2)) for seed in range(count)]


@pytest.mark.parametrize(
    "options",
    [
        {"dwr": 26},
        {"dwr": 22, "scheme": "antipodal", "carriers": 3},
        {"dwr": 20, "scheme": "antipodal", "gain": "texture"},
    ],
)
def test_a_settled_key_reads_the_rest_as_well_as_pooling_does(options, calls, monkeypatch):
    first, secret = markleak.embed(hosts()[0], rng=0, **options)
    rest = [markleak.embed(host, key=secret, rng=n) for n, host in enumerate(hosts()[1:], 1)]
    marked, secrets = zip((first, secret), *rest, strict=True)
    settled = markleak.score(markleak.attack(marked, block=8), secrets)
    assert calls["skim"] >= FILES / 2
    calls.clear()
    monkeypatch.setattr(pooling, "has_settled", lambda found: False)
    full = markleak.score(markleak.attack(marked, block=8), secrets)
    assert calls["read"] >= FILES
    assert not calls["skim"]
    assert settled.bit_error_rate < 1.1 * full.bit_error_rate + 0.002 < 0.1
    assert settled.key_error < full.key_error + 0.03
    assert settled.coverage > 0.85


def test_a_weak_key_takes_from_every_file(calls):
    marked, _, _ = marked_alike([landscape(seed) for seed in range(FILES)], dwr=32)
    assert markleak.attack(marked, block=8).verdict == "message"
    assert not calls["skim"]


def test_a_constant_mark_is_only_checked_in_further_files(calls):
    marked, secret, _ = marked_alike(hosts(), dwr=24, scheme="constant")
    estimate = markleak.attack(marked, block=8)
    assert (estimate.verdict, estimate.scheme) == ("pattern", "constant")
    np.testing.assert_allclose(estimate.key, secret.key, atol=0.4)
    assert calls["read"] < FILES <= calls["read"] + calls["skim"]


def test_a_mark_that_switches_only_in_later_files_is_not_called_constant(calls):
    marked, secret, bits = marked_alike(hosts(), dwr=24)
    ones = np.ones(len(secret.bits), np.uint8)
    marked[:6] = [markleak.embed(host, key=secret, bits=ones)[0] for host in hosts(6)]
    bits[: 6 * len(ones)] = 1
    estimate = markleak.attack(marked, block=8, offset=0, carriers=1)
    assert calls["skim"]
    assert (estimate.verdict, estimate.scheme) == ("message", "on-off")
    assert np.mean(estimate.bits != bits) < 0.03


@pytest.mark.parametrize(("form", "carriers"), [("arrays", 1), ("video", 2)])
def test_workers_stop_at_the_same_stage(form, carriers, cluster, monkeypatch, tmp_path):
    """Workers are not patched, so the key is made to settle after the first stage."""
    cluster.wait_for_workers(2, timeout=60)
    scenes = [scene(seed) for seed in range(FILES)]
    marked, _, _ = marked_alike(scenes, scheme="antipodal", carriers=carriers)
    marked = write_video(tmp_path / "clip.mkv", marked) if form == "video" else marked
    pooled, told = [], {"block": 8, "offset": 0, "channel": "luma", "carriers": carriers}

    def has_settled(found):
        pooled.append(len(found.bits))
        return bool(found.bits)

    monkeypatch.setattr(pooling, "has_settled", has_settled)
    there, here = (markleak.attack(marked, client=each, **told) for each in (cluster, None))
    assert pooled == [0, 8, 0, 8]
    assert there.carriers.shape == (carriers, 8, 8)
    assert there.files == here.files
    assert there.n_blocks == FILES * 192
    np.testing.assert_allclose(there.carriers, here.carriers, atol=1e-4)
    np.testing.assert_allclose(there.carrier_probability, here.carrier_probability, atol=1e-3)
    assert np.abs(there.carrier_probability - 0.5).mean() > 0.49


@pytest.mark.filterwarnings("ignore::markleak.MarkleakWarning")
def test_lossy_files_add_to_the_key_even_if_it_looks_settled(calls, monkeypatch, tmp_path):
    for number, marked in enumerate(marked_alike(hosts(8))[0]):
        Image.fromarray(marked[3:]).save(tmp_path / f"{number}.jpg", quality=98)
    monkeypatch.setattr(pooling, "has_settled", lambda found: True)
    markleak.attack(tmp_path, block=8)
    assert calls["read"] >= 6
    assert calls["skim"] == 2
