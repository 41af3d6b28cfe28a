"""Whole audits of a watermarker: its calls, fallbacks, interruptions, workers and results."""

import ctypes
import inspect
import json
import os
import shlex
from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from scheme_samples import chips, decode, embed, pictures, scheme

import markleak
from markleak.auditing import record, threats
from markleak.auditing.attacker import attacks
from markleak.cli import main
from markleak.report.audit_page import audit_json
from markleak.types import Notice

HOSTS = pictures(16)
QUICK = {"rng": 0, "workers": 1}
GLUE = "from beside import decode, embed\npayload_bits = 4\n"


def audit(watermarker, hosts=HOSTS, folder=None, **options):
    return markleak.audit(hosts, folder, watermarker=watermarker, **QUICK | options)


@pytest.fixture(autouse=True)
def _no_page(monkeypatch):
    """The page takes longer than these audits do, and has tests of its own."""
    monkeypatch.setattr("markleak.report.audit_page.audit_files", lambda _: {})


@pytest.fixture(scope="module")
def in_one_go():
    return audit(scheme())


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A user's folder, with hosts, glue, and the module that the glue imports."""
    folder = tmp_path_factory.mktemp("project")
    (folder / "hosts").mkdir()
    for number, host in enumerate(HOSTS):
        Image.fromarray(host).save(folder / "hosts" / f"{number:02}.png")
    code = "import numpy as np\n" + "".join(map(inspect.getsource, (chips, embed, decode)))
    (folder / "beside.py").write_text(code)
    (folder / "glue.py").write_text(GLUE)
    return folder


def logged(calls, given):
    def embed(host, payload, key, strength=3):
        calls.append((key, strength, payload))
        return given.embed(host, payload, key, strength)

    def read(marked, key):
        calls.append((key, None, None))
        return given.decode(marked, key)

    return scheme(payload_bits=given.payload_bits, embed=embed, decode=read)


@pytest.mark.parametrize("bits", [1, 16])
def test_the_calls_stay_within_the_limit_and_are_counted(bits):
    calls = []
    given = scheme(payload_bits=bits, decode=lambda marked, key: decode(marked, key, bits))
    (found,) = audit(logged(calls, given), pictures(48), files=32).threat_audits
    assert found.files == 32
    assert found.calls <= len(calls) <= min(found.calls + 2, 2000)
    assert all(type(key) is int and 0 <= key < 2**31 for key, *_ in calls)


def test_a_limit_that_binds_cuts_trials_short_and_says_so(in_one_go, monkeypatch):
    monkeypatch.setattr(threats, "MOST_CALLS", 400)
    calls = []
    result = audit(logged(calls, scheme()))
    assert len(calls) <= 400 < in_one_go.worst.calls
    assert any(trial.cut_short for trial in result.trials)


def test_each_strength_is_audited_after_one_notice_of_the_time(monkeypatch):
    # Each rehearsal's two calls seem to take half a second.
    monkeypatch.setattr(threats, "time", SimpleNamespace(perf_counter=count(0, 0.5).__next__))
    stages = []
    result = audit(scheme(), strength="0,3", progress=lambda stage, *_: stages.append(stage))
    assert [(each.strength, each.outcome) for each in result.threat_audits] == [
        (0, "unreadable"),
        (3, "leaks"),
    ]
    assert (result.outcome, result.threats["copy"]["strength"]) == ("leaks", 3)
    (notice,) = (each for each in stages if isinstance(each, Notice))
    assert "about 10 minutes" in notice


def test_a_scheme_that_cannot_read_its_mark_is_not_attacked():
    result = audit(scheme(decode=lambda marked, key: None))
    assert (result.outcome, result.trials) == ("unreadable", [])


@pytest.mark.parametrize("threshold", [None, 1.5, 100])
def test_a_mark_without_a_payload_is_judged_by_its_threshold(threshold):
    def present(host, payload, key):
        assert payload.shape == (0,)
        return embed(host, np.ones(1, int), key)

    def detect(marked, key):
        return np.mean(np.diff(marked.astype(float), axis=0) * chips(marked.shape, key, 1)[0][1:])

    result = audit(scheme(payload_bits=0, embed=present, detect=detect, threshold=threshold))
    used = result.worst.baseline.threshold
    assert used == threshold if threshold else 0 < used < 3
    assert result.outcome == ("unreadable" if threshold == 100 else "leaks")
    assert not result.threats["read"]["achieved"]


