"""Arrays, in memory or in .npy files, as frames and back."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from markleak.arrays import Array
from markleak.errors import InputError, warn
from markleak.limits import check_pixels, load_npy, npy_shape
from markleak.media.frame import Frame, Layout
from markleak.media.source import FileSource, Medium, Source

_IMAGE_RANGES = ((0, 2**8 - 1), (0, 2**16 - 1), (-(2**15), 2**15 - 1))
_AUDIO_RANGES = ((-(2**15), 2**15 - 1), (-(2**23), 2**23 - 1))
_EXACT_IN_FLOAT64 = 2**53
_AUDIO_CHANNELS = range(2, 8)
_FEWEST_AUDIO_SAMPLES = 4096


@dataclass(frozen=True, eq=False, kw_only=True)
class ArraySource(Source):
    array: Array

    def frames(self) -> Iterator[Frame]:
        yield array_frame(self.array, self.name)


@dataclass(frozen=True, eq=False, kw_only=True)
class NpySource(FileSource):
    def frames(self) -> Iterator[Frame]:
        yield array_frame(load_npy(self.path), self.name)


def open_array(array: Array, name: str) -> ArraySource:
    """Recognise an array as audio (samples,) or an image (height, width[, channels])."""
    _check_type(array, name)
    return ArraySource(name=name, path=None, medium=_medium(array.shape, name), array=array)


def open_npy(path: Path, name: str) -> NpySource:
    return NpySource(name=name, path=path, medium=_medium(npy_shape(name), name))


def array_frame(array: Array, name: str) -> Frame:
    """View an array's channels, read-only, as audio, grey, grey and alpha, RGB or RGBA."""
    _check_type(array, name)
    limits = (0, 1) if array.dtype == bool else sample_limits(array, name)
    samples = array.view(np.uint8) if array.dtype == bool else array.view()
    samples = samples.astype(samples.dtype.newbyteorder("="), copy=False)
    samples.flags.writeable = False
    if samples.ndim == 1:
        return Frame((samples,), "audio", limits)
    return picture_frame(samples, limits)


def picture_frame(samples: Array, limits: tuple[int, int] | None, *, inks: bool = False) -> Frame:
    """Split (height, width[, channels]) into planes. A channel beyond the colours is alpha."""
    planes = tuple(np.moveaxis(np.atleast_3d(samples), 2, 0))
    colours = 4 if inks else 3 if len(planes) >= 3 else 1
    alpha = planes[colours] if len(planes) > colours else None
    layout: Layout = "cmyk" if inks else "rgb" if colours == 3 else "grey"
    return Frame(planes[:colours], layout, limits, alpha)


def stacked(frame: Frame) -> Array:
    """Copy a frame's planes and alpha into an array, channels last if there are several."""
    planes = frame.planes if frame.alpha is None else (*frame.planes, frame.alpha)
    if len(planes) == 1:
        return planes[0].copy()
    samples = np.empty((*planes[0].shape, len(planes)), planes[0].dtype)
    for index, plane in enumerate(planes):
        samples[..., index] = _enlarged(plane, planes[0].shape)
    return samples


def _enlarged(plane: Array, shape: tuple[int, ...]) -> Array:
    for axis, (small, full) in enumerate(zip(plane.shape, shape, strict=True)):
        if small != full:
            plane = plane.take(np.arange(full) // -(-full // small), axis)
    return plane


def sample_limits(samples: Array, name: str) -> tuple[int, int] | None:
    """Return the range of samples whose file or array states nothing but their type.

    A type of 32 bits or more says little, because NumPy's default integer is one. Such samples get
    the narrowest usual range that holds them.
    """
    if samples.dtype.kind == "f":
        check_finite(samples, name)
        return None
    info = np.iinfo(samples.dtype)
    if samples.itemsize <= 2:
        return info.min, info.max
    least, most = int(samples.min()), int(samples.max())
    usual = _AUDIO_RANGES if samples.ndim == 1 else _IMAGE_RANGES
    widest = (max(info.min, -_EXACT_IN_FLOAT64), min(info.max, _EXACT_IN_FLOAT64))
    for low, high in (*usual, (-(2**31), 2**31 - 1), widest):
        if info.min <= low <= least and most <= high:
            return low, high
    raise InputError(f"{name} holds integers beyond 2**53: scale them down")


def check_finite(samples: Array, name: str) -> None:
    """Refuse samples that hold NaN or infinity."""
    # The extremes show NaN and infinity without a mask as large as the samples.
    if not (np.isfinite(samples.min()) and np.isfinite(samples.max())):
        count = samples.size - np.count_nonzero(np.isfinite(samples))
        raise InputError(
            f"{name} holds NaN or infinity in {count:,} of its samples: replace them with numbers"
        )


def _check_type(array: Array, name: str) -> None:
    if array.dtype.kind not in "buif":
        raise InputError(f"{name} holds {array.dtype} values: give real numbers")


def _medium(shape: tuple[int, ...], name: str) -> Medium:
    if not 1 <= len(shape) <= 3 or (len(shape) == 3 and shape[2] > 4):
        raise InputError(
            f"{name} has shape {shape}: give (samples,) for audio, (height, width) for grey, or "
            "(height, width, channels) with up to 4 channels last"
        )
    if 0 in shape:
        raise InputError(f"{name} is empty: its shape is {shape}")
    if len(shape) == 1:
        return "audio"
    check_pixels(name, shape[0], shape[1])
    if len(shape) == 2 and min(shape) in _AUDIO_CHANNELS and max(shape) >= _FEWEST_AUDIO_SAMPLES:
        warn(
            f"{name} has shape {shape}, so it is read as a grey picture: if it is sound, "
            "give one channel, or a WAV or FLAC file"
        )
    return "image"
