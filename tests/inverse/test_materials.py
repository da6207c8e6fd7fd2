"""Dispersive tissue: from a stated permittivity to maps of ε and σ, with every other feature."""

import json
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from mie import spiral
from series import cylinder_field, ring

from dctmc_cli import api
from dctmc_cli.diagnosis.physics import missing_physics
from dctmc_cli.errors import InputError
from dctmc_cli.inverse.descent import row_steps
from dctmc_cli.model.materials import Dispersion, Material, Pole
from dctmc_cli.runner.setup.posing import pose

LIQUID = {"infinite": 6, "step": 14, "time": 40e-12, "conductivity": 0.2}
FAT = {"infinite": 4, "step": 5, "time": 15e-12, "conductivity": 0.08}
HERTZ = np.array([0.8e9, 1.4e9, 2.2e9])
GRID = {"grid": {"shape": [24, 24], "spacing": 0.003}}
CORE = {"kind": "sphere", "center": [0.004, -0.002], "radius": 0.014}


def debye(stated, hertz):
    omega = 2 * np.pi * hertz
    relaxing = stated["step"] / (1 - 1j * omega * stated["time"])
    return stated["infinite"] + relaxing + 1j * stated["conductivity"] / (omega * 8.8541878e-12)


def cylinder_scan():
    """A cylinder of fat in the liquid, by its series, with 0.5% of noise."""
    antennas, outside = ring(16, 0.055), debye(LIQUID, HERTZ)
    k = 2 * np.pi * HERTZ / 299792458 * np.sqrt(outside)
    chi, centre = (debye(FAT, HERTZ) / outside - 1) / (4 * np.pi), np.array(CORE["center"])
    pairs = zip(k, chi, strict=True)
    field = np.array(
        [cylinder_field(own, 0.022, c, centre, antennas, antennas) for own, c in pairs]
    )
    noise = np.random.default_rng(0).standard_normal((*field.shape, 2)) @ [1, 1j]
    field += 0.0035 * np.sqrt(np.mean(np.abs(field) ** 2, (1, 2), keepdims=True)) * noise
    return {"scattered": field, "sources": antennas, "detectors": antennas}, k


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    path = tmp_path_factory.mktemp("materials") / "scan.npz"
    np.savez(path, frequencies=HERTZ, **cylinder_scan()[0])
    return path


@pytest.fixture(scope="module")
def data():
    return api.from_arrays(**cylinder_scan()[0], frequencies=HERTZ, permittivity=LIQUID)


@pytest.fixture(scope="module")
def result(data):
    return api.invert(GRID, data)


@pytest.mark.parametrize("hertz", [0.8e9, 1.7e9, None])
def test_tissue_is_measured_at_any_frequency_within_its_error_bars(result, hertz):
    assert result.exit_code == 0 and result.plan["optimiser"] == "gauss-newton"
    true, omega = debye(FAT, hertz or 2.2e9), 2 * np.pi * (hertz or 2.2e9)
    wanted = {"dielectric-constant": true.real, "conductivity": omega * 8.854e-12 * true.imag}
    for (name, value), accuracy in zip(wanted.items(), (0.3, 0.04), strict=True):
        found = api.measure(result, CORE, name, at=hertz)
        assert abs(found["mean"] - value) < min(3 * found["sigma"], accuracy)
        assert result.at(hertz).to_xarray(name)[name.replace("-", "_")].min() >= 0


def test_the_command_line_imports_shares_plots_and_exports(cli, scan, result, caplog):
    cli("import", scan, "-o", "data.h5", "--permittivity", json.dumps(LIQUID))
    open("grid.yaml", "w").write(yaml.safe_dump(GRID))  # noqa: SIM115
    line = "invert grid.yaml --data data.h5 -o result.h5"
    cli(line, "-j", "2")
    assert np.allclose(api.read_result("result.h5").maps, result.maps, atol=1e-3)
    cli("plot slices result.h5 -o sigma.svg --quantity conductivity --at 1e9")
    cli("plot data result.h5 -o data.png")
    cli("report result.h5 -o report.html")
    cli("export result.h5 -o out.npz --at 1.4e9")
    exported = np.load("out.npz")
    assert exported["dielectric_constant"][0, 0] == pytest.approx(debye(LIQUID, 1.4e9).real, 0.02)
    assert exported["dielectric_constant_uncertainty"].min() > 0
    assert "extrapolated" in cli("export result.h5 -o far.npz --at 9e9").output


@pytest.mark.slow
def test_a_known_part_and_an_earlier_result_start_the_fit(data, result):
    body = CORE | {"radius": 0.022, "permittivity": FAT}
    known = api.invert(GRID | {"initial": {"shapes": [body], "fixed": [CORE]}}, data)
    assert known.history["misfit"][0] < 0.05 and known.exit_code == 0
    found = api.measure(known, CORE, at=1.4e9)["mean"]
    assert found == pytest.approx(debye(FAT, 1.4e9).real, 0.01)
    finer = api.invert({"grid": {"shape": [28, 28], "spacing": 0.0025}}, data, start=result)
    assert finer.history["misfit"][0] < 0.1 and finer.exit_code == 0
    assert api.difference(result, known).maps is None


