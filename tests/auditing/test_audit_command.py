import csv
import json
import shlex

import pytest
from PIL import Image

NAME = "=SUM(1) <b>$x^$ [red]&水.png"


@pytest.fixture(scope="module")
def audited(camera, run, tmp_path_factory):
    """One audit, of a file whose name looks like a formula, HTML, mathtext and Rich markup."""
    folder = tmp_path_factory.mktemp("audited")
    Image.fromarray(camera[32:288, 96:352]).save(folder / NAME)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        options = ("--dwr", "20,70", "--keys", 1, "--seed", 7, "--workers", 1)
        result = run("audit", NAME, "-o", "out", *options)
    assert result.exit_code == 0, result.output
    return folder, result.stdout, json.loads((folder / "out/results.json").read_text())


def test_on_off_and_improved_leak_and_a_key_per_block_does_not(audited):
    _, printed, results = audited
    defences = {each["defence"]: each for each in results["defences"]}
    assert results["outcome"] == "leaks"
    assert "leaks its key" in printed.splitlines()[0]
    assert defences["none"]["leak"] == defences["improved"]["leak"] == "leaks"
    assert defences["natural"]["key_correlation"]["median"] > 0.7
    assert defences["key-per-block"]["leak"] == "not found"
    assert defences["key-per-block"]["readable"]
    psnrs = [each["psnr"]["median"] for each in defences.values()]
    assert max(psnrs) - min(psnrs) < 0.5


def test_a_leak_allows_removal_and_forgery_and_no_leak_allows_neither(audited):
    defences = {each["defence"]: each for each in audited[2]["defences"]}
    plain, hidden = defences["none"], defences["key-per-block"]
    assert plain["holder_bit_error_rate"]["median"] < 0.1
    assert plain["removal_bit_error_rate"]["median"] > 0.35
    assert plain["forgery_bit_error_rate"]["median"] < 0.1
    assert hidden["removal_bit_error_rate"] == hidden["holder_bit_error_rate"]
    assert hidden["forgery_bit_error_rate"]["median"] > 0.4


def test_a_defence_that_hides_only_part_is_judged_by_what_it_allows(audited):
    _, printed, results = audited
    defences = {each["defence"]: each for each in results["defences"]}
    assert len(defences) == 7
    assert defences["circular"]["subspace_overlap"]["median"] > 0.9
    for name in ("circular", "key-per-file"):
        assert defences[name]["readable"]
        assert defences[name]["removal_bit_error_rate"]["median"] > 0.35
    assert "subspace leaks" in printed
    assert "file's key leaks" in printed


def test_distortions_and_informed_attackers_are_measured(audited):
    results = audited[2]
    errors = {each["distortion"]: each["holder_bit_error_rate"] for each in results["distortions"]}
    assert list(errors) == ["none", "JPEG 90", "JPEG 75", "noise 30 dB", "noise 20 dB"]
    assert errors["JPEG 75"]["median"] > errors["none"]["median"]
    levels = {(each["attack"], each["correlation"]): each for each in results["security_levels"]}
    assert len(levels) == 6
    assert levels["known-host", 0.99]["blocks"] <= levels["blind", 0.99]["blocks"]
    assert levels["blind", 0.9]["pictures"] == pytest.approx(levels["blind", 0.9]["blocks"] / 1024)


def test_a_strength_that_rounds_away_is_reported_and_not_called_safe(audited):
    _, printed, results = audited
    assert {row["status"] for row in results["rows"] if row["dwr"] == 70} == {"rounds away"}
    assert results["strengths"][1]["leak"] is None
    assert "rounds away" in printed


def test_the_pages_figures_equal_those_of_separate_commands(audited, run, monkeypatch):
    folder, _, results = audited
    monkeypatch.chdir(folder)
    embedded, attacked = (
        json.loads(run(*shlex.split(command)[1:], "--json").stdout)
        for command in results["worked_case"]["commands"]
    )
    row = results["worked_case"]["row"]
    assert embedded["psnr"] == pytest.approx(row["psnr"], abs=1e-9)
    for name in ("key_error", "key_correlation", "bit_error_rate"):
        assert attacked[name] == pytest.approx(row[name], abs=1e-9)
    page = (folder / "out/report.html").read_text()
    assert f"key error of <b>{attacked['key_error']:.3f}</b>" in page
    assert f"{embedded['psnr']:.1f}\N{NO-BREAK SPACE}dB" in page


def test_the_file_name_stays_text(audited):
    folder, _, results = audited
    page = (folder / "out/report.html").read_text()
    with (folder / "out/results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert "=SUM(1) &lt;b&gt;$x^$ [red]&amp;水.png" in page
    assert "<b>$x" not in page
    assert {row["hosts"] for row in rows} == {f"'{NAME}"}
    assert len(rows) == len(results["rows"])
    assert results["hosts"][0]["name"] == NAME
    assert NAME in shlex.split(results["audit_command"])


def test_finished_results_are_all_that_is_left_and_are_kept(audited, run):
    folder = audited[0]
    files = {path.name: path.read_bytes() for path in (folder / "out").iterdir()}
    assert set(files) == {"report.html", "results.csv", "results.json"}
    again = run("audit", folder / NAME, "-o", folder / "out")
    assert again.exit_code == 1
    assert "--force" in again.stderr
    assert files == {path.name: path.read_bytes() for path in (folder / "out").iterdir()}


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        (("--dwr", "40:20:5"), 2, "20:40:5"),
        (("--dwr", "20:40:0"), 2, "20:40:5"),
        (("--dwr", "nan"), 2, "not usable"),
        (("--dwr", "500"), 2, "not usable"),
        (("--decoder", "a:b"), 2, "--embedder"),
        (("--embedder", "a:b", "--scheme", "on-off"), 2, "--scheme"),
        (("--embedder", "no_such_module:embed"), 1, "no_such_module"),
        (("--embedder", "missing.py:embed"), 1, "no such file"),
        (("--embedder", "json:missing"), 1, "no function missing"),
        (("--embedder", "json:dumps"), 1, "(host, bits, dwr, seed)"),
        (("--channel", "blue"), 1, "photograph.png"),
    ],
)
def test_a_bad_call_gives_one_message_and_no_folder(
    run, small_file, tmp_path, options, status, cause
):
    result = run("audit", small_file, "-o", tmp_path / "new" / "out", *options)
    assert result.exit_code == status
    assert cause in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert not list(tmp_path.iterdir())
