"""Images from diffuse light."""

from dataclasses import replace

import numpy as np
import pytest
from light import BULK, FLAGS, GRID, IN_METRES, error, recorded, slab

from dctmc_cli import api
from dctmc_cli.model.fields import Model
from dctmc_cli.problem.sketch import Pairs, sketched
from dctmc_cli.runner.setup.posing import pose

INCLUSION = {"kind": "box", "size": 0.02, "center": [0.004, 0, 0]}


def imported(config, with_reference=True, **flags):
    data, fibres, total, empty = recorded(config, 0.002)
    given = {"total": total, "reference": empty if with_reference else None} | FLAGS | flags
    return data.truth, api.from_arrays(*fibres, frequencies=data.hertz, **given)


def test_steady_light_gives_the_absorption_per_mm_whatever_the_unit(tmp_path):
    truth, data = imported(slab())
    api.write_result(tmp_path / "result.h5", api.invert(IN_METRES, data))
    result = api.read_result(tmp_path / "result.h5")
    assert result.exit_code == 0 and error(result.chi, truth.chi) < 0.4
    found = api.measure(result, INCLUSION)
    assert found["quantity"] == "absorption-per-mm"
    assert abs(found["integral"] - 0.01 * 0.012**3) < 2 * found["integral_sigma"]
    assert found["integral"] == pytest.approx(0.01 * 0.012**3, rel=0.2)
    with pytest.raises(api.InputError, match="has no scattering"):
        api.measure(result, INCLUSION, "scattering-per-mm")


@pytest.mark.slow
def test_modulated_light_takes_no_scatterer_for_an_absorber():
    truth, data = imported(slab(2e8, scattering=1.6))
    result = api.invert(IN_METRES, data)
    maps = result.to_xarray()
    assert result.exit_code == 0 and error(result.density - 1, truth.density - 1) < 0.4
    assert maps["scattering_per_mm"].max() == pytest.approx(1.6, abs=0.2)
    assert np.abs(maps["absorption_per_mm"] - 0.01).max() < 0.001


@pytest.mark.slow
@pytest.mark.parametrize(("hertz", "stated"), [(0, (0.02, 1.0)), (2e8, (0.015, 0.7))])
def test_with_no_reference_the_couplings_and_the_bulk_are_fitted(tmp_path, hertz, stated):
    truth, data = imported(slab(hertz), False, diffuse=dict(zip(BULK, stated, strict=True)))
    api.write_result(tmp_path / "result.h5", api.invert(IN_METRES, data))
    result = api.read_result(tmp_path / "result.h5")
    found = result.to_xarray()["absorption_per_mm"].values
    assert result.exit_code == 0 and error(found - 0.01, 0.04 * np.pi * truth.chi) < 0.6
    assert result.summary()["bulk_per_mm"] == pytest.approx([0.01, 1.0], rel=0.1)


def ball(radius, absorption, center, noise):
    """The image of a sphere in a finer grid, between more fibres; and the share that 2σ holds."""
    grid = GRID | {"shape": [12, 12, 8], "spacing": 2.5}
    shape = {"kind": "sphere", "radius": radius, "center": center, "absorption": absorption}
    config = slab() | {"grid": grid, "target": {"shapes": [shape]}, "noise": {"level": noise}}
    data = api.simulate(config | {"simulation": {"refine": 2}})
    result, truth = api.invert({"grid": grid}, data), data.truth.chi.real
    held = np.abs(result.chi - truth) < 2 * result.uncertainty
    return result, truth, np.mean(held[np.abs(truth) > 0.05 * np.abs(truth).max()])


def test_a_strong_absorber_is_not_shrunk_to_a_spike_and_its_bars_hold():
    result, truth, held = ball(5, 0.05, [2, -1, 1], 0.001)
    assert result.exit_code == 0 and error(result.chi, truth) < 0.25
    assert result.chi.max() < 1.3 * truth.max() and held > 0.85


def test_the_bars_allow_for_a_body_that_is_smaller_than_the_resolution():
    result, _, held = ball(4, 0.003, [2, -1, 1], 0.005)
    assert result.exit_code == 0 and held > 0.85
    found = api.measure(result, {"kind": "sphere", "radius": 10, "center": [2, -1, 1]})
    true = -0.007 * 4 / 3 * np.pi * 4**3
    assert abs(found["integral"] - true) / 2 < found["integral_sigma"] < abs(true) / 3


