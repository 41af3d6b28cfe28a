"""A file's format, told from its first bytes and never from its name."""

import re
from pathlib import Path

# The first match wins, so a container's special cases stand before it.
_SIGNATURES = {
    "png": rb"\x89PNG\r\n\x1a\n",
    "jpeg": rb"\xff\xd8\xff",
    "tiff": rb"II[*+]\x00|MM\x00[*+]",
    "bmp": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\x00\x00\x00",
    "webp": rb"RIFF....WEBP",
    "gif": rb"GIF8[79]a",
    "pnm": rb"P[1-6](\s|#[^\r\n]*[\r\n])+\d+\s|P[1-6]\s+#|P7\s+[#A-Z]|P[fF]\s+\d",
    "npy": rb"\x93NUMPY",
    "audio": (
        rb"(RIF[FX]|RF64)....WAVE|FORM....AIF[FC]|fLaC"
        rb"|OggS\x00(?!.{23}(\x80theora|fishead|\x7fFLAC|Speex))|ID3[\x02-\x04]"
        rb"|\xff[\xe2\xe3\xf2-\xf5\xfa-\xfd][\x10-\xef]"
    ),
    "other image": rb"....ftyp(avi[fs]|hei[cxms]|hev[cx]|m[is]f1)|\x00\x00\x00\x0c(jP  |JXL )",
    "other audio": (
        rb"....ftypM4[ABP] |\xff[\xf1\xf9]|riff\x2e\x91|caff\x00|\.snd\x00"
        rb"|OggS\x00.{23}(\x7fFLAC|Speex)"
    ),
    "video": (
        rb"\x1a\x45\xdf\xa3|RIFF....AVI |....ftyp|\x00...(moov|mdat|wide|free)|YUV4MPEG2 |OggS\x00"
        rb"|FLV\x01|\x00\x00\x01[\xba\xb3]|nut/multimedia|\x30\x26\xb2\x75|DKIF\x00"
        rb"|\x06\x0e\x2b\x34|(?=.{0,191}\x00)(....)?G.{187}(....)?G.{187}(....)?G"
    ),
}

MEDIA_SUFFIXES = frozenset(
    {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".gif", ".npy"}
    | {".pbm", ".pgm", ".ppm", ".pnm", ".pam", ".pfm"}
    | {".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff"}
    | {".mkv", ".avi", ".mp4", ".mov", ".webm", ".y4m"}
)
"""In a folder, an unrecognised file with one of these is damaged rather than a stray."""


def detect_format(path: Path) -> str | None:
    """The key of the signature that the file starts with, if any."""
    with path.open("rb") as file:
        start = file.read(8192)
    matches = (name for name, sign in _SIGNATURES.items() if re.match(sign, start, re.DOTALL))
    format = next(matches, None)
    if format is None and b"\xff" in start:
        from markleak.media.audio.mp3 import next_run

        # A recording of a broadcast begins in the middle of a frame.
        return "audio" if next_run(start) < len(start) // 4 else None
    return format
