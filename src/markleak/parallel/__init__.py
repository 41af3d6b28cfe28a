"""Threads, streaming and Dask: where work runs. Nothing here knows of watermarks."""
