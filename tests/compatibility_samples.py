"""The record of a release: its interface, and files that it wrote.

This uses only the public interface, so it runs against any release. Run as a script, it writes
the record of whichever markleak is importable into a new folder. The record in `compatibility/`
is that of 0.1.0 (commit 904c25a), with the names and the files of format 2 added since. Add to it
for a later release, and never write it again.
"""

import contextlib
import inspect
import json
import sys
import tempfile
from pathlib import Path

import click
import numpy as np
import soundfile
from click.testing import CliRunner
from PIL import Image
from scipy.signal import lfilter
from skimage import data

import markleak
from markleak.cli import main

SEED = 5
TEXT = "é1"

# Each marked file's name, with its host and the arguments of `embed`.
MARKS = {
    "on-off.png": ("grey.png", {}),
    "antipodal.png": ("grey.png", {"scheme": "antipodal", "block": (4, 6)}),
    "two-pattern.png": ("grey.png", {"scheme": "two-pattern", "block": 4}),
    "constant.png": ("grey.png", {"scheme": "constant"}),
    "improved.png": ("grey.png", {"scheme": "antipodal", "defence": "improved"}),
    "natural.png": ("grey.png", {"scheme": "antipodal", "defence": "natural"}),
    "key-per-block.png": ("grey.png", {"defence": "key-per-block"}),
    "paper-key.png": ("grey.png", {"key_distribution": "paper"}),
    "text.png": ("grey.png", {"scheme": "antipodal", "block": 4, "message": TEXT}),
    "small-block.png": ("grey.png", {"block": 4}),
    "luma.png": ("colour.png", {}),
    "cb.png": ("colour.png", {"channel": "cb"}),
    "rgb.png": ("colour.png", {"channel": "rgb"}),
    "rms.flac": ("mono.flac", {"block": 64, "gain": "rms"}),
    "peak.flac": ("mono.flac", {"block": 64, "gain": "peak", "scheme": "antipodal"}),
    "second-channel.flac": ("stereo.flac", {"block": 64, "channel": 2}),
}

# The same for the marks whose secrets need format version 2.
MARKS_2 = {
    "masked.png": (
        "grey.png",
        {"carriers": 2, "scheme": "antipodal", "gain": "texture", "message": TEXT},
    ),
    "whole.png": ("grey.png", {"block": "whole"}),
    "carriers.flac": ("mono.flac", {"block": 64, "carriers": 3}),
    "natural-whitened.png": ("grey.png", {"defence": "natural-whitened"}),
    "circular.png": ("grey.png", {"defence": "circular"}),
    "key-per-file.png": ("grey.png", {"defence": "key-per-file"}),
}

# Each estimate's name, with the marked file and the arguments of `attack`.
ATTACKS = {
    "adaptive-on-off": ("on-off.png", {"block": 8}),
    "adaptive-two-pattern": ("two-pattern.png", {"block": 4, "scheme": "two-pattern"}),
    "adaptive-constant": ("constant.png", {"block": 8}),
    "adaptive-text": ("text.png", {"block": 4}),
    "adaptive-rgb": ("rgb.png", {"block": 8, "channel": "rgb"}),
    "adaptive-rms": ("rms.flac", {"block": 64}),
    "vb": ("small-block.png", {"method": "vb", "block": 4, "dwr": 15}),
    "gibbs": ("small-block.png", {"method": "gibbs", "block": 4, "dwr": 15, "draws": 8}),
}

# Command lines that print JSON, in an order in which each finds its inputs.
COMMANDS = {
    "embed": "embed host.png -o marked.png --secret-out secret.npz --dwr 15 --block 4 --seed 0",
    "decode": "decode marked.png --key secret.npz",
    "attack": "attack marked.png --block 4 --offset 0 --truth secret.npz -o estimate.npz",
    "attack gibbs": "attack marked.png --block 4 --offset 0 --method gibbs --draws 8 --burn-in 8",
    "remove": "remove marked.png --key secret.npz -o restored.png",
    "failure": "decode absent.png --key secret.npz",
    "demo": "demo -o demo --seed 0",
    "audit": "audit host.png -o audit --dwr 15 --block 4 --keys 1 --workers 1 --seed 0",
    "reproduce": "reproduce larger.png -o paper --quick --seed 0",
    "benchmark compare": "benchmark compare larger.png --method averaging --condition 20dB",
    "benchmark accuracy": "benchmark accuracy larger.png --case 30dB",
    "benchmark speed": "benchmark speed larger.png --quick --part sweeps",
}

# The documentation calls these internal. They give or take the contents of an archive.
_INTERNAL = {"entries", "from_archive"}


def grey_host():
    return data.camera()[64:192:2, 192:320:2] // 4 * 3 + 32


def secret_name(marked):
    return f"{Path(marked).stem}.secret.npz"


def embed_case(name, hosts, folder):
    host, options = (MARKS | MARKS_2)[name]
    secret = folder / secret_name(name)
    return markleak.embed_file(
        hosts / host, folder / name, secret_path=secret, dwr=15, rng=SEED, **options
    )


def samples(path):
    """Read a file without markleak."""
    if path.suffix == ".flac":
        return soundfile.read(path, dtype="int16")[0].astype(float)
    with Image.open(path) as image:
        return np.asarray(image, float)


def entries(path):
    with np.load(path) as file:
        return {name: file[name] for name in file if name != "format_version"}


def assert_same_entries(path, released, **tolerance):
    written = entries(path)
    for name, value in entries(released).items():
        if value.dtype.kind == "f":
            np.testing.assert_allclose(written[name], value, err_msg=name, **tolerance)
        else:
            np.testing.assert_array_equal(written[name], value, name)


