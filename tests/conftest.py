import numpy as np
import pytest
from hypothesis import settings
from skimage import data
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def camera():
    """A 512×512 grey photograph."""
    picture = np.array(data.camera())
    picture.flags.writeable = False
    return picture


@pytest.fixture(scope="session")
def cluster():
    """A client of a real scheduler and two worker processes, all on 127.0.0.1 alone.

    Its address is `cluster.scheduler.address`. A worker that is killed gets replaced.
    """
    import dask
    from distributed import Client, LocalCluster

    with (
        # Dask would put this in our own environment too, and slow every later subprocess.
        dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            memory_limit=None,
            dashboard_address=None,
            # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client
