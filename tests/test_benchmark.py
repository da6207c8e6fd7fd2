"""The benchmark's own rivals are built from our parts, and must stay fair opponents."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dctmc_cli import api

RIVALS = Path(__file__).parents[1] / "runs/benchmark/rivals.py"


@pytest.mark.slow
@pytest.mark.parametrize(("method", "setting"), [("lbfgs", "free"), ("frequency_domain", "3")])
def test_a_rival_solves_a_weak_smooth_target(tmp_path, method, setting):
    ring = {"kind": "ring", "count": 32, "radius": 30}
    scene = {
        "medium": {"wavenumber": 0.8},
        "grid": {"shape": [24, 24], "spacing": 1},
        "target": {"contrast": 0.01, "shapes": [{"kind": "gaussian", "width": 4, "value": 1}]},
        "sources": ring,
        "detectors": ring,
    }
    data = api.simulate(api.load_config(scene))
    measured = data.measurements
    np.savez(
        tmp_path / "problem.npz",
        sources=measured.survey.sources,
        detectors=measured.survey.detectors,
        plane_waves=False,
        scattered=measured.scattered,
        wavenumbers=measured.wavenumbers,
        truth=data.truth.chi,
        noise=0.001,
    )
    command = [sys.executable, RIVALS, tmp_path / "problem.npz", method, setting, "3"]
    trace = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    errors = [error for _, error in trace]
    assert min(errors) < errors[0] / 10
