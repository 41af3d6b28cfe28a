"""One job timed against a yardstick, in a process of its own so that its peak memory is its own.

`isolated` starts this module as a program, which reads a `Probe` and prints a `Reading`, as JSON.
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from math import nan
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

import markleak
from markleak.arrays import Floats
from markleak.benchmarks.baselines import Guess
from markleak.benchmarks.comparison import errors, run
from markleak.benchmarks.specimens import GRID, Specimen, unwarned
from markleak.errors import MarkleakError
from markleak.estimate import Estimate
from markleak.parallel.threads import one_thread
from markleak.secret import Secret

Cost: TypeAlias = tuple[float, float]
"""Seconds on the clock, and of processor time."""


@dataclass(frozen=True)
class Probe:
    """
    Attributes
    ----------
    job
        "sweeps" of the method `option`, an "attack" with the block `option`, or the "contender"
        `option` of the comparison.
    path, picture, secret
        What is attacked, the square picture that the yardstick works on, and its secret.
    """

    job: Literal["sweeps", "attack", "contender"]
    option: str
    path: str
    picture: str
    secret: str
    sweeps: int
    repeats: int


@dataclass(frozen=True)
class Reading:
    """Seconds on the clock and of all threads' work, for one job and for one yardstick."""

    seconds: float
    cpu_seconds: float
    yardstick_seconds: float
    yardstick_cpu_seconds: float
    peak_mib: float = nan
    key_error: float = nan
    bit_error_rate: float = nan
    verdict: str = ""


def isolated(probe: Probe) -> Reading:
    command = [sys.executable, "-P", "-m", __name__]
    ended = subprocess.run(command, input=json.dumps(asdict(probe)), capture_output=True, text=True)
    if ended.returncode:
        cause = (ended.stderr.strip() or f"exit status {ended.returncode}").splitlines()[-1]
        raise MarkleakError(
            f"the process that measured {Path(probe.path).name} failed ({cause}): "
            "if memory ran out, try --quick"
        )
    return Reading(**json.loads(ended.stdout))


def take(probe: Probe) -> Reading:
    """Warm up on the square picture, so that imports and caches are not timed, and then measure."""
    from scipy.ndimage import gaussian_filter

    specimen = Specimen(Path(probe.picture), np.empty(0), Secret.load(probe.secret))
    picture = specimen.received()
    job: Callable[[], Any]
    yardstick, per = partial(gaussian_filter, picture, 2.5), 1
    if probe.job == "sweeps":
        blocks, per = GRID.rows(picture), probe.sweeps
        yardstick = partial(np.matmul, blocks, np.cov(blocks, rowvar=False))
        job = partial(_sweeps, blocks, probe.option, probe.sweeps)
        _sweeps(blocks, probe.option, 20)
    elif probe.job == "attack":
        job = partial(markleak.attack, probe.path, block=probe.option)
        markleak.attack(probe.picture, block=probe.option)
    else:
        job = partial(run, probe.option, specimen, 30, 0)
        job()

    result, (seconds, cpu_seconds), unit = race(job, yardstick, probe.repeats, calls=50)
    reading = Reading(seconds / per, cpu_seconds / per, *unit, peak_mib())
    if isinstance(result, Guess):
        bit_error_rate, key_error = errors(result, specimen)
        return replace(reading, key_error=key_error, bit_error_rate=bit_error_rate)
    if probe.job == "attack":
        keys_alone = replace(specimen.truth, bits=np.empty(0, np.uint8), counts=())
        key_error = markleak.score(result, keys_alone).key_error
        return replace(reading, key_error=key_error, verdict=result.verdict)
    return reading


@unwarned()
def _sweeps(blocks: Floats, method: str, count: int) -> Estimate:
    if method == "vb":
        return markleak.attack_blocks(blocks, method="vb", max_iter=count, tol=0)
    half = count // 2
    return markleak.attack_blocks(blocks, method="gibbs", draws=half, burn_in=half, rng=0)


def race(
    job: Callable[[], Any], yardstick: Callable[[], object], repeats: int, calls: int
) -> tuple[Any, Cost, Cost]:
    """The job's result, and the least cost of the job and of one call of the yardstick.

    They take turns, so that a busy spell of the machine slows both.
    """
    jobs, yardsticks = [], []
    for _ in range(repeats):
        with one_thread():
            began = _clocks()
            for _ in range(calls):
                yardstick()
            yardsticks.append((_clocks() - began) / calls)
        began = _clocks()
        result = job()
        jobs.append(_clocks() - began)
    return result, tuple(np.min(jobs, axis=0).tolist()), tuple(np.min(yardsticks, axis=0).tolist())


def _clocks() -> Floats:
    return np.array([time.perf_counter(), time.process_time()])


def peak_mib() -> float:
    """This process's largest resident size so far, or NaN where the system does not say."""
    if sys.platform == "linux":
        # Not getrusage, which on Linux starts from the size of the parent process.
        status = Path("/proc/self/status").read_text(errors="replace")
        return int(status.split("VmHWM:")[1].split()[0]) / 2**10
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return nan


if __name__ == "__main__":
    print(json.dumps(asdict(take(Probe(**json.load(sys.stdin))))))
