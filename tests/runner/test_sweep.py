"""Sweeps, in this process, in workers, in shards and on a Dask cluster."""

import contextlib
import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from conftest import COMMAND

from dctmc_cli import api

STUDY = "sweep disc.yaml --set sweep.target.contrast=[0.002,0.004]"
STUDY += " --set sweep.solver.method=[dctmc,born]"
#: Runs that last long enough to be killed in the middle.
SLOW = "sweep tiny.yaml --set solver.variant=standard --set solver.iterations=60"
SLOW += " --set sweep.target.contrast=[0.01,0.02,0.03]"


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_same_results(first, second):
    names = sorted(path.name for path in Path(first).glob("*.h5"))
    assert names and names == sorted(path.name for path in Path(second).glob("*.h5"))
    for name in names:
        one, other = api.read_result(f"{first}/{name}"), api.read_result(f"{second}/{name}")
        np.testing.assert_allclose(one.chi, other.chi, atol=1e-10)
        np.testing.assert_array_equal(one.history["iteration"], other.history["iteration"])


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


@contextlib.contextmanager
def running(*command):
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def test_data_are_shared_and_finished_runs_skipped(cli):
    assert "4 converged" in cli(f"{STUDY} -o out").stdout
    assert len(os.listdir("out/data")) == 2
    rows = table("out/summary.csv")
    assert [(row["target.contrast"], row["solver.method"]) for row in rows[:2]] == [
        ("0.002", "dctmc"),
        ("0.002", "born"),
    ]
    assert float(rows[0]["eta_chi"]) == api.read_result(f"out/{rows[0]['file']}").eta_chi
    times = {path: path.stat().st_mtime_ns for path in Path("out").rglob("*.h5")}
    summary = cli.json(f"{STUDY} -o out --set sweep.target.contrast=[0.001,0.002,0.004]")
    assert (summary["skipped"], len(summary["runs"])) == (4, 6)
    assert times == {path: path.stat().st_mtime_ns for path in times}
    cli("plot compare -o compare.png", *Path("out").glob("*.h5"))
    assert "other settings" in cli(f"{STUDY} -o out --set solver.constraint=none", code=1).stderr
    assert cli.json(f"{STUDY} -o out --set solver.constraint=none --force")["skipped"] == 0


def test_a_failed_run_does_not_stop_the_rest(cli):
    summary = cli.json("sweep tiny.yaml -o out --set sweep.sources.z=[0.5,oops,-3]", code=1)
    assert [run["status"] for run in summary["runs"]] == ["failed", "failed", "converged"]
    assert "voxel centre" in table("out/summary.csv")[0]["reason"]
    assert (
        "'contrast'"
        in cli("sweep tiny.yaml -o typo --set sweep.target.contrst=[1,2]", code=2).stderr
    )
    assert "is missing" in cli("sweep tiny.yaml -o typo", code=2).stderr
    assert not Path("typo").exists()
    cli("sweep tiny.yaml -o linear --set sweep.solver.method=[born]", code=3)


def test_values_stay_inside_the_folder_and_stay_text(cli):
    cli(
        "sweep disc.yaml -o deep/out",
        "--set",
        'sweep.grid.unit=["../../x", "=1+1", "/tmp/é", "/tmp/è"]',
    )
    assert os.listdir("deep") == ["out"] and len(list(Path("deep/out").glob("*.h5"))) == 4
    assert [row["grid.unit"] for row in table("deep/out/summary.csv")] == [
        "../../x",
        "'=1+1",
        "/tmp/é",
        "/tmp/è",
    ]


def test_shards_and_measured_data(cli):
    cli(f"{STUDY} -o whole")
    counts = [len(cli.json(f"{STUDY} -o parts --shard {index}/3")["runs"]) for index in (0, 1, 2)]
    assert sorted(counts) == [1, 1, 2]
    assert_same_results("whole", "parts")
    cli("simulate disc.yaml -o d.h5 --set noise.level=0.01")
    cli("sweep disc.yaml -o own --data d.h5 --set sweep.solver.prior_weight=[0.5,2]")
    assert not Path("own/data").exists() and len(table("own/summary.csv")) == 2
    assert table("own/summary.csv")[0]["file"].startswith("prior_weight-0.5_")


