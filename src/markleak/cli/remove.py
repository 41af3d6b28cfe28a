"""`markleak remove`."""

from dataclasses import asdict
from pathlib import Path

import click

from markleak.cli import terminal


@click.command("remove")
@click.argument("marked", type=terminal.PATH)
@terminal.key_option
@click.option(
    "-o",
    "--output",
    type=terminal.PATH,
    required=True,
    metavar="RESTORED",
    help="The file without its mark. Its suffix chooses the format.",
)
@terminal.force_option
@terminal.json_option
def command(marked: Path, key: Path, output: Path, force: bool, as_json: bool) -> None:
    """Take a watermark out with a secret or an estimate."""
    from markleak.api.removal import remove_file

    with terminal.progress() as progress:
        removal = remove_file(marked, output, key, force=force, progress=progress)
    if as_json:
        terminal.print_json({"restored": output, **asdict(removal)})
        return
    terminal.say(f"Subtracted the key's mark from {marked}.", bold=True)
    terminal.print_facts(
        [
            ("Blocks", f"{removal.n_blocks:,}"),
            ("Bits from the key's file", f"{removal.recorded_blocks:,}"),
            ("Bits decoded afresh", f"{removal.n_blocks - removal.recorded_blocks:,}"),
            ("Samples changed", f"{removal.changed_samples:,}"),
            ("Restored file", output),
        ]
    )