@pytest.mark.slow
def test_the_bars_hold_a_deep_absorber_whose_image_is_too_wide_and_too_faint():
    grid = GRID | {"shape": [16, 16, 10], "spacing": 2.5, "center": [0, 0, 12.5]}
    shape = {"kind": "sphere", "radius": 4.5, "center": [2, -1, 15], "absorption": 0.04}
    fibres = {"kind": "plane", "spacing": 8, "z": 0}
    config = {"medium": {"diffuse": BULK, "boundaries": {"z": [0, None]}}, "grid": grid}
    config |= {"sources": fibres | {"shape": [5, 5]}, "detectors": fibres | {"shape": [6, 6]}}
    config |= {"target": {"shapes": [shape]}, "noise": {"level": 0.003, "seed": 1}}
    data = api.simulate(config | {"simulation": {"refine": 2}})
    result, truth = api.invert({"grid": grid}, data), data.truth.chi.real
    assert result.chi.max() < truth.max() / 2
    missed, core = np.abs(result.chi - truth), truth > 0.9 * truth.max()
    assert np.mean((missed < 2 * result.uncertainty)[truth > 0.05 * truth.max()]) > 0.85
    assert np.linalg.norm(result.uncertainty) < 2 * np.linalg.norm(missed)
    found = api.measure(result, core, "chi")
    assert abs(found["mean"] - truth[core].mean()) < 2 * found["sigma"]


def test_an_absorber_may_have_forty_times_the_absorption_of_the_bulk():
    box = {"kind": "box", "size": 4, "center": [4, 0, 0], "absorption": 0.04}
    config = slab() | {"target": {"shapes": [box]}, "noise": {"level": 1e-4}}
    config["medium"] = config["medium"] | {"diffuse": BULK | {"absorption": 0.001}}
    data = api.simulate(config)
    result = api.invert({"grid": GRID}, data)
    assert result.exit_code == 0 and error(result.chi, data.truth.chi) < 0.1