def test_maps_stand_for_other_passive_materials():
    liquid = Material(6, (Pole(14, 40e-12),), 0.2)
    dispersion, muscle = Dispersion(liquid, 2.2e9), Material(20, (Pole(34, 9e-12, 0.1),), 0.7)
    chi = (muscle.at(HERTZ) / liquid.at(HERTZ) - 1)[:, None] / (4 * np.pi) * [1, 0]
    maps = dispersion.maps_for(HERTZ, chi)
    again = np.array([dispersion.laws_at(own) for own in HERTZ]) @ maps
    assert maps.min() >= 0 and np.abs(again - chi).max() < 0.02 * np.abs(chi).max()
    assert liquid.hertz(liquid.wavenumbers(HERTZ)) == pytest.approx(HERTZ)


@pytest.mark.slow
def test_a_contrast_that_changes_with_frequency_is_told_from_a_constant_one():
    arrays, k = cylinder_scan()
    coarse = api.load_config({"grid": {"shape": [18, 18], "spacing": 0.003}})
    problem = pose(coarse, api.from_arrays(**arrays, wavenumbers=k)).problem
    assert "--permittivity" in missing_physics(problem, 0.07, 0.005).sentence
    ends, centre = arrays["sources"], np.array(CORE["center"])
    steady = np.array([cylinder_field(own, 0.022, -0.04, centre, ends, ends) for own in k])
    problem = pose(coarse, api.from_arrays(ends, ends, scattered=steady, wavenumbers=k)).problem
    assert missing_physics(problem, 0.07, 0.005) is None


@pytest.mark.slow
def test_unstated_dispersion_is_named():
    arrays, k = cylinder_scan()
    data = api.from_arrays(**arrays, wavenumbers=k)
    result = api.invert(GRID | {"solver": {"constraint": "none"}}, data)
    assert result.exit_code == 3 and "--permittivity" in result.reason
    with pytest.raises(InputError, match="no law in frequency"):
        result.at(1e9)


def test_a_law_that_the_background_does_not_follow_gives_no_gain(caplog):
    arrays, k = cylinder_scan()
    data = replace(api.from_arrays(**arrays, wavenumbers=k), wave_speed=6.9e7)
    body = CORE | {"radius": 0.022, "wave_speed": 1e8, "conductivity": 0.1}
    config = GRID | {"initial": {"shapes": [body]}, "solver": {"iterations": 1}}
    config["solver"]["absorption"] = "conductivity"
    with caplog.at_level(logging.WARNING):
        result = api.invert(config, data)
    assert result.history["misfit"][0] < 0.7 and "amplify" in caplog.text


@pytest.mark.slow
def test_dipoles_with_unknown_gains_are_calibrated():
    places, along = spiral(16, 0.04)
    around, hertz = {"kind": "points", "positions": places.tolist()}, [1e9, 1.6e9]
    config = {
        "medium": {"frequency": hertz, "permittivity": LIQUID},
        "grid": {"shape": [8] * 3, "spacing": 0.005},
        "target": {"shapes": [{"kind": "sphere", "radius": 0.014, "permittivity": FAT}]},
        "sources": around,
        "detectors": around,
        "orientations": {"sources": along.tolist()},
        "noise": {"level": 0.005},
    }
    data = api.simulate(config)
    survey, k = data.measurements.survey, data.measurements.wavenumbers
    gains = np.exp(np.random.default_rng(0).normal(0, [0.1, 0.5], (16, 2)) @ [1, 1j])
    total = np.outer(gains, gains) * (np.array([survey.direct(own) for own in k]) + data.scattered)
    measured = api.from_arrays(
        total=total,
        sources=places,
        detectors=places,
        frequencies=hertz,
        permittivity=LIQUID,
        orientations=along,
        calibrate="fit",
    )
    result = api.invert({"grid": config["grid"]}, measured)
    assert result.exit_code == 0
    assert np.linalg.norm(result.chi - data.truth.chi) < 0.25 * np.linalg.norm(data.truth.chi)


def test_materials_are_refused_by_name_where_they_cannot_serve(data):
    with pytest.raises(InputError, match=r"materials does not work with solver\.bounds"):
        api.invert(GRID | {"solver": {"unknowns": "materials", "bounds": [-0.1, 0]}}, data)
    with pytest.raises(InputError, match="step and its time"):
        api.load_config(GRID | {"medium": {"permittivity": {"infinite": 3, "step": 1}}})


