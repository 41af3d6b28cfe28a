import json

import numpy as np
import pytest
import soundfile
from audio_samples import music
from click.testing import CliRunner
from PIL import Image

from markleak.benchmarks.calibration import CalibrationRow, CalibrationTrial, KeyErrors, refit
from markleak.benchmarks.catalogue import CALIBRATION_CASES
from markleak.cli import main
from markleak.hosts.calibrations import REFITTED


def row(case="picture", **figures):
    words = {"host": "", "scheme": "on-off", "verdict": "message", "doubts": ""}
    return CalibrationRow(case=case, **words, **figures)


def test_every_constant_is_refitted_by_one_case():
    constants = [case.constant for case in CALIBRATION_CASES.values() if case.constant]
    assert sorted(constants) == sorted(REFITTED)


def test_the_refit_finds_the_constants_that_made_the_errors():
    noise, plain = np.random.default_rng(0).standard_normal(20_000), np.full(20_000, 0.1**2)
    wide = KeyErrors(np.sqrt(3 * plain) * noise, REFITTED["picture_overdispersion"] * plain)
    lasting = KeyErrors(np.sqrt(plain + 0.2**2) * noise, plain + REFITTED["mask_error"] ** 2)
    found = refit([CalibrationTrial(row(), key=wide), CalibrationTrial(row("mask"), key=lasting)])
    assert {each.name: each.refitted for each in found} == pytest.approx(
        {"picture_overdispersion": 3, "mask_error": 0.2}, rel=0.05
    )


@pytest.mark.parametrize(
    ("real", "expected", "holds"),
    [(0.03, 0.001, True), (0.04, 0.001, False), (0.39, 0.2, True), (0.41, 0.2, False)],
)
def test_a_figure_holds_within_a_factor_of_two_or_three_points(real, expected, holds):
    assert row(bit_error_rate=real, expected_bit_error_rate=expected).holds == holds


def test_the_command_refits_on_one_set_and_checks_on_another(camera, tmp_path):
    first, second, figure = (tmp_path / name for name in ("a.png", "b.png", "curves.png"))
    Image.fromarray(camera[:160, 200:360]).save(first)
    Image.fromarray(camera[160:320, 200:360]).save(second)
    soundfile.write(sound := tmp_path / "c.wav", music(16_000), 16_000)

    def run(*words):
        cases = ("--case", "picture,h264-18,mp3")
        return CliRunner().invoke(main, ["benchmark", "calibration", *cases, *map(str, words)])

    ended = run(second, sound, "--fit", first, "--figure", figure, "--json")
    assert ended.exit_code == 0, ended.output
    results = json.loads(ended.stdout)
    assert [(each["name"], each["trials"]) for each in results["constants"]] == [
        ("picture_overdispersion", 1)
    ]
    picture, video, mp3 = results["cases"]
    assert 0.8 < picture["coverage"] <= 1
    assert picture["within"] == video["within"] == mp3["within"] == 1
    assert video["coverage"] is None
    assert Image.open(figure).width > 1000
    assert "is in both sets" in run(first, "--fit", first).output
