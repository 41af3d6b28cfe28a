"""The true key and bits of a mark."""

from dataclasses import dataclass, field, fields, replace
from hashlib import shake_256
from math import inf, prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from markleak.archive import (
    Archive,
    PathLike,
    as_bits,
    as_mask,
    as_numbers,
    with_first,
    write_archive,
)
from markleak.arrays import Bits, Floats
from markleak.errors import InputError
from markleak.grid import Shape, describe_shape
from markleak.types import (
    AUDIO_GAINS,
    DEFENCES,
    DEFENCES_WITH_CARRIERS,
    GAINS,
    PICTURE_GAINS,
    PLACEMENTS,
    SCHEMES,
    Defence,
    Gain,
    Placement,
    Scheme,
    require_choice,
)

_WORDS = ("channel", "gain", "defence", "placement")
_ARRAYS = ("carriers", "carrier_bits", "mask", "whitening")
_MEASURES = ("full_scale", "rejection", "stretch", "ceiling", "dwr", "psnr", "distortion")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Secret:
    """What the key holder knows.

    Attributes
    ----------
    key, key_zero
        What a block gains for bit 1 and for bit 0, in the host's sample units. Each is shaped
        like a block, with a last axis of three where `channel` is "rgb".
    bits
        One for each whole block: row by row, then frame by frame.
    carriers, carrier_bits
        What bit 1 adds on each of K carriers, as (K, *key.shape), and their bits, as (blocks, K).
        The first are `key` and `bits`. On the others, bit 0 adds nothing if the scheme is
        "on-off", and else the negative.
    placement
        "tiled", or for a key as large as a whole file how it meets one of another size: at the
        "corner", or "stretched".
    scheme, scheme_inferred
        How bits choose between the patterns, and whether that was only deduced from the arrays.
    offset, counts
        Where the first whole block starts. The blocks as (frames, rows, columns), or (blocks,)
        for audio, where that is known.
    gain, mask
        What multiplies the key: for audio a measure of each block's loudness, and for pictures
        "texture", whose function of each sample's surroundings is in the table `mask`.
    full_scale
        The span of the sample range that the key's units refer to, where it is known.
    defence, rejection, stretch, ceiling
        The defence, with λ for "improved" and "circular", and η and the largest projection that is
        moved for "natural" (on raw samples) and "natural-whitened".
    whitening
        For "natural-whitened", the host's relative deviation in each DCT coefficient of a block,
        and zero outside the band that is marked.
    nonce
        The file's own. With `key` it gives the keys that are really added under "key-per-block"
        and "key-per-file", and each block's place on the sphere under "circular".
    dwr, psnr, distortion
        What embedding reached: two ratios in decibels, and the mean squared change of a sample.
    """

    key: Floats
    bits: Bits
    key_zero: Floats = field(default_factory=lambda: np.empty(0))
    carriers: Floats = field(default_factory=lambda: np.empty(0))
    carrier_bits: Bits = field(default_factory=lambda: np.empty(0, np.uint8))
    placement: Placement = "tiled"
    scheme: Scheme = "on-off"
    scheme_inferred: bool = False
    offset: Shape = ()
    counts: Shape = ()
    channel: str = "luma"
    gain: Gain = "none"
    mask: Floats = field(default_factory=lambda: np.empty(0))
    full_scale: float | None = None
    defence: Defence = "none"
    rejection: float = 0.0
    stretch: float = 1.0
    ceiling: float = inf
    whitening: Floats = field(default_factory=lambda: np.empty(0))
    nonce: bytes = b""
    dwr: float | None = None
    psnr: float | None = None
    distortion: float | None = None

    def __post_init__(self) -> None:
        require_choice("scheme", self.scheme, SCHEMES)
        require_choice("gain", self.gain, GAINS)
        require_choice("defence", self.defence, DEFENCES)
        require_choice("placement", self.placement, PLACEMENTS)
        key, key_zero = as_numbers(self.key, "key"), as_numbers(self.key_zero, "key_zero")
        if not key.size or not (key.ndim in (1, 2) or (key.ndim == 3 and key.shape[2] == 3)):
            raise InputError(
                f"a key of shape {key.shape} is not a block: give (samples,), (height, width) "
                "or (height, width, 3)"
            )
        if not key_zero.size:
            key_zero = -key if self.scheme == "antipodal" else np.zeros_like(key)
        if key_zero.shape != key.shape:
            raise InputError(f"key has shape {key.shape} but key_zero has {key_zero.shape}")
        usual = "mix" if key.ndim == 1 else "rgb" if key.ndim == 3 else "luma"
        bits, columns = as_bits(self.bits), as_bits(self.carrier_bits, "carrier_bits")
        columns = columns.reshape(np.shape(self.carrier_bits))
        complete = {
            "key": key,
            "key_zero": key_zero,
            "bits": bits,
            "carriers": with_first(key, as_numbers(self.carriers, "carriers"), 0, "carriers"),
            "carrier_bits": with_first(bits, columns, 1, "carrier_bits"),
            "mask": as_mask(self.mask, self.gain),
            "whitening": as_numbers(self.whitening, "whitening"),
            "offset": tuple(self.offset) or (0,) * min(key.ndim, 2),
            "channel": usual if self.channel == "luma" else self.channel,
        }
        for name, value in complete.items():
            object.__setattr__(self, name, value)
        self._check_agreement()

    def _check_agreement(self) -> None:
        if len(self.offset) != len(self.block):
            raise InputError(f"the offset {self.offset} does not suit a key of {self.key.shape}")
        if len(self.carriers) != self.carrier_bits.shape[1]:
            raise InputError(
                f"there are {len(self.carriers)} carriers, but carrier_bits is shaped "
                f"{self.carrier_bits.shape}: give a column for each"
            )
        if len(self.carriers) > 1 and self.scheme == "constant":
            raise InputError("a constant mark has only one carrier")
        check_carriers_suit(self.defence, len(self.carriers))
        if self.defence != "natural-whitened":
            if self.whitening.size:
                raise InputError("a whitening belongs to the defence natural-whitened alone")
        elif self.whitening.shape != self.key.shape or self.placement != "tiled":
            raise InputError("natural-whitened needs a tiled key, and a whitening of its shape")
        if self.gain not in (AUDIO_GAINS if self.key.ndim == 1 else PICTURE_GAINS):
            raise InputError(f"a key of {self.key.shape} does not suit the gain {self.gain!r}")
        if (self.channel == "rgb") != (self.key.ndim == 3):
            raise InputError(f"a key of {self.key.shape} does not suit channel {self.channel!r}")
        if self.counts and prod(self.counts) != len(self.bits):
            raise InputError(f"{len(self.bits)} bits do not fill {self.counts} blocks")
        if self.full_scale is not None and not 0 < self.full_scale < inf:
            raise InputError(f"full_scale must be a positive number, not {self.full_scale}")
        if not (0 <= self.rejection < 1 and 0 < self.stretch < inf and self.ceiling >= 0):
            raise InputError("the defence's rejection, stretch or ceiling is out of range")

    @property
    def block(self) -> Shape:
        return self.key.shape[:2]

    def __repr__(self) -> str:
        defence = "" if self.defence == "none" else f", {self.defence}"
        several = f" with {len(self.carriers)} carriers" * (len(self.carriers) > 1)
        return (
            f"<Secret: {self.scheme}{several}{defence}, {describe_shape(self.block)} blocks "
            f"in {self.channel}, {self.carrier_bits.size} bits>"
        )

    @classmethod
    def from_arrays(
        cls, key: ArrayLike, bits: ArrayLike, key_zero: ArrayLike | None = None
    ) -> "Secret":
        """A secret for a mark made elsewhere, with the scheme that the arrays suggest."""
        secret = cls(
            key=as_numbers(key, "key"),
            bits=as_bits(bits),
            key_zero=as_numbers(() if key_zero is None else key_zero, "key_zero"),
            scheme_inferred=True,
        )
        if secret.key_zero.any():
            opposite = np.allclose(secret.key_zero, -secret.key, rtol=1e-6, atol=0)
            return replace(secret, scheme="antipodal" if opposite else "two-pattern")
        always = len(secret.bits) > 0 and secret.bits.all()
        return replace(secret, scheme="constant") if always else secret

    def save(self, path: PathLike, *, force: bool = False) -> None:
        """Write an .npz file that only its owner can read. `force` replaces an existing file."""
        write_archive(path, self.entries(), force=force)

    def entries(self) -> dict[str, object]:
        """What the file holds. None stands for an entry that is left out."""
        entries = {item.name: getattr(self, item.name) for item in fields(self)}
        del entries["scheme_inferred"]
        several = len(self.carriers) > 1
        return entries | {
            "carriers": self.carriers if several else None,
            "carrier_bits": self.carrier_bits if several else None,
            "placement": None if self.placement == "tiled" else self.placement,
            "mask": self.mask if self.mask.size else None,
            "whitening": self.whitening if self.whitening.size else None,
            "block": self.block,
            "key_zero": self.key_zero if self.key_zero.any() else None,
            "scheme": None if self.scheme_inferred else self.scheme,
            "counts": self.counts or None,
            "nonce": np.frombuffer(self.nonce, np.uint8) if self.nonce else None,
        }

    @classmethod
    def load(cls, path: PathLike) -> "Secret":
        """Read a saved secret, or any .npz file with `key` and `bits`."""
        return cls.from_archive(Archive.open(path), path)

    @classmethod
    def from_archive(cls, archive: Archive, path: PathLike) -> "Secret":
        if "verdict" in archive:
            raise InputError(f"{path}: it holds an attack's estimate, where a secret is needed")
        try:
            return cls._read(archive)
        except InputError as error:
            raise InputError(
                f"{path}: not a usable secret: {error}. Give a file from `markleak embed`, "
                "or an .npz file with the arrays key and bits"
            ) from None

    @classmethod
    def _read(cls, archive: Archive) -> "Secret":
        key, bits = archive.array("key"), archive.array("bits")
        secret = cls.from_arrays(key, bits, archive.entries.get("key_zero"))
        block = archive.shape("block") if "block" in archive else secret.block
        if secret.block not in (block, block * 2):
            raise InputError(f"its key has shape {key.shape}, but its block is {block}")
        found: dict[str, Any] = {n: archive.measure(n) for n in _MEASURES if n in archive}
        found |= {n: archive.shape(n) for n in ("offset", "counts") if n in archive}
        found |= {n: archive.text(n) for n in _WORDS if n in archive}
        found |= {n: archive.array(n) for n in _ARRAYS if n in archive}
        if "carriers" in archive and secret.scheme == "constant":
            found["scheme"] = "on-off"
        if "nonce" in archive:
            found["nonce"] = archive.array("nonce").tobytes()
        if "scheme" in archive:
            found |= {"scheme": archive.text("scheme"), "scheme_inferred": False}
            found["key_zero"] = archive.entries.get("key_zero", ())
        return replace(secret, **found)


