"""Marking a host."""

import os
import warnings
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from markleak.api import holding
from markleak.archive import PathLike, as_bits
from markleak.arrays import Array, Seed
from markleak.errors import InputError, MarkleakWarning
from markleak.estimate import Estimate
from markleak.grid import Grid, Shape, ShapeLike, describe_shape, parse_shape
from markleak.marking.design import Choices, design
from markleak.marking.embedder import Embedder
from markleak.marking.keys import Distribution, generator
from markleak.marking.survey import survey
from markleak.media import Source, open_source, write_frames
from markleak.media.opening import Input
from markleak.outputs import all_or_none, check_outputs
from markleak.secret import Secret
from markleak.types import Defence, Gain, Progress, Scheme, silent


def embed(
    host: Input,
    *,
    dwr: float | None = None,
    block: ShapeLike | None = None,
    scheme: Scheme | None = None,
    key: holding.KeyLike | ArrayLike | None = None,
    bits: ArrayLike | None = None,
    message: str | None = None,
    channel: str | int | None = None,
    gain: Gain | None = None,
    defence: Defence | None = None,
    key_distribution: Distribution = "white",
    rng: Seed = None,
) -> tuple[Array, Secret]:
    """Add a repeated spread-spectrum mark, one bit for each whole block.

    Parameters
    ----------
    host
        A path, or an array: (samples,), (height, width) or (height, width, channels).
    dwr
        10·log10 of the marked channel's variance over the key's. The default is 30.
    block
        8, (8, 16) or "8x16". The default is 8 for pictures and 1024 for audio.
    scheme
        "on-off" (the default), "antipodal", "two-pattern" or "constant".
    key
        A secret, an estimate, the path of either, or an array, whose key is added as it is. It
        also supplies the defaults for `block`, `scheme`, `channel`, `gain` and `defence`.
    bits, message
        One bit for each block, or text to repeat over them. The default is random bits.
    channel
        "luma" (the default), "red", "green", "blue", "cb", "cr", or "rgb" for a key in each
        colour. For audio, "mix" (the default) or a channel's number from 1.
    gain
        For audio, "rms" or "peak" scales the key by each block's loudness.
    defence
        "improved", "natural" or "key-per-block", at the distortion of the plain `scheme`.
    key_distribution
        "white" for independent Gaussian samples, or "paper" for the keys of section 5.
    rng
        A seed or a generator. Without one, the key comes from the operating system's randomness.

    Returns
    -------
    marked
        Of the host's shape and type.
    secret
        The key as it was really added, the bits, and the DWR and PSNR reached.
    """
    source = open_source(host)
    request = Request(
        dwr, block, scheme, key, bits, message, channel, gain, defence, key_distribution, rng
    )
    with holding.naming(source):
        embedder = _prepare(source, request, silent)
        marked = holding.only_array(embedder.mark(source.frames()), source, "embed_file")
    return marked, embedder.measured()


def embed_file(
    host: Input,
    path: PathLike,
    *,
    secret_path: PathLike | None = None,
    force: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> Secret:
    """Like `embed`, with the same options, but from file to file and frame by frame.

    With `secret_path` the secret is saved too, and either both files appear or neither does.
    """
    source, request = open_source(host), Request(**options)
    check_outputs([path, secret_path], force=force, inputs=[source.path, request.key])
    with holding.naming(source), all_or_none():
        embedder = _prepare(source, request, progress)
        frames = embedder.mark(holding.counted(source, "Marking", progress))
        write_frames(frames, path, source, force=force)
        secret = embedder.measured()
        if secret_path is not None:
            secret.save(secret_path, force=force)
    return secret


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `embed`, as they were given."""

    dwr: float | None = None
    block: ShapeLike | None = None
    scheme: Scheme | None = None
    key: holding.KeyLike | ArrayLike | None = None
    bits: ArrayLike | None = None
    message: str | None = None
    channel: str | int | None = None
    gain: Gain | None = None
    defence: Defence | None = None
    key_distribution: Distribution = "white"
    rng: Seed = None


def _prepare(source: Source, request: Request, progress: Progress) -> Embedder:
    choices, random = _choose(request, source), generator(request.rng)
    frames = holding.counted(source, "Measuring the host", progress)
    host = survey(frames, Grid.at_origin(choices.block), choices.channel, choices.gain)
    return Embedder(design(choices, host, random), host, 0.5 if choices.scheme == "on-off" else 1)


def _choose(request: Request, source: Source) -> Choices:
    audio = source.medium == "audio"
    reused = None if request.key is None else _reused(request.key)
    block: Shape = (1024,) if audio else (8, 8)
    channel = "mix" if audio else "luma"
    if reused is not None:
        holding.check_axes(reused, source)
        block, channel = reused.block, reused.channel
    if request.block is not None:
        block = parse_shape(request.block, len(block))
    choices = Choices(
        dwr=30 if request.dwr is None else request.dwr,
        block=block,
        scheme=request.scheme or (reused.scheme if reused else "on-off"),
        channel=channel if request.channel is None else str(request.channel),
        gain=request.gain or (reused.gain if reused else "none"),
        defence=request.defence or (reused.defence if reused else "none"),
        distribution=request.key_distribution,
        reused=reused,
        bits=None if request.bits is None else as_bits(request.bits),
        message=request.message,
    )
    if reused is not None:
        _check_reuse(reused, choices)
        if request.dwr is not None:
            note = "an existing key is added as it is, so the DWR that was given has no effect"
            warnings.warn(note, MarkleakWarning, stacklevel=4)
    return choices


def _reused(key: holding.KeyLike | ArrayLike) -> Secret:
    if not isinstance(key, Secret | Estimate | str | os.PathLike):
        return replace(Secret.from_arrays(key, ()), scheme_inferred=False)
    opened = holding.open_key(key)
    if holding.found_nothing(opened):
        raise InputError(f"{holding.NO_KEY}, so there is none to mark with")
    return holding.as_secret(opened)


def _check_reuse(reused: Secret, choices: Choices) -> None:
    wanted = (*choices.block, 3) if choices.channel == "rgb" else choices.block
    if reused.key.shape != wanted:
        raise InputError(
            f"the key has shape {reused.key.shape}, but {describe_shape(choices.block)} blocks in "
            f"channel {choices.channel} need {wanted}: leave out the block and the channel"
        )
    if not reused.key.var():
        raise InputError("the key is flat, so it cannot be told from the host's level: vary it")
    if choices.scheme == "two-pattern" and not reused.key_zero.any():
        raise InputError("two-pattern needs a key_zero, and this key has none: use another scheme")
    if reused.gain != "none" and choices.gain == "none":
        raise InputError("the key is relative to each block's loudness: keep its gain")
    if reused.gain == "none" != choices.gain and reused.dwr is not None:
        raise InputError("the key is in sample units, not relative to loudness: leave out the gain")
