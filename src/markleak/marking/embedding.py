"""Adding a mark to a host, and measuring what that did."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, log10

import numpy as np
from numpy.typing import ArrayLike

from markleak.archive import PathLike, as_bits, as_numbers
from markleak.arrays import Array, Seed, generator
from markleak.channels import unit_ratio
from markleak.errors import InputError, naming, warn
from markleak.estimate import Estimate
from markleak.grid import (
    USUAL_AUDIO_BLOCK,
    USUAL_BLOCK,
    Grid,
    Shape,
    ShapeLike,
    describe_shape,
    parse_shape,
)
from markleak.limits import check_block, check_carriers, check_room_for_pattern
from markleak.marking import rules
from markleak.marking.design import (
    HostStatistics,
    MarkDesign,
    design,
    is_rounded_as_a_sum,
    measure_host,
)
from markleak.marking.keys import (
    NO_KEY,
    Distribution,
    KeyLike,
    as_secret,
    check_axes,
    found_nothing,
    grid_in,
    load_key,
    resized,
)
from markleak.media import Frame, Source, write_frames
from markleak.media.strips import Strip, count_blocks, read_channel, rewrite, whole_grid
from markleak.media.writing import only_array
from markleak.modulation import Modulation, follows_loudness
from markleak.outputs import all_or_none
from markleak.secret import Secret, for_its_file
from markleak.types import CIRCULAR_CARRIERS, Defence, Gain, Placement, Progress, Scheme, silent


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
    carriers: int | None = None


def mark_array(source: Source, options: EmbedOptions) -> tuple[Array, Secret]:
    """The marked samples of a host with one frame, and the secret."""
    with naming(source.name):
        embedder = _prepare(source, options, silent)
        marked = only_array(embedder.mark(source.counted()), source, "embed_file")
    return marked, embedder.measured()


def mark_frames(source: Source, options: EmbedOptions) -> tuple[list[Frame], Secret]:
    """The marked frames of a small host, and the secret."""
    embedder = _prepare(source, options, silent)
    return list(embedder.mark(source.counted())), embedder.measured()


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
    _marked_samples: int = 0
    _unrounded: float = 0.0
    _rounded: float = 0.0
    _key_variance: float = 0.0

    def mark(self, frames: Iterable[Frame]) -> Iterator[Frame]:
        channel, first = self.secret.channel, 0
        for frame in frames:
            grid = Grid.at_origin(grid_in(self.secret, frame).block)
            yield rewrite(frame, grid, channel, first, self._mark_strip)
            first += count_blocks(frame, grid, channel)
            self._samples += sum(plane.size for plane in frame.planes)

    @cached_property
    def _added(self) -> Secret:
        return for_its_file(self.secret)

    def _mark_strip(self, strip: Strip) -> Frame:
        secret = resized(self._added, strip.block)
        unit = unit_ratio(secret.full_scale, strip.full_scale)
        change = rules.change_in(strip, secret, secret.carrier_bits[strip.numbers])
        self._marked_samples += change.size
        self._key_variance += change.size * sum(float(each.var()) for each in secret.carriers)
        if strip.frame.limits is not None and is_rounded_as_a_sum(secret):
            self._unrounded += float(np.sum(change**2)) / unit**2
            self._rounded += float(np.sum(np.rint(change) ** 2)) / unit**2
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
        key_variance = self._key_variance / self._marked_samples * host.power
        if self._unrounded:
            key_variance *= self._rounded / self._unrounded
        if secret.defence != "none":
            # No one pattern was added, so this is the variance of a key that changes as much.
            key_variance = self._channel_change / self._marked_samples / self.share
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
    grid = Grid.at_origin(choices.block) if choices.placement == "tiled" else None
    host = measure_host(frames, grid, choices.channel, choices.gain, choices.mask)
    return Embedder(design(choices, host, random), host, Modulation(choices.scheme).power)


def _choose(options: EmbedOptions, source: Source) -> MarkDesign:
    count = None if options.carriers is None else check_carriers(options.carriers)
    reused = None if options.key is None else _reused(options.key, count or 1)
    channel = "mix" if source.medium == "audio" else "luma"
    if reused is not None:
        check_axes(reused, source)
        channel = reused.channel
    channel = channel if options.channel is None else str(options.channel)
    block, placement = _layout(options.block, reused, source, channel)
    usual_count = CIRCULAR_CARRIERS if options.defence == "circular" else 1
    choices = MarkDesign(
        dwr=30 if options.dwr is None else options.dwr,
        block=block,
        placement=placement,
        carriers=count or (len(reused.carriers) if reused else usual_count),
        scheme=options.scheme or (reused.scheme if reused else "on-off"),
        channel=channel,
        gain=options.gain or (reused.gain if reused else "none"),
        defence=options.defence or (reused.defence if reused else "none"),
        distribution=options.key_distribution,
        reused=reused,
        bits=None
        if options.bits is None
        else as_bits(options.bits).reshape(np.shape(options.bits)),
        message=options.message,
    )
    if reused is not None:
        _check_reuse(reused, choices)
        if options.dwr is not None:
            note = "an existing key is added as it is, so the DWR that was given has no effect"
            warn(note)
    return choices


def _layout(
    block: ShapeLike | None, reused: Secret | None, source: Source, channel: str
) -> tuple[Shape, Placement]:
    """The key's block, and how it meets a frame."""
    usual = USUAL_AUDIO_BLOCK if source.medium == "audio" else USUAL_BLOCK
    if block is None:
        return (reused.block, reused.placement) if reused else (usual, "tiled")
    if not (isinstance(block, str) and block == "whole"):
        return parse_shape(block, len(usual)), "tiled"
    if reused is not None and reused.placement != "tiled":
        return reused.block, reused.placement
    shape = whole_grid(next(source.counted()), channel).block
    check_block(shape, "adaptive")
    check_room_for_pattern(shape)
    # A bare key does not say whether it is a tile.
    return (
        reused.block if reused and not reused.counts and reused.full_scale is None else shape
    ), "corner"


