"""Control over the threads that BLAS starts."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any, cast

from threadpoolctl import ThreadpoolController


def one_thread() -> AbstractContextManager[object]:
    """Keep BLAS on one thread, which is faster for small matrices and always rounds alike."""
    return cast(AbstractContextManager[object], _controller().limit(limits=1, user_api="blas"))


@cache
def _controller() -> Any:
    # SciPy has a BLAS of its own, and the controller sees only what is already loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()
