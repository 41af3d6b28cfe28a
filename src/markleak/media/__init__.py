"""Files to samples and back, one module for each medium."""

from markleak.media.frame import Frame
from markleak.media.opening import open_source, open_sources
from markleak.media.source import Source
from markleak.media.writing import to_array, write_frames

__all__ = [
    "Frame",
    "Source",
    "open_source",
    "open_sources",
    "to_array",
    "write_frames",
]
