from pathlib import Path

import numpy as np
import pytest
import soundfile
import xarray
from marking_samples import recording, run, squared_error
from PIL import Image

import markleak

pytestmark = pytest.mark.usefixtures("folder")

ATTACK = "attack marked.png --block 8 --truth secret.npz"


def test_the_json_the_estimate_and_the_function_agree():
    result = run("attack", "marked.png", "-o", "found.npz", "--truth", "secret.npz", "--json").json
    estimate, secret = markleak.attack("marked.png"), markleak.Secret.load("secret.npz")
    expected = {
        "verdict": "message",
        "method": "adaptive",
        "scheme": "on-off",
        "block": [8, 8],
        "offset": [0, 0],
        "n_blocks": 576,
        "converged": True,
        "bit_error_rate": np.mean(estimate.bits != secret.bits),
        "expected_bit_error_rate": pytest.approx(estimate.expected_bit_error_rate),
        "key_error": pytest.approx(markleak.score(estimate, secret).key_error),
    }
    assert {name: result[name] for name in expected} == expected
    assert result["files"][0]["bits"] == "".join(map(str, estimate.bits))
    np.testing.assert_allclose(result["key"], estimate.key)
    np.testing.assert_array_equal(markleak.Estimate.load("found.npz").key, result["key"])


def test_the_truth_scores_the_attack_and_does_not_help_it():
    blind, scored = run("attack marked.png --block 8 --json").json, run(ATTACK, "--json").json
    assert "key_error" not in blind
    assert blind == {name: scored[name] for name in blind}


def test_the_verdict_comes_first_with_how_far_to_trust_it():
    result = run(ATTACK)
    assert result.out.startswith("Verdict: message\n")
    for words in ("overwhelming", "Expected key error", "Expected bit error rate", "\nKey\n"):
        assert words in result.out
    assert not result.err


def test_removal_with_the_estimate_comes_7_db_closer_to_the_host(camera):
    Image.fromarray(camera).save("host.png")
    run("embed host.png -o marked.png --secret-out secret.npz --seed 0 --force")
    run("attack", "marked.png", "-o", "found.npz")
    run("remove", "marked.png", "--key", "found.npz", "-o", "restored.png")
    before, after = (np.array(Image.open(name)) for name in ("marked.png", "restored.png"))
    assert 10 * np.log10(squared_error(before, camera) / squared_error(after, camera)) > 7


@pytest.mark.parametrize("method", ["adaptive", "vb"])
def test_with_no_mark_no_key_is_presented(method):
    attack = ("attack", "host.png", "--block", 8, "--method", method)
    result = run(*attack, "--json", "-o", "found.npz").json
    assert result["verdict"] == "none"
    assert result["key"] is result["expected_key_error"] is result["files"][0]["bits"] is None
    words = run(*attack).out
    assert "no proof" in words
    assert "key" not in words.lower()
    for command in (("decode",), ("remove", "-o", "restored.png")):
        refusal = run(*command, "host.png", "--key", "found.npz")
        assert refusal.status == 1
        assert "found no key" in refusal.err


@pytest.mark.parametrize("scheme", ["antipodal", "two-pattern"])
def test_text_is_read_whichever_way_round_the_patterns_come(scheme):
    run(
        "embed host.png -o two.png --secret-out two.npz --dwr 24 --seed 0 --message é",
        "--scheme",
        scheme,
    )
    result = run("attack two.png --block 8 --truth two.npz --json").json
    assert (result["scheme"], result["message"]) == (scheme, "é")
    assert result["key_error"] < 0.2
    assert result["bit_error_rate"] < 0.05


def test_a_constant_mark_gives_a_key_and_no_bits():
    embed = "embed host.png -o tile.png --secret-out tile.npz --scheme constant --dwr 24 --seed 0"
    run(embed)
    result = run("attack", "tile.png", "--block", 8, "--truth", "tile.npz", "--json").json
    assert (result["verdict"], result["files"][0]["bits"]) == ("pattern", None)
    assert result["key_correlation"] > 0.95
    assert "Bits" not in run("attack", "tile.png", "--block", 8).out


def test_a_folder_gives_each_files_bits_and_text(camera):
    Path("photos").mkdir()
    Path("photos/notes.txt").write_text("not media")
    hosts = {"甲": camera[:160, 250:], "b": camera[:200, :170]}
    for text, host in hosts.items():
        options = {"key": "secret.npz", "message": text, "secret_path": f"{text}.npz"}
        markleak.embed_file(host, f"photos/{text}.png", **options)
    attack = ("attack", "photos", "--block", 8, "--truth", "b.npz", "--truth", "甲.npz")
    result = run(*attack, "--json")
    files = [(file["message"], len(file["bits"])) for file in result.json["files"]]
    assert files == [("b", 525), ("甲", 640)]
    assert result.json["n_bits"] == 1165
    assert result.json["bit_error_rate"] < 0.05
    assert "notes.txt" in result.err
    assert any("甲.png" in line and '"甲"' in line for line in run(*attack).out.splitlines())


def test_a_recording_is_attacked_with_its_gain():
    soundfile.write("host.wav", recording(), 16000)
    options = "--block 512 --scheme antipodal --gain rms"
    run(f"embed host.wav -o marked.wav --secret-out sound.npz --dwr 22 --seed 0 {options}")
    result = run(f"attack marked.wav --truth sound.npz --offset 0 --json {options}").json
    assert (result["verdict"], result["block"], result["gain"]) == ("message", [512], "rms")
    assert result["key_correlation"] > 0.9
    assert result["bit_error_rate"] < 0.03


def test_an_offset_is_taken_as_row_and_column():
    Image.open("marked.png").crop((5, 2, 192, 192)).save("marked.png")
    result = run(ATTACK, "--offset", "6,3", "--json").json
    assert (result["verdict"], result["offset"]) == ("message", [6, 3])
    assert result["key_error"] < 0.2
    assert result["bit_error_rate"] < 0.1


@pytest.mark.parametrize("known", [("--known-message", "secret.npz"), ("--known-host", "host.png")])
def test_what_the_attacker_knows_removes_the_bit_errors(known):
    assert run(ATTACK, "--json").json["bit_error_rate"] > 0
    assert run(ATTACK, *known, "--json").json["bit_error_rate"] == 0


def test_gibbs_takes_its_options_and_writes_every_output():
    gibbs = f"{ATTACK} --method gibbs --chains 2 --draws 12 --burn-in 5 --seed 3 --json"
    first = run(gibbs, "--draws-out", "draws.nc", "--report", "page.html", "-o", "found.npz")
    assert "mixed poorly" in first.err
    with xarray.open_dataset("draws.nc", group="posterior") as posterior:
        assert posterior["key"].shape == (2, 12, 64)
    assert "marked.png" in Path("page.html").read_text(encoding="utf-8")
    assert markleak.Estimate.load("found.npz").diagnostics == first.json["diagnostics"]
    assert run(gibbs).json["key"] == first.json["key"] != run(gibbs, "--exact").json["key"]


def test_vb_stops_where_it_is_told_to():
    result = run(ATTACK, "--method", "vb", "--max-iter", 2, "-o", "found.npz")
    assert "vb, not converged" in result.out
    assert len(markleak.Estimate.load("found.npz").elbo) == 2


def test_a_scheduler_gives_the_local_result(cluster):
    remote = run(ATTACK, "--scheduler", cluster.scheduler.address, "--json").json
    np.testing.assert_allclose(remote["key"], run(ATTACK, "--json").json["key"], atol=1e-6)
