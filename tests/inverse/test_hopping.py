"""Strong bodies in a sparse array, which basin hopping has to find."""

import numpy as np
import pytest
from conftest import ROOT
from scans import hiss
from series import cylinder_field, ring

from dctmc_cli import api
from dctmc_cli.inverse.fast import hopping
from dctmc_cli.inverse.fast.coarse import Body, CoarseModel
from dctmc_cli.runner.setup.posing import pose

#: Lengths are in voxels, of which a wavelength has nine.
K, RADIUS, CENTER = 2 * np.pi / 9, 5.0, np.array([0.7, -0.4])
SOURCES, DETECTORS = ring(12, 30), ring(20, 33)


def rod(contrast, noise=0.03, gaps=False):
    field = cylinder_field(K, RADIUS, contrast / (4 * np.pi), CENTER, SOURCES, DETECTORS)
    field = field + noise * np.sqrt(np.mean(np.abs(field) ** 2)) * hiss(field.shape)
    if gaps:
        field[DETECTORS @ SOURCES.T > 0.7 * 30 * 33] = np.nan
    return api.from_arrays(SOURCES, DETECTORS, scattered=field[None], wavenumbers=[K])


def config(side=15, **solver):
    return api.load_config({"grid": {"shape": [side, side], "spacing": 1}, "solver": solver})


def posed(data, side=15, **solver):
    return pose(config(side, **solver), data, None, None, None).problem


def shares(grid):
    fine = grid.refined(8)
    inside = np.linalg.norm(fine.points() - CENTER, axis=1) < RADIUS
    return inside.reshape(grid.shape[0], 8, grid.shape[1], 8).mean(axis=(1, 3))


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)


def searched(problem):
    search = hopping.Hopping(problem, hopping.coarse_grid_for(problem), [], [])
    while not search.is_over:
        search.hop()
    return search


@pytest.mark.parametrize("unit", [1, 1 + 0.3j, -1], ids=["denser", "lossy", "rarer"])
def test_the_coarse_model_agrees_with_the_series(unit):
    problem = posed(rod(0.8 * unit, noise=0), constraint="passive")
    model = CoarseModel(problem, problem.grid)
    body = Body(0.8 * abs(unit) * shares(problem.grid), unit / abs(unit))
    assert model.descended(body, hopping.FIT._replace(steps=0)).misfit < 0.03


@pytest.mark.slow
def test_a_lossy_rod_is_found_with_its_loss_angle_despite_gaps():
    search = searched(posed(rod(2.4 + 0.4j, gaps=True), constraint="passive"))
    assert error(search.best.contrast, (2.4 + 0.4j) * shares(search.model.grid)) < 0.15
    assert search.best.unit.imag == pytest.approx(0.4 / abs(2.4 + 0.4j), abs=0.03)


def test_a_descent_does_not_trade_a_bodys_size_for_its_loss():
    problem = posed(rod(1 + 1j), constraint="passive")
    true = Body(2**0.5 * shares(problem.grid), np.exp(0.25j * np.pi))
    found = hopping.minimum_from(CoarseModel(problem, problem.grid), true)
    assert np.angle(found.unit) == pytest.approx(np.pi / 4, abs=0.1)


def test_a_field_that_is_left_in_a_sparse_array_is_not_taken_for_noise(monkeypatch):
    (data,) = posed(rod(1 + 1j)).frequencies
    data.noise = None
    assert data.noise_within(data.field / 3) == 0
    # A descent asks at every step, so the transducers' distances are worked out only once.
    monkeypatch.delattr("dctmc_cli.data.consistency.cdist")
    assert data.noise_within(hiss(data.field.shape)) is None


def test_a_wide_grid_is_searched_around_the_body():
    center = np.array([20.0, -15.0])
    around = ring(48, 80)
    field = cylinder_field(K, RADIUS, 0.2, center, around, around)
    data = api.from_arrays(around, around, scattered=field[None], wavenumbers=[K])
    grid = hopping.coarse_grid_for(posed(data, side=80))
    assert grid.sides.max() < 40 and grid.holds(center + ring(8, RADIUS)).all()


def test_a_rod_that_adds_a_cycle_is_found_with_twelve_sources():
    result = api.invert(config(), rod(2.4))
    assert result.exit_code == 0 and result.methods[0] == "a search over cycles"
    assert error(4 * np.pi * result.chi, 2.4 * shares(result.grid)) < 0.2
    assert result.misfit == pytest.approx(result.history["misfit"][-1], rel=0.01)


def test_a_weak_rod_is_not_searched_for():
    assert "outline" not in api.invert(config(), rod(0.3)).history["stage"]


def austria(monkeypatch, permittivity):
    monkeypatch.syspath_prepend(ROOT / "runs" / "benchmark")
    import sparse_array

    data = sparse_array.scan(sparse_array.AUSTRIA, permittivity)
    return data, api.load_config({"grid": sparse_array.GRID})


@pytest.mark.slow
def test_the_austria_profile_is_found(monkeypatch):
    data, grid = austria(monkeypatch, 3.5)
    result = api.invert(grid, data)
    assert result.exit_code == 0 and error(result.chi, data.truth.chi) < 0.3


@pytest.mark.slow
def test_a_strong_body_that_absorbs_is_found_by_default(monkeypatch):
    data, grid = austria(monkeypatch, 2.5 + 0.5j)
    result = api.invert(grid, data)
    assert result.exit_code == 0 and error(result.chi, data.truth.chi) < 0.3


@pytest.mark.slow
def test_a_search_that_misses_the_body_says_so(monkeypatch):
    """False minima fit these data to the noise, so the search alone can tell."""
    data, grid = austria(monkeypatch, 3)
    usual = hopping.minimum_from

    def false_minimum(model, guess):
        body = usual(model, guess)
        wrong = error(body.contrast, model.shrunk(data.truth.chi)) > 0.5
        return body if wrong else Body(0 * body.size, 1)

    monkeypatch.setattr(hopping, "minimum_from", false_minimum)
    monkeypatch.setattr(hopping, "MOST_DESCENTS", 48)
    result = api.invert(grid, data)
    assert result.misfit < 0.07 and error(result.chi, data.truth.chi) > 0.5
    assert result.exit_code == 3 and "a cycle off" in result.reason
