"""Real processes, killed and resumed."""

import os
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from killing import kill

from dctmc_cli import api
from dctmc_cli.runner.experiment import job

SOLVERS = {
    "fast": "--set noise.level=0.01 --set medium.wavenumber=0.33",
    "fast-descent": "--set noise.level=0.01",
    "fast-rays": "--set noise.level=0.01 --set medium.wavenumber=0.8 --set target.contrast=0.06"
    " --set target.shapes.0.size=[11,10]",
    "fast-exact": "",
    "fast-fft": "--set noise.level=0.01 --set solver.path=fft --set medium.wavenumber=[0.2,0.4]",
    "standard": "--set solver.variant=standard --set solver.iterations=130",
    "improved": "--set solver.variant=improved --set solver.keep=best",
    "gauss-newton": "--set solver.method=gauss-newton --set missing.fraction=0.2"
    " --set noise.level=0.01",
    "born": "--set solver.method=born --set target.contrast=0.002",
}


@pytest.mark.parametrize(
    "solver",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "improved")) for name in SOLVERS],
)
@pytest.mark.parametrize(
    "number",
    [signal.SIGKILL, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)],
    ids=lambda number: number.name,
)
def test_a_run_killed_in_each_stage_ends_as_if_left_alone(cli, solver, number):
    settings = f"disc.yaml {SOLVERS[solver]}"
    if solver.startswith("fast"):
        # Room around the target, so that there is a support to find and to repair.
        settings += " --set grid.shape=[16,15] --set sources.radius=12 --set detectors.radius=13"
    cli(f"simulate {settings} -o d.h5")
    cli(f"invert {settings} --data d.h5 -o whole.h5")
    whole = api.read_result("whole.h5")
    stages = list(whole.history["stage"])
    if solver == "fast":
        assert set(stages) == {
            "start",
            "support",
            "completion",
            "newton",
            "repair",
            "held-out",
            "refine",
            "verify",
        }
    assert {"fast-descent": "descent", "fast-rays": "rays"}.get(solver, "start") in stages
    points = {len(stages) // 3, len(stages) - 2}
    if solver == "fast":
        points |= {stages.index(stage) for stage in set(stages) - {"verify"}}
    line = f"invert {settings} --data d.h5 -o r.h5 --resume"
    for iteration in sorted(points):
        # SIGTERM has to save the state by itself.
        kill(
            f"{line} --checkpoint-every {0 if number == signal.SIGKILL else 999}", iteration, number
        )
        so_far = api.read_result("r.h5")
        assert (so_far.status, so_far.history["iteration"][-1]) == ("interrupted", iteration)
        assert Path("r.h5").exists() == (number == signal.SIGTERM)
    cli(line)
    resumed = api.read_result("r.h5")
    assert np.abs(resumed.chi - whole.chi).max() <= 1e-8 * np.abs(whole.chi).max()
    assert list(resumed.history["iteration"]) == list(range(len(stages)))
    assert list(resumed.history["stage"]) == stages and np.all(
        np.diff(resumed.history["seconds"]) > 0
    )
    assert sorted(os.listdir()) == ["d.h5", "disc.yaml", "r.h5", "tiny.yaml", "whole.h5"]


def test_a_checkpoint_can_be_plotted_and_is_not_lost_or_misused(cli):
    cli("simulate disc.yaml -o d.h5")
    cli("simulate disc.yaml -o other.h5 --set noise.level=0.01")
    line = "invert disc.yaml --data d.h5 -o r.h5"
    kill(f"{line} --checkpoint-every 0", 3, signal.SIGKILL)
    cli("plot convergence r.h5 -o running.png")
    assert "--resume" in cli(line, code=2).stderr
    assert "other settings" in cli(f"{line} --resume --set solver.prior=none", code=2).stderr
    assert "other data" in cli(line.replace("d.h5", "other.h5"), "--resume", code=2).stderr
    assert "after iteration 3" in cli(f"{line} --resume").stderr
    assert "finished already" in cli(f"{line} --resume").stderr


@pytest.mark.parametrize(("voxel_seconds", "saves"), [(0, True), (1, False)])
def test_by_default_a_larger_grid_waits_longer_for_a_checkpoint(
    cli, monkeypatch, voxel_seconds, saves
):
    monkeypatch.setattr(job, "CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(job, "VOXEL_SECONDS", voxel_seconds)
    stop = mock.Mock(side_effect=KeyError("the first row"))
    with pytest.raises(KeyError, match="the first row"):
        api.invert_to_file("disc.yaml", api.simulate("disc.yaml"), "r.h5", progress=stop)
    assert Path("r.h5.checkpoint").exists() == saves


@pytest.mark.slow
def test_a_resumed_jobs_progress_shows_over_its_interrupted_result(cli):
    cli("simulate disc.yaml -o d.h5")
    line = "invert disc.yaml --data d.h5 -o r.h5 --resume --checkpoint-every 0"
    kill(line, 2, signal.SIGTERM)
    kill(line, 4, signal.SIGKILL)
    assert cli.json("info r.h5")["iterations"] == 4


@pytest.mark.slow
def test_sigint_in_run_and_the_time_limit(cli):
    kill("run disc.yaml -o out", 2, signal.SIGINT)
    assert cli.json("run disc.yaml -o out --resume")["status"] == "converged"
    assert (
        "other settings"
        in cli("run disc.yaml -o out --resume --set noise.level=0.1", code=2).stderr
    )
    endless = "run disc.yaml -o slow --set solver.variant=standard --set solver.iterations=10000000"
    summary = cli.json(f"{endless} --time-limit 1", code=3)
    assert summary["status"] == "interrupted" and "time limit" in summary["reason"]
    assert (
        cli.json(f"{endless} --time-limit 1 --resume", code=3)["iterations"] > summary["iterations"]
    )
