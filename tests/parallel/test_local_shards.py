"""Streaming and keeping on this machine."""

import errno
import io
import tempfile
import threading
import tracemalloc
import weakref
from functools import partial

import numpy as np
import pytest
from cluster_samples import Logged, first_as_list, readings
from threadpoolctl import threadpool_info, threadpool_limits

from markleak.errors import OutputError
from markleak.parallel import threads
from markleak.parallel.executor import Local
from markleak.parallel.shards import itself
from markleak.parallel.threads import divided, threaded

MEBIBYTE = 2**17  # In float64 samples.


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 2)


@pytest.fixture
def spool(monkeypatch, tmp_path):
    """The folder for temporary files, with room in memory for only two mebibytes."""
    folder = tmp_path / "spool"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr("markleak.parallel.shards.MEMORY_BYTES", 2 * 2**20)
    return folder


def blas_threads(_=None):
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize("way", ["stream", "keep"])
def test_pieces_come_in_order(way, spool):
    readers = [Logged(number, count, MEBIBYTE) for number, count in enumerate([2, 0, 9, 1])]
    shards, order = getattr(Local(), way)(readers), [0, 0, *[2] * 9, 3]
    assert shards.total(first_as_list) == order
    assert shards.gather(np.mean) == order
    assert shards.derive(np.negative).gather(np.mean) == [-each for each in order]


def test_a_stream_holds_a_few_pieces_at_once():
    alive, most = weakref.WeakValueDictionary(), []

    def read():
        for number in range(200):
            alive[number] = piece = np.ones(8)
            most.append(len(alive))
            yield piece

    assert Local().stream([read]).total(np.sum) == 1600
    assert max(most) <= 6


def test_kept_files_are_decoded_and_prepared_once(spool, tmp_path):
    log, prepared = tmp_path / "log", []
    kept = Local().keep([Logged(number, 1, MEBIBYTE, log) for number in range(10)])
    derived = kept.derive(lambda piece: prepared.append(1) or piece + 1)
    assert [derived.total(np.mean) for _ in range(3)] == [55] * 3
    assert readings(log) == list(range(10))
    assert len(prepared) == 10


def test_memory_stays_bounded_and_the_spool_has_no_name(spool):
    tracemalloc.start()
    try:
        kept = Local().keep([Logged(1, 60, MEBIBYTE)]).derive(np.negative)
        assert kept.total(np.mean) == -60
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 20 * 2**20
    assert not list(spool.iterdir())


def test_spooled_pieces_come_back_as_they_were(spool, monkeypatch):
    monkeypatch.setattr("markleak.parallel.shards.MEMORY_BYTES", 0)
    square = np.arange(12, dtype=np.uint16).reshape(3, 4)
    arrays = [square, square.T, square[:, ::2], square > 4, np.empty((0, 4), np.float32)]
    kept = Local().keep([partial(enumerate, arrays)])
    for number, array in kept.gather(itself):
        np.testing.assert_array_equal(array, arrays[number], strict=True)


def test_a_full_disk_gets_a_remedy(spool, monkeypatch):
    class Full(io.BytesIO):
        def flush(self):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", lambda prefix: Full())
    with pytest.raises(OutputError, match=r"spool \(No space left.*TMPDIR"):
        Local().keep([Logged(1, 3, MEBIBYTE)])


def test_many_kept_pieces_are_worked_on_side_by_side():
    meeting = threading.Barrier(2, timeout=20)
    assert Local().keep([Logged(1, 10, MEBIBYTE)]).total(lambda _: meeting.wait()) == 5


def test_blas_has_one_thread_inside_threaded_work_and_its_own_number_after():
    list(threaded(abs, [1]))
    with threadpool_limits(2):
        before = blas_threads()
        assert list(threaded(blas_threads, range(3))) == [{1}] * 3
        assert blas_threads() == before


def test_threaded_work_starts_no_threads_of_its_own():
    def inner_threads(_):
        return set(threaded(lambda _: threading.get_ident(), range(4))) - {threading.get_ident()}

    assert list(threaded(inner_threads, range(2))) == [set(), set()]


def test_an_interrupt_waits_for_no_work():
    release, finished = threading.Event(), []

    def work(item):
        release.wait(20)
        finished.append(item)

    def items():
        yield from range(2)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(threaded(work, items()))
    assert not finished
    release.set()


@pytest.mark.parametrize(("n", "most"), [(1, 4), (7, 3), (8, 8), (100, 7)])
def test_runs_cover_everything_evenly(n, most):
    runs = divided(range(n), most)
    assert [item for run in runs for item in run] == list(range(n))
    assert len(runs) == min(n, most)
    assert max(map(len, runs)) - min(map(len, runs)) <= 1
