"""Every option of the paper's iteration, against the literal dense iteration."""

import numpy as np
import pytest
from conftest import EXPERIMENT, disc, solve
from dense_reference import DenseProblem

from dctmc_cli import api
from dctmc_cli.numerics.linalg import symmetric_inverse
from dctmc_cli.tmatrix import solver as dctmc
from dctmc_cli.tmatrix.known_block import RECIPROCITY_DAMPING
from dctmc_cli.tmatrix.sparsity import SCHEDULES

CUTOFF = 1e-4


def literal(config, data, start):
    """The iteration as the paper states it, for the options in `config.solver`."""
    options, measurements, points = config.solver, data.measurements, config.grid.build().points()
    chi, voxels, strikes = start.astype(complex), np.arange(len(points)), np.zeros(len(points))
    for iteration in range(1, options.iterations + 1):
        dense = DenseProblem(
            0.3, points[voxels], measurements.survey, measurements.scattered[0], options.cutoff
        )
        before = dense.alpha(chi[voxels])
        t = dense.overwritten(
            dense.t_matrix(before), RECIPROCITY_DAMPING if options.reciprocity else None
        )
        alpha = dense.diagonal(t, options.rule, options.radius, options.summation == "symmetric")
        alpha = alpha - (options.tikhonov or 0) * before
        if options.constraint_form == "paper":
            loss = (
                np.maximum(-(1 / alpha).imag, 0.3**3) if options.constraint == "passive" else 0.3**3
            )
            alpha = 1 / ((1 / alpha).real - 1j * loss)
        new = dense.chi(alpha)
        imaginary = {"none": new.imag, "passive": np.maximum(new.imag, 0), "transparent": 0}
        chi[voxels] = new.real + 1j * imaginary[options.constraint]
        if options.sparsity != "none" and iteration > 1:
            strikes = (strikes + 1) * (np.abs(chi) < 0.3 * np.abs(chi).max())
            voxels = np.setdiff1d(voxels, np.flatnonzero(strikes >= 2))
            chi[np.setdiff1d(np.arange(len(chi)), voxels)] = 0
    return chi


@pytest.mark.parametrize("rule", ["least-squares", "diagonal", "step", "inverse-distance"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reciprocity": True},
        {"summation": "symmetric"},
        {"tikhonov": 0.05},
        {"cutoff": 0.03},
        {"constraint": "none"},
        {"constraint": "passive"},
        {"constraint_form": "paper"},
        {"constraint_form": "paper", "constraint": "passive"},
        {"start": "linear"},
        {"path": "fft"},
        {"sparsity": {"phases": [{"after": 1, "every": 1, "threshold": 0.3}], "strikes": 2}},
        {"reciprocity": True, "tikhonov": 0.02, "start": "linear", "constraint": "none"},
    ],
    ids=str,
)
def test_low_rank_iteration_equals_the_dense_one(rule, options):
    solver = {
        "variant": "standard",
        "iterations": 4,
        "cutoff": CUTOFF,
        "sparsity": "none",
        "rule": rule,
    }
    solver |= options | ({"radius": 1.5} if rule == "step" else {})
    config = api.load_config(EXPERIMENT | {"solver": solver})
    data, start = api.simulate(config), np.zeros(60)
    if "start" in options:
        linear = {"method": "born", "constraint": config.solver.constraint}
        start = api.invert(api.load_config(EXPERIMENT | {"solver": linear}), data).chi.ravel()
    result, expected = api.invert(config, data), literal(config, data, start)
    assert np.abs(result.chi.ravel() - expected).max() < 1e-8 * np.abs(expected).max()
    assert result.active.sum() == np.count_nonzero(expected)
    assert (result.active.sum() < 60) == ("sparsity" in options)


@pytest.mark.parametrize("variant", ["standard", "improved"])
@pytest.mark.parametrize("path", ["dense", "fft"])
def test_single_precision_changes_nothing_that_shows(monkeypatch, variant, path):
    config = EXPERIMENT | {"solver": {"variant": variant, "iterations": 8, "path": path}}
    double = solve(config).chi
    monkeypatch.setattr(dctmc, "SINGLE_VOXELS", 0)
    assert 0 < np.abs(solve(config).chi - double).max() < 1e-4 * np.abs(double).max()


