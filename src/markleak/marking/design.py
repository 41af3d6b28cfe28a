"""From a measured host and the designer's choices to a secret."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from hashlib import shake_256
from math import floor, isfinite, log10, prod, sqrt
from numbers import Real

import numpy as np

from markleak.arrays import Bits, Floats
from markleak.channels import unit_ratio
from markleak.errors import InputError, KeyRoundsAway, warn
from markleak.grid import Grid, Shape, describe_shape
from markleak.limits import check_carriers
from markleak.marking import messages, rules
from markleak.marking.keys import DISTRIBUTIONS, Distribution, draw_carriers, draw_key
from markleak.marking.whitening import rewhitened
from markleak.masks import texture_mask
from markleak.media.frame import Frame
from markleak.media.strips import full_scale_of, plane_shape, strips, whole_grid
from markleak.modulation import Modulation, follows_loudness
from markleak.secret import Secret, check_carriers_suit
from markleak.types import (
    DEFENCES,
    DEFENCES_WITH_NONCE,
    GAINS,
    SCHEMES,
    Defence,
    Gain,
    Placement,
    Scheme,
    require_choice,
)

DWR_RANGE = (-100, 200)

# With fewer copies of a message, voting fails at the bit error rates that photographs give.
_SAFE_COPIES = 9

_USUAL_DWR = (0, 70)
_KEPT_SAMPLES = 2**20
_TRIAL_SAMPLES = 2**16


@dataclass(frozen=True, eq=False)
class HostStatistics:
    """A host's marked channel, in the sample units of its first frame.

    Attributes
    ----------
    variance, span
        Of the samples in whole blocks. For "rgb", the variance is the mean over the colours.
    power, gains
        The mean square of the gains, and some of them from all over the host.
    counts
        The blocks as (frames, rows, columns) or (blocks,); empty where the frames differ in size.
    sample
        Evenly spaced blocks: all of them, up to a million samples. Whole frames give the first.
    """

    n_blocks: int
    counts: Shape
    variance: float
    span: float
    power: float
    gains: Floats
    full_scale: float | None
    integer: bool
    sample: Floats


def measure_host(
    frames: Iterable[Frame], grid: Grid | None, channel: str, gain: Gain, mask: Floats | None = None
) -> HostStatistics:
    """Make one pass over a host, for what must be known before it can be marked.

    Without a `grid`, each frame is one block.
    """
    shapes: list[Shape] = []
    sizes, means, variances, extremes, powers, gains = [], [], [], [], [], []
    kept: list[Floats] = []
    n_blocks, stride = 0, 1
    full_scale, integer = None, False
    for frame in frames:
        if not shapes:
            full_scale, integer = full_scale_of(frame), frame.limits is not None
        shapes.append(plane_shape(frame, channel))
        for strip in strips(frame, grid or whole_grid(frame, channel), channel, n_blocks):
            ratio = unit_ratio(strip.full_scale, full_scale)
            blocks = strip.blocks * ratio
            samples = blocks.reshape(strip.count * prod(strip.block), -1)
            sizes.append(len(samples))
            means.append(samples.mean(axis=0))
            variances.append(samples.var(axis=0))
            extremes += [samples.min(), samples.max()]
            factors = rules.gains(strip, gain, texture_mask() if mask is None else mask).ravel()
            factors = factors * (ratio if follows_loudness(gain) else 1.0)
            powers.append(np.mean(factors**2, dtype=np.float64))
            gains.append(factors[:: factors.size // 2**11 | 1].copy())
            if grid or not kept:
                kept.append(blocks[-n_blocks % stride :: stride].copy())
            n_blocks += strip.count
            while n_blocks > stride and n_blocks // stride * blocks[0].size > _KEPT_SAMPLES:
                kept, stride = [np.concatenate(kept)[::2]], 2 * stride
    if not n_blocks:
        raise too_small(shapes[0] if shapes else (0,), grid or Grid.at_origin((1,)))

    level = np.average(means, axis=0, weights=sizes)
    variance = np.average(variances + (means - level) ** 2, axis=0, weights=sizes)
    counts = grid.counts(shapes[0]) if grid else (1,) * len(shapes[0])
    counts = (len(shapes), *counts) if len(counts) == 2 else counts
    return HostStatistics(
        n_blocks=n_blocks,
        counts=counts if not grid or (len(set(shapes)) == 1 and prod(counts) == n_blocks) else (),
        variance=float(variance.mean()),
        span=float(np.ptp(extremes)),
        power=float(np.average(powers, weights=sizes)),
        gains=np.concatenate(gains),
        full_scale=full_scale,
        integer=integer,
        sample=np.concatenate(kept),
    )


def too_small(shape: Shape, grid: Grid) -> InputError:
    unit = "pixels" if len(shape) == 2 else "samples"
    return InputError(
        f"its {describe_shape(shape[::-1])} {unit} are too few for one whole block of "
        f"{describe_shape(grid.block)}: the block is larger than the file. "
        "Use a smaller block or a larger file"
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class MarkDesign:
    """What to embed. `reused` is a key to add as it is, which leaves `dwr` without effect."""

    dwr: float
    block: Shape
    placement: Placement
    carriers: int
    scheme: Scheme
    channel: str
    gain: Gain
    defence: Defence
    distribution: Distribution
    reused: Secret | None
    bits: Bits | None
    message: str | None

    def __post_init__(self) -> None:
        require_choice("scheme", self.scheme, SCHEMES)
        require_choice("gain", self.gain, GAINS)
        require_choice("defence", self.defence, DEFENCES)
        require_choice("key distribution", self.distribution, DISTRIBUTIONS)
        low, high = DWR_RANGE
        if not (isinstance(self.dwr, Real) and isfinite(self.dwr) and low <= self.dwr <= high):
            raise InputError(f"the DWR must be from {low} to {high} decibels, not {self.dwr!r}")
        if self.message is not None:
            messages.as_payload(self.message)
            if self.bits is not None:
                raise InputError("give either bits or a message, not both")
        says_something = self.message is not None or (self.bits is not None and not self.bits.all())
        if self.scheme == "constant" and (says_something or self.defence != "none"):
            raise InputError(
                "a constant mark is the same in every block, so it takes no message, bits or "
                "defence: choose another scheme"
            )
        several = check_carriers(self.carriers, self.block) > 1
        if several and self.scheme not in ("on-off", "antipodal"):
            raise InputError(
                f"a {self.scheme} mark has one carrier: use on-off or antipodal for several"
            )
        check_carriers_suit(self.defence, self.carriers)
        if follows_loudness(self.gain) and len(self.block) != 1:
            raise InputError(
                f"a gain of {self.gain} follows the loudness of sound: leave it out for pictures, "
                "or use texture"
            )
        if self.gain == "texture" and len(self.block) == 1:
            raise InputError("a gain of texture is for pictures: use rms or peak for audio")
        if self.gain != "none" and self.defence != "none":
            raise InputError("a defence sets each block's strength itself: leave out the gain")

    @property
    def mask(self) -> Floats:
        """That of a reused key, or the usual one."""
        return self.reused.mask if self.reused and self.reused.mask.size else texture_mask()


def is_rounded_as_a_sum(secret: Secret) -> bool:
    """Whether an integer file's mark is rounded sample by sample, and not once in its key."""
    return len(secret.carriers) > 1 or secret.gain == "texture"


