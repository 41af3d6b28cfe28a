"""`markleak decode`."""

from pathlib import Path

import click

from markleak.cli import terminal
from markleak.report.text import percent


@click.command("decode")
@click.argument("marked", type=terminal.PATH)
@terminal.key_option
@terminal.json_option
def command(marked: Path, key: Path, as_json: bool) -> None:
    """Read the bits and any text message with a key.

    Only the first bits are printed. --json gives them all.
    """
    from markleak.api.decoding import read
    from markleak.cli import wording

    with terminal.progress() as progress:
        reading = read(marked, key, progress=progress)
    bits, message, stored = reading.bits, reading.message, reading.agreement
    if as_json:
        terminal.print_json(
            {
                "mark_found": reading.mark_found,
                "scheme": reading.secret.scheme,
                "block": reading.secret.block,
                "n_blocks": len(bits),
                "message": message,
                "bit_error_rate": stored.error_rate,
                "p_value": stored.p_value,
                "bits": wording.digits(bits),
            }
        )
        return
    if reading.mark_found:
        terminal.say(f"{marked} carries this key's mark.", bold=True)
    else:
        terminal.say(
            f"This key's mark was not found in {marked}: do not trust the bits.", bold=True
        )
    differing = f"{percent(stored.error_rate)} of {stored.count:,} bits differ"
    terminal.print_facts(
        [
            ("Scheme", wording.scheme(reading.secret)),
            ("Blocks", wording.blocks(reading.secret, len(bits))),
            ("Bits", wording.first_digits(bits)),
            ("Against the secret", differing if stored.count else None),
            ("Message", wording.message(message)),
        ]
    )