def parameters(function):
    """Each parameter as text, with its default, and its place if it can be given by position."""
    described = {}
    for place, (name, each) in enumerate(inspect.signature(function).parameters.items()):
        if each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL) or name == "self":
            continue
        # A listener that does nothing is the same default as no listener.
        default = None if inspect.isfunction(each.default) else each.default
        described[name] = "required" if default is each.empty else f"default {default!r}"
        if each.kind is not each.KEYWORD_ONLY:
            described[name] += f", position {place}"
    return described


def members(value):
    """An object's public attributes, with the parameters of those that are methods."""
    names = {name for name in dir(value) if not name.startswith("_")} - _INTERNAL
    found = {name: getattr(value, name) for name in sorted(names)}
    return {
        name: parameters(each) if inspect.ismethod(each) else {} for name, each in found.items()
    }


def python_interface():
    described = {}
    for name in markleak.__all__:
        value = getattr(markleak, name)
        if isinstance(value, type) and issubclass(value, Exception):
            described[name] = {base.__name__: "base" for base in value.__mro__[1:-1]}
        else:
            described[name] = parameters(value)
    return described


def command_line(command=main):
    """Each flag, argument and subcommand, with its default and its choices."""
    context = click.Context(command)
    described = {}
    for each in command.params:
        default = each.to_info_dict()["default"]
        details = {"required": each.required, "nargs": each.nargs, "multiple": each.multiple}
        if isinstance(default, str | int | float | Path) and default is not False:
            details["default"] = str(default)
        described |= dict.fromkeys(
            each.opts if isinstance(each, click.Option) else ["argument"],
            {", ".join(f"{key}={value}" for key, value in details.items()): "form"}
            | dict.fromkeys(getattr(each.type, "choices", ()), "choice"),
        )
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            described[name] = command_line(command.get_command(context, name))
    return described


def json_fields(value):
    """The names in a JSON value, nested as they are there. A list stands for all of its items."""
    merged = {}
    for item in value if isinstance(value, list) else [value]:
        for name, inner in item.items() if isinstance(item, dict) else ():
            merged[name] = json_fields(inner) | merged.get(name, {})
    return merged


def printed_fields(name):
    """Run one of `COMMANDS` in the working folder."""
    ended = CliRunner().invoke(main, [*COMMANDS[name].split(), "--json"], catch_exceptions=False)
    assert ended.exit_code == (name == "failure"), ended.output
    return json_fields(json.loads(ended.stdout))


def observed(folder):
    """Use the interface in an empty folder, and describe everything that comes back."""
    with contextlib.chdir(folder):
        Image.fromarray(grey_host()).save("host.png")
        Image.fromarray(data.camera()[64:256, 128:320]).save("larger.png")
        printed = {name: printed_fields(name) for name in COMMANDS}
        results = json.loads(Path("audit/results.json").read_text("utf-8"))
        columns = Path("audit/results.csv").read_text("utf-8-sig").partition("\n")[0].split(",")
        secret = markleak.Secret.load("secret.npz")
        estimate = markleak.Estimate.load("estimate.npz")
        # A mark this faint rounds away, so the audit has nothing to attack.
        audit = markleak.audit(grey_host(), dwr=70, keys=1, workers=1, rng=0)
        returned = {
            "Secret": secret,
            "Estimate": estimate,
            "Estimate.evidence": estimate.evidence,
            "Estimate.files": estimate.files[0],
            "Score": markleak.score(estimate, secret),
            "Prior": markleak.Prior(),
            "remove_file": markleak.remove_file("marked.png", "again.png", secret),
            "audit": audit,
            "audit.rows": audit.rows[0],
            "demo": markleak.demo("demo again", rng=0),
        }
    return {
        "python": python_interface(),
        "objects": {name: members(value) for name, value in returned.items()},
        "commands": command_line(),
        "json": printed,
        "audit files": {"json": json_fields(results), "csv": {name: {} for name in columns}},
    }


def missing(released, current, path=""):
    """The entries of a nested record that `current` lacks or has changed."""
    if not isinstance(released, dict):
        return [] if released == current else [f"{path}: was {released}, is {current}"]
    return [
        fault
        for name, entry in released.items()
        for fault in (
            missing(entry, current[name], f"{path}/{name}")
            if name in current
            else [f"{path}/{name}: is gone"]
        )
    ]


def _write_files(folder):
    grey = grey_host()
    Image.fromarray(grey).save(folder / "grey.png")
    Image.fromarray(np.dstack([grey, grey - 16, grey // 2 + 64])[:48]).save(folder / "colour.png")
    noise = lfilter([1], [1, -1.7, 0.75], np.random.default_rng(0).standard_normal(4096))
    audio = np.rint(60 * noise * 10 ** (0.4 * np.sin(np.arange(4096) / 300))).astype(np.int16)
    soundfile.write(folder / "mono.flac", audio, 8000)
    soundfile.write(folder / "stereo.flac", audio.reshape(2, -1).T, 8000)
    for name in MARKS:
        embed_case(name, folder, folder)
    with contextlib.chdir(folder):
        for name, (marked, options) in ATTACKS.items():
            markleak.attack(marked, offset=0, rng=SEED, **options).save(f"{name}.estimate.npz")


if __name__ == "__main__":
    record = Path(sys.argv[1]).absolute()
    (record / "files").mkdir(parents=True)
    _write_files(record / "files")
    with tempfile.TemporaryDirectory() as scratch:
        (record / "interface.json").write_text(json.dumps(observed(scratch), indent=1) + "\n")