def design(choices: MarkDesign, host: HostStatistics, random: np.random.Generator) -> Secret:
    """The secret to embed. Keys are drawn first, so one seed gives one pattern on any host."""
    reused = choices.reused
    if reused is None:
        carriers, drawn_zero = _draw(choices, host, random)
    else:
        unit = unit_ratio(reused.full_scale, host.full_scale)
        unit = 1.0 if follows_loudness(choices.gain) else unit
        carriers, drawn_zero = unit * reused.carriers, unit * reused.key_zero
        if reused.full_scale is None:
            _warn_of_units(carriers.sum(axis=0), host)
    drawn, bits = carriers[0], _bits(choices, host.n_blocks, random)
    key_zero = Modulation(choices.scheme).key_zero(drawn, drawn_zero)
    secret = Secret(
        key=drawn,
        key_zero=key_zero,
        bits=bits[:, 0],
        carriers=carriers,
        carrier_bits=bits,
        placement=choices.placement,
        scheme=choices.scheme,
        counts=host.counts,
        channel=choices.channel,
        gain=choices.gain,
        mask=choices.mask,
        full_scale=host.full_scale,
    )
    if choices.defence in DEFENCES_WITH_NONCE:
        # The host goes into the nonce, so that two files differ even under one seed.
        nonce = shake_256(random.bytes(16) + host.sample.tobytes()).digest(16)
        secret = replace(secret, nonce=nonce)
    if host.integer:
        _refuse_if_lost(carriers.sum(axis=0) * sqrt(host.power), host, reused=reused is not None)
        # One key in plain blocks keeps its drawn size, since a seed must keep its mark.
        unsized = is_rounded_as_a_sum(secret) or choices.placement != "tiled"
        # A defence sizes its carriers for rounding itself.
        if reused is None and unsized and (choices.defence == "none" or choices.carriers == 1):
            secret = _sized_for_rounding(secret, host)
    if reused is not None and reused.defence == choices.defence != "none":
        whitening = reused.whitening
        if whitening.size:
            drawn, whitening = rewhitened(drawn, whitening, host.sample)
        return replace(
            secret,
            key=drawn,
            key_zero=-drawn,
            whitening=whitening,
            scheme="antipodal",
            defence=reused.defence,
            rejection=reused.rejection,
            stretch=reused.stretch,
            ceiling=unit * reused.ceiling,
        )
    if host.integer and choices.gain == "none" and choices.carriers == 1:
        key, key_zero = (np.rint(each) + 0.0 for each in (secret.key, secret.key_zero))
        secret = replace(secret, key=key, key_zero=key_zero)
    if choices.defence == "none":
        return secret
    return rules.defend(secret, choices.defence, carriers, host.sample, rounded=host.integer)