def _reused(key: KeyLike | ArrayLike, count: int) -> Secret:
    if not isinstance(key, Secret | Estimate | str | os.PathLike):
        array = as_numbers(key, "key")
        if count == 1:
            return replace(Secret.from_arrays(array, ()), scheme_inferred=False)
        if array.ndim < 2 or len(array) != count:
            raise InputError(
                f"the key has shape {array.shape}: give the {count} carriers along its first axis"
            )
        none = np.empty((0, count), np.uint8)
        return Secret(key=array[0], bits=none[:, 0], carriers=array, carrier_bits=none)
    opened = load_key(key)
    if found_nothing(opened):
        raise InputError(f"{NO_KEY}, so there is none to mark with")
    if isinstance(opened, Estimate) and opened.domain != "samples":
        raise InputError("the estimate's key is in the spectrum, and embed adds keys to samples")
    if isinstance(opened, Estimate) and not opened.separated:
        raise InputError(
            "the estimate's carriers could not be separated, so they cannot write bits: "
            "attack more material"
        )
    return as_secret(opened)


def _check_reuse(reused: Secret, choices: MarkDesign) -> None:
    wanted = (*choices.block, 3) if choices.channel == "rgb" else choices.block
    if reused.key.shape != wanted:
        raise InputError(
            f"the key has shape {reused.key.shape}, but {describe_shape(choices.block)} blocks in "
            f"channel {choices.channel} need {wanted}: leave out the block and the channel"
        )
    if len(reused.carriers) != choices.carriers:
        raise InputError(
            f"{choices.carriers} carriers were asked for, but the key has {len(reused.carriers)}: "
            "leave out the carriers"
        )
    if not all(carrier.var() for carrier in reused.carriers):
        raise InputError("the key is flat, so it cannot be told from the host's level: vary it")
    if choices.scheme == "two-pattern" and not reused.key_zero.any():
        raise InputError("two-pattern needs a key_zero, and this key has none: use another scheme")
    relative = "each block's loudness" if follows_loudness(reused.gain) else "the picture's texture"
    if reused.gain != "none" and choices.gain == "none":
        raise InputError(f"the key is relative to {relative}: keep its gain")
    if reused.gain == "none" != choices.gain and reused.dwr is not None:
        what = "loudness" if follows_loudness(choices.gain) else "texture"
        raise InputError(f"the key is in sample units, not relative to {what}: leave out the gain")
