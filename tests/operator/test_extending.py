"""A propagator, a receiver and a loss, each added as docs/architecture.md shows, and then used."""

import re
from dataclasses import replace

import numpy as np
import pytest
from conftest import ROOT, disc

from dctmc_cli import api
from dctmc_cli.acquisition.survey import RECEIVERS
from dctmc_cli.operator import forward
from dctmc_cli.problem.loss import LOSSES

CONFIG = disc(noise={"level": 0.003})


def documented(name):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.S)
    (code,), names = (block for block in blocks if f"class {name}(" in block), {}
    exec(code, names)
    return names[name]


def error(result, data):
    return np.linalg.norm(result.chi - data.truth.chi) / np.linalg.norm(data.truth.chi)


def test_a_new_propagator_serves_simulation_and_inversion(monkeypatch):
    monkeypatch.setattr(forward, "PROPAGATORS", [documented("Born"), *forward.PROPAGATORS])
    config = api.load_config(CONFIG, ["grid.shape=[18,18]", "medium.wavenumber=0.9"])
    data, op = api.simulate(config), api.operator(config)
    np.testing.assert_allclose(op(2 * data.truth.chi), 2 * op(data.truth.chi))
    result = api.invert(config, data)
    assert result.status == "converged" and error(result, data) < 0.3


@pytest.mark.parametrize("solver", [{}, {"path": "sparse"}, {"method": "gauss-newton"}])
def test_a_new_receiver_is_stored_and_serves_every_path(monkeypatch, tmp_path, solver):
    monkeypatch.setitem(RECEIVERS, "pair", documented("Pairs"))
    config = api.load_config(CONFIG | {"solver": solver | {"noise_level": 0.003}})
    data, op = api.simulate(config), api.operator(config)
    survey = replace(op.survey, receiver_kind="pair")
    field = replace(op, survey=survey)(data.truth.chi)
    assert np.linalg.norm(field - data.scattered) > 0.01 * np.linalg.norm(field)
    measured = replace(data.measurements, survey=survey, scattered=field)
    api.write_data(tmp_path / "data.h5", replace(data, measurements=measured))
    result = api.invert(config, api.read_data(tmp_path / "data.h5"))
    assert result.status == "converged" and result.misfit < 0.003 and error(result, data) < 0.3


@pytest.mark.parametrize("method", ["dctmc", pytest.param("gauss-newton", marks=pytest.mark.slow)])
def test_a_new_loss_is_what_the_solvers_lower(monkeypatch, method):
    monkeypatch.setitem(LOSSES, "field", documented("Magnitudes"))
    config = api.load_config(
        CONFIG | {"solver": {"method": method}}, ["target.contrast=0.01", "medium.wavenumber=0.9"]
    )
    data = api.simulate(config)
    total = data.scattered + (direct := data.measurements.survey.direct(0.9))
    blind = replace(data.measurements, scattered=np.abs(total) * np.sign(direct) - direct)
    result = api.invert(config, replace(data, measurements=blind))
    assert result.misfit < 0.02 and error(result, data) < 0.5
