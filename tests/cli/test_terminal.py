import re
import subprocess
import sys
from pathlib import Path

import click
from marking_samples import run

from markleak import __version__
from markleak.cli import main, terminal

DOCS = Path(__file__).parents[2] / "docs"
COMMANDS = main.list_commands(click.Context(main))


def test_help_loads_nothing_heavy():
    script = f"""
import contextlib, sys, markleak.cli
for command in ["", *{COMMANDS}]:
    with contextlib.suppress(SystemExit):
        markleak.cli.main([*command.split(), "--help"])
sys.exit(" ".join({{"numpy", "rich", "matplotlib"}} & set(sys.modules)) or 0)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.count("Usage:") == len(COMMANDS) + 1


def test_the_bare_command_shows_help_and_the_version_is_the_packages():
    assert all(name in run("").err for name in COMMANDS)
    assert __version__ in run("--version").out


def test_every_command_and_option_is_documented():
    pages = {page.name: page.read_text(encoding="utf-8") for page in DOCS.glob("*.md")}
    documented = set(re.findall(r"--[a-z-]+", "".join(pages.values())))
    for name in COMMANDS:
        assert f"## {name}" in pages["commands.md"]
        assert set(re.findall(r"^  (?:-\w, )?(--[a-z-]+)", run(name, "-h").out, re.M)) <= documented


def test_columns_line_up_under_wide_letters(capsys):
    terminal.print_table(("File", "Blocks"), [("照片", 5), ("[b]\n", "1,024")])
    assert capsys.readouterr().out.splitlines() == [
        r"  File   Blocks",
        r"  照片        5",
        r"  [b]\n   1,024",
    ]


def test_a_log_gets_progress_now_and_then_with_the_time_left(capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(terminal.time, "monotonic", iter([0, 1, 5, 13, 14]).__next__)
        with terminal.progress() as progress:
            for done in (0, 1, 3, 4):
                progress("Fitting", done, 9)
    assert capsys.readouterr() == ("", "Fitting: 3 of 9, about 24 s left\n")


def test_a_terminal_gets_a_bar_whose_label_is_not_markup(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with terminal.progress() as progress:
        progress("Reading [red]", 2, 5)
    out, err = capsys.readouterr()
    assert not out
    assert "Reading [red]" in err
