"""What the tests share: the command line in and out of process, and small experiments."""

import json
import os
import subprocess
import sys

# Small problems gain nothing from threads, and the tests run two at a time.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# They start hundreds of processes, which should not each compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

from dctmc_cli import api
from dctmc_cli.cli.main import dctmc
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.propagators.backend import Backend

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "dctmc_cli"]

#: A 2D experiment that takes a fraction of a second.
DISC = """\
medium: {wavenumber: 0.4}
grid: {shape: [10, 9], spacing: 1}
target:
  contrast: 0.1
  shapes: [{kind: box, center: [1, -1], size: [4, 3]}]
sources: {kind: ring, count: 30, radius: 8}
detectors: {kind: ring, count: 32, radius: 8.5}
"""
#: One in 3D that is small enough for N×N matrices.
EXPERIMENT = {
    "medium": {"wavenumber": 0.3},
    "grid": {"shape": [5, 4, 3], "spacing": 1},
    "target": {"contrast": 0.2, "shapes": [{"kind": "box", "size": [3, 2, 1], "value": "1+0.2j"}]},
    "sources": {"kind": "plane", "shape": [4, 4], "spacing": 1.3, "z": -2},
    "detectors": {"kind": "plane", "shape": [5, 4], "spacing": 1.1, "z": 2.2},
}


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run `dctmc` in a scratch folder with disc.yaml and tiny.yaml, and check its exit code."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "disc.yaml").write_text(DISC)
    (tmp_path / "tiny.yaml").write_text("target: {kind: tiny, contrast: 0.3}\n")

    def run(line, *more, code=0):
        result = CliRunner().invoke(dctmc, [*line.split(), *map(str, more)], catch_exceptions=False)
        assert result.exit_code in np.ravel(code), result.output
        return result

    def solve(line, *more, folder="out"):
        """The data and the result of `dctmc run`, without the time that its figures take."""
        run(f"simulate {line} -o {folder}/data.h5", *more)
        return run(f"invert {line} --data {folder}/data.h5 -o {folder}/result.h5", *more)

    run.solve = solve
    run.json = lambda line, *more, code=0: json.loads(run(line, *more, "--json", code=code).stdout)
    return run


def capped(line, *more, file_size=None):
    """Run a real `dctmc` process with at most 2 GB of address space and 30 seconds."""
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30,) * 2)
        if file_size is not None:
            resource.setrlimit(resource.RLIMIT_FSIZE, (file_size,) * 2)

    command = [*COMMAND, *line.split(), *map(str, more)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30, preexec_fn=limit)
    assert "Traceback" not in done.stderr
    return done


def solve(source, *overrides):
    """Simulate a config, given as a mapping or a path, and invert it."""
    config = api.load_config(source, overrides)
    return api.invert(config, api.simulate(config))


def scattered_field(grid, chi, survey, k, backend=None, tolerance=0.0):
    return ForwardOperator(grid, survey, np.array(k), backend=backend or Backend())(chi, tolerance)


def disc(**changes):
    import yaml

    return yaml.safe_load(DISC) | changes
