"""The linearized methods, against explicit matrices."""

import numpy as np
import pytest
from conftest import EXPERIMENT, disc, solve
from dense_reference import green
from series import ring

from dctmc_cli import api
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.inverse.linear.approximations import linearized
from dctmc_cli.model.grid import Grid


@pytest.mark.parametrize("method", ["born", "rytov", "mean-field"])
@pytest.mark.parametrize("fraction", [0, 0.3])
def test_khk_equals_the_explicit_tikhonov_solution(method, fraction):
    solver = {"method": method, "matrix": "KhK", "regularisation": 0.01, "constraint": "none"}
    config = api.load_config(EXPERIMENT | {"solver": solver, "missing": {"fraction": fraction}})
    data = api.simulate(config)
    survey, field, points = (
        data.measurements.survey,
        data.measurements.scattered[0],
        config.grid.build().points(),
    )
    direct, measured = green(0.3, survey.detectors, survey.sources), ~np.isnan(field)
    with np.errstate(invalid="ignore"):
        right = {
            "born": field,
            "rytov": direct * np.log(1 + field / direct),
            "mean-field": direct * field / (direct + field),
        }
    whole = green(0.3, survey.detectors, points)[:, None] * green(0.3, survey.sources, points)
    k = whole[measured]
    damping = 0.01 * measured.mean() * np.sum(np.abs(whole) ** 2) / len(points)
    expected = np.linalg.solve(
        k.conj().T @ k + damping * np.eye(60), k.conj().T @ right[method][measured]
    )
    assert np.linalg.norm(api.invert(config, data).chi.ravel() - expected) < 0.01 * np.linalg.norm(
        expected
    )


def test_w_equals_the_hadamard_product_of_the_projectors():
    config = api.load_config(
        EXPERIMENT | {"solver": {"method": "born", "regularisation": 0.01, "constraint": "none"}}
    )
    data = api.simulate(config)
    survey, points = data.measurements.survey, config.grid.build().points()
    a, b = green(0.3, survey.detectors, points), green(0.3, survey.sources, points)
    w = (np.linalg.pinv(a) @ a) * (np.linalg.pinv(b) @ b)
    upsilon = np.diag(np.linalg.pinv(a) @ data.measurements.scattered[0] @ np.linalg.pinv(b).T)
    expected = np.linalg.solve(w + 0.01 * np.trace(w).real / 60 * np.eye(60), upsilon)
    assert np.linalg.norm(api.invert(config, data).chi.ravel() - expected) < 0.01 * np.linalg.norm(
        expected
    )


def test_rytov_unwraps_a_phase_of_several_turns():
    survey = Survey(ring(3, 50), ring(200, 60))
    angle = np.angle(-(survey.detectors @ [1, 1j])[:, None] / (survey.sources @ [1, 1j]))
    phase = 14 * np.exp(-((angle / 0.7) ** 2))
    direct = survey.direct(0.5 + 0j)
    mask = np.random.default_rng(0).random(phase.shape) > 0.1
    data = mask * direct * (np.exp(1j * phase) - 1)
    rytov = linearized("rytov", data, mask, survey, 0.5 + 0j, Grid((20, 20), 1.0, (0.0, 0.0)))
    np.testing.assert_allclose((rytov / direct)[mask], 1j * phase[mask], atol=1e-9)


@pytest.mark.parametrize("method", ["born", "rytov", "mean-field"])
@pytest.mark.slow
def test_a_linear_image_passes_only_while_the_linearization_holds(method):
    weak = solve(disc(solver={"method": method}), "target.contrast=0.001")
    strong = solve(disc(solver={"method": method}), "target.contrast=0.6")
    assert weak.status == "converged" and weak.eta_chi < 0.2
    assert strong.status == "stagnated" and "linearization does not hold" in strong.reason


def test_rytov_with_transducers_that_send_and_receive():
    both = {"kind": "ring", "count": 24, "radius": 8}
    result = solve(
        disc(solver={"method": "rytov"}, sources=both, detectors=both), "target.contrast=0.002"
    )
    assert result.status == "converged" and result.eta_chi < 0.2


@pytest.mark.slow
def test_born_on_the_weak_small_target():
    result = solve({"target": {"kind": "small", "contrast": 0.00175}, "solver": {"method": "born"}})
    assert result.status == "converged" and result.eta_chi <= 0.08


def test_a_stated_model_error_judges_a_linear_image_too():
    source = {"target": {"kind": "tiny", "contrast": 0.1}, "solver": {"method": "rytov"}}
    config = api.load_config(source)
    data = api.simulate(config)
    exact = api.invert(api.load_config(source, ["solver.model_error=0.05"]), data)
    excused = api.invert(api.load_config(source, ["solver.model_error=0.25"]), data)
    assert 0.05 < exact.misfit < 0.25
    assert (exact.status, excused.status) == ("stagnated", "converged")
