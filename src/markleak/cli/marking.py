"""The key holder's commands: `embed`, `decode` and `remove`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from markleak.cli import terminal
from markleak.cli.options import (
    PATH,
    CarriersType,
    ChannelType,
    DecibelsType,
    SizesType,
    force_option,
    json_option,
    key_option,
    seed_option,
)
from markleak.report.text import counted, percent
from markleak.types import DEFENCES, DEFENCES_WITH_CARRIERS, GAINS, SCHEMES


@click.command()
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
    type=DecibelsType(),
    help="The host's variance over the key's, in decibels. Higher is fainter.  [default: 30]",
)
@click.option(
    "--block",
    type=SizesType("block", least=1, words=("whole",)),
    metavar="whole|8|8x16|1024",
    help="Height by width, samples of audio, or a whole picture, frame or recording.  "
    "[default: 8, or 1024 for audio]",
)
@click.option(
    "--carriers",
    type=CarriersType(),
    metavar="N",
    help="How many keys each block gains, each with its own bit.  [default: 1, or 2 if circular]",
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
    type=ChannelType(),
    help="luma, red, green, blue, cb, cr, or rgb for a key in each colour. "
    "For audio, mix or a number from 1.  [default: luma or mix]",
)
@click.option(
    "--gain",
    type=click.Choice(GAINS),
    help="Scale the key by each audio block's loudness, or by a picture's local texture.",
)
@click.option(
    "--defence",
    type=click.Choice(DEFENCES),
    metavar="NAME",
    help=f"Defend the key, at the same distortion: {', '.join(DEFENCES)}. "
    "natural works on raw samples, against its own assumption of a white host.",
)
@click.option(
    "--key-distribution",
    type=click.Choice(("white", "paper")),
    default="white",
    show_default=True,
    help="Independent Gaussian samples, or a key drawn as in section 5 of the paper.",
)
@seed_option
@force_option
@json_option
def embed(
    host: Path,
    output: Path,
    secret_out: Path,
    seed: int | None,
    force: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Add a watermark to an image, a recording or a video, one bit for each block and carrier.

    The key comes from the operating system's randomness, unless --seed or --key is given.
    """
    _check_embed_options(options)
    from markleak.api.embedding import embed_file
    from markleak.cli import messages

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
        settings = ("scheme", "defence", "block", "placement", "channel", "gain", "dwr", "psnr")
        terminal.print_json(
            {"marked": output, "secret": secret_out, "n_blocks": len(secret.bits)}
            | {name: getattr(secret, name) for name in settings}
            | {"carriers": len(secret.carriers), "message": options["message"]}
        )
        return
    terminal.say(f"Marked {host}.", bold=True)
    terminal.print_facts(
        [
            ("Scheme", messages.describe_scheme(secret)),
            ("Blocks", messages.describe_blocks(secret, len(secret.bits))),
            ("Carriers", len(secret.carriers) if len(secret.carriers) > 1 else None),
            ("Channel", secret.channel),
            ("Message", options["message"]),
            ("DWR reached", f"{secret.dwr:.2f} dB"),
            ("PSNR", f"{secret.psnr:.2f} dB"),
            ("Marked file", output),
            ("Secret", secret_out),
        ]
    )


def _check_embed_options(options: dict[str, Any]) -> None:
    """Refuse options that contradict one another."""
    defended = options["defence"] not in (None, "none")
    if options["scheme"] == "constant" and (defended or options["message"] is not None):
        raise click.UsageError(
            "a constant mark is the same in every block, so it takes no --message or --defence"
        )
    if defended and options["gain"] not in (None, "none"):
        raise click.UsageError("a defence sets each block's strength itself: leave out --gain")
    if (options["carriers"] or 1) > 1 and (
        options["defence"] not in (None, *DEFENCES_WITH_CARRIERS)
        or options["scheme"] in ("two-pattern", "constant")
    ):
        raise click.UsageError(
            "several --carriers need on-off or antipodal, and no --defence but circular or "
            "key-per-file"
        )
    if options["defence"] == "circular" and options["carriers"] == 1:
        raise click.UsageError("circular watermarking needs two or more --carriers")


@click.command()
@click.argument("marked", type=PATH)
@key_option
@json_option
def decode(marked: Path, key: Path, as_json: bool) -> None:
    """Read the bits and any text message with a key.

    Only the first bits are printed. --json gives them all.
    """
    from markleak.api.decoding import read
    from markleak.cli import messages

    with terminal.progress() as progress:
        decoded = read(marked, key, progress=progress)
    bits, message, agreement = decoded.bits, decoded.message, decoded.agreement
    if as_json:
        terminal.print_json(
            {
                "mark_found": decoded.mark_found,
                "scheme": decoded.secret.scheme,
                "block": decoded.secret.block,
                "offset": decoded.secret.offset,
                "scale": decoded.scale,
                "n_blocks": len(bits),
                "carriers": len(decoded.secret.carriers),
                "message": message,
                "bit_error_rate": agreement.error_rate,
                "p_value": agreement.p_value,
                "bits": messages.digits(bits),
            }
        )
        return
    if decoded.mark_found:
        terminal.say(f"{marked} carries this key's mark.", bold=True)
    else:
        terminal.say(
            f"This key's mark was not found in {marked}: do not trust the bits.", bold=True
        )
    differing = f"{percent(agreement.error_rate)} errors in {counted(agreement.count, 'bit')}"
    terminal.print_facts(
        [
            ("Scheme", messages.describe_scheme(decoded.secret)),
            ("Blocks", messages.describe_blocks(decoded.secret, len(bits))),
            ("Carriers", bits.shape[1] if bits.ndim > 1 else None),
            ("Size", _describe_scale(decoded.scale)),
            ("Bits", messages.first_digits(bits)),
            ("Against the secret", differing if agreement.count else None),
            ("Message", messages.describe_message(message)),
        ]
    )


@click.command()
@click.argument("marked", type=PATH)
@key_option
@click.option(
    "-o",
    "--output",
    type=PATH,
    required=True,
    metavar="RESTORED",
    help="The file without its mark. Its suffix chooses the format.",
)
@force_option
@json_option
def remove(marked: Path, key: Path, output: Path, force: bool, as_json: bool) -> None:
    """Take a watermark out with a secret or an estimate."""
    from markleak.api.decoding import remove_file

    with terminal.progress() as progress:
        removal = remove_file(marked, output, key, force=force, progress=progress)
    if as_json:
        terminal.print_json({"restored": output, **asdict(removal)})
        return
    terminal.say(f"Subtracted the key's mark from {marked}.", bold=True)
    terminal.print_facts(
        [
            ("Blocks", f"{removal.n_blocks:,}"),
            ("Offset", ",".join(map(str, removal.offset)) if any(removal.offset) else None),
            ("Size", _describe_scale(removal.scale)),
            ("Bits from the key's file", f"{removal.recorded_blocks:,}"),
            ("Bits decoded afresh", f"{removal.n_blocks - removal.recorded_blocks:,}"),
            ("Samples changed", f"{removal.changed_samples:,}"),
            ("Restored file", output),
        ]
    )


def _describe_scale(scale: float) -> str | None:
    return None if scale == 1 else f"{scale:.3g} times the key's"
