"""Undoing, for the length of a job, the way Dask sets up glibc's allocator on its workers.

Dask has freed memory go straight back to the system, so that each working array of a fit has to
be mapped and zeroed anew. That costs more than the fit's arithmetic.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

from markleak.parallel.threads import SharedSetting

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # From malloc.h.
_DASK_S = {_TRIM_THRESHOLD: 2**16, _MMAP_THRESHOLD: 2**17}
# The most that glibc chooses when it is left alone.
_ROOMY = {_TRIM_THRESHOLD: 2**26, _MMAP_THRESHOLD: 2**25}


@contextmanager
def _roomy() -> Iterator[None]:
    by_dask = os.environ.get("MALLOC_TRIM_THRESHOLD_") == str(_DASK_S[_TRIM_THRESHOLD])
    if not (by_dask and platform.libc_ver()[0] == "glibc"):
        yield
        return
    libc = ctypes.CDLL(None)
    for option in _ROOMY.items():
        libc.mallopt(*option)
    try:
        yield
    finally:
        for option in _DASK_S.items():
            libc.mallopt(*option)


reusing_memory = SharedSetting(_roomy)
