"""Interruptions, processes, a cluster, collections and audio."""

import numpy as np
import pytest
import soundfile
from PIL import Image
from scipy.signal import lfilter

import markleak
from markleak.auditing import running

pytestmark = pytest.mark.usefixtures("few_defences")

QUICK = {"dwr": 20, "keys": 1, "workers": 1}


@pytest.fixture(scope="module")
def tiny(small):
    return small[:48, :48]


@pytest.fixture(scope="module")
def in_one_go(tiny):
    return markleak.audit(tiny, rng=3, **QUICK)


def interrupt(host, folder, **options):
    def stop(stage, done, total):
        if stage.startswith("Auditing") and done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        markleak.audit(host, folder, progress=stop, **QUICK | options)


def first_progress(host, folder, **options):
    def stop(stage, done, total):
        if stage.startswith("Auditing"):
            raise KeyboardInterrupt(done)

    with pytest.raises(KeyboardInterrupt) as stopped:
        markleak.audit(host, folder, progress=stop, **QUICK | options)
    return stopped.value.args[0]


def test_an_interrupted_audit_goes_on_with_the_seed_it_drew(tiny, in_one_go, tmp_path, monkeypatch):
    seeds, ran, run_case = iter([3, 99]), [], running.run_case
    monkeypatch.setattr("secrets.randbits", lambda _: next(seeds))
    monkeypatch.setattr(running, "run_case", lambda *each: ran.append(each[1]) or run_case(*each))
    interrupt(tiny, tmp_path)
    (journal,) = tmp_path.iterdir()
    journal.write_bytes(journal.read_bytes() + b'\n{"seed": 3, "case": "cut sh')
    resumed = markleak.audit(tiny, tmp_path, **QUICK)
    assert resumed.rows == in_one_go.rows
    assert len(ran) == len(set(ran))
    assert not journal.exists()


def test_another_audit_does_not_take_up_the_unfinished_cases(tiny, tmp_path):
    interrupt(tiny, tmp_path, rng=3)
    assert first_progress(tiny, tmp_path, rng=3) > 0
    assert first_progress(tiny, tmp_path, rng=4) == 0
    assert first_progress(tiny, tmp_path, rng=3, scheme="antipodal") == 0
    assert first_progress(tiny[::-1], tmp_path, rng=3) == 0


def test_processes_and_a_cluster_give_the_same_rows(tiny, in_one_go, cluster):
    assert markleak.audit(tiny, rng=3, **QUICK | {"workers": 2}).rows == in_one_go.rows
    assert markleak.audit(tiny, rng=3, client=cluster, **QUICK).rows == in_one_go.rows


def test_a_folder_of_mixed_pictures_shares_one_key(small, tmp_path):
    Image.fromarray(small[:64, :72]).save(tmp_path / "grey.png")
    Image.fromarray(np.dstack([small[64:, :53]] * 3)).save(tmp_path / "colour.png")
    Image.fromarray(small[:40, 64:].astype(np.uint16) * 257).save(tmp_path / "deep.png")
    result = markleak.audit(tmp_path, rng=0, **QUICK)
    assert result.n_blocks == 72 + 48 + 40
    assert result.outcome == "leaks"
    assert {each.defence: each.leak for each in result.defences}["key-per-block"] == "not found"
    assert np.ptp([each.measures["psnr"].median for each in result.defences]) < 0.3


def test_a_recording_gets_its_security_level_in_seconds(tmp_path):
    audio = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(0, 0.02, 8000))
    soundfile.write(tmp_path / "sound.wav", audio, 8000)
    result = markleak.audit(tmp_path / "sound.wav", block=64, rng=0, **QUICK | {"dwr": 5})
    level = result.levels("blind", 5)[0]
    assert result.outcome == "leaks"
    assert level.seconds == pytest.approx(level.blocks * 64 / 8000)
    assert "Vorbis" in [each.distortion for each in result.distortions]


def test_a_host_too_small_to_attack_is_refused_by_its_own_name(small, tmp_path):
    Image.fromarray(small[:8, 64:80]).save(tmp_path / "stamp.png")
    with pytest.raises(markleak.InputError, match=r"stamp\.png"):
        markleak.audit(tmp_path / "stamp.png", **QUICK)


def test_only_the_type_of_an_error_says_that_a_key_rounds_away(small, tmp_path):
    Image.fromarray(small[:48, :48]).save(path := tmp_path / "rounds away.png")
    assert markleak.audit(path, **QUICK | {"dwr": 70}).outcome == "rounds away"
    with pytest.raises(markleak.InputError, match=r"rounds away\.png"):
        markleak.audit(path, gain="rms", **QUICK)