def test_a_decoder_may_raise_where_it_finds_no_mark():
    def strict(marked, key):
        signs, bit = chips(marked.shape, key, 4)
        detail = np.diff(marked.astype(float), axis=0, prepend=marked[:1])
        votes = np.bincount(bit.ravel(), (detail * signs).ravel())
        if np.abs(votes).mean() < 300:
            raise ValueError("no watermark")
        return votes > 0

    result = audit(scheme(decode=strict))
    assert (result.outcome, result.worst.baseline.unmarked) == ("leaks", 0.5)
    assert 'taken as "no mark"' in result.worst.notes[-1]


@pytest.mark.parametrize(
    ("side", "needs", "how"),
    [(256, (256, 256), "at 256×256"), (32, (32, 32, 3), "in RGB"), (256, (256, 256, 3), " and ")],
)
def test_a_scheme_that_refuses_small_or_grey_hosts_gets_others(side, needs, how):
    hosts = pictures(3, side)

    def fussy(host, payload, key):
        if host.shape != needs:
            raise ValueError("not that")
        return host

    with pytest.warns(markleak.MarkleakWarning, match=f"not that.*{how}"):
        result = audit(scheme(embed=fussy), hosts)
    assert result.worst.format.shape == (side, side)
    assert how in result.worst.notes[-1]


def test_a_mark_that_is_unreadable_in_small_parts_is_tried_in_larger_ones():
    def roomy(host, payload, key, strength=3):
        return embed(host, payload, key) if host.shape[1] > 128 else host

    calls, strips = [], [each[:16] for each in pictures(10, 256)]
    result = audit(logged(calls, scheme(embed=roomy)), strips)
    assert (result.outcome, result.worst.format.shape) == ("leaks", (16, 256))
    assert "unreadable in parts of 128×16" in result.worst.notes[-1]
    assert result.worst.calls == len(calls) - 2


def interrupt(given, folder, at=2):
    """Stop after some campaigns, or at the first sign of them. Return how many were done."""

    def stop(stage, done, total):
        if stage.startswith("Attacking") and done >= at:
            raise KeyboardInterrupt(done)

    with pytest.raises(KeyboardInterrupt) as stopped:
        audit(given, folder=folder, progress=stop)
    return stopped.value.args[0]


def test_an_interrupted_audit_repeats_no_campaign(in_one_go, tmp_path, monkeypatch):
    ran, run = [], threats.run_campaign
    monkeypatch.setattr(threats, "run_campaign", lambda *each: ran.append(each[2]) or run(*each))
    interrupt(scheme(), tmp_path)
    resumed = audit(scheme(), folder=tmp_path)
    assert (resumed.trials, resumed.worst.calls) == (in_one_go.trials, in_one_go.worst.calls)
    assert len(ran) == len(set(ran)) > 2
    assert not list(tmp_path.glob(".*"))


def test_a_changed_scheme_starts_afresh_even_if_its_code_is_the_same(tmp_path):
    def sized(size):
        return scheme(embed=lambda host, payload, key: embed(host, payload, key, size))

    interrupt(sized(3), tmp_path)
    assert interrupt(sized(3), tmp_path, at=0) == 2
    assert interrupt(sized(4), tmp_path, at=0) == 0


def test_an_embedder_whose_results_vary_is_audited_and_resumed(tmp_path):
    rng = np.random.default_rng(0)
    dithered = scheme(embed=lambda host, *rest: embed(host, *rest) + rng.normal(0, 0.5, host.shape))
    interrupt(dithered, tmp_path)
    assert interrupt(dithered, tmp_path, at=0) == 2
    assert audit(dithered, folder=tmp_path).outcome == "leaks"


@pytest.mark.filterwarnings("error::markleak.MarkleakWarning")
def test_processes_and_a_cluster_give_the_same_trials(in_one_go, project, cluster, capfd):
    (glue := project / "model.py").write_text(
        f"{GLUE}import os, threading\nmodel = threading.Lock()\nprint('loaded in', os.getpid())"
    )
    assert audit(glue, workers=2).trials == in_one_go.trials
    assert capfd.readouterr().err.count(f"loaded in {os.getpid()}\n") == 1
    assert audit(glue, client=cluster).trials == in_one_go.trials
    assert audit(scheme(), client=cluster, strength=0).outcome == "unreadable"


