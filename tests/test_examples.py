"""Each example watermarker reads its own mark, and nothing where the key or the mark is missing."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.signal import lfilter
from skimage.data import astronaut

EXAMPLES = Path(__file__).parents[1] / "examples"
FOR_PICTURES = [
    "tile",
    "picture_pattern",
    "masked_carriers",
    "fourier_ring",
    "quantiser",
    "keyless",
    "fresh_key",
]
FOR_SOUND = ["spread_audio", "echo"]
CASES = [(name, kind) for name in FOR_PICTURES for kind in ("grey", "colour")] + [
    (name, kind) for name in FOR_SOUND for kind in ("mono", "stereo")
]
KEY = 2**31 - 1


@pytest.fixture(scope="module")
def hosts():
    picture = astronaut()
    noise = np.random.default_rng(0).normal(0, 1000, (48_001, 2))
    sound = lfilter([1], [1, -0.9], noise, axis=0).astype(np.int16)
    return {
        "grey": picture[60:188, 160:288, 1],
        "colour": picture[20:171, 100:303],
        "mono": sound[:, 0],
        "stereo": sound,
    }


def load(name):
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / f"{name}.py")))


def payload_for(scheme):
    return np.random.default_rng(1).integers(0, 2, scheme.payload_bits)


def mark(scheme, host, **options):
    marked = scheme.embed(host, payload_for(scheme), KEY, **options)
    limits = np.iinfo(host.dtype)
    return np.clip(np.round(marked), limits.min, limits.max).astype(host.dtype)


def reads(scheme, samples, key):
    if scheme.payload_bits == 0:
        return scheme.detect(samples, key) > scheme.threshold
    return np.array_equal(scheme.decode(samples, key), payload_for(scheme))


def distortion(marked, host):
    return np.mean((marked - host.astype(float)) ** 2)


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_only_the_right_key_reads_the_mark(name, kind, hosts):
    scheme, host = load(name), hosts[kind]
    marked = mark(scheme, host)
    assert marked.shape == host.shape
    assert reads(scheme, marked, KEY)
    assert not reads(scheme, host, KEY)
    assert [reads(scheme, marked, key) for key in range(4)] == [name == "keyless"] * 4


@pytest.mark.parametrize(("name", "kind"), CASES)
def test_the_default_strength_is_faint_and_can_be_raised(name, kind, hosts):
    scheme, host = load(name), hosts[kind]
    power, decibels = (255**2, 42) if name in FOR_PICTURES else (host.var(), 26)
    default = distortion(mark(scheme, host), host)
    assert 10 * np.log10(power / default) == pytest.approx(decibels, abs=2)
    (strength,) = scheme.embed.__defaults__
    assert distortion(mark(scheme, host, strength=2 * strength), host) > 2 * default


def test_a_fresh_key_mark_means_nothing_on_another_host(hosts):
    scheme, host = load("fresh_key"), hosts["grey"]
    other = hosts["colour"][:128, :128, 1]
    assert scheme.decode(other + (mark(scheme, host) - host.astype(float)), KEY) is None


def test_a_fresh_key_mark_outlasts_noise(hosts):
    scheme, host = load("fresh_key"), hosts["colour"]
    noise = np.random.default_rng(2).normal(0, 2, host.shape[:2])
    assert reads(scheme, mark(scheme, host) + noise[..., None], KEY)