def check_carriers_suit(defence: Defence, count: int) -> None:
    """Refuse a count of carriers for which a defence is not made."""
    if count > 1 and defence not in DEFENCES_WITH_CARRIERS:
        raise InputError(
            f"the defence {defence} is made for one carrier: for several, choose from "
            f"{', '.join(DEFENCES_WITH_CARRIERS)}"
        )
    if count < 2 and defence == "circular":
        raise InputError("circular watermarking needs a key of two or more carriers")


def block_keys(key: Floats, nonce: bytes, first: int, count: int, shape: Shape = ()) -> Floats:
    """White Gaussian keys of unit variance for the blocks numbered from `first` on.

    They come from SHAKE-256, so that known blocks tell nothing of the others, and so that a
    saved secret outlives any change to NumPy's generators. They are shaped like `key`, unless
    a `shape` is given.
    """
    from scipy.special import ndtri

    shape = shape or key.shape
    # Adding zero turns −0.0 into 0.0, which has other bytes.
    root = shake_256((key + 0.0).astype("<f8").tobytes() + nonce).digest(32)
    stream = b"".join(
        shake_256(root + index.to_bytes(8, "little")).digest(2 * prod(shape))
        for index in range(first, first + count)
    )
    quantiles: Floats = ndtri((np.arange(2**16) + 0.5) / 2**16)
    keys: Floats = quantiles[np.frombuffer(stream, "<u2")]
    return keys.reshape(count, *shape)


def for_its_file(secret: Secret) -> Secret:
    """Under "key-per-file", the plain mark that the secret's own file has. Else the same secret.

    The file's key is the secret's with its samples shuffled, so every file is changed as much,
    rounding included.
    """
    if secret.defence != "key-per-file":
        return secret
    order = np.argsort(block_keys(secret.key, secret.nonce, 0, 1), axis=None, kind="stable")
    carriers = secret.carriers.reshape(-1, order.size)[:, order].reshape(secret.carriers.shape)
    key_zero = secret.key_zero.ravel()[order].reshape(secret.key.shape)
    return replace(secret, key=carriers[0], key_zero=key_zero, carriers=carriers, defence="none")
