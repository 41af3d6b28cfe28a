"""The command line. Each command is imported only when it is called, so that help is instant."""

import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

import click

from markleak.cli.failures import run_guarded
from markleak.version import __version__

_COMMANDS = {
    "demo": "Mark a bundled photograph, attack it, and show the result.",
    "embed": "Add a watermark to an image, a recording or a video.",
    "decode": "Read the bits and any text message with a key.",
    "attack": "Infer the key and the message from marked files alone.",
    "remove": "Take a watermark out with a secret or an estimate.",
    "audit": "Measure how much a scheme leaks on your own media.",
    "reproduce": "Repeat the experiments of the paper.",
    "benchmark": "Compare the methods with baselines, for accuracy and speed.",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = import_module(f"markleak.cli.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))

    def main(self, args: Sequence[str] | None = None, *rest: Any, **options: Any) -> NoReturn:
        words = list(sys.argv[1:] if args is None else args)
        run = super().main
        options["standalone_mode"] = False
        sys.exit(run_guarded(lambda: run(words, *rest, **options), as_json="--json" in words))


@click.group(
    "markleak",
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Start with `markleak demo`. `markleak COMMAND --help` lists a command's options.",
)
@click.version_option(__version__, prog_name="markleak")
def main() -> None:
    """Measure how much of its key and message a repeated spread-spectrum watermark leaks."""
