from contextlib import suppress
from importlib import import_module

# The video reader copies the pixel limit on import. That must not happen inside a test that
# has lowered the limit, or every later video is refused.
with suppress(ImportError):
    import_module("markleak.media.video")
