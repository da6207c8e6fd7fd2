"""What schedulers, clusters and full disks do to a run."""

import errno
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import pytest
from conftest import COMMAND, ROOT, disc

from dctmc_cli import api, cgroups
from dctmc_cli.cli.options import limit_threads
from dctmc_cli.config.yaml_reader import parse_yaml
from dctmc_cli.errors import Interrupted
from dctmc_cli.files import hdf5, output
from dctmc_cli.memory import available_memory
from dctmc_cli.numerics import threads
from dctmc_cli.signals import interruptible, postponed

ENDLESS = "--set solver.variant=standard --set solver.iterations=10000000"


def test_a_run_that_failed_for_want_of_memory_is_run_again_with_more(cli):
    config = api.load_config({"target": {"kind": "tiny"}})
    data, resume = api.simulate(config), api.JobOptions(resume=True)
    good = api.invert(config, data)
    for limit, reason, again in (
        (206 * 2**20, "the misfit stalls", True),
        (None, "the target needs more voxels; raise --max-memory", True),
        (good.memory_limit, "the misfit stalls", False),
        (good.memory_limit - 1, "the misfit stalls", False),
    ):
        api.write_result(
            "r.h5", replace(good, status="stagnated", reason=reason, memory_limit=limit), force=True
        )
        assert (api.invert_to_file(config, data, "r.h5", resume).status == "converged") == again


@pytest.mark.parametrize("name", ["SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU"])
def test_a_schedulers_signals_save_the_run(cli, name):
    number, config = getattr(signal, name), api.load_config(disc())
    before = signal.signal(number, signal.SIG_DFL)
    try:
        with pytest.raises(api.Interrupted) as stop:
            api.invert_to_file(
                config, api.simulate(config), "r.h5", progress=lambda _: signal.raise_signal(number)
            )
        assert stop.value.number == number and Path("r.h5.checkpoint").exists()
        assert api.read_result("r.h5").status == "interrupted"
        signal.signal(number, signal.SIG_IGN)
        with interruptible():
            assert signal.getsignal(number) == signal.SIG_IGN
    finally:
        signal.signal(number, before)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGALRM])
def test_a_signal_during_the_last_write_waits_for_the_file(tmp_path, number):
    with (
        pytest.raises(Interrupted) as stop,
        interruptible(time.time() + 600),
        postponed(),
        hdf5.writing(tmp_path / "r.h5", "result", {}),
    ):
        signal.raise_signal(number)
    assert stop.value.number == (None if number == signal.SIGALRM else number)
    assert os.listdir(tmp_path) == ["r.h5"]


@pytest.mark.parametrize("writer", ["write_data", "write_result", "invert_to_file"])
def test_ctrl_c_waits_for_a_python_callers_file_and_is_then_the_usual_one(cli, monkeypatch, writer):
    config = api.load_config({"target": {"kind": "tiny"}, "solver": {"method": "born"}})
    data, put = api.simulate(config), hdf5._Unfailing.write
    calls = {
        "write_data": lambda: api.write_data("r.h5", data),
        "write_result": lambda: api.write_result("r.h5", api.invert(config, data)),
        "invert_to_file": lambda: api.invert_to_file(config, data, "r.h5"),
    }

    def pressed(file, content):
        signal.raise_signal(signal.SIGINT)
        put(file, content)

    monkeypatch.setattr(hdf5._Unfailing, "write", pressed)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises((KeyboardInterrupt, Interrupted)) as stop:
            calls[writer]()
    finally:
        signal.signal(signal.SIGINT, before)
    assert stop.type is (Interrupted if writer == "invert_to_file" else KeyboardInterrupt)
    assert api.read_data("r.h5").digest() == data.digest()


def test_a_programs_own_handler_gets_the_signal_that_was_held_back():
    received = []
    before = signal.signal(signal.SIGTERM, lambda number, _: received.append(number))
    try:
        with postponed():
            signal.raise_signal(signal.SIGTERM)
            assert not received
    finally:
        signal.signal(signal.SIGTERM, before)
    assert received == [signal.SIGTERM]


def test_two_nodes_whose_locks_are_their_own_never_publish_a_short_file(cli, monkeypatch):
    flush = os.fsync

    def overtaken(descriptor):
        monkeypatch.setattr(os, "fsync", flush)
        output.replace_content(Path("f"), b"second")

    monkeypatch.setattr(os, "fsync", overtaken)
    output.replace_content(Path("f"), b"the first, which is longer")
    assert Path("f").read_bytes() == b"the first, which is longer"


def test_a_killed_writers_partial_file_is_cleared_and_a_live_ones_is_not(cli):
    host = socket.gethostname()
    dead, live = (
        Path(f".f.checkpoint.0a@{host}-{2**22 + 1}.partial"),
        Path(".f.0b@elsewhere-1.partial"),
    )
    for path in (dead, live, Path(".f.lock")):
        path.touch()
    with output.claimed(Path("f")):
        assert live.exists() and not dead.exists()


