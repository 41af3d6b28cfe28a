"""Files and arrays to samples, and back.

`open_source` recognises an input as a `Source`, whose `frames()` are the decoded `Frame`s, and
`write_frames` saves frames with what else their source carries. Each medium has a module of its
own (`images`, `audio`, `video`), which is imported with its library only when a file needs it.

"""

from markleak.media.frame import Frame
from markleak.media.opening import open_source, open_sources
from markleak.media.source import Source
from markleak.media.writing import to_array, write_frames

__all__ = ["Frame", "Source", "open_source", "open_sources", "to_array", "write_frames"]
