"""Running work on a Dask cluster. Dask is imported only once a caller has asked for one."""

from markleak.parallel.cluster.connecting import connect, executor_for

__all__ = ["connect", "executor_for"]
