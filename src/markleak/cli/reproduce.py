"""`markleak reproduce`."""

import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from markleak.cli import terminal
from markleak.cli.options import PATH, folder_option, force_option, json_option, seed_option
from markleak.report.text import counted, percent

if TYPE_CHECKING:
    from markleak.benchmarks.reproduction import Reproduction, SolverSummary

_TABLE = "results.csv"


@click.command("reproduce")
@click.argument("images", nargs=-1, type=PATH, metavar="[IMAGE]...")
@folder_option(required=True, help="The folder for the figures and results.csv.")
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
    from markleak.benchmarks.cases import open_photographs, read_photographs
    from markleak.benchmarks.reproduction import FULL, QUICK, reproduce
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
        reproduction = reproduce(photographs, QUICK if quick else FULL, seed, progress)
        progress("Drawing the figures", 0, None)
        contents = {_TABLE: csv_text(reproduction.rows()).encode(), **draw_figures(reproduction)}
        write_together(folder, contents, force)
    if as_json:
        terminal.print_json(
            {
                "seed": seed,
                "quick": quick,
                "synthetic": reproduction.summaries(reproduction.synthetic),
                "photographs": reproduction.summaries(reproduction.photographs),
                "files": [output / name for name in names],
            }
        )
        return
    _print_reproduction(reproduction)
    terminal.say()
    terminal.say(f"Wrote {counted(len(names) - 1, 'figure')} and {_TABLE} to {output}.")
    terminal.say(f"Repeat this run with --seed {seed}.")


def _print_reproduction(reproduction: "Reproduction") -> None:
    from markleak.benchmarks.reproduction import DWR, PUBLISHED, VB

    hosts = counted(len(reproduction.synthetic), "synthetic host")
    terminal.say(f"{hosts} at {DWR} dB, with median errors", bold=True)
    _print_summaries(reproduction.summaries(reproduction.synthetic))
    published = (f"{bits:g} and {key:g} for {each}" for each, (bits, key) in PUBLISHED.items())
    terminal.say(f"  The paper has, from one host, {', and '.join(published)}.")

    hosts = counted(len(reproduction.photographs), "photograph")
    terminal.heading(f"{hosts} at {DWR} dB, with mean errors")
    _print_summaries(reproduction.summaries(reproduction.photographs))
    settled = [reproduction.at(case, VB).settled_after for case in reproduction.photographs]
    soon = sum(each is not None and each < 20 for each in settled)
    terminal.say(f"  vb converged in under 20 iterations on {soon} of {hosts}.")


def _print_summaries(summaries: Sequence["SolverSummary"]) -> None:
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
