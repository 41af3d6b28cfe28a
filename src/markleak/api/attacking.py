"""The attack on media."""

from collections.abc import Iterable, Sequence
from typing import Literal

from numpy.typing import ArrayLike

from markleak.api.cautions import warn_of_remains
from markleak.api.options import Given
from markleak.archive import as_bits
from markleak.arrays import Seed
from markleak.errors import InputError
from markleak.estimate import Estimate
from markleak.grid import ShapeLike, parse_shape
from markleak.limits import check_block, check_room_for_pattern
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
    sound, adaptive = sources[0].medium == "audio", method == "adaptive"
    if not sound and gain not in ("auto", "none"):
        raise InputError(f"a gain of {gain!r} is for audio, and {sources[0].name} is not audio")
    axes = 1 if sound else 2
    given = Given(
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
    if given.block:
        check_block(given.block, method)
        check_room_for_pattern(given.block)

    if sound:
        from markleak.api.recordings import attack_recordings as attack_adaptively
    else:
        from markleak.api.pictures import attack_pictures as attack_adaptively
    progress = progress or silent
    with executor_for(client, progress) as executor:
        found = attack_adaptively(sources, given, hosts=hosts, executor=executor, progress=progress)
        lossy = next((source.name for source in sources if source.lossy), None)
        if sound and lossy and found.verdict != "none":
            warn_of_remains(lossy)
        if adaptive:
            return found
        from markleak.api.paper_methods import attack_with_paper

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
