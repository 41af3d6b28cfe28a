"""`markleak.attack` and `markleak.attack_blocks`."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from markleak.archive import as_bits, as_numbers
from markleak.arrays import Bits, Floats, Seed
from markleak.attacking.blocks import run_attack_on_blocks
from markleak.attacking.media import run_attack
from markleak.attacking.paper import attack_with_paper
from markleak.core.model import AttackOptions
from markleak.errors import InputError
from markleak.estimate import Estimate
from markleak.grid import ShapeLike, parse_shape
from markleak.limits import MAX_PAPER_BLOCK, check_block, check_room_for_pattern
from markleak.media import Source, open_sources
from markleak.media.opening import Input
from markleak.paper import PaperSettings, Prior
from markleak.parallel.cluster import executor_for
from markleak.types import (
    GAINS,
    Gain,
    Method,
    Progress,
    Scheme,
    require_choice,
    require_suited,
    silent,
)


def attack(
    marked: Input | Iterable[Input],
    *,
    method: Method = "adaptive",
    block: ShapeLike = "auto",
    offset: ShapeLike = "auto",
    scheme: Scheme | Literal["auto"] = "auto",
    channel: str | int = "auto",
    gain: Gain | Literal["auto"] = "auto",
    dwr: float | None = None,
    known_bits: ArrayLike | None = None,
    known_host: Input | Iterable[Input] | None = None,
    exact: bool = False,
    max_iter: int | None = None,
    tol: float | None = None,
    draws: int = 1000,
    burn_in: int = 1000,
    chains: int = 1,
    prior: Prior | None = None,
    rng: Seed = None,
    client: object = None,
    progress: Progress | None = None,
) -> Estimate:
    """Infer the key and the bits of a mark from marked media alone.

    Parameters
    ----------
    marked
        A path, a folder or an array, or a list of them that share one key.
    method
        "adaptive", or the paper's "vb" or "gibbs", which model "on-off" marks only. They take
        their grid, channel and verdict from the adaptive method.
    block, offset
        The block's shape, as 8, (8, 16) or "8x16", and where the first whole block starts.
        What is not given is found from the data.
    scheme, channel, gain
        As for `embed`, or "auto".
    dwr
        Guides the key's prior scale. Without it "adaptive" learns one, and the others take 30 dB.
    known_bits, known_host
        One bit for each block, or the unmarked media, for an attacker who has them.
    exact, prior
        For "vb" and "gibbs": the model's exact conditionals, and its hyperparameters.
    max_iter, tol
        A fit stops when the key's relative change is under `tol`, or after `max_iter` rounds.
    draws, burn_in, chains, rng
        For "gibbs": sweeps kept and dropped in each chain, and the seed.
    client
        A Dask client or a scheduler's address. The workers must be able to read the files.
    progress
        Called with a stage's name, the steps done, and the steps in all or None.

    Returns
    -------
    Estimate
        Read its verdict first. With "none", the adaptive method gives a key of zeros.
    """
    require_suited(method, scheme, paper_options=exact or prior is not None)
    require_choice("gain", gain, ("auto", *GAINS))
    settings = PaperSettings(
        exact=exact,
        dwr=dwr,
        max_iter=max_iter,
        tol=tol,
        draws=draws,
        burn_in=burn_in,
        chains=chains,
        prior=prior,
        known_bits=None if known_bits is None else as_bits(known_bits, "known_bits"),
    )
    sources = open_sources(marked)
    hosts = None if known_host is None else _open_hosts(known_host, sources)
    audio, adaptive = sources[0].medium == "audio", method == "adaptive"
    if not audio and gain not in ("auto", "none"):
        raise InputError(f"a gain of {gain!r} is for audio, and {sources[0].name} is not audio")
    axes = 1 if audio else 2
    options = AttackOptions(
        block=None if _left_open(block) else parse_shape(block, axes),
        offset=None if _left_open(offset) else parse_shape(offset, axes, name="offset", least=0),
        scheme=scheme,
        channel=str(channel),
        gain=gain,
        dwr=dwr,
        bits=settings.known_bits,
        max_iter=max_iter if adaptive else None,
        tol=tol if adaptive else None,
    )
    if options.block:
        check_block(options.block, method)
        check_room_for_pattern(options.block)
    progress = progress or silent
    with executor_for(client, progress) as executor:
        found = run_attack(sources, options, hosts, executor, progress)
        if adaptive:
            return found
        return attack_with_paper(
            sources,
            found,
            method,
            settings,
            hosts=hosts,
            rng=rng,
            executor=executor,
            progress=progress,
        )


def attack_blocks(
    blocks: ArrayLike,
    *,
    method: Method = "adaptive",
    scheme: Scheme | Literal["auto"] = "auto",
    dwr: float | None = None,
    exact: bool = False,
    known_bits: ArrayLike | None = None,
    known_host: ArrayLike | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    draws: int = 1000,
    burn_in: int = 1000,
    chains: int = 1,
    prior: Prior | None = None,
    rng: Seed = None,
    progress: Progress | None = None,
) -> Estimate:
    """Infer the key and the bits of a mark from its blocks alone.

    Parameters
    ----------
    blocks
        An (n, d) array with one block in each row, and at least d + 2 rows.
    method, scheme
        "adaptive" handles every scheme. The paper's "vb" and "gibbs" model "on-off" only.
    dwr
        Sets the key's prior scale. Without it "adaptive" learns one, and the others take 30 dB.
    exact, prior
        For "vb" and "gibbs": the model's exact conditionals, and its hyperparameters.
    known_bits, known_host
        The n bits, or the (n, d) unmarked blocks, for an attacker who has them. A known host
        implies the exact conditionals.
    max_iter, tol
        "adaptive" and "vb" stop when the key's relative change is under `tol`, or after
        `max_iter` iterations. `tol=0` runs them all.
    draws, burn_in, chains, rng
        For "gibbs": sweeps kept and dropped in each chain, and the seed.
    progress
        Called with a stage's name, the steps done, and the steps in all or None.

    Returns
    -------
    Estimate
        With a key of shape (d,). "vb" and "gibbs" fit a key to any data, so read the verdict.
    """
    require_suited(method, scheme, paper_options=exact or prior is not None)
    y = _as_blocks("blocks", blocks)
    if known_host is not None:
        host = _as_blocks("known_host", known_host)
        if host.shape != y.shape:
            raise InputError(f"known_host has shape {host.shape}: it must be the blocks' {y.shape}")
        y = y - host
    settings = PaperSettings(
        exact=exact,
        dwr=dwr,
        max_iter=max_iter,
        tol=tol,
        draws=draws,
        burn_in=burn_in,
        chains=chains,
        prior=prior,
        known_bits=None if known_bits is None else _as_bits(known_bits, len(y)),
        host_removed=known_host is not None,
    )
    return run_attack_on_blocks(
        y, method, settings, scheme=scheme, rng=rng, progress=progress or silent
    )


def _left_open(value: object) -> bool:
    return value is None or (isinstance(value, str) and value == "auto")


def _open_hosts(known_host: Input | Iterable[Input], sources: Sequence[Source]) -> list[Source]:
    hosts = open_sources(known_host)
    if len(hosts) != len(sources):
        raise InputError(
            f"there are {len(hosts)} known hosts for {len(sources)} marked files: give one for each"
        )
    if (hosts[0].medium == "audio") != (sources[0].medium == "audio"):
        raise InputError(f"{hosts[0].name} is not the host of {sources[0].name}: only one is audio")
    return hosts


def _as_blocks(name: str, values: ArrayLike) -> Floats:
    # The usual input needs no copy, which would cost as much as several iterations.
    ready = isinstance(values, np.ndarray) and values.dtype == float and np.isfinite(values).all()
    array = np.asarray(values) if ready else as_numbers(values, name)
    if array.ndim != 2 or array.shape[1] == 0:
        raise InputError(
            f"{name} has shape {array.shape}: give (n, d), with one block of d samples in each row"
        )
    if array.shape[1] > MAX_PAPER_BLOCK:
        raise InputError(
            f"{name} has rows of {array.shape[1]} samples, over the limit of {MAX_PAPER_BLOCK} for "
            "a full covariance: put one block in each row, or give the media to markleak.attack"
        )
    return np.ascontiguousarray(array)


def _as_bits(values: ArrayLike, n: int) -> Bits:
    bits = as_bits(values, "known_bits")
    if len(bits) != n:
        raise InputError(f"known_bits holds {len(bits)} bits: give one for each of the {n} blocks")
    return bits
