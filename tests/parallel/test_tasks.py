import os
import platform
import subprocess
import sys

import pytest

FAULTS = """
import resource
from markleak.parallel.tasks import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        b"x" * 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

plain = faults()
with reusing_memory:
    inside = faults()
print(plain, inside, faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's own")
def test_a_job_reuses_its_pages_and_then_puts_dask_s_setting_back():
    as_on_a_worker = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", FAULTS], env=as_on_a_worker)
    plain, inside, after = map(int, printed.split())
    assert 10 * inside < min(plain, after)
