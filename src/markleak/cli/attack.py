"""`markleak attack`."""

from pathlib import Path
from typing import Any

import click

from markleak.cli import terminal, values
from markleak.cli.terminal import PATH
from markleak.types import GAINS, METHODS, SCHEMES

# The options that only some methods have any use for.
_METHODS_OF = {
    "exact": ("vb", "gibbs"),
    "max_iter": ("adaptive", "vb"),
    "chains": ("gibbs",),
    "draws": ("gibbs",),
    "burn_in": ("gibbs",),
    "draws_out": ("gibbs",),
}


@click.command("attack", context_settings={"show_default": True})
@click.argument("marked", type=PATH, nargs=-1, required=True)
@click.option("-o", "--output", type=PATH, metavar="ESTIMATE.npz", help="Save the estimate.")
@click.option("--report", type=PATH, metavar="FILE.html", help="Write a page about the attack.")
@click.option(
    "--truth",
    type=PATH,
    multiple=True,
    metavar="SECRET.npz",
    help="Score the result afterwards. Repeat it to give each file's secret.",
)
@click.option(
    "--method",
    type=click.Choice(METHODS),
    default="adaptive",
    help="vb and gibbs are the paper's two solutions.",
)
@click.option(
    "--block",
    type=values.Sizes("block", least=1, auto=True),
    default="auto",
    metavar="auto|8|8x16|1024",
    help="Height by width, or samples of audio.",
)
@click.option(
    "--offset",
    type=values.Sizes("offset", least=0, auto=True),
    default="auto",
    metavar="auto|3,5|100",
    help="The row and column, or the sample, where the first whole block starts.",
)
@click.option(
    "--scheme", type=click.Choice(("auto", *SCHEMES)), default="auto", help="What a bit adds."
)
@click.option(
    "--channel",
    type=values.Channel(auto=True),
    default="auto",
    help="luma, red, green, blue, cb, cr or rgb. For audio, mix or a number from 1.",
)
@click.option(
    "--gain",
    type=click.Choice(("auto", *GAINS)),
    default="auto",
    help="For audio, how the key follows each block's loudness.",
)
@click.option("--dwr", type=values.Decibels(), help="Set the key's prior scale. Never required.")
@click.option(
    "--known-message",
    type=PATH,
    multiple=True,
    metavar="BITS.npz",
    help="Give the attack the bits in this file, such as a secret. Repeat it for each file.",
)
@click.option(
    "--known-host",
    type=PATH,
    multiple=True,
    metavar="HOST",
    help="Give the attack the unmarked file or folder. Repeat it for each input.",
)
@click.option("--exact", is_flag=True, help="For vb and gibbs, use the exact conditionals.")
@click.option("--max-iter", type=click.IntRange(1), metavar="N", help="Stop after N iterations.")
@click.option("--chains", type=click.IntRange(1), default=1, metavar="N", help="Gibbs chains.")
@click.option("--draws", type=click.IntRange(1), default=1000, metavar="N", help="Sweeps kept.")
@click.option(
    "--burn-in", type=click.IntRange(0), default=1000, metavar="N", help="Sweeps dropped first."
)
@click.option("--draws-out", type=PATH, metavar="DRAWS.nc", help="Save the draws for ArviZ.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@terminal.seed_option
@terminal.force_option
@terminal.json_option
def command(
    marked: tuple[Path, ...],
    output: Path | None,
    report: Path | None,
    draws_out: Path | None,
    truth: tuple[Path, ...],
    known_message: tuple[Path, ...],
    known_host: tuple[Path, ...],
    scheduler: str | None,
    seed: int | None,
    force: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Infer the key and the message from marked files alone.

    MARKED are files or folders that share one key. The exit status is 0 whatever the verdict.
    """
    _check_call(click.get_current_context())
    from markleak.api.attacking import attack
    from markleak.cli import findings
    from markleak.cli.given import load_bits, load_truths
    from markleak.media import open_sources
    from markleak.outputs import all_or_none, check_outputs
    from markleak.scoring import score

    sources = open_sources(marked)
    hosts = open_sources(known_host) if known_host else []
    outputs = {"estimate": output, "report": report, "draws": draws_out}
    inputs = [*(source.path for source in (*sources, *hosts)), *truth, *known_message]
    check_outputs(outputs.values(), force=force, inputs=inputs)
    secrets = load_truths(truth, sources)

    with terminal.progress() as progress:
        estimate = attack(
            sources,
            known_bits=load_bits(known_message) if known_message else None,
            known_host=hosts or None,
            rng=seed,
            client=scheduler,
            progress=progress,
            **options,
        )
    scores = score(estimate, secrets) if secrets else None
    with all_or_none():
        if output:
            estimate.save(output, force=force)
        if draws_out:
            estimate.save_draws(draws_out, force=force)
        if report:
            from markleak.report.attack_page import write_attack_page

            write_attack_page(report, estimate, sources, secret=secrets or None, force=force)
    if as_json:
        terminal.print_json(findings.as_json(estimate, scores) | outputs)
    else:
        findings.show(estimate, scores, outputs)


def _check_call(context: click.Context) -> None:
    method, scheme = context.params["method"], context.params["scheme"]
    for name, methods in _METHODS_OF.items():
        given = context.get_parameter_source(name) != click.core.ParameterSource.DEFAULT
        if given and method not in methods:
            flag = "--" + name.replace("_", "-")
            raise click.UsageError(f"{flag} needs --method {' or '.join(methods)}")
    if method != "adaptive" and scheme not in ("auto", "on-off"):
        raise click.UsageError(f"{method} models on-off marks only: use adaptive for {scheme}")
