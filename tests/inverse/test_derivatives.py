"""Taylor and adjoint tests of the objectives, and optimality of the bounded step."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import disc
from scans import hiss
from scipy.optimize import lsq_linear

from dctmc_cli import api
from dctmc_cli.data.modes import Modes
from dctmc_cli.inverse.descent.normal import BLOCK, NormalEquations, _there_and_back
from dctmc_cli.inverse.descent.objectives import DataMisfit, Incompatibility, Term
from dctmc_cli.inverse.descent.subproblem import Subproblem
from dctmc_cli.priors import PRIORS, REFINEMENTS
from dctmc_cli.priors.base import penalty_at
from dctmc_cli.priors.faces import Faces
from dctmc_cli.problem.problem import Limits
from dctmc_cli.runner.experiment.inversion import Inversion

RING = {"kind": "ring", "count": 20, "radius": 8}
CASES = {
    "plain": ({}, lambda modes: DataMisfit(modes, None)),
    "weighted": ({}, lambda modes: DataMisfit(modes, 1e-3)),
    "missing": ({"missing": {"fraction": 0.3}}, lambda modes: DataMisfit(modes, None)),
    "monostatic": ({"sources": RING, "detectors": RING}, lambda modes: DataMisfit(modes, None)),
    "completion": ({}, lambda modes: Incompatibility(modes, (1e-3, 1e-2))),
}


def set_up(case, **solver):
    changes, make = CASES[case]
    config = api.load_config(disc(solver=solver, **changes))
    inversion = Inversion(config, api.simulate(config))
    modes = Modes(inversion.problem.frequencies[0], np.arange(90), 1e-13)
    return inversion.problem, make(modes), inversion.data.truth.chi.ravel()


def normal_at(problem, objective, chi):
    terms, _ = objective.terms(chi, 0, objective.fit(chi, 0, None))
    return NormalEquations([(1.0, term) for term in terms], problem, np.arange(90))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("constraint", ["transparent", "none"])
def test_gradient_passes_the_taylor_test(case, constraint):
    problem, objective, _ = set_up(case, constraint=constraint)
    start, direction = 0.1 * np.random.default_rng(0).random(
        (2, 90 if constraint == "transparent" else 180)
    )

    def value(step):
        return objective.fit(problem.unknowns.joined(start + step * direction), 0, None).value

    slope = -2 * normal_at(problem, objective, problem.unknowns.joined(start)).gradient @ direction
    errors = [abs(value(step) - value(0) - step * slope) for step in (1e-3, 1e-4)]
    assert errors[0] / errors[1] == pytest.approx(100, rel=0.05)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("dense", [True, False])
def test_gauss_newton_matrix_is_symmetric_and_is_the_curvature_at_the_truth(case, dense):
    problem, objective, truth = set_up(case, constraint="none")
    normal = normal_at(replace(problem, limits=Limits(1000 * dense)), objective, truth + 0j)
    first, second = np.random.default_rng(1).standard_normal((2, 180))
    assert (normal.matrix is not None) == dense
    assert first @ normal(second) == pytest.approx(second @ normal(first), rel=1e-9)
    moved = objective.fit(truth + 1e-6 * problem.unknowns.joined(first), 0, None).value
    assert moved == pytest.approx(1e-12 * first @ normal(first), rel=1e-3)


@pytest.mark.parametrize("kind", ["total-variation", "tikhonov", "plateau", "sharp", "smooth"])
def test_a_prior_and_its_quadratic_have_the_same_slope(kind):
    problem, _, _ = set_up("plain")
    voxels = np.arange(5, 80)
    chi, direction = np.random.default_rng(2).standard_normal((2, len(voxels)))
    penalty = penalty_at((PRIORS | REFINEMENTS)[kind], Faces(problem.grid, voxels), chi, 0.02)
    slope = (penalty.value(chi + 1e-6 * direction) - penalty.value(chi - 1e-6 * direction)) / 2e-6
    matrix, offset = penalty.bound(chi)
    assert slope == pytest.approx(2 * direction @ (matrix @ chi - offset), rel=1e-5)


def test_the_bounded_step_is_the_constrained_minimum():
    problem, objective, _ = set_up("weighted", bounds=[0, 0.02])
    normal = normal_at(problem, objective, np.zeros(90))
    step, _ = Subproblem(problem.unknowns, normal, None, np.zeros(90)).minimise(0.3)
    matrix = np.array(
        [normal(unit) for unit in np.eye(90)]
    ) + 0.3 * normal.diagonal.mean() * np.eye(90)
    factor = np.linalg.cholesky(matrix)
    exact = lsq_linear(
        factor.T, np.linalg.solve(factor, normal.gradient), (0, 0.02), method="bvls"
    ).x
    assert (exact == 0).any() and (exact == 0.02).any()
    np.testing.assert_allclose(step, exact, atol=1e-9)


def test_the_symmetric_product_is_the_general_one():
    rows, (ratio, change) = hiss((7, 3 * BLOCK - 5)), hiss((2, 3 * BLOCK - 5), 1)
    mask = hiss((7, 7), 2).real > 0
    general, symmetric = (
        _there_and_back(Term(rows, rows * ratio, mask, lambda core: mask * core, 1, own), change)
        for own in (None, ratio)
    )
    assert np.allclose(symmetric, general)
