"""The examples in the documentation run, and its links lead somewhere."""

import json
import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner
from PIL import Image

import markleak
from markleak.cli import main
from markleak.grid import Grid

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    assert found
    return "\n".join(found)


@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/python.md", "docs/development.md", "docs/masks.md", "docs/watermarkers.md"],
)
@pytest.mark.filterwarnings("ignore::markleak.MarkleakWarning")
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(examples(ROOT / page, "python"), page, "exec"), {"__name__": "__main__"})


def test_the_readme_s_commands_run(camera, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(camera[:192, 128:320]).save("photo.png")
    Path("photos").mkdir()
    for number, part in enumerate(Grid.at_origin((48, 48)).split(camera[128:320, 192:384])):
        Image.fromarray(part).save(f"photos/{number}.png")
    Path("my_scheme.py").write_text(
        examples(ROOT / "README.md", "python").split("import markleak")[0]
    )
    outputs = {}
    for line in filter(None, examples(ROOT / "README.md", "sh").splitlines()):
        program, *words = shlex.split(line)
        seed = ["--seed", "0"] if words[0] in ("embed", "audit") else []
        result = CliRunner().invoke(main, words + seed)
        assert (program, result.exit_code) == ("markleak", 0), result.output
        outputs[words[0]] = result.output
    assert "Studio 7" in outputs["attack"]
    assert "Studio 7" in outputs["decode"]
    assert json.loads(Path("audit/results.json").read_text("utf-8"))["outcome"] == "leaks"
    written = ("attack.html", "restored.png", "audit/report.html", "audit-own/report.html")
    assert all(Path(each).exists() for each in written)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_public_name_exists_and_is_documented():
    text = (ROOT / "docs/python.md").read_text("utf-8")
    assert [name for name in markleak.__all__ if name not in text] == []
    assert all(getattr(markleak, name).__doc__ for name in markleak.__all__)
