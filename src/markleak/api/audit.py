"""`markleak.audit`: check the arguments, run the audit, and write its files."""

import os
import secrets
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from math import prod
from typing import Any

import numpy as np

from markleak.arrays import Seed
from markleak.auditing.hosts import examine_hosts
from markleak.auditing.plugins import load_plugin
from markleak.auditing.results import Audit
from markleak.auditing.running import run_audit
from markleak.auditing.settings import USUAL_DWRS, AuditSettings, parse_dwrs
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
    rng: Seed = None,
    workers: int | None = None,
    client: object = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Audit:
    """Mark the hosts under one key, attack the saved files, and measure what leaks.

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
    if embedder is None and decoder is not None:
        raise InputError("a decoder of your own needs its embedder: give both")
    if embedder is not None and any((scheme, channel, gain, defence)):
        raise InputError(
            "your own embedder decides the scheme, channel, gain and defence: give only its block"
        )

    with ExitStack() as stack:
        plugin_embedder = stack.enter_context(load_plugin("embedder", embedder))
        plugin_decoder = stack.enter_context(load_plugin("decoder", decoder))
        folder = None
        if output is not None:
            folder = stack.enter_context(
                output_folder(output, FILES.values(), force, [each.path for each in sources])
            )
        channel = ("mix" if audio else "luma") if channel is None else str(channel)
        examined = examine_hosts(sources, shape, channel, progress)
        large = sum(host.n_blocks for host in examined) * prod(shape) > _LARGE
        settings = AuditSettings(
            dwrs=dwrs,
            keys=(3 if large else 5) if keys is None else require_count("keys", keys),
            seed=_seed(rng),
            scheme=scheme or "on-off",
            block=shape,
            channel=channel,
            gain=gain or "none",
            defence=defence or "none",
            embedder=plugin_embedder.name if plugin_embedder else None,
            decoder=plugin_decoder.name if plugin_decoder else None,
        )
        with run_audit(
            settings,
            examined,
            embedder=plugin_embedder,
            decoder=plugin_decoder,
            folder=folder,
            seed_given=rng is not None,
            workers=workers,
            client=client,
            progress=progress,
        ) as result:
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