def _sized_for_rounding(secret: Secret, host: HostStatistics) -> Secret:
    """Scale the carriers so that the rounded mark has the power that they have now.

    The trial has bits of its own, so that the key does not depend on the message.
    """
    random, count = np.random.default_rng(0), len(secret.carriers)
    samples = random.choice(secret.carriers.reshape(count, -1), _TRIAL_SAMPLES, axis=1)
    symbols = random.choice((0 if secret.scheme == "on-off" else -1, 1), samples.shape)
    mark = (symbols * samples).sum(axis=0) * random.choice(host.gains, _TRIAL_SAMPLES)
    if not mark.any():
        return secret
    power = float(np.mean(mark**2))
    size = rules.strength_for(lambda size: float(np.mean(np.rint(size * mark) ** 2)), power)
    return replace(
        secret,
        key=size * secret.key,
        key_zero=size * secret.key_zero,
        carriers=size * secret.carriers,
    )


def _draw(
    choices: MarkDesign, host: HostStatistics, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """The carriers, which share the mark's power equally, and the scheme's second pattern."""
    if host.variance <= (1e-12 * float(np.abs(host.sample).max())) ** 2:
        what = "sound" if choices.channel == "mix" else f"{choices.channel} channel"
        raise InputError(
            f"its {what} is flat, so a DWR gives the key no size: "
            "use another host or channel, or reuse an existing key"
        )
    shape = (*choices.block, 3) if choices.channel == "rgb" else choices.block
    size = sqrt(host.variance / host.power / choices.carriers) * 10 ** (-choices.dwr / 20)
    carriers = size * draw_carriers(choices.carriers, shape, choices.distribution, random)
    if Modulation(choices.scheme).n_patterns == 1:
        return carriers, 0 * carriers[0]
    return carriers, size * draw_key(shape, choices.distribution, random)


def _warn_of_units(key: Floats, host: HostStatistics) -> None:
    """A key that does not state its units may have been made for another depth."""
    power = float(key.var()) * host.power
    if not (power and host.variance) or (
        host.integer and not np.rint(key * sqrt(host.power)).any()
    ):
        return
    dwr = 10 * log10(host.variance / power)
    if not _USUAL_DWR[0] <= dwr <= _USUAL_DWR[1]:
        warn(
            f"the key is added as it is, which gives a DWR of {dwr:.0f} dB: if it was made for "
            "another depth, scale it to this file's sample units"
        )


def _refuse_if_lost(key: Floats, host: HostStatistics, *, reused: bool) -> None:
    """Refuse a key of which rounding leaves less than a quarter of the variance."""
    if np.rint(key).var() > key.var() / 4:
        left = np.count_nonzero(np.rint(key))
        if not reused and left < key.size / 8:
            note = f"rounding to whole numbers leaves only {left} of the key's {key.size} samples"
            warn(f"{note}: a lower DWR keeps more")
        return
    remedy = "use a stronger key"
    if not reused:
        # At a deviation of half a unit, a third of the key's samples survive.
        remedy = f"use a DWR of {floor(10 * log10(host.variance / 0.25))} dB or less"
    raise KeyRoundsAway(
        f"the key rounds away: its deviation is {key.std():.2g}, and these samples are whole "
        f"numbers. To keep it, {remedy}, or a host with more bits or in floating point"
    )


def _bits(choices: MarkDesign, n_blocks: int, random: np.random.Generator) -> Bits:
    """The message, as (blocks, carriers)."""
    given, shape = choices.bits, (n_blocks, choices.carriers)
    if given is not None:
        if choices.carriers == 1 and given.size != n_blocks:
            raise InputError(
                f"it has {n_blocks} whole blocks but {given.size} bits were given: "
                "give one bit for each block"
            )
        if choices.carriers > 1 and (
            given.size != prod(shape) or (given.ndim > 1 and given.shape[-1] != shape[1])
        ):
            raise InputError(
                f"it has {n_blocks} whole blocks and {choices.carriers} carriers, but the bits "
                f"are shaped {given.shape}: give {shape}"
            )
        return given.reshape(shape)
    if choices.scheme == "constant":
        return np.ones(shape, np.uint8)
    if choices.message is None:
        bits = random.integers(0, 2, shape, dtype=np.uint8)
        # A file of one block would often be left without any mark.
        while choices.placement != "tiled" and choices.scheme == "on-off" and not bits.any():
            bits = random.integers(0, 2, shape, dtype=np.uint8)
        return bits
    bits = messages.message_bits(choices.message, *shape).reshape(shape, order="F")
    copies = bits.size // messages.frame_length(len(choices.message.encode()))
    if copies < _SAFE_COPIES:
        warn(
            f"the message fits only {copies} time{'s' * (copies != 1)}, so a few bit errors will "
            "lose it: a shorter one is safer"
        )
    return bits
