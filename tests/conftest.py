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