def test_the_wrong_sign_of_time_is_named_in_a_lossy_liquid():
    arrays, _ = cylinder_scan()
    arrays["scattered"] = arrays["scattered"][:1].conj()
    data = api.from_arrays(**arrays, frequencies=HERTZ[:1], permittivity=LIQUID)
    result = api.invert({"grid": {"shape": [14, 14], "spacing": 0.004}}, data)
    assert result.exit_code == 3 and "--time-convention" in result.reason.split(". ")[0]


@pytest.mark.slow
def test_dipoles_on_too_small_a_grid_keep_their_result():
    places, along = spiral(8, 0.12)
    around = {"kind": "points", "positions": places.tolist()}
    config = {
        "medium": {"frequency": [3e9], "permittivity": 1},
        "grid": {"shape": [10] * 3, "spacing": 0.008},
        "target": {"shapes": [{"kind": "sphere", "radius": 0.038, "permittivity": 2.5}]},
        "sources": around,
        "detectors": around,
        "orientations": {"sources": along.tolist()},
        "noise": {"level": 0.01},
    }
    result = api.invert({"grid": {"shape": [5] * 3, "spacing": 0.008}}, api.simulate(config))
    assert result.exit_code == 3 and result.uncertainty is not None
    assert "the grid holds the whole target" in result.reason and "dense" not in result.reason


def test_one_chi_is_refused_where_the_body_is_dispersive(data, result):
    operator = api.operator(GRID, data)
    assert np.array_equal(operator(result.maps, 1e-3), operator(result.model, 1e-3))
    for use in (operator, lambda chi: api.appraise(GRID, data, chi)):
        with pytest.raises(InputError, match=r"holds one frequency.*solver\.constraint: none"):
            use(result.chi)
    assert api.operator(GRID | {"solver": {"constraint": "none"}}, data)(result.chi).any()


def test_materials_keep_their_meaning_on_another_band(data, result):
    measured = data.measurements
    fewer = {name: getattr(measured, name)[:2] for name in ("wavenumbers", "scattered")}
    lower = api.appraise(GRID, replace(data, measurements=replace(measured, **fewer)), result)
    np.testing.assert_allclose(lower.chi, result.at(HERTZ[1]).chi, atol=1e-5)
    assert lower.misfit < 2 * result.misfit
    assert api.appraise(GRID, data, result.maps).model == result.model
    first = api.invert(GRID | {"solver": {"iterations": 1}}, data, start=result.model)
    assert first.history["misfit"][1] < 2 * result.misfit


def test_a_model_that_does_not_suit_is_refused(data, result):
    with pytest.raises(InputError, match="is of materials"):
        api.operator(GRID | {"solver": {"constraint": "none"}}, data)(result.model)
    with pytest.raises(InputError, match="has the fields"):
        result.model.with_fields(chi=result.chi.real)
    with pytest.raises(InputError, match="NaN"):
        api.invert(GRID, data, start=result.model.mapped(lambda field: np.nan * field))


@pytest.mark.parametrize(("more", "same"), [({}, False), ({"method": "born"}, True)])
def test_the_default_constraint_changes_a_fingerprint_only_where_it_decides(data, more, same):
    configs = (GRID | {"solver": more | own} for own in ({}, {"constraint": "transparent"}))
    first, second = (pose(api.load_config(config), data).fingerprint for config in configs)
    assert (first == second) == same


@pytest.mark.parametrize("solver", [{}, {"unknowns": "materials"}])
def test_a_dry_run_plans_the_materials_that_the_run_will_seek(cli, solver):
    around = {"kind": "ring", "count": 8, "radius": 0.06}
    config = GRID | {"medium": {"frequency": [1e9, 2e9], "permittivity": LIQUID}, "solver": solver}
    config |= {"target": {"shapes": [CORE | {"permittivity": FAT}]}}
    Path("c.yaml").write_text(yaml.safe_dump(config | {"sources": around, "detectors": around}))
    assert cli.json("run c.yaml -o out --dry-run")["plan"]["optimiser"] == "gauss-newton"
    cli("plot resolution c.yaml -o r.png")


def test_a_stated_constraint_is_heeded(data):
    solver = {"constraint": "transparent", "iterations": 3}
    stated = api.invert(GRID | {"solver": solver}, data)
    assert stated.maps is None and np.isrealobj(stated.chi) and stated.chi.any()
    with pytest.raises(InputError, match=r"materials does not work with solver\.constraint"):
        api.invert(GRID | {"solver": solver | {"unknowns": "materials"}}, data)


@pytest.mark.slow
def test_with_no_prior_a_step_does_not_depend_on_what_the_prior_would_weigh(data, monkeypatch):
    def image(prior):
        return api.invert(GRID | {"solver": {"prior": prior, "iterations": 2}}, data).maps

    before = image("none"), image("total-variation")
    monkeypatch.setattr(row_steps, "_outside_cost", lambda change: 0 * change[0])
    assert np.array_equal(image("none"), before[0])
    assert not np.allclose(image("total-variation"), before[1])