def test_every_data_file_is_run(cli):
    names = ["a.h5", "one/b.h5", "two/b.h5"]
    for number, name in enumerate(names):
        cli(f"simulate disc.yaml -o {name} --set target.contrast=0.00{number + 1}")
    line = "sweep disc.yaml -o out --set solver.method=born"
    cli(f"{line} --data a.h5")
    summary = cli.json(
        f"{line} --data one/b.h5 --data two/b.h5 --data ./a.h5 --data", Path.cwd() / "a.h5"
    )
    assert (summary["skipped"], len(summary["runs"])) == (1, 3)
    files = [f"--data={name}" for name in names]
    assert "no effect" in cli(f"{line} --set sweep.noise.seed=[1,2]", *files, code=2).stderr
    cli(f"{line} --set sweep.solver.matrix=[W,KhK]", *files)
    rows = table("out/summary.csv")
    assert [(row["data"], row["solver.matrix"]) for row in rows] == [
        (name, matrix) for name in names for matrix in ("W", "KhK")
    ]
    for row in rows:
        result = api.read_result(f"out/{row['file']}")
        assert result.data.digest() == api.read_data(row["data"]).digest()
    assert "absent.h5" in cli(f"{line} --data absent.h5 --data a.h5", code=2).stderr
    assert "--data" in cli(f"{line} --set sweep.data=[a.h5]", code=2).stderr


@pytest.mark.slow
def test_a_dead_worker_costs_nothing_and_sigterm_loses_nothing(cli):
    cli(f"{SLOW} -o serial")
    line = [*COMMAND, *SLOW.split(), "--jobs", "2", "--checkpoint-every", "0", "-o"]
    with running(*line, "killed") as sweep:
        wait_for(lambda: len(list(Path("killed").glob("*.checkpoint"))) == 2)
        psutil.Process(sweep.pid).children()[0].kill()
        assert sweep.wait(60) == 0
    assert_same_results("serial", "killed")
    with running(*line, "stopped") as sweep:
        wait_for(lambda: list(Path("stopped").glob("*.checkpoint")))
        workers = psutil.Process(sweep.pid).children()
        sweep.terminate()
        assert sweep.wait(60) == 128 + signal.SIGTERM
    assert not any(worker.is_running() for worker in workers)
    assert "interrupted" in {api.read_result(path).status for path in Path("stopped").glob("*.h5")}
    cli(f"{SLOW} -o stopped")
    assert_same_results("serial", "stopped")


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(cli):
    pytest.importorskip("distributed")
    cli(f"{SLOW} -o serial")
    dask, local = (
        [sys.executable, "-m", "dask"],
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            running(*dask, "scheduler", *local, "--port", "0", "--scheduler-file", "s.json")
        )
        address = json.loads(
            wait_for(lambda: Path("s.json").exists() and Path("s.json").read_text())
        )["address"]
        workers = [
            stack.enter_context(
                running(
                    *dask,
                    "worker",
                    address,
                    *local,
                    "--nthreads",
                    "1",
                    "--no-nanny",
                    "--local-directory",
                    ".",
                )
            )
            for _ in range(2)
        ]
        line = [
            *COMMAND,
            *SLOW.split(),
            "--scheduler",
            address,
            "--checkpoint-every",
            "0",
            "-o",
            "cluster",
        ]
        sweep = stack.enter_context(running(*line))
        wait_for(lambda: len(list(Path("cluster").glob("*.checkpoint"))) == 2)
        for process in (sweep, *workers):
            listening = [
                c for c in psutil.Process(process.pid).net_connections() if c.status == "LISTEN"
            ]
            assert all(connection.laddr.ip == "127.0.0.1" for connection in listening)
        workers[0].kill()
        assert sweep.wait(90) == 0
    assert_same_results("serial", "cluster")