def test_another_hosts_owner_holds_a_sweep_only_until_its_deadline(cli, monkeypatch):
    line = "sweep disc.yaml --set sweep.solver.method=[born] -o"
    cli(f"{line} first")
    Path("second/data").mkdir(parents=True)
    Path(f"second/data/.{os.listdir('first/data')[0]}.owner").write_text("1\nelsewhere\n")

    def unsupported(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", unsupported)
    (run,) = cli.json(f"{line} second --time-limit 0.7", code=3)["runs"]
    assert run["status"] == "pending" and ".owner" in run["reason"]


WINDOWS_WORKER = """
import os
from dctmc_cli.runner.sweep import worker

# There, os.kill is TerminateProcess for any signal but those of a console.
os.kill = lambda pid, number: os._exit(number)
worker.main()
"""


@pytest.mark.slow
def test_a_sweeps_worker_saves_its_run_on_windows_when_the_sweep_ends(cli):
    task = {"source": "disc", "output": "r.h5", "data": None, "start": None, "threads": 1}
    task["plugins"] = {}
    task["config"] = disc(solver={"variant": "standard", "iterations": 10**7})
    task["options"] = {"deadline": None, "checkpoint_every": 0}
    command = [sys.executable, "-c", WINDOWS_WORKER, "30", "0"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, text=True) as worker:
        print(json.dumps(task), file=worker.stdin, flush=True)
        end = time.monotonic() + 60
        while not Path("r.h5.checkpoint").exists() and time.monotonic() < end:
            time.sleep(0.02)
    assert worker.returncode == 0 and api.read_result("r.h5").status == "interrupted"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step\n",
            {
                "job/memory.max": "1073741824",
                "job/step/memory.max": "max",
                "job/cpu.max": "50000 100000",
            },
        ),
        (
            "7:memory:/slurm/job\n3:cpu,cpuacct:/docker/abc\n",
            {
                "memory/slurm/memory.limit_in_bytes": "1073741824",
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "cpu,cpuacct/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_cgroups_limit_memory_and_threads(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    limit_threads()
    assert available_memory() == 2**30 and os.environ["OPENBLAS_NUM_THREADS"] == "1"


def test_threads_govern_the_fft_where_blas_cannot_be_asked(monkeypatch):
    nothing = threads.ThreadpoolController().select(user_api="none")
    monkeypatch.setattr(threads, "_blas", lambda: nothing)
    monkeypatch.setattr(threads, "_chosen", None)
    threads.set_thread_count(3)
    together = threading.Barrier(3, timeout=20)

    def meet(_):
        together.wait()
        used = set(threads.threaded_map(lambda _: threading.get_ident(), range(4)))
        # A thread that had finished would be lent to the others.
        together.wait()
        return used

    assert [len(own) for own in threads.threaded_map(meet, range(3))] == [1, 1, 1]


def test_a_job_array_keeps_its_shards_when_some_tasks_are_submitted_again(cli):
    Path("dctmc").write_text('#!/bin/sh\necho "$@"\n')
    Path("dctmc").chmod(0o755)

    def shard(folder, *task):
        names = (f"SLURM_ARRAY_TASK_{name}" for name in ("ID", "COUNT", "MIN", "MAX"))
        slurm = dict(zip(names, map(str, task), strict=True)) | {
            "PATH": f"{Path.cwd()}:{os.environ['PATH']}"
        }
        script = ["bash", ROOT / "runs/slurm_array.sh", "s.yaml", folder]
        words = subprocess.check_output(script, env=slurm, text=True).split()
        return words[words.index("--shard") + 1]

    assert [shard("a", 2, 6, 1, 6), shard("a", 2, 2, 1, 2), shard("b", 7, 2, 3, 7)] == [
        "2/6",
        "2/6",
        "7/10",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, 1])
def test_a_sweep_on_dask_ends_at_its_time_limit(cli, workers):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=workers, threads_per_worker=1, processes=False, **local
    ) as cluster:
        line = f"sweep disc.yaml -o out {ENDLESS} --set sweep.noise.seed=[1,2,3] --scheduler"
        summary = cli.json(line, cluster.scheduler_address, "--time-limit", 1 + 3 * workers, code=3)
    assert summary["counts"]["pending"] >= 2 and set(summary["counts"]) <= {
        "pending",
        "interrupted",
    }
    assert len(list(Path("out").glob("data/*.h5"))) <= workers


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.slow
def test_a_full_standard_error_changes_no_exit_code(cli):
    cli("simulate tiny.yaml -o d.h5")
    with open("/dev/full", "w") as full:
        for line, code in (
            ("invert tiny.yaml --data d.h5 -o r.h5 --set solver.method=born", 3),
            ("invert", 2),
        ):
            assert (
                subprocess.run(
                    [*COMMAND, *line.split()], stdout=subprocess.DEVNULL, stderr=full
                ).returncode
                == code
            )


def test_merge_keys_keep_their_order_and_copy_each_value_once():
    assert parse_yaml("{<<: [{a: 1}, {a: 2, b: 2, c: 2}], c: 3}", "x")[0] == {
        "a": 1,
        "b": 2,
        "c": 3,
    }
    many = "<<: [" + ",".join(f"{{k{n}: 1}}" for n in range(100_000)) + "]"
    # Copying the mapping for each merge would take minutes, and meet the test's time limit.
    code = (
        "import sys; from dctmc_cli.config.yaml_reader import parse_yaml;"
        "print(len(parse_yaml(sys.stdin.read(), '')[0]))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code], input=many, text=True, timeout=60)
        == "100000\n"
    )


@pytest.mark.parametrize("work", [0, 20])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGALRM])
def test_a_signal_that_lands_in_a_finalizer_still_stops_the_run(number, work):
    class Handle:
        def __del__(self):
            signal.raise_signal(number)

    hook, steps = sys.unraisablehook, 0
    with pytest.raises(Interrupted) as stop, interruptible(time.time() + 600):
        Handle()
        while steps < 100 * work:
            steps += 1
            time.sleep(0.01)
    assert stop.value.number == (None if number == signal.SIGALRM else number)
    assert steps < 2000 and sys.unraisablehook is hook
