"""Noise, gaps, model error, and the verdict on each."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import ROOT, disc, solve
from scans import RING
from series import cylinder_field, plane, ring, sphere_field

from dctmc_cli import api
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.data.fill import fill_missing
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.data.noise import matrix_noise
from dctmc_cli.importing.scans import import_file
from dctmc_cli.inverse.absorption import _is_all_noise
from dctmc_cli.problem.problem import Image
from dctmc_cli.runner.setup.posing import pose

FRESNEL = ROOT.parent / "shared" / "data" / "fresnel"
slow = pytest.mark.slow


def white(shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape[:-1], 2 * shape[-1])).view(
        complex
    ) / np.sqrt(2)


def foreign(data, scattered):
    """The data with other numbers, and no record of where they came from."""
    return api.Dataset(replace(data.measurements, scattered=scattered), data.truth)


@pytest.mark.parametrize("shape", [(60, 60), (30, 200)])
def test_noise_is_estimated_from_the_spectrum(shape):
    signal = white((shape[0], 6), 1) @ white((6, shape[1]), 2)
    assert matrix_noise(signal + 0.01 * white(shape)) == pytest.approx(0.01, rel=0.04)
    assert matrix_noise(signal) < 1e-13


def test_a_slowly_falling_spectrum_is_not_taken_for_noise():
    left, _, right = np.linalg.svd(white((80, 80)))
    assert matrix_noise(left / np.arange(1, 81) ** 0.5 @ right) is None


def test_gaps_are_filled_from_the_low_rank():
    signal = white((90, 8), 1) * np.geomspace(1, 0.01, 8) @ white((8, 80), 2)
    mask = np.random.default_rng(0).random(signal.shape) > 0.3
    filled = fill_missing(mask * (signal + 1e-4 * white(signal.shape)), mask)
    assert filled.noise == pytest.approx(1e-4, rel=0.1)
    assert np.sqrt(np.mean(np.abs(filled.data - signal) ** 2)) < filled.error < 2e-4


def test_simulated_noise_has_its_level_and_its_seed():
    def field(**noise):
        return api.simulate(api.load_config(disc(noise=noise))).measurements.scattered

    clean, noisy = field(), field(level=0.05, seed=1)
    assert np.linalg.norm(noisy - clean) / np.linalg.norm(clean) == pytest.approx(0.05, rel=0.06)
    assert np.array_equal(noisy, field(level=0.05, seed=1))
    assert not np.array_equal(noisy, field(level=0.05, seed=2))


@slow
@pytest.mark.parametrize("contrast", [0.175, 0.875, 1.75])
def test_small_target_with_noise_of_unstated_level(contrast):
    result = solve(
        {"target": {"kind": "small", "contrast": contrast}, "noise": {"level": 0.01, "seed": 1}}
    )
    assert result.status == "converged" and result.eta_chi <= 5e-3
    assert result.noise_level == pytest.approx(0.01, rel=0.02)


@slow
def test_small_target_with_missing_pairs():
    result = solve(
        {"target": {"kind": "small"}, "noise": {"level": 0.001}, "missing": {"fraction": 0.3}}
    )
    assert result.status == "converged" and result.eta_chi <= 1e-2


@pytest.mark.parametrize(
    "ndim, chi",
    [
        (2, 0.2),
        (2, 1.0),
        (2, 0.3 + 0.1j),
        pytest.param(3, 1.0, marks=slow),
        pytest.param(3, 0.2, marks=slow),
        pytest.param(3, 0.3 + 0.1j, marks=slow),
    ],
)
def test_data_from_the_series_solution(ndim, chi):
    if ndim == 3:
        shape, survey, exact = [16, 16, 9], Survey(plane(22, -5), plane(22, 5)), sphere_field
    else:
        shape, survey, exact = [24, 24], Survey(ring(32, 20), ring(40, 21)), cylinder_field
    center = np.array([1.3, -1.8, 0.4][:ndim])
    field = exact(0.2, 3.0, chi, center, survey.sources, survey.detectors)
    field += 1e-3 * np.sqrt(np.mean(np.abs(field) ** 2)) * white(field.shape)
    solver = {"constraint": "passive"} if np.imag(chi) else {}
    config = api.load_config({"grid": {"shape": shape, "spacing": 1}, "solver": solver})
    result = api.invert(config, api.Dataset(Measurements(survey, np.array([0.2]), field[None])))
    radius = np.linalg.norm(result.grid.points() - center, axis=1).reshape(shape)
    interior = result.chi[radius < 2.1].mean()
    assert result.status == "converged"
    assert (interior.real, interior.imag) == pytest.approx((np.real(chi), np.imag(chi)), rel=0.1)
    assert np.sqrt(np.mean(np.abs(result.chi[radius > 3.9]) ** 2)) < 0.02 * abs(chi)


def test_a_smooth_target_is_not_made_blocky():
    blob = {
        "contrast": 0.1,
        "shapes": [{"kind": "gaussian", "center": [0.5, -0.3], "width": [1.6, 1.2]}],
    }
    config = disc(target=blob, noise={"level": 0.01})
    chosen, forced = solve(config), solve(config, "solver.prior=total-variation")
    assert chosen.eta_chi < min(0.02, forced.eta_chi / 2)


@pytest.mark.parametrize("method", ["dctmc", "gauss-newton"])
@pytest.mark.parametrize(
    "changes",
    [
        {"medium": {"wavenumber": [0.5, 0.2, 0.35]}},
        {"medium": {"wavenumber": 0.4, "attenuation": 0.03}},
        {"sources": {"kind": "plane-wave", "count": 16}},
        {"sources": {"kind": "arc", "count": 12, "radius": 9, "start_angle": 0, "end_angle": 200}},
        {
            "missing": {
                "fraction": 0.3,
                "dead_sources": [2],
                "dead_detectors": [5, 6],
                "min_distance": 4,
            }
        },
        {"simulation": {"refine": 3}},
        {"noise": {"level": 0.05}},
    ],
    ids=str,
)
def test_wider_physics(method, changes):
    result = solve(disc(**{"noise": {"level": 0.003}, "solver": {"method": method}} | changes))
    assert result.status == "converged", result.reason
    assert result.eta_chi < 0.15


def test_absorption_is_found_unless_it_is_ruled_out():
    config = disc(noise={"level": 0.001})
    found = solve(config, "target.contrast=0.1+0.05j")
    wrong = solve(config, "target.contrast=0.1+0.05j", "solver.constraint=transparent")
    assert wrong.status == "stagnated" and "solver.constraint" in wrong.reason
    assert found.status == "converged" and found.eta_chi < 0.02 and found.chi.imag.min() >= 0
    assert found.config["solver"]["constraint"] == "passive"
    assert found.fingerprint != wrong.fingerprint


@pytest.mark.parametrize("stated", [False, True])
def test_absorption_is_not_sought_in_what_the_data_themselves_show_to_be_noise(stated):
    config = RING.config(*["solver.noise_level=0.01"] * stated)
    problem = pose(config, replace(RING, noise=0.01).data()).problem
    image = Image.unfitted(problem.start_model())
    found = [_is_all_noise(problem, replace(image, misfit=m)) for m in (0.005, 0.01, 0.015)]
    assert found == [False, not stated, False]


def test_bounds_and_a_stated_noise_level_are_respected():
    result = solve(disc(noise={"level": 0.02}, solver={"bounds": [0, 0.1], "noise_level": 0.021}))
    assert result.status == "converged" and result.noise_level == pytest.approx(0.021)
    assert result.chi.min() >= 0 and result.chi.max() <= 0.1 and result.eta_chi < 0.05


class TestVerdict:
    @pytest.fixture
    def given(self):
        config = api.load_config(disc(noise={"level": 0.002}))
        return config, api.simulate(config)

    def test_unequal_gains_are_a_floor(self, given):
        config, data = given
        gains = (1 + 0.03 * white((32, 1), 1)) * (1 + 0.03 * white((1, 30), 2))
        result = api.invert(config, foreign(data, data.measurements.scattered * gains))
        assert result.status == "converged" and "model error" in result.reason
        assert result.eta_chi < 0.2

    def test_the_wrong_time_convention_is_named(self, given):
        config, data = given
        result = api.invert(config, foreign(data, data.measurements.scattered.conj()))
        assert result.status == "stagnated" and "time convention looks wrong" in result.reason

    def test_pure_noise_is_not_explained(self, given):
        config, data = given
        assert api.invert(config, foreign(data, white((1, 32, 30)))).status == "stagnated"

    @pytest.mark.slow
    def test_a_grid_that_misses_half_the_target_is_not_explained(self, given):
        beside = api.load_config({"grid": {"shape": [5, 9], "spacing": 1, "center": [-1.5, 0]}})
        assert api.invert(beside, given[1]).status == "stagnated"

    def test_an_image_that_the_prior_shrinks_away_ends_cleanly(self, given):
        config, data = given
        weak = api.simulate(api.load_config(disc(), ["target.contrast=0.01", "noise.level=0.002"]))
        with np.errstate(over="raise"):
            result = api.invert(config, foreign(data, -1j * weak.measurements.scattered))
        assert result.status == "stagnated" and np.isfinite(result.chi).all()

    def test_a_stated_model_error_decides(self, given):
        data = foreign(given[1], given[1].measurements.scattered * np.exp(-0.25j))
        statuses = [
            api.invert(api.load_config(disc(solver={"model_error": error})), data).status
            for error in (0.01, 0.3)
        ]
        assert statuses == ["stagnated", "converged"]


@pytest.mark.parametrize(
    "name, regions",
    [
        pytest.param(
            "FoamDielExtTM",
            [((-55.5, 0), 9, 3, 0.35), ((0, 0), 30, 1.45, 0.15), ((45, 55), 20, 1, 0.08)],
            marks=slow,
        ),
        pytest.param("dielTM_dec8f", [((0, 28), 9, 3, 0.35), ((0, -30), 35, 1, 0.08)], marks=slow),
    ],
)
def test_institut_fresnel_measurements(name, regions):
    path = FRESNEL / f"{name}.txt"
    if not path.exists():
        pytest.skip(f"{path.name} may not be redistributed; put it in ../shared/data/fresnel")
    result = api.invert(api.load_config(ROOT / "configs/fresnel.yaml"), import_file(path))
    assert result.status == "converged"
    for center, radius, nominal, margin in regions:
        inside = np.linalg.norm(1000 * result.grid.points() - center, axis=1) < radius
        assert 1 + 4 * np.pi * result.chi.ravel()[inside].mean() == pytest.approx(
            nominal, abs=margin
        )
