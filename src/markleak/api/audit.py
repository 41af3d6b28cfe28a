"""`markleak.audit`: check the arguments, run the audit, and write its files."""

import os
import secrets
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from markleak.arrays import Seed
from markleak.auditing.hosts import examine_hosts
from markleak.auditing.parts import USUAL_FILES
from markleak.auditing.plugins import load_plugin
from markleak.auditing.results import Audit
from markleak.auditing.running import AuditRun
from markleak.auditing.settings import USUAL_DWRS, AuditSettings, parse_dwrs, parse_strengths
from markleak.auditing.watermarker import load_watermarker
from markleak.errors import InputError, require_count
from markleak.grid import ShapeLike, parse_shape
from markleak.limits import check_block
from markleak.media import open_sources
from markleak.media.opening import Input
from markleak.outputs import output_folder, write_together
from markleak.parallel.threads import usable_cores
from markleak.types import Defence, Gain, Progress, Scheme, silent

FILES = {"report": "report.html", "csv": "results.csv", "json": "results.json"}

# Above this many samples the spread over keys is small, and each key is slow.
_LARGE = 2**20


def audit(
    hosts: Input | Iterable[Input],
    output: str | os.PathLike[str] | None = None,
    *,
    dwr: str | float | Iterable[float] = USUAL_DWRS,
    keys: int | None = None,
    scheme: Scheme | None = None,
    block: ShapeLike | None = None,
    channel: str | int | None = None,
    gain: Gain | None = None,
    defence: Defence | None = None,
    embedder: str | Callable[..., Any] | None = None,
    decoder: str | Callable[..., Any] | None = None,
    watermarker: object = None,
    strength: str | float | Iterable[float] | None = None,
    files: int | None = None,
    rng: Seed = None,
    workers: int | None = None,
    client: object = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Audit:
    """Mark the hosts under one key, attack the marked files, and measure what leaks.

    It finds from how many files someone can remove the mark, copy it, read it or forge it. For a
    built-in mark or an `embedder` it also measures how much of the key they learn.

    Parameters
    ----------
    hosts
        Unmarked media: a path, a folder, an array, or a list of them.
    output
        A folder for report.html, results.csv and results.json. It also keeps the finished cases
        of an interrupted audit, from which the same call goes on. With None, nothing is written.
    dwr
        The strengths to try, in decibels: a number, several, or "start:end:step".
    keys
        How many keys to try. The default is 5, or 3 above a million samples.
    scheme, block, channel, gain, defence
        The mark, as in `embed`.
    embedder, decoder
        Your own `embedder(host, bits, dwr, seed) -> marked` and `decoder(marked, dwr, seed) ->
        bits`, as callables or "module:function". Of the mark's description, give only `block`.
    watermarker
        Your own scheme, in place of all of the above from `dwr` on: an object, a module or
        "file.py[:name]" with `payload_bits`, `embed(host, payload, key)`, and `decode(marked, key)`
        or `detect(marked, key)`.
    strength
        One or more values for the watermarker's own `strength` argument.
    files
        The most marked files that an attacker learns from. The default is 32.
    rng
        A seed. Without one, a seed is drawn from the operating system, and recorded.
    workers, client
        The number of processes, by default one for each core; or a Dask client or scheduler
        address, to run on a cluster.
    force
        Replace the results of a finished audit.
    """
    progress = progress or silent
    dwrs, sources = parse_dwrs(dwr), open_sources(hosts)
    audio = sources[0].medium == "audio"
    shape = parse_shape((1024 if audio else 8) if block is None else block, 1 if audio else 2)
    check_block(shape, "adaptive")
    workers = usable_cores() if workers is None else require_count("workers", workers)
    design: dict[str, object] = {
        "scheme": scheme,
        "channel": channel,
        "gain": gain,
        "defence": defence,
    }
    if embedder is None and decoder is not None:
        raise InputError("a decoder of your own needs its embedder: give both")
    if embedder is not None and any(design.values()):
        raise InputError(
            "your own embedder decides the scheme, channel, gain and defence: give only its block"
        )
    if watermarker is None and strength is not None:
        raise InputError("strength is a watermarker's own knob: give one, or use dwr")
    if watermarker is not None:
        own_dwrs = None if dwrs == parse_dwrs(USUAL_DWRS) else dwrs
        others = {"embedder": embedder, "dwr": own_dwrs, "keys": keys, "block": block, **design}
        for name, value in others.items():
            if value is not None:
                raise InputError(f"{name} does not apply to a watermarker: leave it out")
    settings = AuditSettings(
        dwrs=dwrs,
        keys=1 if keys is None else require_count("keys", keys),
        seed=_seed(rng),
        scheme=scheme or "on-off",
        block=shape,
        channel=("mix" if audio else "luma") if channel is None else str(channel),
        gain=gain or "none",
        defence=defence or "none",
        strengths=() if strength is None else parse_strengths(strength),
        files=USUAL_FILES if files is None else require_count("files", files),
    )

    with ExitStack() as stack:
        code = None if watermarker is None else stack.enter_context(load_watermarker(watermarker))
        plugin_embedder = stack.enter_context(load_plugin("embedder", embedder))
        plugin_decoder = stack.enter_context(load_plugin("decoder", decoder))
        if code is not None:
            code.check_strength(given=strength is not None)
        folder = None
        if output is not None:
            folder = stack.enter_context(
                output_folder(output, FILES.values(), force, [each.path for each in sources])
            )
        run = AuditRun(
            folder=folder,
            seed_given=rng is not None,
            workers=workers,
            client=client,
            progress=progress,
        )
        if code is not None:
            running = run.of_watermarker(
                replace(settings, dwrs=(), watermarker=code.name), sources, code
            )
        else:
            examined = examine_hosts(sources, shape, settings.channel, progress)
            large = sum(host.n_blocks for host in examined) * prod(shape) > _LARGE
            settings = replace(
                settings,
                keys=(3 if large else 5) if keys is None else settings.keys,
                embedder=plugin_embedder.name if plugin_embedder else None,
                decoder=plugin_decoder.name if plugin_decoder else None,
            )
            running = run.of_blocks(settings, examined, plugin_embedder, plugin_decoder)
        result = stack.enter_context(running)
        if folder is not None:
            from markleak.report.audit_page import audit_files

            progress("Writing the report", 0, None)
            contents = {FILES[role]: content for role, content in audit_files(result).items()}
            write_together(folder, contents, force)
    return result


def _seed(rng: Seed) -> int:
    """A number that can be written down, and typed after --seed."""
    if rng is None:
        return secrets.randbits(32)
    if isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**32))
    return require_count("the seed", rng, least=0)
