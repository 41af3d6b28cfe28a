"""`markleak embed`."""

from pathlib import Path
from typing import Any

import click

from markleak.cli import terminal, values
from markleak.cli.terminal import PATH
from markleak.types import DEFENCES, GAINS, SCHEMES


@click.command("embed")
@click.argument("host", type=PATH)
@click.option(
    "-o",
    "--output",
    type=PATH,
    required=True,
    metavar="MARKED",
    help="The marked file. Its suffix chooses the format.",
)
@click.option(
    "--secret-out",
    type=PATH,
    required=True,
    metavar="SECRET.npz",
    help="The key and bits, readable by you alone.",
)
@click.option(
    "--dwr",
    type=values.Decibels(),
    help="The host's variance over the key's, in decibels. Higher is fainter.  [default: 30]",
)
@click.option(
    "--block",
    type=values.Sizes("block", least=1),
    metavar="8|8x16|1024",
    help="Height by width, or samples of audio.  [default: 8, or 1024 for audio]",
)
@click.option("--scheme", type=click.Choice(SCHEMES), help="What a bit adds.  [default: on-off]")
@click.option(
    "--key",
    type=PATH,
    metavar="SECRET.npz",
    help="Add this secret's or estimate's key as it is, instead of drawing one.",
)
@click.option("--message", metavar="TEXT", help="Text to carry.  [default: random bits]")
@click.option(
    "--channel",
    type=values.Channel(),
    help="luma, red, green, blue, cb, cr, or rgb for a key in each colour. "
    "For audio, mix or a number from 1.  [default: luma or mix]",
)
@click.option(
    "--gain", type=click.Choice(GAINS), help="For audio, scale the key by each block's loudness."
)
@click.option(
    "--defence", type=click.Choice(DEFENCES), help="Defend the key, at the same distortion."
)
@click.option(
    "--key-distribution",
    type=click.Choice(("white", "paper")),
    default="white",
    show_default=True,
    help="Independent Gaussian samples, or a key drawn as in section 5 of the paper.",
)
@terminal.seed_option
@terminal.force_option
@terminal.json_option
def command(
    host: Path,
    output: Path,
    secret_out: Path,
    seed: int | None,
    force: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Add a watermark to an image, a recording or a video, one bit for each whole block.

    The key comes from the operating system's randomness, unless --seed or --key is given.
    """
    _check_call(options)
    from markleak.api.embedding import embed_file
    from markleak.cli import wording

    with terminal.progress() as progress:
        secret = embed_file(
            host,
            output,
            secret_path=secret_out,
            force=force,
            progress=progress,
            rng=seed,
            **options,
        )
    if as_json:
        settings = ("scheme", "defence", "block", "channel", "gain", "dwr", "psnr")
        terminal.print_json(
            {"marked": output, "secret": secret_out, "n_blocks": len(secret.bits)}
            | {name: getattr(secret, name) for name in settings}
            | {"message": options["message"]}
        )
        return
    terminal.say(f"Marked {host}.", bold=True)
    terminal.print_facts(
        [
            ("Scheme", wording.scheme(secret)),
            ("Blocks", wording.blocks(secret, len(secret.bits))),
            ("Channel", secret.channel),
            ("Message", options["message"]),
            ("DWR reached", f"{secret.dwr:.2f} dB"),
            ("PSNR", f"{secret.psnr:.2f} dB"),
            ("Marked file", output),
            ("Secret", secret_out),
        ]
    )


def _check_call(options: dict[str, Any]) -> None:
    defended = options["defence"] not in (None, "none")
    if options["scheme"] == "constant" and (defended or options["message"] is not None):
        raise click.UsageError(
            "a constant mark is the same in every block, so it takes no --message or --defence"
        )
    if defended and options["gain"] not in (None, "none"):
        raise click.UsageError("a defence sets each block's strength itself: leave out --gain")
