import json

import numpy as np
from PIL import Image

import markleak


def test_the_demo_reports_what_its_saved_files_bear_out(run, camera, tmp_path):
    printed = json.loads(run("demo", "-o", tmp_path, "--seed", 1, "--json").stdout)
    secret = markleak.Secret.load(tmp_path / "secret.npz")
    scores = markleak.score(markleak.Estimate.load(tmp_path / "estimate.npz"), secret)
    assert (printed["verdict"], printed["message"]) == ("message", "Hello from markleak")
    assert printed["bit_error_rate"] == scores.bit_error_rate < 0.1
    assert printed["key_error"] == scores.key_error < 0.1
    assert np.array_equal(Image.open(tmp_path / "host.png"), camera)
    assert np.mean(markleak.decode(tmp_path / "marked.png", secret) != secret.bits) < 0.15
    assert Image.open(tmp_path / "result.png").width > 1000
    assert "Hello from markleak" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "secret.npz").stat().st_mode & 0o077 == 0

    again = run("demo", "-o", tmp_path)
    assert again.exit_code == 1
    assert "--force" in again.stderr
