"""Whole attacks on two workers against the same attacks here, and how often files are decoded."""

import json
from collections import Counter

import numpy as np
import pytest
import soundfile
from cluster_samples import Killer, by_paper, marked_alike, saved, scene, sound, write_video

import markleak
from markleak.cli import main
from markleak.media.ndarrays import NpySource

pytestmark = pytest.mark.filterwarnings("ignore:the Gibbs sampler")


@pytest.fixture(scope="module")
def pictures():
    return marked_alike([scene(seed) for seed in range(12)])


@pytest.fixture(scope="module")
def folder(pictures, tmp_path_factory):
    return saved(pictures[0], tmp_path_factory.mktemp("pictures"))[0].parent


@pytest.fixture(scope="module")
def video(pictures, tmp_path_factory):
    return write_video(tmp_path_factory.mktemp("video") / "clip.mkv", pictures[0])


@pytest.fixture
def both(cluster):
    cluster.wait_for_workers(2, timeout=60)
    return cluster


def assert_alike(there, here):
    for name in ("verdict", "scheme", "method", "block", "offset", "channel", "files"):
        assert getattr(there, name) == getattr(here, name)
    np.testing.assert_allclose(there.key, here.key, atol=1e-5 * np.abs(here.key).max())
    np.testing.assert_allclose(there.key_sd, here.key_sd, rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(there.bit_probability, here.bit_probability, atol=1e-3)
    assert there.evidence.message == pytest.approx(here.evidence.message, rel=1e-5)


@pytest.mark.parametrize("method", ["adaptive", "vb"])
@pytest.mark.parametrize("form", ["folder", "video", "arrays"])
def test_pictures(form, method, pictures, both, request):
    arrays, secret, bits = pictures
    marked = arrays[:3] if form == "arrays" else request.getfixturevalue(form)
    options = {"method": method, "block": 8, "max_iter": 8}
    there = markleak.attack(marked, client=both, **options)
    assert_alike(there, markleak.attack(marked, **options))
    assert there.verdict == "message"
    if method == "adaptive":
        np.testing.assert_allclose(there.key, secret.key, atol=0.4)
        assert np.mean(there.bits != bits[: there.n_blocks]) < 0.01


def test_recordings(both, tmp_path):
    sounds, _, bits = marked_alike([sound(seed, 12_000) for seed in range(3)], 15, block=64)
    for number, samples in enumerate(sounds):
        soundfile.write(tmp_path / f"{number}.flac", samples, 8000)
    options = {"block": 64, "offset": 0, "scheme": "on-off", "gain": "none"}
    there = markleak.attack(tmp_path, client=both, **options)
    assert_alike(there, markleak.attack(tmp_path, **options))
    assert np.mean(there.bits != bits) < 0.01


def test_gibbs_spreads_its_chains_and_draws_what_it_draws_here(video, both):
    def tasks_done():
        return Counter(both.run(lambda dask_worker: dask_worker.state.executed_count))

    options, before = {"draws": 60, "burn_in": 20, "chains": 3, "rng": 5}, tasks_done()
    there = by_paper(video, "gibbs", client=both, **options)
    assert list((tasks_done() - before).values()) == [1, 1]
    here = by_paper(video, "gibbs", **options)
    np.testing.assert_array_equal(there.draws["key"], here.draws["key"])
    np.testing.assert_array_equal(there.bit_probability, here.bit_probability)
    assert not np.allclose(there.draws["key"][0], there.draws["key"][2])


def test_the_command_takes_an_address(folder, both, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["attack", str(folder), "--block=8", "--json", "--scheduler", both.scheduler.address])
    printed = json.loads(capsys.readouterr().out)
    assert (printed["verdict"], printed["n_blocks"]) == ("message", 12 * 192)


@pytest.mark.parametrize(
    ("method", "stage", "step"), [("adaptive", "Reading files", 1), ("vb", "Variational Bayes", 3)]
)
def test_a_worker_killed_partway(method, stage, step, folder, both):
    options, killer = {"method": method, "block": 8, "max_iter": 8}, Killer(both, stage, step)
    there = markleak.attack(folder, client=both, progress=killer, **options)
    assert killer.victim is not None
    assert killer.victim not in both.nthreads()
    assert_alike(there, markleak.attack(folder, **options))


@pytest.mark.parametrize(("method", "most"), [("adaptive", 3), ("vb", 4)])
def test_each_file_is_decoded_few_times(method, most, folder, monkeypatch):
    """For the search, for its bits, for the test of its presence, and for the paper's method."""
    decoded, frames = Counter(), NpySource.frames
    monkeypatch.setattr(NpySource, "frames", lambda s: decoded.update([s.path]) or frames(s))
    markleak.attack(folder, method=method, block=8, max_iter=8)
    assert len(decoded) == 12
    assert max(decoded.values()) <= most
