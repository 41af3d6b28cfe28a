"""The installed package runs away from the checkout. Its dependencies are this environment's."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*words, cwd, **variables):
    done = subprocess.run(
        list(map(str, words)), cwd=cwd, env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(copy):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=copy)
    return next((copy / "dist").glob("*.whl"))


def git_url(copy):
    if shutil.which("git") is None:
        pytest.skip("git is not installed")
    plain = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for step in (("init",), ("add", "."), (*author, "commit", "-m", "Copy the source")):
        run("git", *step, cwd=copy, **plain)
    return f"git+{copy.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_the_demo_runs_outside_the_checkout(package, tmp_path):
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(ROOT / "src", copy / "src", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    offline = ("--no-deps", "--no-index", "--no-build-isolation", "--no-compile")
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, package(copy), cwd=copy)
    shutil.rmtree(copy)

    installed = {"cwd": tmp_path, "PYTHONPATH": str(site)}
    home = run(sys.executable, "-c", "import markleak; print(markleak.__file__)", **installed)
    result = json.loads(run(site / "bin" / "markleak", "demo", "--seed", 0, "--json", **installed))
    assert Path(home.strip()).parent == site / "markleak"
    assert (site / "markleak" / "py.typed").exists()
    assert result["verdict"] == "message"
    assert all((tmp_path / path).stat().st_size for path in result["outputs"].values())
