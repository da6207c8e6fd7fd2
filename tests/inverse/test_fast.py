"""The fast variant and Gauss-Newton on exact data."""

from dataclasses import fields, replace

import numpy as np
import pytest
from conftest import disc, solve
from random_targets import random_experiment

from dctmc_cli import api
from dctmc_cli.inverse.descent import normal
from dctmc_cli.inverse.fast import search
from dctmc_cli.problem.problem import Limits, Problem
from dctmc_cli.runner.experiment.inversion import Inversion


@pytest.mark.parametrize(
    "kind, contrast",
    [pytest.param("small", c, marks=pytest.mark.slow) for c in (0.00175, 0.0175, 0.175, 0.875, 3.5)]
    + [pytest.param("tiny", 3, marks=pytest.mark.slow), ("small", 1.75)]
    + [("tiny", c) for c in (0.01, 0.3, 1)],
)
def test_solves_the_papers_targets(kind, contrast):
    result = solve({"target": {"kind": kind, "contrast": contrast}})
    assert result.status == "converged"
    assert result.eta_chi <= 1e-6 and result.wrongly_pruned == 0
    assert result.history["eta_chi"][-1] == result.eta_chi


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_solves_random_targets(seed):
    result = solve(random_experiment(seed))
    assert result.status == "converged" and result.eta_chi <= 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [0.002, 0.02, 0.2, 1, 2])
def test_solves_the_large_target(contrast):
    result = solve({"target": {"kind": "large", "contrast": contrast}})
    assert result.status == "converged" and result.eta_chi <= 1e-4


@pytest.mark.parametrize("method", ["dctmc", "born"])
def test_the_unit_of_length_does_not_matter(method):
    tiny = {"target": {"kind": "tiny", "contrast": 0.02}, "solver": {"method": method}}
    in_metres = {
        "medium": {"frequency": 0.2 / 3e-4 * 1500 / (2 * np.pi), "wave_speed": 1500},
        "grid": {"spacing": 3e-4, "center": [0.01, -0.02, 0.3]},
    }
    np.testing.assert_allclose(
        solve(tiny | in_metres).chi, solve(tiny).chi, rtol=1e-6 if method == "dctmc" else 1e-2
    )


def test_no_solver_can_see_the_truth():
    config = api.load_config(disc(noise={"level": 0.01}))
    data = api.simulate(config)
    assert "truth" not in {field.name for field in fields(Problem)}
    np.testing.assert_array_equal(
        api.invert(config, data).chi, api.invert(config, replace(data, truth=None)).chi
    )


@pytest.mark.slow
def test_repair_readmits_voxels_that_the_support_missed(monkeypatch):
    honest = search.joint_indicator

    def blind_in_one_corner(channels, assumed):
        score = honest(channels, assumed).reshape(16, 16, 9)
        score[12, 11:13, 6] = -20
        return score.ravel()

    monkeypatch.setattr(search, "joint_indicator", blind_in_one_corner)
    result = solve({"target": {"kind": "small", "contrast": 0.175}})
    stages = list(result.history["stage"])
    assert result.history["eta_chi"][stages.index("repair") - 1] > 1e-2
    assert result.status == "converged" and result.eta_chi < 1e-5


@pytest.fixture
def distant_box(monkeypatch):
    """A box of 144 voxels that the data barely resolve, and a first support of only its core."""
    monkeypatch.setattr(
        search, "choose_support", lambda _, score, __: np.sort(np.argsort(-score)[:40])
    )
    plane = {"kind": "plane", "shape": [12, 12], "spacing": 10}
    box = {"kind": "box", "center": [1, -1, 0], "size": [6, 6, 4], "value": 1}
    return {
        "medium": {"wavenumber": 0.3},
        "grid": {"shape": [16, 16, 12], "spacing": 1},
        "target": {"contrast": 0.05, "shapes": [box]},
        "sources": plane | {"z": -30},
        "detectors": plane | {"z": 30},
        "noise": {"level": 1e-3},
    }


@pytest.mark.slow
def test_a_support_that_squeezes_the_target_is_widened(distant_box):
    # Left on that support, a smaller and denser body fits to the noise at η_χ = 0.24.
    result = solve(distant_box)
    assert result.status == "converged" and result.eta_chi < 5e-3


