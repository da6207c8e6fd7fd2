"""Each kind of part, added as docs/architecture.md shows, and then used."""

import re
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from conftest import ROOT, disc
from scans import RING
from series import cylinder_field, ring

from dctmc_cli import api
from dctmc_cli.acquisition.survey import RECEIVERS
from dctmc_cli.instrument.blocks import BLOCKS
from dctmc_cli.operator import forward
from dctmc_cli.priors import PRIORS
from dctmc_cli.problem.loss import LOSSES
from dctmc_cli.runner.setup import media

CONFIG = disc(noise={"level": 0.003})


def documented(name):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.S)
    (code,), names = (block for block in blocks if f"class {name}(" in block), {}
    exec(code, names)
    return names[name]


def error(result, data):
    return np.linalg.norm(result.chi - data.truth.chi) / np.linalg.norm(data.truth.chi)


def test_a_new_equation_serves_simulation_and_inversion(monkeypatch):
    monkeypatch.setattr(
        forward, "PROPAGATORS", [documented("SingleScattering"), *forward.PROPAGATORS]
    )
    config = api.load_config(CONFIG, ["grid.shape=[18,18]", "medium.wavenumber=0.9"])
    data, op = api.simulate(config), api.operator(config)
    np.testing.assert_allclose(op(2 * data.truth.chi), 2 * op(data.truth.chi))
    result = api.invert(config, data)
    assert result.status == "converged" and error(result, data) < 0.3


@pytest.mark.slow
def test_a_new_parametrisation_explains_what_one_chi_cannot(monkeypatch):
    ks, around, chi = np.array([0.4, 0.8]), ring(14, 13), -0.008
    field = np.array([cylinder_field(k, 4, chi * (0.8 / k) ** 2, 0, around, around) for k in ks])
    data = api.from_arrays(around, around, scattered=field, wavenumbers=ks, green="dctmc")
    config, plasma = {"grid": {"shape": [14, 14], "spacing": 1}}, documented("Plasma")(0.8)
    with monkeypatch.context() as patch:
        patch.setattr(
            media, "_parametrised", lambda *given: replace(given[-1], parametrisation=plasma)
        )
        result = api.invert(config, data)
    assert result.exit_code == 0 and result.misfit < 0.02
    assert result.chi[5:9, 5:9].mean() == pytest.approx(chi, rel=0.05)
    assert api.appraise(config, data, result.chi).misfit > 20 * result.misfit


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


@pytest.mark.parametrize("path", ["auto", pytest.param("marching", marks=pytest.mark.slow)])
def test_a_new_prior_serves_both_descents(monkeypatch, path):
    monkeypatch.setitem(PRIORS, "sparse", documented("Sparse")())
    specks = [{"kind": "box", "center": center, "size": 1} for center in ([2.5, 1.5], [-3.5, -1.5])]
    source = CONFIG | {"target": {"contrast": 0.01, "shapes": specks}, "noise": {"level": 0.02}}
    if path == "marching":
        lens = {"kind": "camera", "shape": [40], "pixel_size": 0.7, "views": 20}
        source = source | {"sources": None, "detectors": lens}
    config = api.load_config(
        source,
        [
            "grid.shape=[12,12]",
            f"medium.wavenumber={1 if path == 'auto' else 2.6}",
            f"solver.path={path}",
        ],
    )
    data, errors = api.simulate(config), {}
    for name in ("sparse", "tikhonov"):
        # The config's schema listed the priors when it was imported.
        solver = config.solver.model_copy(update={"prior": name})
        errors[name] = error(api.invert(config.model_copy(update={"solver": solver}), data), data)
    assert errors["sparse"] < 0.8 * errors["tikhonov"]


@mock.patch.dict(BLOCKS, {"pulse": None, "fading": documented("Fading")} | BLOCKS, clear=True)
def test_a_new_block_of_the_instrument_is_fitted_kept_and_stored(tmp_path):
    fading, direct = np.exp(-0.3 * np.linspace(-0.5, 0.5, 24)), RING.direct()
    data = RING.data(scattered=fading * (direct + RING.scattered()) - direct)
    api.write_result(tmp_path / "r.h5", api.invert(RING.config(), replace(data, uncalibrated=True)))
    result = api.read_result(tmp_path / "r.h5")
    assert result.calibration.blocks == ("pulse", "fading") and RING.error(result) < 0.08
    np.testing.assert_allclose(result.calibration.gains[0, 0], fading, rtol=0.005)
