"""The sparse path, the first-order descent on it, and the start from unwrapped phase."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import disc, scattered_field, solve
from scipy.sparse.linalg import spsolve
from series import cylinder_field, ring

from dctmc_cli import api
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.frequency import FrequencyData
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.files.dataset import Truth
from dctmc_cli.inverse.linear.starts import GUESSES
from dctmc_cli.model.grid import Grid
from dctmc_cli.model.medium import Medium
from dctmc_cli.operator.forward import ForwardOperator
from dctmc_cli.propagators.backend import Backend
from dctmc_cli.propagators.finite_difference.mesh import Mesh
from dctmc_cli.runner.setup import planning

SPARSE, FFT = Backend(forced="sparse"), Backend(forced="fft")
CENTER = np.array([1.3, -0.8])
SURVEYS = {
    "monostatic": Survey(ring(12, 30), ring(12, 30)),
    "inside": Survey(ring(5, 7.3) + 0.2, ring(9, 31)),
    "plane waves": Survey(ring(6, 1), ring(11, 29), plane_waves=True),
}


def difference(first, second):
    return np.linalg.norm(first - second) / np.linalg.norm(second)


def filled_disc(grid, radius):
    """The share of each voxel that the disc covers."""
    distance = np.linalg.norm(grid.points() - CENTER, axis=1).reshape(grid.shape)
    return np.clip(0.5 + radius - distance, 0, 1)


def disc_scan(radius, speed, k, count, noise=0.01, gaps=0.0):
    """A config with only the grid, and series data of a disc with that relative wave speed."""
    chi, around, n = (speed**-2 - 1) / (4 * np.pi), ring(count, 1.9 * radius), int(2 * radius + 10)
    field, random = cylinder_field(k, radius, chi, CENTER, around, around), np.random.default_rng(0)
    white = random.standard_normal((count, 2 * count)).view(complex)
    field += noise * np.linalg.norm(field) / np.linalg.norm(white) * white
    field[random.random(field.shape) < gaps] = np.nan
    config = api.load_config({"grid": {"shape": [n, n], "spacing": 1}})
    truth = Truth(chi * filled_disc(config.grid.build(), radius), config.grid.build(), abs(chi))
    return config, api.Dataset(
        Measurements(Survey(around, around), np.array([k]), field[None]), truth
    )


@pytest.mark.parametrize("box", [(1, 1), (9, 40), (31, 17)])
def test_the_factors_solve_the_stencils_matrix(box):
    mesh, random = Mesh(0.8 + 0j, Grid(box, 1.0, (0.0, 0.0)), Medium()), np.random.default_rng(0)
    permittivity, density = 1 + 0.6 * random.random((2, *mesh.tree.shape))
    free = np.flatnonzero(np.pad(np.ones(np.subtract(mesh.tree.shape, 2)), 1))
    matrix = mesh.matrix(mesh.weights(permittivity, density))[free][:, free]
    right = random.standard_normal((len(free), 3))
    solution = mesh.factorize(permittivity, density).solve(free, right, free)
    assert difference(solution, spsolve(matrix.tocsc(), right + 0j)) < 1e-10


@pytest.mark.parametrize(("side", "voxels"), [(61, 8), (41, 6), (101, 12)])
def test_a_round_number_of_voxels_to_a_wavelength_is_no_resonance(side, voxels):
    """Such a wave fits exactly into some boxes of the dissection."""
    grid, around = Grid((side, side), 1.0, (0.0, 0.0)), ring(6, side)
    chi = 0.002 * (np.linalg.norm(grid.points() - 3, axis=1) < 6)
    answers = []
    for k in 2 * np.pi / voxels * np.array([1, 1 + 1e-3, 1 - 1e-3], complex):
        operator = ForwardOperator(grid, Survey(around, around), np.array(k), backend=SPARSE)
        at = operator.linearize(chi, 1e-3)
        answers.append((at.value, at.vjp(np.eye(6))))
    for at, above, below in zip(*answers, strict=True):
        assert difference(at, (above + below) / 2) < 0.02


@pytest.mark.parametrize("wavelengths", [20, pytest.param(100, marks=pytest.mark.slow)])
def test_a_disc_agrees_with_the_series_at_six_cells_a_wavelength(wavelengths):
    config, data = disc_scan(3 * wavelengths, 1.03, 2 * np.pi / 6, 24, noise=0)
    scan = data.measurements
    field = scattered_field(
        config.grid.build(), data.truth.chi, scan.survey, np.pi / 3 + 0j, SPARSE
    )
    assert difference(field, scan.scattered[0]) < 0.02


@pytest.mark.parametrize("survey", SURVEYS)
@pytest.mark.parametrize("k", [0.5 + 0j, 0.5 + 0.02j])
def test_the_sparse_path_agrees_with_the_volume_integral(survey, k):
    grid = Grid((30, 26), 1.0, (0.0, 0.0))
    chi = (0.01 + 0.002j) * filled_disc(grid, 5 if survey == "inside" else 11)
    chi[0, 0] = chi[-1, -1] = 1e-6
    fields = [scattered_field(grid, chi, SURVEYS[survey], k, path, 1e-8) for path in (SPARSE, FFT)]
    assert difference(*fields) < 5e-3


@pytest.mark.parametrize("speed, gaps", [(1.15, 0), (0.89, 0.2)])
def test_a_phase_of_over_a_cycle_is_not_skipped(speed, gaps):
    config, data = disc_scan(32, speed, np.pi / 4, 64, gaps=gaps)
    result = api.invert(config, data)
    assert result.status == "converged" and difference(result.chi, data.truth.chi) < 0.05


@pytest.mark.slow
def test_without_the_phase_start_a_skipped_cycle_is_not_called_converged(monkeypatch):
    for search in "shows_outline", "has_coarse_model":
        monkeypatch.setattr(planning, search, lambda problem: False)
    monkeypatch.setitem(GUESSES, "rays", lambda problem: np.zeros(problem.grid.size))
    config, data = disc_scan(32, 1.15, np.pi / 4, 64)
    # The strategies after the descents, which take a minute, are tried in the slow test below.
    result = api.invert(api.load_config(config.resolved(), ["solver.iterations=60"]), data)
    assert difference(result.chi, data.truth.chi) > 0.5 and result.status == "stagnated"


@pytest.mark.slow
def test_a_body_whose_phase_cannot_be_unwrapped_is_found_by_searching_cycles(monkeypatch):
    monkeypatch.setattr(FrequencyData, "travel_times", None)
    config, data = disc_scan(20, 1.2, 0.75, 64)
    result = api.invert(config, data)
    assert "body" in result.history["stage"] and result.status == "converged"
    assert difference(result.chi, data.truth.chi) < 0.1


@pytest.mark.slow
def test_no_strategy_passes_off_a_skipped_cycle(monkeypatch):
    monkeypatch.setitem(GUESSES, "rays", lambda problem: np.zeros(problem.grid.size))
    config, data = disc_scan(32, 1.15, np.pi / 4, 64)
    result = api.invert(config, data)
    assert result.status == "stagnated" or difference(result.chi, data.truth.chi) < 0.12


@pytest.mark.parametrize(
    "setting", ["bounds=[-0.0075,0]", "prior=tikhonov", "prior=none", "constraint=passive"]
)
@pytest.mark.slow
def test_the_descent_heeds_priors_and_constraints(setting):
    config, data = disc_scan(30, 1.05, np.pi / 4, 64)
    result = api.invert(api.load_config(config.resolved(), [f"solver.{setting}"]), data)
    assert result.history["stage"][-2] == "descent" and result.status == "converged"
    assert difference(result.chi, data.truth.chi) < 0.15 and result.chi.imag.min() >= 0
    assert "bounds" not in setting or -0.0075 <= result.chi.min() <= result.chi.max() <= 0


@pytest.mark.parametrize("method", ["dctmc", "gauss-newton"])
def test_every_stage_can_take_the_sparse_path(method):
    result = solve(disc(noise={"level": 0.003}, solver={"method": method, "path": "sparse"}))
    assert result.status == "converged" and result.eta_chi < 0.06


def test_exact_data_get_an_exact_path():
    grid = Grid((60, 60), 1.0, (0.0, 0.0))
    alpha = np.full(grid.size, 0.01)
    paths = [Backend(slack=s).path(0.7, grid.shape, alpha, 200, 1e-4) for s in (1e-9, 0.01)]
    assert paths[0] != paths[1] == "sparse"


def test_factors_that_will_not_fit_are_foreseen(cli):
    cli("simulate disc.yaml -o d.h5")
    line = "invert disc.yaml --data d.h5 -o r.h5 --dry-run --set grid.shape=[600,600]"
    line += " --set grid.spacing=0.015"
    assert "sparse" in cli.json(line)["path"]
    forced = cli(f"{line} --max-memory 1GB --set solver.path=sparse", code=2)
    assert "--max-memory" in forced.stderr
    assert cli.json(f"{line} --max-memory 1GB")["memory_bytes"] <= 2**30


@pytest.mark.slow
def test_a_first_order_image_does_not_depend_on_the_unit_of_length():
    config, data = disc_scan(30, 1.05, np.pi / 4, 64)
    scan, h = data.measurements, 3e-4
    around = h * scan.survey.sources
    scaled = Measurements(Survey(around, around), scan.wavenumbers / h, scan.scattered / h**2)
    small = api.load_config(config.resolved(), [f"grid.spacing={h}"])
    result = api.invert(small, replace(data, measurements=scaled, truth=None))
    assert difference(result.chi, api.invert(config, data).chi) < 5e-3
