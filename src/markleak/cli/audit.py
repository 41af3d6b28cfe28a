"""`markleak audit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from markleak.cli import terminal
from markleak.cli.options import (
    PATH,
    ChannelType,
    SizesType,
    folder_option,
    force_option,
    json_option,
    seed_option,
)
from markleak.errors import InputError
from markleak.types import AUDIO_GAINS, DEFENCES, SCHEMES

if TYPE_CHECKING:
    from markleak.auditing.results import Audit
    from markleak.report.page import Table


def _usable(_context: click.Context, option: click.Parameter, value: str | None) -> str | None:
    """Refuse a `--dwr` or `--strength` that cannot be read."""
    from markleak.auditing.settings import parse_dwrs, parse_strengths

    try:
        if value is not None:
            (parse_dwrs if option.name == "dwr" else parse_strengths)(value)
    except InputError as error:
        raise click.BadParameter(str(error)) from None
    return value


@click.command("audit")
@click.argument("hosts", metavar="HOST...", type=PATH, nargs=-1, required=True)
@folder_option(required=True, help="The folder for report.html, results.csv and results.json.")
@click.option(
    "--watermarker",
    metavar="FILE.py[:NAME]",
    help="Audit your own scheme: payload_bits, embed(host, payload, key) and decode(marked, key).",
)
@click.option(
    "--strength",
    callback=_usable,
    metavar="A,B,C",
    help="Values to try for its own strength argument.",
)
@click.option(
    "--files",
    type=click.IntRange(1),
    metavar="N",
    help="The most marked files that an attacker learns from.  [default: 32]",
)
@click.option(
    "--dwr",
    default="20:40:5",
    show_default=True,
    callback=_usable,
    metavar="30|25,30|20:40:5",
    help="The strengths of a built-in mark or an embedder, in decibels. Higher is fainter.",
)
@click.option(
    "--keys",
    type=click.IntRange(1),
    metavar="N",
    help="How many keys to try.  [default: 5, or 3 above a million samples]",
)
@click.option("--scheme", type=click.Choice(SCHEMES), help="What a bit adds.  [default: on-off]")
@click.option(
    "--block",
    type=SizesType("block", least=1),
    metavar="8|8x16|1024",
    help="The mark's blocks.  [default: 8, or 1024 for audio]",
)
@click.option("--channel", type=ChannelType(), help="As for embed.  [default: luma or mix]")
@click.option("--gain", type=click.Choice(AUDIO_GAINS), help="For audio, as for embed.")
@click.option(
    "--defence",
    type=click.Choice(DEFENCES),
    help="Audit a defended mark in full. The others are compared with it. natural works on raw "
    "samples, against its own assumption.",
)
@click.option(
    "--embedder",
    metavar="MODULE:FUNCTION",
    help="Audit your own function(host, bits, dwr, seed). MODULE may be a .py file.",
)
@click.option("--decoder", metavar="MODULE:FUNCTION", help="Its decoder(marked, dwr, seed).")
@click.option(
    "--workers",
    type=click.IntRange(1),
    metavar="N",
    help="Processes.  [default: one for each core]",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run the cases on this Dask cluster.")
@seed_option
@force_option
@json_option
def command(
    hosts: tuple[Path, ...],
    output: Path,
    scheduler: str | None,
    seed: int | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Find from how many marked files someone can remove, copy, read or forge a watermark.

    HOST... are unmarked files or folders, which are all marked under one key. After an
    interruption, the same command goes on from the cases that were done.
    """
    _check_call(options, scheduler)
    from markleak.api.audit import FILES, audit
    from markleak.report.audit_page import audit_json

    with terminal.output_reserved(), terminal.progress() as progress:
        result = audit(hosts, output, rng=seed, client=scheduler, progress=progress, **options)
    files = {role: output / name for role, name in FILES.items()}
    if as_json:
        terminal.print_json(audit_json(result) | {"outputs": files})
        return
    _show(result)
    terminal.heading("Saved")
    terminal.print_facts(
        (role.upper() if role != "report" else "Page", files[role]) for role in files
    )


def _check_call(options: dict[str, Any], scheduler: str | None) -> None:
    decided = [name for name in ("scheme", "channel", "gain", "defence") if options[name]]
    if options["embedder"] and decided:
        raise click.UsageError(
            f"your own embedder decides the {decided[0]}: leave out --{decided[0]}"
        )
    if options["strength"] and not options["watermarker"]:
        raise click.UsageError("--strength needs --watermarker: for other marks, use --dwr")
    source = click.get_current_context().get_parameter_source
    others = ("dwr", "keys", "scheme", "block", "channel", "gain", "defence", "embedder", "decoder")
    given = [name for name in others if source(name) is not click.core.ParameterSource.DEFAULT]
    if options["watermarker"] and given:
        raise click.UsageError(f"--{given[0]} does not apply to a watermarker: leave it out")
    if options["decoder"] and not options["embedder"]:
        raise click.UsageError("--decoder needs --embedder")
    if scheduler and options["workers"]:
        raise click.UsageError("a cluster has its own workers: leave out --workers")


def _show(result: "Audit") -> None:
    from markleak.report import audit_text
    from markleak.report.audit_text import plain
    from markleak.report.threat_advice import advice
    from markleak.report.threat_text import threat_cards

    finding = audit_text.audit_finding(result)
    terminal.say(plain(f"{finding.headline}."), bold=True)
    terminal.say_wrapped(plain(" ".join(finding.sentences)))
    cards = threat_cards(result)
    for card in cards:
        terminal.heading(f"{card.name}: {card.answer.lower()}")
        terminal.say_wrapped(plain(" ".join(card.sentences)))
    if changes := advice(result):
        terminal.heading("What to change, with no promise of safety")
        terminal.print_facts((each.change, ", ".join(each.threats)) for each in changes)
    caveat = "A failed attack is no proof of security."
    if result.focus is None:
        if cards:
            terminal.say()
            terminal.say_wrapped(caveat)
        return
    answers = [audit_text.security_answer(result), caveat]
    if cards:
        key = audit_text.key_finding(result)
        terminal.heading("The key")
        answers = [f"{key.headline}.", *key.sentences[1:], *answers]
    terminal.say_wrapped(plain(" ".join(answers)))
    _show_table("By strength", audit_text.strength_table(result))
    _show_table(f"By defence, at {result.focus:g} dB", audit_text.defence_table(result))


def _show_table(title: str, table: "Table") -> None:
    """Each heading takes two lines, which keeps the table narrow."""
    from markleak.report.audit_text import plain

    headings = [name.rpartition(" ") for name in table[0]]
    rows = [[each[line] for each in headings] for line in (0, 2)]
    cells = [[plain(cell.text) for cell in row.values()] for row in table]
    rows += [[cell.replace(", unreadable", "*") for cell in row] for row in cells]
    width = max(len(first) for first, *_ in rows)
    terminal.heading(title)
    terminal.print_numbers([first.ljust(width), *rest] for first, *rest in rows if any(rest))
    if rows[2:] != cells:
        terminal.say("  * The key holder cannot read the mark.")
