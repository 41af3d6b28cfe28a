"""`markleak.attack` and `markleak.attack_blocks`."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from markleak.archive import as_bits, as_numbers
from markleak.arrays import Bits, Floats, Seed
from markleak.attacking.blocks import run_attack_on_blocks
from markleak.attacking.media import run_attack
from markleak.attacking.paper import attack_with_paper, place_for_paper
from markleak.core.model import AttackOptions
from markleak.errors import InputError
from markleak.estimate import Estimate
from markleak.grid import ShapeLike, parse_shape
from markleak.limits import (
    MAX_CARRIERS,
    MAX_PAPER_BLOCK,
    check_block,
    check_carriers,
    check_room_for_pattern,
)
from markleak.media import Source, open_sources
from markleak.media.opening import Input
from markleak.paper import PaperSettings, Prior
from markleak.parallel.cluster import executor_for
from markleak.types import (
    AUDIO_GAINS,
    DOMAINS,
    GAINS,
    PICTURE_GAINS,
    DomainName,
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
    carriers: int | Literal["auto"] = "auto",
    domain: DomainName = "samples",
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
        The block's shape, as 8, (8, 16), "8x16" or "whole", and where the first whole block
        starts. What is not given is found from the data.
    scheme, channel, gain, carriers
        As for `embed`, or "auto".
    domain
        "samples", or "spectrum" for a mark in the log magnitude of each block's Fourier transform.
    dwr
        Guides the key's prior scale. Without it "adaptive" learns one, and the others take 30 dB.
    known_bits, known_host
        One bit for each block, as (blocks, carriers) if there are several, or the unmarked media,
        for an attacker who has them.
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
    require_choice("domain", domain, DOMAINS)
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
    if gain not in ("auto", *(AUDIO_GAINS if audio else PICTURE_GAINS)):
        wanted, wrong = ("pictures", "is") if audio else ("audio", "is not")
        raise InputError(f"a gain of {gain!r} is for {wanted}, and {sources[0].name} {wrong} audio")
    axes, whole = 1 if audio else 2, isinstance(block, str) and block == "whole"
    shape = None if whole or _left_open(block) else parse_shape(block, axes)
    if shape:
        check_block(shape, method)
        check_room_for_pattern(shape)
    count = None if _left_open(carriers) else check_carriers(carriers, shape)
    if not adaptive:
        if whole or (count or 1) > 1 or gain == "texture" or domain != "samples":
            raise InputError(
                f"{method} models one carrier in small blocks of samples, with no mask: use the "
                "adaptive method"
            )
        count, gain = 1, gain if audio else "none"
    options = AttackOptions(
        block=shape,
        whole=whole,
        offset=None if _left_open(offset) else parse_shape(offset, axes, name="offset", least=0),
        carriers=count,
        domain=domain,
        bits_per_block=(count,) if count else _widths(known_bits),
        scheme=scheme,
        channel=str(channel),
        gain=gain,
        dwr=dwr,
        bits=settings.known_bits,
        max_iter=max_iter if adaptive else None,
        tol=tol if adaptive else None,
    )
    progress = progress or silent
    with executor_for(client, progress) as executor:
        if adaptive:
            return run_attack(sources, options, hosts, executor, progress)
        found = place_for_paper(sources, options, hosts, executor, progress)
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


def _widths(known_bits: ArrayLike | None) -> tuple[int, ...]:
    """A table of known bits may be one carrier's, in the rows and columns of the blocks."""
    shape = () if known_bits is None else np.shape(known_bits)
    return (1, shape[-1]) if len(shape) > 1 and 1 < shape[-1] <= MAX_CARRIERS else (1,)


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
