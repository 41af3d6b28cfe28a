"""Reaching a cluster, and every way in which that can fail. All sockets are on 127.0.0.1."""

import os
import socket
import subprocess
import sys
from functools import partial

import psutil
import pytest
from distributed import Client, KilledWorker, LocalCluster

import markleak
from markleak.errors import InputError, MarkleakError
from markleak.parallel import cluster as connecting
from markleak.parallel import remote
from markleak.parallel.cluster import connect, executor_for


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(connecting, "TIMEOUT_SECONDS", 0.3)


@pytest.fixture
def lone_scheduler():
    with LocalCluster(
        n_workers=0,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as local:
        yield local


def reach(target):
    with connect(target):
        pass


def test_the_test_cluster_listens_on_loopback_alone(cluster):
    processes = [psutil.Process(), *map(psutil.Process, cluster.run(os.getpid).values())]
    sockets = [each for process in processes for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


def test_a_caller_s_client_stays_open_and_our_own_is_closed(cluster):
    cluster.wait_for_workers(2)
    with executor_for(cluster) as executor:
        assert executor.workers == 2
    with connect(cluster.scheduler.address.removeprefix("tcp://")) as own:
        assert len(own.nthreads()) == 2
    assert (cluster.status, own.status) == ("running", "closed")
    with pytest.raises(InputError, match="closed"):
        reach(own)


def test_dask_is_not_imported_without_a_cluster():
    code = (
        "import sys; from markleak.parallel.cluster import executor_for\n"
        "with executor_for(None) as local: print(local.workers, 'dask' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "1",
        "False",
    ]


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(MarkleakError, match=r'pip install "\.\[distributed\]"'):
        reach("")


@pytest.mark.parametrize(
    "address",
    ["", " ", "127.0.0.1", "tcp://", ":0", "127.0.0.1:0", "127.0.0.1:99999", "127.0.0.1:port", 7],
)
def test_a_malformed_address_is_refused_before_dialling(address, monkeypatch):
    monkeypatch.setattr(connecting, "_handshake", lambda _: pytest.fail("it dialled"))
    with pytest.raises(InputError, match=r"is not a .* such as tcp://"):
        reach(address)


@pytest.mark.parametrize("state", ["closed", "silent"])
def test_a_port_without_a_scheduler(state, impatient):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        if state == "closed":
            server.close()
        with pytest.raises(InputError, match=f"no Dask scheduler answers at {address}"):
            reach(address)


def test_a_worker_s_address_is_not_a_scheduler_s(cluster):
    with pytest.raises(InputError, match="no Dask scheduler answers"):
        reach(next(iter(cluster.nthreads())))


def test_a_scheduler_without_workers(lone_scheduler, impatient):
    with (
        Client(lone_scheduler, set_as_default=False) as client,
        pytest.raises(MarkleakError, match=r"has no workers: start one with `dask worker tcp://"),
    ):
        reach(client)


def test_workers_with_another_version(cluster, monkeypatch):
    monkeypatch.setattr(markleak, "__version__", "99")
    with pytest.raises(MarkleakError, match=r"the worker at .* install markleak 99 on every"):
        reach(cluster)


def test_work_that_kills_every_worker_gets_a_remedy(cluster):
    with pytest.raises(MarkleakError, match="lack of memory"), connect(cluster):
        raise KilledWorker("task", None, 3)


def test_work_does_not_wait_for_ever_once_all_workers_are_gone(lone_scheduler, monkeypatch):
    monkeypatch.setattr(connecting, "_await_workers", lambda client: None)
    monkeypatch.setattr(remote, "NO_WORKERS_SECONDS", 0)
    with (
        pytest.raises(MarkleakError, match="every worker has left"),
        executor_for(lone_scheduler.scheduler_address) as executor,
    ):
        executor.run(partial(abs, 1))


def test_a_scheduler_that_stops_partway(lone_scheduler, monkeypatch):
    monkeypatch.setattr(connecting, "_await_workers", lambda client: None)
    monkeypatch.setattr(connecting, "TIMEOUT_SECONDS", 2)
    with (
        pytest.raises(MarkleakError, match=r"the scheduler at .* stopped"),
        executor_for(lone_scheduler.scheduler_address, lambda *_: lone_scheduler.close()) as there,
    ):
        there.spread([print])
