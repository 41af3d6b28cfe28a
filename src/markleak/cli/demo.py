"""`markleak demo`."""

from pathlib import Path

import click

from markleak.cli import terminal
from markleak.cli.options import folder_option, force_option, json_option, seed_option


@click.command("demo")
@folder_option(
    default="markleak-demo",
    show_default=True,
    help="The folder for the picture, the page and the files behind them.",
)
@seed_option
@force_option
@json_option
def command(output: Path, seed: int | None, force: bool, as_json: bool) -> None:
    """Mark a bundled photograph, attack the saved file blind, and show the result.

    Each run draws a new key, unless --seed is given.
    """
    from markleak.api.demo import MESSAGE, demo
    from markleak.cli import messages

    with terminal.progress() as progress:
        result = demo(output, rng=seed, force=force, progress=progress)
    if as_json:
        terminal.print_json(
            messages.as_json(result.estimate, result.score)
            | {"dwr": result.secret.dwr, "psnr": result.secret.psnr, "outputs": result.files}
        )
        return
    terminal.say_wrapped(
        f'A photograph was marked with a random key and the text "{MESSAGE}", at a PSNR of '
        f"{result.secret.psnr:.0f} dB. The attack then saw the saved file, and nothing else."
    )
    terminal.say()
    messages.show(result.estimate, result.score, result.files)
    terminal.say()
    terminal.say("Next, try your own photograph: markleak audit photograph.png -o audit")
