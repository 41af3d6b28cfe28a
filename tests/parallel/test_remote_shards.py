"""What the executor on a cluster sends, keeps and hands back."""

import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import soundfile
from cluster_samples import (
    Logged,
    complain,
    fail,
    first_as_list,
    readings,
    scene,
    sound,
    write_video,
)
from PIL import Image

from markleak.errors import InputError, MarkleakWarning, OutputError
from markleak.media import open_source
from markleak.parallel import remote
from markleak.parallel.cluster import executor_for
from markleak.parallel.tasks import JobResult, SerialisedJob, run_job

MEBIBYTE = 2**17  # In float64 samples.


@pytest.fixture
def executor(cluster):
    with executor_for(cluster) as executor:
        yield executor


@pytest.fixture
def traffic(monkeypatch):
    """The bytes of each job sent, and of each outcome fetched."""
    sizes, start, unwrap = [], remote.Remote.start, JobResult.unwrap

    def starting(self, kind, task, *arguments):
        sizes.append(sum(len(each) for each in arguments if isinstance(each, bytes)))
        return start(self, kind, task, *arguments)

    monkeypatch.setattr(remote.Remote, "start", starting)
    monkeypatch.setattr(JobResult, "unwrap", lambda o: sizes.append(o.__sizeof__()) or unwrap(o))
    return sizes


def ours_on_workers(cluster):
    return [key for keys in cluster.has_what().values() for key in keys if "markleak" in key]


@pytest.mark.parametrize("way", ["stream", "keep"])
def test_pieces_come_in_order(way, executor):
    shards = getattr(executor, way)([Logged(n, count) for n, count in enumerate([2, 0, 3, 1])])
    order = [0, 0, 2, 2, 2, 3]
    assert shards.total(first_as_list) == order
    assert shards.gather(np.mean) == order
    assert shards.derive(np.negative).gather(np.mean) == [-each for each in order]


def test_very_many_files_go_in_order_with_few_terms_held_and_with_progress(cluster):
    reports, held = [], []

    def listen(stage, done, total):
        reports.append((done, total))
        held.append(len(cluster.futures))

    with executor_for(cluster, listen) as executor:
        total = executor.stream([Logged(n) for n in range(1600)]).total(first_as_list)
    assert total == list(range(1600))
    assert reports == [(done, 1600) for done in range(0, 1601, 32)]
    assert max(held) <= 16


def test_kept_data_stay_on_the_workers(cluster, executor, traffic, tmp_path):
    def moved():
        return sum(
            cluster.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()
        )

    cluster.wait_for_workers(2)
    log = tmp_path / "log"
    kept = executor.keep([Logged(n, 1, 8 * MEBIBYTE, log) for n in range(4)]).derive(np.negative)
    assert sum(size for key, size in cluster.nbytes(summary=False).items() if "keep" in key) > 2**25
    before = moved()
    assert [kept.total(np.mean) for _ in range(5)] == [-6] * 5
    assert moved() - before < 2**17
    assert max(traffic) < 2**11
    assert readings(log) == [0, 1, 2, 3]


@pytest.mark.filterwarnings("error:Sending large graph")
def test_an_array_is_sent_once(executor, traffic):
    source = open_source(np.ones((1200, 1200)))
    for _ in range(3):
        assert executor.stream([source.frames]).total(lambda f: f.planes[0].sum()) == 1200**2
    assert executor.run(lambda: source.array.size) == 1200**2
    assert source.array.nbytes < sum(traffic) < 1.01 * source.array.nbytes


def test_an_interrupt_leaves_nothing_on_the_workers(cluster):
    def interrupted():
        with executor_for(cluster) as executor:
            kept = executor.keep([Logged(1), Logged(2)])
            assert ours_on_workers(cluster)
            raise KeyboardInterrupt(kept)

    with pytest.raises(KeyboardInterrupt) as _still_held:
        interrupted()
    deadline = time.monotonic() + 20
    while ours_on_workers(cluster) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not ours_on_workers(cluster)


def test_warnings_reach_the_caller_every_time(executor):
    readers = [Logged(1), Logged(2)]
    kept = executor.keep(readers)
    for call in (executor.stream(readers).total, kept.total, kept.derive):
        with pytest.warns(MarkleakWarning) as heard:
            call(complain)
        assert [str(each.message) for each in heard] == ["piece 1 is odd", "piece 2 is odd"]


@pytest.mark.parametrize("kind", [InputError, OutputError, ZeroDivisionError])
def test_errors_come_back_as_themselves(kind, executor):
    job = partial(fail, kind("a.png is no good"))
    for call in (executor.run, lambda read: executor.keep([Logged(1), read])):
        with pytest.raises(kind, match=r"^a\.png is no good$"):
            call(job)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.png", lambda path: Image.fromarray(scene(0)).save(path)),
        ("a.tif", lambda path: Image.fromarray(scene(0)).save(path)),
        ("a.npy", lambda path: np.save(path, scene(0))),
        ("a.wav", lambda path: soundfile.write(path, sound(0, 100), 8000)),
        ("a.mkv", lambda path: write_video(path, [scene(0)])),
    ],
)
def test_a_file_that_a_worker_cannot_see(name, write, executor, tmp_path):
    write(path := tmp_path / name)
    source = open_source(path)
    path.unlink()
    with pytest.raises(InputError, match="workers need the same paths") as caught:
        executor.keep([source.frames])
    assert str(path) in str(caught.value)


def test_jobs_on_the_threads_of_one_worker_each_get_their_own_warnings():
    meeting, show = threading.Barrier(2, timeout=20), warnings.showwarning

    def job(number):
        meeting.wait()
        complain([number])
        meeting.wait()

    def run(number):
        serialised = SerialisedJob(
            partial(job, number), held=lambda item: True if item is job else None
        )
        return [str(note) for note in run_job(serialised.contents, JobResult(job)).warned]

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, [1, 2])) == [["piece 1 is odd"], ["piece 2 is odd"]]
    assert warnings.showwarning is show
