"""The rows of docs/paper.md that take seconds."""

import numpy as np
import pytest
from conftest import disc, solve
from dense_reference import DenseProblem

from dctmc_cli import api


def tiny(contrast, **solver):
    return solve({"target": {"kind": "tiny", "contrast": contrast}, "solver": solver})


@pytest.mark.parametrize(
    ("weighting", "contrast", "solves"),
    [
        ("plain", 0.3, True),
        pytest.param("plain", 1, False, marks=pytest.mark.slow),
        ("singular-values", 1, True),
        pytest.param("singular-values", 2, False, marks=pytest.mark.slow),
        pytest.param("singular-values", 3, True, marks=pytest.mark.slow),
    ],
)
def test_gauss_newton_on_the_tiny_target(weighting, contrast, solves):
    result = tiny(contrast, method="gauss-newton", weighting=weighting)
    assert result.eta_chi < 1e-8 if solves else result.eta_chi > 0.1
    assert result.exit_code == (0 if solves else 3)


def test_improved_fails_on_the_tiny_target_through_its_linear_start_and_says_so():
    result = tiny(1, variant="improved")
    assert result.history["eta_chi"][0] > 1.2 and result.eta_chi == pytest.approx(0.95, abs=0.03)
    assert result.exit_code == 3 and "solver.variant: fast" in result.reason
    assert tiny(1, variant="improved", start="experimental").eta_chi < 0.09


@pytest.mark.slow
def test_the_literal_iteration_runs_away_from_that_start_too():
    solver = {"variant": "improved", "reciprocity": False, "sparsity": "none", "cutoff": 1e-8}
    result, chi = tiny(1, iterations=10, **solver), tiny(1, method="born").chi.ravel()
    data = result.data.measurements
    dense = DenseProblem(
        data.wavenumbers[0].real, result.grid.points(), data.survey, data.scattered[0], 1e-8
    )
    for _ in range(10):
        t = dense.overwritten(dense.t_matrix(dense.alpha(chi)))
        chi = dense.chi(dense.diagonal(t, "inverse-distance")).real
    np.testing.assert_allclose(result.chi.ravel(), chi, atol=1e-4)
    assert result.data.truth.error(chi) > 2


def test_a_variant_that_diverges_on_exact_data_blames_no_instrument():
    result = solve(disc(solver={"variant": "standard", "radius": 6, "sparsity": "none"}))
    assert result.status == "diverged" and result.reason.startswith("the misfit grew")
    assert "instrument" not in result.reason and "look" not in result.reason


@pytest.mark.slow
def test_the_experimental_t_matrix_is_a_worse_guess_than_the_linear_image():
    source = {"target": {"kind": "small", "contrast": 0.175}}
    data = api.simulate(source)
    first, born = (
        api.invert(source | {"solver": solver}, data).eta_chi
        for solver in (
            {"variant": "standard", "rule": "diagonal", "iterations": 1},
            {"method": "born"},
        )
    )
    assert (first, born) == pytest.approx((0.25, 0.13), abs=0.01)
