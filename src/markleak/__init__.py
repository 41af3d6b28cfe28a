"""Measure how much of its key and message a repeated spread-spectrum watermark leaks."""

from importlib import import_module
from typing import TYPE_CHECKING

from markleak.version import __version__ as __version__

if TYPE_CHECKING:
    from markleak.api.attacking import attack, attack_blocks
    from markleak.api.audit import audit
    from markleak.api.decoding import decode, remove, remove_file
    from markleak.api.demo import demo
    from markleak.api.embedding import embed, embed_file
    from markleak.errors import InputError, MarkleakError, MarkleakWarning, OutputError
    from markleak.estimate import Estimate
    from markleak.marking.messages import read_message
    from markleak.paper.settings import Prior
    from markleak.scoring import Score, score
    from markleak.secret import Secret

# Imported on first use, so that the command line starts without loading NumPy.
_HOMES = {
    "Estimate": "estimate",
    "InputError": "errors",
    "MarkleakError": "errors",
    "MarkleakWarning": "errors",
    "OutputError": "errors",
    "Prior": "paper.settings",
    "Score": "scoring",
    "Secret": "secret",
    "attack": "api.attacking",
    "attack_blocks": "api.attacking",
    "audit": "api.audit",
    "decode": "api.decoding",
    "demo": "api.demo",
    "embed": "api.embedding",
    "embed_file": "api.embedding",
    "read_message": "marking.messages",
    "remove": "api.decoding",
    "remove_file": "api.decoding",
    "score": "scoring",
}

__all__ = [
    "Estimate",
    "InputError",
    "MarkleakError",
    "MarkleakWarning",
    "OutputError",
    "Prior",
    "Score",
    "Secret",
    "attack",
    "attack_blocks",
    "audit",
    "decode",
    "demo",
    "embed",
    "embed_file",
    "read_message",
    "remove",
    "remove_file",
    "score",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'markleak' has no attribute {name!r}")
        return getattr(import_module(f"markleak.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
