"""Adding a mark to a host, and measuring what that did."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from math import inf, log10

import numpy as np
from numpy.typing import ArrayLike

from markleak.archive import PathLike, as_bits
from markleak.arrays import Array, Seed, generator
from markleak.channels import unit_ratio
from markleak.errors import InputError, naming, warn
from markleak.estimate import Estimate
from markleak.grid import Grid, Shape, ShapeLike, describe_shape, parse_shape
from markleak.marking import rules
from markleak.marking.design import HostStatistics, MarkDesign, design, measure_host
from markleak.marking.keys import (
    NO_KEY,
    Distribution,
    KeyLike,
    as_secret,
    check_axes,
    found_nothing,
    load_key,
)
from markleak.media import Frame, Source, write_frames
from markleak.media.strips import Strip, count_blocks, read_channel, rewrite
from markleak.media.writing import only_array
from markleak.modulation import Modulation
from markleak.outputs import all_or_none
from markleak.secret import Secret
from markleak.types import Defence, Gain, Progress, Scheme, silent


@dataclass(frozen=True, eq=False)
class EmbedOptions:
    """The arguments of `markleak.embed`, as they were given."""

    dwr: float | None = None
    block: ShapeLike | None = None
    scheme: Scheme | None = None
    key: KeyLike | ArrayLike | None = None
    bits: ArrayLike | None = None
    message: str | None = None
    channel: str | int | None = None
    gain: Gain | None = None
    defence: Defence | None = None
    key_distribution: Distribution = "white"
    rng: Seed = None


def mark_array(source: Source, options: EmbedOptions) -> tuple[Array, Secret]:
    """The marked samples of a host with one frame, and the secret."""
    with naming(source.name):
        embedder = _prepare(source, options, silent)
        marked = only_array(embedder.mark(source.counted()), source, "embed_file")
    return marked, embedder.measured()


def mark_file(
    source: Source,
    path: PathLike,
    options: EmbedOptions,
    *,
    secret_path: PathLike | None = None,
    force: bool = False,
    progress: Progress = silent,
) -> Secret:
    """Write the marked host frame by frame. The secret's file appears with it, or neither does."""
    with naming(source.name), all_or_none():
        embedder = _prepare(source, options, progress)
        write_frames(embedder.mark(source.counted("Marking", progress)), path, source, force=force)
        secret = embedder.measured()
        if secret_path is not None:
            secret.save(secret_path, force=force)
    return secret


def decibels(power: float, noise: float) -> float:
    """10·log10 of their ratio, which is infinite where one of them is zero."""
    if not power or not noise:
        return inf if power else -inf
    return 10 * log10(power / noise)


@dataclass
class Embedder:
    """Marks the frames of one host in turn.

    Attributes
    ----------
    share
        The share of a key's variance that the designer's scheme spends on an average block.
    """

    secret: Secret
    host: HostStatistics
    share: float
    _squared_change: float = 0.0
    _samples: int = 0
    _channel_change: float = 0.0

    def mark(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        grid, channel, first = Grid.at_origin(self.secret.block), self.secret.channel, 0
        for frame in frames:
            yield rewrite(frame, grid, channel, first, self._mark_strip)
            first += count_blocks(frame, grid, channel)
            self._samples += sum(plane.size for plane in frame.planes)

    def _mark_strip(self, strip: Strip) -> Frame:
        secret = self.secret
        unit = unit_ratio(secret.full_scale, strip.full_scale)
        change = rules.change(secret, strip.blocks, secret.bits[strip.numbers], strip.first, unit)
        marked = strip.frame.shifted(strip.spread(change))
        for old, new in zip(strip.frame.planes, marked.planes, strict=True):
            if new is not old:
                self._squared_change += float(np.sum((new.astype(np.float64) - old) ** 2)) / unit**2
        moved = read_channel(marked, strip.channel) - read_channel(strip.frame, strip.channel)
        self._channel_change += float(np.sum(moved**2)) / unit**2
        return marked

    def measured(self) -> Secret:
        """The secret with the DWR, PSNR and distortion reached, once every frame is marked."""
        secret, host = self.secret, self.host
        key_variance = float(secret.key.var()) * host.power
        if secret.defence != "none":
            # No one pattern was added, so this is the variance of a key that changes as much.
            change = self._channel_change / (host.n_blocks * secret.key.size)
            key_variance = change / self.share
        distortion = self._squared_change / self._samples
        return replace(
            secret,
            dwr=decibels(host.variance, key_variance),
            psnr=decibels((host.full_scale or host.span) ** 2, distortion),
            distortion=distortion,
        )


def _prepare(source: Source, options: EmbedOptions, progress: Progress) -> Embedder:
    choices, random = _choose(options, source), generator(options.rng)
    frames = source.counted("Measuring the host", progress)
    host = measure_host(frames, Grid.at_origin(choices.block), choices.channel, choices.gain)
    return Embedder(design(choices, host, random), host, Modulation(choices.scheme).power)


def _choose(options: EmbedOptions, source: Source) -> MarkDesign:
    audio = source.medium == "audio"
    reused = None if options.key is None else _reused(options.key)
    block: Shape = (1024,) if audio else (8, 8)
    channel = "mix" if audio else "luma"
    if reused is not None:
        check_axes(reused, source)
        block, channel = reused.block, reused.channel
    if options.block is not None:
        block = parse_shape(options.block, len(block))
    choices = MarkDesign(
        dwr=30 if options.dwr is None else options.dwr,
        block=block,
        scheme=options.scheme or (reused.scheme if reused else "on-off"),
        channel=channel if options.channel is None else str(options.channel),
        gain=options.gain or (reused.gain if reused else "none"),
        defence=options.defence or (reused.defence if reused else "none"),
        distribution=options.key_distribution,
        reused=reused,
        bits=None if options.bits is None else as_bits(options.bits),
        message=options.message,
    )
    if reused is not None:
        _check_reuse(reused, choices)
        if options.dwr is not None:
            note = "an existing key is added as it is, so the DWR that was given has no effect"
            warn(note)
    return choices


def _reused(key: KeyLike | ArrayLike) -> Secret:
    if not isinstance(key, Secret | Estimate | str | os.PathLike):
        return replace(Secret.from_arrays(key, ()), scheme_inferred=False)
    opened = load_key(key)
    if found_nothing(opened):
        raise InputError(f"{NO_KEY}, so there is none to mark with")
    return as_secret(opened)


def _check_reuse(reused: Secret, choices: MarkDesign) -> None:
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
