"""Rings in the spectra of pictures: found, read and removed."""

import json

import numpy as np
import pytest
from image_samples import after_jpeg, eight_bit, landscape
from marking_samples import run
from PIL import Image
from spectrum_samples import SIDE, cosine, pictures, removal_gain, ring_key, ring_scores, with_ring

import markleak

KEY = 0.35 * ring_key()


def attack(marked, **options):
    return markleak.attack(marked, domain="spectrum", **options)


@pytest.fixture(scope="module")
def marked():
    """The last one is kept from the attack."""
    return [with_ring(each, KEY) for each in pictures()]


@pytest.fixture(scope="module")
def estimate(marked):
    return attack(marked[:-1])


def test_the_key_is_the_added_log_magnitude_and_knows_its_error(estimate):
    assert (estimate.verdict, estimate.scheme) == ("pattern", "constant")
    assert (estimate.domain, estimate.block) == ("spectrum", (SIDE, SIDE))
    error = np.linalg.norm(estimate.key - KEY) / np.linalg.norm(KEY)
    assert error < 0.4
    assert estimate.expected_key_error == pytest.approx(error, abs=0.1)


@pytest.mark.parametrize("additive", [False, True])
def test_removal_silences_both_detectors_in_seen_and_unseen_pictures(additive):
    marked = [with_ring(each, KEY, additive=additive) for each in pictures()]
    estimate = attack(marked[:-1])
    for host, each in zip(pictures()[-3:], marked[-3:], strict=True):
        restored = markleak.remove(each, estimate)
        assert ring_scores(each, KEY).min() > 6
        assert np.abs(ring_scores(restored, KEY)).max() < 3.1
        assert removal_gain(host, each, restored) > 2


def test_only_marked_pictures_are_read_as_marked(marked, estimate):
    assert markleak.decode(marked[-1], estimate).tolist() == [1]
    # The key holds a trace of the first one's host, which must not pass for the mark.
    others = (pictures()[0], pictures()[-1], with_ring(pictures()[-1], 0.35 * ring_key(1)))
    assert [markleak.decode(each, estimate)[0] for each in others] == [0, 0, 0]
    with pytest.warns(markleak.MarkleakWarning, match="not found"):
        assert np.array_equal(markleak.remove(pictures()[-1], estimate), pictures()[-1])


@pytest.mark.parametrize(
    ("scheme", "one", "zero"),
    [
        ("antipodal", KEY, -KEY),
        # In the mean block, so strong a ring agrees less than the rest of the spectrum does.
        ("antipodal", 3 * KEY, -3 * KEY),
        ("on-off", 2 * KEY, 0 * KEY),
        ("two-pattern", 2 * KEY, 0.7 * ring_key(1)),
    ],
)
def test_a_ring_that_switches_is_a_message(scheme, one, zero):
    bits = np.random.default_rng(0).permutation(16) % 2
    keys = [one if bit else zero for bit in bits]
    found = attack([with_ring(*pair) for pair in zip(pictures(), keys, strict=False)])
    assert (found.verdict, found.scheme) == ("message", scheme)
    assert len(set(found.bits ^ bits)) == 1
    assert cosine(found.key, one if found.bits[0] == bits[0] else zero) > 0.9


def test_a_ring_that_cancels_in_too_few_pictures_is_not_put_elsewhere():
    marked = [with_ring(pictures()[n], (-1) ** n * 3 * KEY) for n in range(4)]
    assert attack(marked).verdict == "none"


def test_a_blank_picture_is_no_second_bit(marked, estimate):
    found = attack([*marked[:-1], 0 * marked[0]])
    assert (found.verdict, len(found.bits)) == ("pattern", len(marked))
    np.testing.assert_allclose(found.key, estimate.key, atol=1e-4)


def test_two_scenes_are_not_two_bits():
    noise = 2 * np.random.default_rng(0).standard_normal((12, SIDE, SIDE))
    frames = [eight_bit(pictures()[number % 2] + each) for number, each in enumerate(noise)]
    assert attack([with_ring(each, 2 * KEY) for each in frames]).verdict == "pattern"


def test_known_bits_do_not_make_a_constant_ring_a_message(marked):
    assert attack(marked, known_bits=np.arange(len(marked)) > 2).verdict == "pattern"


def test_a_ring_in_one_colour_is_found_there(marked):
    hosts = pictures()
    found = attack([np.dstack([hosts[n - 1], hosts[n - 2], marked[n]]) for n in range(12)])
    assert found.channel == "blue"
    assert cosine(found.key, KEY) > 0.85


def test_a_known_host_gives_the_key_from_two_pictures(marked):
    assert cosine(attack(marked[:2], known_host=pictures()[:2]).key, KEY) > 0.95


@pytest.mark.parametrize("kind", ["plain", "jpeg", "enlarged", "one scene", "flat"])
def test_unmarked_pictures_give_none(kind):
    def changed(number, picture):
        if kind == "enlarged":
            return np.array(Image.fromarray(picture).resize((200, 200), Image.Resampling.BICUBIC))
        if kind == "one scene":
            noise = np.random.default_rng(number).standard_normal(picture.shape)
            return eight_bit(landscape(0) + 2 * noise)
        return {"plain": picture, "jpeg": after_jpeg(picture, 60), "flat": 0 * picture}[kind]

    found = attack([changed(*each) for each in enumerate(pictures())])
    assert found.verdict == "none"
    assert not found.key.any()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"carriers": 2}, "one carrier"),
        ({"gain": "texture"}, "no gain"),
        ({"dwr": 20}, "no DWR"),
        ({"block": 8}, "at least 32"),
        ({"block": 256}, "too small"),
        ({"offset": 3}, "only with a block"),
        ({"channel": "rgb"}, "one channel"),
        ({"known_bits": [0, 1, 1]}, "do not fit"),
        ({"method": "vb"}, "adaptive"),
    ],
)
def test_what_the_domain_cannot_do_is_refused(options, cause):
    with pytest.raises(markleak.InputError, match=cause):
        attack(pictures()[:2], **options)


def test_a_key_is_refused_where_it_cannot_lie(estimate):
    with pytest.raises(markleak.InputError, match="too small"):
        markleak.remove(pictures()[0][:3, :3], estimate)
    with pytest.raises(markleak.InputError, match="wrong shape for audio"):
        markleak.decode(np.zeros(9000), estimate)


def test_a_cluster_gives_the_same_key(marked, estimate, cluster):
    np.testing.assert_allclose(attack(marked[:-1], client=cluster).key, estimate.key, atol=1e-4)


def test_the_commands_go_through_a_saved_estimate(marked, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [f"{number}.png" for number in range(len(marked))]
    for name, each in zip(names, marked, strict=True):
        Image.fromarray(each).save(name)
    found = run(f"attack {' '.join(names[:-1])} --domain spectrum -o ring.npz --json")
    assert json.loads(found.out)["verdict"] == "pattern"
    assert "carries this key's mark" in run(f"decode {names[-1]} --key ring.npz").out
    assert run(f"remove {names[-1]} --key ring.npz -o clean.png").status == 0
    assert "was not found" in run("decode clean.png --key ring.npz").out
    assert ring_scores(np.array(Image.open("clean.png")), KEY).max() < 3.1