def test_a_stated_noise_level_is_heeded():
    data = api.simulate(slab() | {"noise": {"level": 0.003}})
    result = api.invert({"grid": GRID, "solver": {"noise_level": 0.05}}, data)
    assert result.noise_level == pytest.approx(0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_far_more_pairs_than_voxels_fit_to_a_low_noise():
    grid, fibres = GRID | {"shape": [6, 6, 4]}, {"kind": "plane", "shape": [8, 8], "spacing": 4}
    box = {"kind": "box", "size": [8, 8, 4], "center": [4, 0, 2], "absorption": 0.12}
    scan = {"sources": fibres | {"z": -10}, "detectors": fibres | {"z": 10}, "grid": grid}
    data = api.simulate(slab() | scan | {"target": {"shapes": [box]}, "noise": {"level": 1e-4}})
    assert error(api.invert({"grid": grid}, data).chi, data.truth.chi) < 0.005


@pytest.mark.parametrize("hertz", [0, pytest.param(2e8, marks=pytest.mark.slow)])
def test_a_difference_counts_a_change_of_the_bulk(hertz):
    config, results = slab(hertz) | {"noise": {"level": 0.003}}, []
    for bulk in BULK, {"absorption": 0.012, "scattering": 1.1}:
        medium = config["medium"] | {"diffuse": bulk}
        results.append(api.invert({"grid": GRID}, api.simulate(config | {"medium": medium})))
    first, second, change = (r.to_xarray() for r in (*results, api.difference(*results)))
    for name in ["absorption_per_mm", "scattering_per_mm"][: 1 + bool(hertz)]:
        assert change[name].values == pytest.approx((second[name] - first[name]).values, abs=1e-6)


@pytest.mark.parametrize("attenuators", [False, True])
@pytest.mark.parametrize("free_gains", [False, True])
def test_the_binned_rows_are_the_derivatives_of_the_binned_data(attenuators, free_gains):
    data = api.simulate(slab(2e8, absorption=0.02, scattering=1.5) | {"missing": {"fraction": 0.2}})
    survey = replace(data.measurements.survey, attenuators=attenuators)
    data = replace(data, measurements=replace(data.measurements, survey=survey))
    problem = pose(api.load_config({"grid": GRID}), data).problem
    (frequency,), unknowns = problem.frequencies, problem.unknowns
    x = unknowns.pack(Model.of(data.truth.chi.ravel(), data.truth.density.ravel()))
    step = 1e-6 * np.random.default_rng(0).normal(size=x.shape)
    pairs = Pairs(frequency, frequency.weighting / frequency.rms, 60, free_gains)

    def at(x):
        model = unknowns.unpack(x)
        return sketched([pairs], [frequency.quick.pair_products(model, 0)], unknowns, model)

    here, change = at(x), (at(x - step).residual - at(x + step).residual) / 2
    assert len(here.rows) <= 60 and error(here.rows.reshape(len(change), -1) @ step, change) < 1e-4
    linear = problem.linearize(frequency, unknowns.unpack(x), 1e-5)
    moved = linear.jvp(step)
    assert linear.vjp(moved) @ step == pytest.approx(np.vdot(moved, moved).real, rel=1e-3)


@pytest.mark.parametrize("solver", [{"variant": "improved"}, {"method": "rytov"}])
@pytest.mark.parametrize("hertz", [0, 2e8])
def test_the_methods_on_matrices_find_an_absorber_in_a_slab(solver, hertz):
    grid = GRID | {"shape": [4, 3, 3], "spacing": 6}
    box = {"kind": "box", "size": 6, "center": [3, 0, 0], "absorption": 0.011}
    data = api.simulate(slab(hertz) | {"grid": grid, "target": {"shapes": [box]}})
    result = api.invert({"grid": grid, "solver": solver}, data)
    assert error(result.chi, data.truth.chi) < (1e-3 if "variant" in solver else 0.2)


def test_the_run_says_where_diffusion_is_a_poor_model():
    near = {"detectors": {"kind": "plane", "shape": [4, 4], "spacing": 9, "z": -10}}
    data = api.simulate(slab() | near | {"noise": {"level": 0.002}})
    config = {"grid": GRID, "solver": {"unknowns": ["absorption", "scattering"], "iterations": 1}}
    said = {caveat.code: caveat.message for caveat in api.invert(config, data).caveats}
    assert "16 pairs of fibres are under 5 transport lengths" in said["diffusion"]
    assert "steady light" in said["inseparable"]


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"grid": GRID | {"center": [0, 0, 6]}}, "set grid.center's z to 0"),
        ({"solver": {"constraint": "passive"}}, "solver.constraint: is for waves"),
        ({"solver": {"method": "born", "unknowns": ["absorption", "scattering"]}}, "cannot seek"),
        ({"solver": {"unknowns": "metal"}}, "only absorption and scattering"),
        (
            {"initial": {"shapes": [{"kind": "box", "size": 8, "wave_speed": 2}]}},
            "wave_speed is for",
        ),
    ],
)
def test_what_does_not_suit_diffuse_light_is_refused(config, words):
    with pytest.raises(api.InputError, match=words):
        api.invert({"grid": GRID} | config, api.simulate(slab()))


@pytest.mark.slow
def test_the_commands_work_as_for_any_wave(cli):
    import yaml

    with open("slab.yaml", "w") as file:
        yaml.safe_dump(slab(1e8) | {"noise": {"level": 0.003}}, file)
    for line in (
        "info slab.yaml",
        "plot resolution slab.yaml -o before.png",
        "plot geometry slab.yaml -o geometry.png",
        "plot target slab.yaml -o target.png",
        "plot spectrum slab.yaml -o spectrum.png",
        "simulate slab.yaml -o data.h5",
        "init grid.yaml --data data.h5",
        "invert slab.yaml --data data.h5 -o result.h5",
        "plot slices result.h5 -o scattering.png --quantity scattering-per-mm",
        "plot data result.h5 -o data.png",
        "report result.h5 -o report.html",
        "export result.h5 -o image.npz",
    ):
        cli(line)
    grid = api.load_config("grid.yaml").grid.build()
    assert grid.sides[2] == pytest.approx(20, rel=1e-4) and grid.sides[0] > 24
    assert {"absorption_per_mm_uncertainty", "scattering_per_mm_uncertainty"} <= {
        *np.load("image.npz")
    }