def test_a_squeezed_image_is_not_called_converged_when_memory_is_short(distant_box):
    config = api.load_config(distant_box)
    solver = config.solver.build(
        replace(Inversion(config, api.simulate(config)).problem, limits=Limits(voxels=60))
    )
    state = solver.start()
    while state.stage != "verify":
        state = solver.step(state)
    assert state.status == "stagnated" and "--max-memory" in state.reason


@pytest.mark.parametrize("method", ["dctmc", "gauss-newton"])
@pytest.mark.parametrize("noise, margin", [(0, 1e-5), (0.01, 0.05)])
@pytest.mark.slow
def test_dense_and_fft_paths_agree(method, noise, margin, monkeypatch):
    # The FFT path also takes inexact steps, which may tip a voxel in or out of the support.
    monkeypatch.setattr(normal, "CG_STEPS", 200)
    config = disc(noise={"level": noise}, solver={"method": method, "prior": "total-variation"})
    dense, fft = (solve(config, f"solver.path={path}") for path in ("dense", "fft"))
    assert dense.status == fft.status == "converged"
    assert np.linalg.norm(dense.chi - fft.chi) < margin * np.linalg.norm(dense.chi)


def test_gauss_newton_on_the_tiny_target():
    tiny = {"target": {"kind": "tiny", "contrast": 0.3}, "solver": {"method": "gauss-newton"}}
    weighted, plain = solve(tiny), solve(tiny, "solver.weighting=plain")
    assert weighted.status == "converged" and weighted.eta_chi <= 1e-6
    assert plain.eta_chi < 1e-3
    assert len(plain.history["misfit"]) > len(weighted.history["misfit"])


def test_a_false_minimum_is_not_called_converged():
    result = solve(
        {
            "target": {"kind": "tiny", "contrast": 3},
            "solver": {"method": "gauss-newton", "iterations": 25},
        }
    )
    assert result.eta_chi > 0.1
    assert (result.status, result.exit_code) == ("stagnated", 3)


@pytest.mark.slow
def test_a_wild_image_that_fits_the_noise_does_not_end_the_search():
    result = solve(
        {"target": {"kind": "small", "contrast": 1.75}, "noise": {"level": 0.01, "seed": 8}}
    )
    assert result.status == "converged" and result.eta_chi < 5e-3


def test_running_out_of_iterations_is_not_called_converged():
    result = solve(disc(solver={"iterations": 3}))
    assert result.status == "stagnated" and "solver.iterations" in result.reason
    assert result.history["iteration"][-1] == 3


def test_an_earlier_result_on_another_grid_is_a_head_start():
    config = api.load_config(disc(noise={"level": 0.01}, solver={"method": "gauss-newton"}))
    data = api.simulate(config)
    finer = api.load_config(
        {"grid": {"shape": [20, 18], "spacing": 0.5}, "solver": {"method": "gauss-newton"}}
    )
    result = api.invert(finer, data, start=api.invert(config, data))
    assert result.history["misfit"][0] < 0.05
    assert result.status == "converged" and result.eta_chi < 0.15


def test_gauss_newton_that_is_cut_off_names_the_limit():
    result = solve(disc(noise={"level": 0.01}, solver={"method": "gauss-newton", "iterations": 1}))
    assert (result.status, result.reason) == ("stagnated", "solver.iterations ran out; raise it")


def test_the_first_row_of_the_history_is_the_misfit_of_the_start():
    config = api.load_config(disc(noise={"level": 0.01}))
    data = api.simulate(config)
    first = api.invert(config, data)
    assert first.history["misfit"][0] == 1
    assert api.invert(config, data, start=first).history["misfit"][0] < 0.02
    half = disc()["target"] | {"contrast": 0.05}
    started = api.invert(api.load_config(disc(initial=half)), data)
    left = api.operator(config)(data.truth.chi / 2) - data.scattered
    expected = np.linalg.norm(left) / np.linalg.norm(data.scattered)
    assert started.history["misfit"][0] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    "settings",
    [
        "noise.level=0",
        "noise.level=0.01",
        pytest.param("solver.method=born", marks=pytest.mark.slow),
    ],
)
def test_simulated_data_take_the_same_route_as_anyone_elses(settings):
    config = api.load_config(disc(), [settings])
    data = api.simulate(config)
    own, other = (api.invert(config, d) for d in (data, api.Dataset(data.measurements)))
    assert (own.reason, own.caveats) == (other.reason, other.caveats)
    np.testing.assert_array_equal(own.history["misfit"], other.history["misfit"])