def test_a_scheme_that_fails_in_a_worker_runs_here_or_on_a_cluster_says_why(project, cluster):
    (glue := project / "homely.py").write_text(
        f"{GLUE}import os\nassert os.getpid() == {os.getpid()}, 'only here'"
    )
    with pytest.warns(markleak.MarkleakWarning, match="only here.*using one core") as caught:
        assert audit(glue, workers=2, strength=[0, 0.1]).outcome == "unreadable"
    assert len(caught) == 1
    with pytest.raises(markleak.InputError, match=r"cannot be sent to a worker.*only here"):
        audit(glue, client=cluster)


def test_the_command_prints_clean_json_that_says_how_to_repeat_it(project, monkeypatch, capfd):
    (project / "loud.py").write_text(
        f"{GLUE}import ctypes, os\nquiet = decode\nos.write(1, b'a program')\n"
        "ctypes.CDLL(None).puts(b'compiled code')\n"
        "def decode(marked, key):\n    print('decoding')\n    return quiet(marked, key)\n"
    )
    monkeypatch.chdir(project)

    def printed(command):
        with pytest.raises(SystemExit, match="0"):
            main([*shlex.split(command)[1:], "--workers", "1", "--json"])
        ctypes.CDLL(None).fflush(None)
        out, err = capfd.readouterr()
        assert err.count("decoding") == 2
        assert "should take about" in err
        return json.loads(out)

    first = printed("markleak audit hosts -o out --watermarker loud.py --strength -2.5,0 --files 2")
    again = printed(first["audit_command"])
    assert [each["hosts"]["files"] for each in first["threat_audits"]] == [2, 2]
    for name in ("settings", "threats", "threat_audits"):
        assert again[name] == first[name]


def test_the_results_keep_their_fields_and_gain_the_threats(in_one_go):
    results = audit_json(in_one_go)
    assert record.rows(in_one_go)["rows"] == [each.record() for each in in_one_go.trials]
    assert results.keys() >= {
        *("format_version", "outcome", "outside", "settings", "focus_dwr", "hosts", "versions"),
        *("audit_command", "worked_case", "strengths", "distortions", "defences"),
        *("security_levels", "readable_bit_error_rate"),
    }
    assert results["hosts"][0].keys() >= {"frames", "seconds", "n_blocks", "samples_sha256"}
    assert (results["keyed"], results["audit_command"]) == (True, None)
    assert list(results["threats"]) == ["remove", "copy", "read", "forge"]
    assert results["threats"]["copy"]["achieved"]
    way = ("files", "attack", "knowledge", "success", "control", "psnr")
    assert None not in [results["threats"]["copy"][name] for name in way]
    nothing = audit_json(replace(in_one_go, threat_audits=[replace(in_one_go.worst, trials=())]))
    assert nothing["threats"]["copy"].items() >= {"achieved": False, **dict.fromkeys(way)}.items()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--strength", "2"), "needs --watermarker"),
        (("--watermarker", "a.py", "--strength", "strong"), "give numbers"),
        (("--watermarker", "a.py", "--dwr", "30"), "--dwr does not apply"),
        (("--watermarker", "a.py", "--files", "0"), "--files"),
    ],
)
def test_a_bad_call_is_a_usage_error(run, project, tmp_path, options, cause):
    result = run("audit", project / "hosts", "-o", tmp_path / "out", *options)
    assert result.exit_code == 2
    assert cause in result.stderr


def test_a_quantiser_whose_key_only_scrambles_falls_to_its_comb_and_to_its_own_code():
    def pad(key):
        return np.resize(np.random.default_rng(key).integers(2, size=16), HOSTS[0].shape)

    scrambled = scheme(
        payload_bits=16,
        embed=lambda x, bits, key: x // 8 * 8 + 2 + 4 * (np.resize(bits, x.shape) ^ pad(key)),
        decode=lambda y, key: (y // 4 % 2 ^ pad(key)).ravel()[:16],
    )
    trials = audit(scrambled, pictures(24)).trials
    forgers = {trial.attack for trial in trials if trial.threat == "forge" and trial.achieved}
    assert forgers == {attacks.QUANTISER, attacks.OWN_KEY}
