"""`markleak reproduce`."""

import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from markleak.cli import terminal
from markleak.cli.options import (
    PATH,
    folder_option,
    force_option,
    json_option,
    seed_option,
)
from markleak.report.text import counted, percent

if TYPE_CHECKING:
    from markleak.benchmarks.reproduce.study import Study, Summary

_TABLE = "results.csv"


@click.command("reproduce")
@click.argument("images", nargs=-1, type=PATH, metavar="[IMAGE]...")
@folder_option(
    required=True,
    help="The folder for the figures and results.csv.",
)
@click.option(
    "--quick",
    is_flag=True,
    help="Take 8 synthetic hosts, every fifth DWR, and the middle 512×512 of each image.",
)
@seed_option
@force_option
@json_option
def command(
    images: tuple[Path, ...],
    output: Path,
    quick: bool,
    seed: int | None,
    force: bool,
    as_json: bool,
) -> None:
    """Repeat the experiments of the paper.

    Draws its Figures 4 to 10, for synthetic hosts and for each IMAGE, which is a file or a folder.
    Without images it uses a bundled photograph.
    """
    from markleak.benchmarks.photographs import open_photographs, read_photographs
    from markleak.benchmarks.reproduce.study import FULL, QUICK, run_study
    from markleak.outputs import output_folder, write_together
    from markleak.report.paper_figures import draw_figures, figure_names
    from markleak.report.tables import csv_text

    seed = secrets.randbelow(10**6) if seed is None else seed
    sources = open_photographs(images)
    photographs = list(read_photographs(sources))
    names = [_TABLE, *figure_names(len(photographs))]
    with (
        output_folder(output, names, force, [each.path for each in sources]) as folder,
        terminal.progress() as progress,
    ):
        study = run_study(photographs, QUICK if quick else FULL, seed, progress)
        progress("Drawing the figures", 0, None)
        contents = {_TABLE: csv_text(study.rows()).encode(), **draw_figures(study)}
        write_together(folder, contents, force)
    if as_json:
        terminal.print_json(
            {
                "seed": seed,
                "quick": quick,
                "synthetic": study.summaries(study.synthetic),
                "photographs": study.summaries(study.photographs),
                "files": [output / name for name in names],
            }
        )
        return
    _print_study(study)
    terminal.say()
    terminal.say(f"Wrote {counted(len(names) - 1, 'figure')} and {_TABLE} to {output}.")
    terminal.say(f"Repeat this run with --seed {seed}.")


def _print_study(study: "Study") -> None:
    from markleak.benchmarks.reproduce.study import DWR, PUBLISHED
    from markleak.benchmarks.reproduce.trials import VB

    hosts = counted(len(study.synthetic), "synthetic host")
    terminal.say(f"{hosts} at {DWR} dB, with median errors", bold=True)
    _print_summaries(study.summaries(study.synthetic))
    published = (f"{bits:g} and {key:g} for {each}" for each, (bits, key) in PUBLISHED.items())
    terminal.say(f"  The paper has, from one host, {', and '.join(published)}.")

    hosts = counted(len(study.photographs), "photograph")
    terminal.heading(f"{hosts} at {DWR} dB, with mean errors")
    _print_summaries(study.summaries(study.photographs))
    settled = [study.at(case, VB).settled_after for case in study.photographs]
    soon = sum(each is not None and each < 20 for each in settled)
    terminal.say(f"  vb converged in under 20 iterations on {soon} of {hosts}.")


def _print_summaries(summaries: Sequence["Summary"]) -> None:
    terminal.print_table(
        ("Method", "Bit errors", "Key error", "Its middle 80%", "In 95% band", "Converged"),
        (
            (
                each.method + " --exact" * each.exact,
                f"{each.bit_error_rate:.4f}",
                f"{each.key_error:.3f}",
                "{:.2f}–{:.2f}".format(*each.key_error_deciles),
                percent(each.coverage),
                f"{each.converged} of {each.hosts}",
            )
            for each in summaries
        ),
    )