def test_symmetric_inverse():
    matrix = np.random.default_rng(0).standard_normal((401, 802)).view(complex) / 100
    matrix += matrix.T + np.eye(401)
    np.testing.assert_allclose(symmetric_inverse(matrix.copy()) @ matrix, np.eye(401), atol=1e-12)


@pytest.mark.parametrize(
    "name, share, dropped",
    [
        ("standard", 0.001, 110),
        ("standard", 0.015, 430),
        ("standard", 0.02, 630),
        ("linear-start", 0.001, 35),
        ("linear-start", 0.005, 75),
        ("improved", 0.001, 20),
        ("improved", 0.005, 35),
        ("improved", 0.015, 55),
        ("none", 0, None),
    ],
)
def test_schedules_drop_a_faint_voxel_when_the_paper_says(name, share, dropped):
    strikes, when = np.zeros(2, int), None
    for iteration in range(1, 901):
        strikes = SCHEDULES[name].check(iteration, np.array([1, share]), strikes)
        when = when or (iteration if strikes[1] >= SCHEDULES[name].strikes else None)
    assert when == dropped


def test_divergence_stops_early_and_keeps_the_best_iterate():
    result = solve(disc(solver={"variant": "standard", "radius": 6, "sparsity": "none"}))
    assert (result.status, result.exit_code) == ("diverged", 3)
    assert len(result.history["misfit"]) < 300
    assert result.misfit == pytest.approx(result.history["misfit"].min(), rel=1e-2)


def test_keeping_the_best_iterate_and_counting_wrong_pruning():
    harsh = {"phases": [{"after": 5, "every": 1, "threshold": 0.98}], "strikes": 1}
    solver = {"variant": "standard", "iterations": 8, "start": "linear", "sparsity": harsh}
    last, best = solve(disc(solver=solver)), solve(disc(solver=solver | {"keep": "best"}))
    assert (last.status, best.status, best.exit_code) == ("stagnated", "iteration_limit", 0)
    assert last.wrongly_pruned > 0 and best.wrongly_pruned == 0
    assert best.misfit == pytest.approx(last.history["misfit"].min(), rel=1e-2)
    assert best.misfit < last.misfit / 2


@pytest.mark.parametrize(
    "changes",
    [
        {"medium": {"wavenumber": [0.3, "0.5+0.01j"]}},
        {"sources": {"kind": "plane-wave", "count": 24}},
        {"missing": {"dead_sources": [3], "dead_detectors": [0, 9]}},
        {"missing": {"fraction": 0.2}},
        {"noise": {"level": 0.001}},
    ],
    ids=str,
)
def test_the_paper_iteration_takes_the_wider_physics(changes):
    result = solve(disc(solver={"variant": "standard", "iterations": 200}, **changes))
    assert result.status == "iteration_limit"
    assert result.misfit < 0.15 and result.eta_chi < 0.2


def test_the_cheap_form_follows_the_literal_one_and_resumes(cli):
    source = {
        "target": {"kind": "tiny", "contrast": 0.3},
        "solver": {"variant": "standard", "iterations": 60},
    }
    literal, config = solve(source), api.load_config(source, ["solver.form=cheap"])
    data = api.simulate(config)
    cheap = api.invert(config, data)
    np.testing.assert_allclose(cheap.history["eta_chi"], literal.history["eta_chi"], rtol=0.03)

    def stop(row):
        if row["iteration"] == 17:
            raise api.Interrupted(None)

    api.invert_to_file(config, data, "r.h5", progress=stop)
    resumed = api.invert_to_file(config, data, "r.h5", api.JobOptions(resume=True))
    np.testing.assert_allclose(resumed.chi, cheap.chi, atol=1e-12)


def test_the_cheap_form_prunes_to_the_same_fixed_point():
    source = disc(solver={"variant": "standard", "iterations": 700})
    literal, cheap = solve(source), solve(source, "solver.form=cheap")
    np.testing.assert_array_equal(cheap.active, literal.active)
    assert cheap.active.sum() < 30 and np.abs(cheap.chi - literal.chi).max() < 1e-5
