"""What goes wrong on a user's own Dask cluster is named, and nothing of ours is left on it."""

import builtins
import os
import signal
import threading
import time

import pytest

from dctmc_cli.errors import DctmcError, InputError
from dctmc_cli.runner import cluster as ours
from dctmc_cli.runner.sweep import pools

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, local_directory=str(tmp_path), **local
    ) as running:
        yield running


def added(fixed, shared, piece):
    return fixed + shared + piece


def test_a_worker_that_has_paused_is_not_waited_for(cluster, monkeypatch):
    monkeypatch.setattr(ours, "PAUSED_SECONDS", 0.5)
    (worker,) = cluster.workers.values()
    with ours.pool_of(1, cluster.scheduler_address, 1) as pool:
        assert pool.map(added, 1, 2, [3]) == [6]
        worker.memory_manager.memory_pause_fraction = 1e-9
        time.sleep(0.4)
        with pytest.raises(DctmcError, match="paused for want of memory"):
            pool.map(added, 1, 2, [3])


def pausing(*arguments):
    """Its last argument. On the worker named 0 it pauses that worker, as a large task would."""
    if (worker := distributed.get_worker()).name == 0:
        time.sleep(0.1)
        worker.memory_manager.memory_pause_fraction = 1e-9
        while worker.status.name != "paused":
            time.sleep(0.01)
    return arguments[-1]


@pytest.mark.parametrize("sweep", [False, True])
def test_the_tasks_of_one_paused_worker_go_to_the_others(cluster, monkeypatch, sweep):
    monkeypatch.setattr(pools, "run_task", pausing)
    cluster.scale(2)
    cluster.wait_for_workers(2)
    # Dask steals by its estimates of time, and only sometimes takes a task from a paused worker.
    cluster.sync(cluster.scheduler.extensions["stealing"].stop)
    found, pieces = [], list("abcdef")

    def work():
        if sweep:
            rows = pools.on_cluster(enumerate(pieces), cluster.scheduler_address, None)
            found.append([row for _, row in sorted(rows)])
            return
        with ours.pool_of(1, cluster.scheduler_address, 1) as pool:
            found.extend(pool.map(pausing, 1, 2, pieces) for _ in range(2))

    (thread := threading.Thread(target=work, daemon=True)).start()
    thread.join(20)
    assert cluster.workers[0].status.name == "paused" and found == [pieces] * (1 if sweep else 2)


def outlasting(*arguments):
    pausing(*arguments)
    time.sleep(2.5)
    return arguments[-1]


@pytest.mark.slow
def test_a_paused_worker_may_finish_the_task_in_hand(cluster, monkeypatch):
    monkeypatch.setattr(ours, "PAUSED_SECONDS", 0.5)
    with ours.pool_of(1, cluster.scheduler_address, 1) as pool:
        assert pool.map(outlasting, 1, 2, [3]) == [3]


@pytest.mark.slow
def test_a_worker_that_has_just_died_is_not_waited_for():
    """The scheduler still lists it when the next image is sent."""
    found = []

    def kill_and_map(pool):
        for turn in range(6):
            pool._client.wait_for_workers(2)
            os.kill(sorted(pool._client.run(os.getpid).values())[turn % 2], signal.SIGKILL)
            found.append(pool.map(max, 1, 2, [1, 2, 3, 4]))

    with ours.pool_of(2, None, 1) as pool:
        steps = threading.Thread(target=kill_and_map, args=(pool,), daemon=True)
        steps.start()
        steps.join(120)
    assert found == [[2, 2, 3, 4]] * 6


def test_the_problem_leaves_the_workers_when_its_client_is_gone(cluster):
    client = ours.connect(cluster.scheduler_address)
    assert ours.ClusterPool(client, 1).map(added, 1, 2, [3]) == [6] and ours._RESIDENT
    # The pool is not closed, as it would not be after a kill.
    client.close()
    end = time.monotonic() + 20
    while ours._RESIDENT and time.monotonic() < end:
        time.sleep(0.05)
    assert not ours._RESIDENT
    assert not [name for name in cluster.scheduler.worker_plugins if name.startswith("dctmc")]


def test_another_version_or_none_is_named(cluster, monkeypatch):
    monkeypatch.setattr(ours, "__version__", "99")
    with pytest.raises(InputError, match=r"the scheduler has dctmc .*install dctmc 99"):
        ours.connect(cluster.scheduler_address)
    usual = builtins.__import__

    def without_us(name, *others, **more):
        return usual(
            "no_such_module" if name == "dctmc_cli" and not others else name, *others, **more
        )

    monkeypatch.setattr(builtins, "__import__", without_us)
    with pytest.raises(InputError, match="cannot import dctmc"):
        ours.connect(cluster.scheduler_address)


def test_tls_without_certificates_gets_the_cure(cluster):
    with pytest.raises(InputError, match="certificates"):
        ours.connect(cluster.scheduler_address.replace("tcp", "tls"))
