"""`markleak reproduce`, on a plan cut down to seconds."""

import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from markleak import attack_blocks, score
from markleak.benchmarks import reproduction
from markleak.benchmarks.reproduction import photograph_case, synthetic_case
from markleak.cli import main
from markleak.report import paper_figures


@pytest.fixture(autouse=True)
def _tiny_plan(monkeypatch):
    monkeypatch.setattr(
        reproduction, "QUICK", reproduction.ReproductionPlan(1, (20, 30), sweeps=20, side=128)
    )


@pytest.fixture
def _no_drawing(monkeypatch):
    monkeypatch.setattr(paper_figures, "draw_figures", lambda _: {})


def reproduce(*words):
    words = ["reproduce", "--quick", *map(str, words)]
    return CliRunner().invoke(main, words, catch_exceptions=False)


def read_rows(folder):
    with (folder / "results.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("host", ["synthetic", "photograph"])
def test_cases_are_marked_as_in_section_5(host, camera):
    case = synthetic_case(0) if host == "synthetic" else photograph_case(host, camera, 0)
    key, change = case.key(25), case.marked(25) - case.host
    assert case.host.shape == (4096, 64)
    assert 10 * np.log10(case.host.var() / key.var()) == pytest.approx(25)
    assert key.mean() == pytest.approx(0, abs=1e-12)
    assert case.bits.mean() == pytest.approx(0.5, abs=0.04)
    assert np.allclose(change[case.bits == 1], key)
    assert not change[case.bits == 0].any()


def test_the_figures_and_the_table_are_written(camera, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "=照片 $a_$.png"
    Image.fromarray(camera[:300, :203]).convert("RGB").save(name)
    result = reproduce(name, "-o", "out", "--seed", 3, "--json")
    assert result.exit_code == 0, result.stderr
    summary, rows = json.loads(result.stdout), read_rows(tmp_path / "out")
    pictures = sorted((tmp_path / "out").glob("*.png"))
    assert {int(each.name.split("-")[1]) for each in pictures} == set(range(4, 11))
    assert all(np.array(Image.open(each)).std() > 5 for each in pictures)
    assert len(summary["files"]) == len(pictures) + 1
    assert {(row["host"], row["dwr"]) for row in rows} == {
        ("synthetic", "30"),
        (f"'{name}", "20"),
        (f"'{name}", "30"),
    }

    case = synthetic_case([3, 0])
    direct = score(
        attack_blocks(case.marked(30), method="vb", max_iter=100, tol=0), case.secret(30)
    )
    row = next(row for row in rows if (row["host"], row["method"]) == ("synthetic", "vb"))
    reported = next(each for each in summary["synthetic"] if each["method"] == "vb")
    assert float(row["key_error"]) == reported["key_error"] == direct.key_error


@pytest.mark.usefixtures("_no_drawing")
def test_the_printed_seed_repeats_a_run_and_only_force_replaces_it(tmp_path):
    first = reproduce("-o", tmp_path)
    rows = read_rows(tmp_path)
    assert rows[-1]["host"] == "camera"
    assert f"--seed {rows[0]['seed']}" in first.stdout
    refused = reproduce("-o", tmp_path)
    assert refused.exit_code == 1
    assert "--force" in refused.stderr
    assert reproduce("-o", tmp_path, "--seed", rows[0]["seed"], "--force").stdout == first.stdout
    assert read_rows(tmp_path) == rows


@pytest.mark.parametrize("fault", ["missing", "flat", "small", "damaged"])
def test_an_unusable_image_leaves_nothing_behind(fault, camera, tmp_path):
    path = tmp_path / "host.png"
    if fault != "missing":
        Image.fromarray({"flat": 0 * camera, "small": camera[:40]}.get(fault, camera)).save(path)
    if fault == "damaged":
        path.write_bytes(path.read_bytes()[:5000])
    result = reproduce(path, "-o", tmp_path / "out")
    assert result.exit_code == 1
    assert "host.png" in result.stderr
    assert not (tmp_path / "out").exists()


def test_many_photographs_go_six_to_a_figure():
    six, seven = paper_figures.figure_names(6), paper_figures.figure_names(7)
    assert set(seven) - set(six) == {name.replace(".png", "-2.png") for name in six[3:]}
