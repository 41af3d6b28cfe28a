"""The Netpbm family: PBM, PGM, PPM, PAM and PFM. Other readers rescale an unusual maximum."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import numpy as np

from markleak.arrays import Array
from markleak.limits import check_pixels
from markleak.media.frame import Frame
from markleak.media.images.page import Page
from markleak.media.ndarrays import check_finite, picture_frame, stacked

_LONGEST_HEADER = 2**16
_COMMENT = rb"#[^\r\n]*+"
_FIELD = rb"(?:\s|" + _COMMENT + rb")++([-+.\deE]+)"
_PAM_TYPES = ("GRAYSCALE", "GRAYSCALE_ALPHA", "RGB", "RGB_ALPHA")


@dataclass(frozen=True)
class _NetpbmHeader:
    """A Netpbm header. `kind` follows the P, and a little-endian PFM has a negative `maximum`."""

    kind: str
    shape: tuple[int, int, int]
    maximum: float
    start: int
    inks: bool = False

    @property
    def dtype(self) -> str:
        if self.kind in "fF":
            return "<f4" if self.maximum < 0 else ">f4"
        return "u1" if self.maximum < 256 else ">u2"

    @property
    def size(self) -> int:
        """Bytes of samples, in the kinds that are not text."""
        height, width, channels = self.shape
        if self.kind == "4":
            return height * -(-width // 8)
        return height * width * channels * np.dtype(self.dtype).itemsize


def read_pnm(file: BinaryIO, name: str) -> Iterator[Page]:
    end, position = file.seek(0, 2), 0
    while True:
        header = _read_header(file, position)
        check_pixels(name, *header.shape[:2])
        position = end if header.kind in "123" else header.start + header.size
        if position > end:
            raise EOFError(f"{end:,} of {position:,} bytes are there")
        suffix = ".tiff" if header.kind in "fF" or header.inks else ".pam"
        yield Page(partial(_decode, file, name, header), lossless_suffix=suffix)
        file.seek(position)
        following = re.match(rb"(\s*)P[1-7fF]\s", file.read(64))
        if not following:
            return
        position += len(following[1])


def write_pnm(pages: Iterable[tuple[Frame, Page]], file: BinaryIO, *, kind: str = "") -> None:
    """Write pages as the `kind` "pbm", "pam" or "pfm", or else as PGM or PPM, whichever suits."""
    for frame, _ in pages:
        samples = np.atleast_3d(stacked(frame))
        height, width, channels = samples.shape
        maximum = int(frame.full_scale or 0)
        if kind == "pfm":
            header = f"P{'f' if channels == 1 else 'F'}\n{width} {height}\n-1.0\n"
            samples = samples[::-1].astype("<f4")
        elif kind == "pbm":
            header, samples = f"P4\n{width} {height}\n", np.packbits(samples == 0, axis=1)
        else:
            header = f"P{5 if channels == 1 else 6}\n{width} {height}\n{maximum}\n"
            samples = samples.astype("u1" if maximum < 256 else ">u2", copy=False)
        if kind == "pam":
            header = (
                f"P7\nWIDTH {width}\nHEIGHT {height}\nDEPTH {channels}\nMAXVAL {maximum}\n"
                f"TUPLTYPE {_PAM_TYPES[channels - 1]}\nENDHDR\n"
            )
        file.writelines([header.encode(), samples.tobytes()])


def _read_header(file: BinaryIO, position: int) -> _NetpbmHeader:
    file.seek(position)
    text = file.read(_LONGEST_HEADER)
    kind = text[1:2].decode()
    if kind == "7":
        text = text[: text.index(b"ENDHDR\n") + 7]
        fields = dict(re.findall(rb"(?m)^\s*([A-Z]+)[ \t]+(\w+)", text))
        height, width, channels, maximum = (
            int(fields.get(field, 0)) for field in (b"HEIGHT", b"WIDTH", b"DEPTH", b"MAXVAL")
        )
        inks = fields.get(b"TUPLTYPE", b"").startswith(b"CMYK")
        header = _NetpbmHeader(kind, (height, width, channels), maximum, position + len(text), inks)
    elif match := re.match(b"P." + _FIELD * (2 if kind in "14" else 3) + rb"\s", text):
        shape = (int(match[2]), int(match[1]), 3 if kind in "36F" else 1)
        header = _NetpbmHeader(
            kind, shape, 1 if kind in "14" else float(match[3]), position + match.end()
        )
    else:
        raise ValueError("its header is incomplete")
    in_range = kind in "fF" or 1 <= header.maximum < 2**16
    channels = header.shape[2]
    if (
        not in_range
        or min(header.shape) < 1
        or channels not in ((4, 5) if header.inks else range(5))
    ):
        raise ValueError("its header holds impossible numbers")
    return header


def _decode(file: BinaryIO, name: str, header: _NetpbmHeader) -> Frame:
    file.seek(header.start)
    height, width, _ = header.shape
    if header.kind in "123":
        samples = _parse_text(file.read(), header)
    elif header.kind == "4":
        rows = np.frombuffer(file.read(header.size), np.uint8).reshape(height, -1)
        samples = np.unpackbits(rows, axis=1, count=width)
    else:
        samples = np.frombuffer(file.read(header.size), header.dtype)
    samples = samples.reshape(header.shape)
    if header.kind in "fF":
        check_finite(samples, name)
        return picture_frame(samples[::-1].astype(np.float32), None)
    if samples.max() > header.maximum:
        raise ValueError("it holds samples above its stated maximum")
    samples = samples.astype(np.dtype(header.dtype).newbyteorder("="), copy=False)
    if header.kind in "14":
        samples = 1 - samples  # In a bitmap, 1 is black.
    return picture_frame(samples, (0, int(header.maximum)), inks=header.inks)


def _parse_text(text: bytes, header: _NetpbmHeader) -> Array:
    text = re.sub(_COMMENT, b"", text)
    if re.search(rb"[^\d\s]", text):
        raise ValueError("its samples are not all numbers")
    if header.kind == "1":
        return np.frombuffer(re.sub(rb"\s", b"", text), np.uint8) - ord("0")
    return np.fromstring(text.strip(), np.uint64, sep=" ")
