"""The plan: every setting acts, is named as unused, or is refused; and no feature hides another."""

import json
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, disc, solve
from scans import hiss

from dctmc_cli import api
from dctmc_cli.config.schema import CalibrationSection
from dctmc_cli.config.solver import SolverSection
from dctmc_cli.config.target import Initial
from dctmc_cli.runner.experiment import conclusion, inversion
from dctmc_cli.runner.setup.posing import pose

FLAT = {
    "medium": {"wavenumber": [0.7, 1.0]},
    "grid": {"shape": [7, 7], "spacing": 1},
    "target": {"shapes": [{"kind": "box", "center": [1, 0], "size": [3, 2], "value": 0.01}]},
    "sources": {"kind": "ring", "count": 7, "radius": 6},
    "detectors": {"kind": "ring", "count": 9, "radius": 7},
    "noise": {"level": 0.02},
}
VOLUME = FLAT | {
    "medium": {"wavenumber": 1.0},
    "grid": {"shape": [4, 4, 4], "spacing": 1},
    "target": {"shapes": [{"kind": "box", "center": [1, 0, 0], "size": 2, "value": 0.01}]},
    "sources": {"kind": "sphere", "count": 4, "radius": 6},
    "detectors": {"kind": "sphere", "count": 14, "radius": 7},
}
LENS = {"kind": "camera", "shape": [16], "pixel_size": 1.0}
CAMERA = {key: FLAT[key] for key in ("grid", "target", "noise")} | {
    "medium": {"wavelength": 5.0, "index": 1.33},
    "detectors": LENS | {"views": 6},
}


def magnitudes(data):
    measured = data.measurements
    direct = np.array([measured.survey.direct(k + 0j) for k in measured.wavenumbers])
    field = np.abs(direct + measured.scattered) * np.sign(direct) - direct
    survey = replace(measured.survey, phaseless=True)
    return replace(data, measurements=replace(measured, survey=survey, scattered=field))


def uncalibrated(data):
    measured = data.measurements
    direct = np.array([measured.survey.direct(k + 0j) for k in measured.wavenumbers])
    field = np.exp(0.1 * hiss((2, 1, 1))) * (direct + measured.scattered) - direct
    return replace(data, measurements=replace(measured, scattered=field), uncalibrated=True)


#: Each kind of scan, as its config and what is done to its data.
SCANS = {
    "ring": (FLAT, None),
    "volume": (VOLUME, None),
    "large volume": (VOLUME | {"solver": {"path": "spectral"}}, None),
    "section": (FLAT | {"medium": {"wavenumber": 1.0, "free_surface": {"y": -8}}}, None),
    "te": (FLAT | {"medium": {"wavenumber": 1.0, "polarization": "te"}}, None),
    "magnitudes": (FLAT, magnitudes),
    "uncalibrated": (FLAT, uncalibrated),
    "camera": (CAMERA, None),
    "intensities": (CAMERA | {"detectors": LENS | {"views": 6, "measured": "intensity"}}, None),
}
METHODS = {
    "fast": ["solver.iterations=4"],
    "gauss-newton": ["solver.method=gauss-newton", "solver.iterations=2"],
    "born": ["solver.method=born"],
    "standard": ["solver.variant=standard", "solver.iterations=3"],
}
BOX = "{kind: box, size: 2, value: 0.004}"
FILE = ["initial.path=model.npz"]
#: Each key with a value that is not its default, and then the settings that it needs beside it.
SETTINGS = {
    "solver.method": ["rytov"],
    "solver.options": ["{steps: 3}"],
    "solver.variant": ["improved"],
    "solver.constraint": ["none"],
    "solver.bounds": ["[0.001, 0.002]"],
    "solver.unknowns": ["[chi, density]"],
    "solver.absorption": ["conductivity"],
    "solver.noise_level": ["0.3"],
    "solver.model_error": ["1e-4", "solver.noise_level=1e-4", "solver.iterations=null"],
    "solver.path": ["marching"],
    "solver.screening": ["false"],
    "solver.iterations": ["1"],
    "solver.prior": ["tikhonov"],
    "solver.prior_weight": ["30", "solver.iterations=7"],
    "solver.weighting": ["singular-values"],
    "solver.matrix": ["khk"],
    "solver.regularisation": ["0.7"],
    "solver.start": ["linear"],
    "solver.reciprocity": ["true"],
    "solver.rule": ["diagonal"],
    "solver.radius": ["1.5"],
    "solver.summation": ["symmetric", "solver.rule=inverse-distance"],
    "solver.tikhonov": ["0.1"],
    "solver.cutoff": ["0.2"],
    "solver.constraint_form": ["paper"],
    "solver.sparsity": ["{phases: [{after: 0, every: 1, threshold: 0.5}], strikes: 1}"],
    "solver.keep": ["best", "solver.tikhonov=0.99", "solver.start=linear"],
    "solver.form": ["cheap"],
    "initial.kind": ["tiny"],
    "initial.shapes": [f"[{BOX}]"],
    "initial.background": ["0.002"],
    "initial.contrast": ["2", f"initial.shapes=[{BOX}]"],
    "initial.smoothing": ["1", f"initial.shapes=[{BOX}]"],
    "initial.fixed": ["{kind: box, size: 2}"],
    "initial.path": ["model.npz"],
    "initial.variable": ["other", *FILE],
    "initial.quantity": ["permittivity", *FILE, "initial.variable=permittivity"],
    "initial.scale": ["2", *FILE],
    "initial.density_path": ["density.npy", *FILE],
    "initial.shape": ["[7, 7]", *FILE],
    "initial.axes": [{2: "yx", 3: "zyx"}, *FILE],
    "initial.flip": ["x", *FILE],
    "initial.spacing": ["0.8", *FILE],
    "initial.center": [{2: "[1, 0]", 3: "[1, 0, 0]"}, *FILE],
    "calibration.fit": ["[gains, positions]"],
}


def test_the_table_has_every_setting():
    sections = {"solver": SolverSection, "initial": Initial, "calibration": CalibrationSection}
    keys = {f"{name}.{key}" for name, section in sections.items() for key in section.model_fields}
    assert keys == set(SETTINGS)


#: The quick tests try every method on a plain scan, and the default one on each other path.
QUICK = {(scan, method) for scan in ("ring", "volume", "camera") for method in METHODS}
QUICK -= {("ring", "standard"), ("ring", "born"), ("camera", "fast"), ("camera", "born")}
QUICK |= {("section", "fast")}


@pytest.mark.parametrize(
    ("scan", "method"),
    [
        pytest.param(scan, method, marks=[pytest.mark.slow] * ((scan, method) not in QUICK))
        for scan in SCANS
        for method in METHODS
    ],
)
def test_each_setting_acts_or_is_named_or_is_refused(cli, monkeypatch, scan, method):
    # These runs are cut short, and the search for why they fail would take longer than they do.
    for module in (conclusion, inversion):
        monkeypatch.setattr(module, "find_cause", lambda *_, **__: None)
    source, change = SCANS[scan]
    data, shape = api.simulate(api.load_config(source)), source["grid"]["shape"]
    data = change(data) if change else data
    model = 0.004 * np.random.default_rng(0).random(shape)
    np.savez("model.npz", chi=model, other=model / 2, permittivity=1 + model)
    np.save("density.npy", 1 + model)

    @cache
    def posed(*settings):
        return pose(api.load_config(source, [*METHODS[method], *settings]), data)

    @cache
    def outcome(*settings):
        result = api.invert(api.load_config(source, [*METHODS[method], *settings]), data)
        return result.chi.tobytes(), result.status, result.reason

    ignored = []
    for key, (value, *beside) in SETTINGS.items():
        setting = f"{key}={value[len(shape)] if isinstance(value, dict) else value}"
        try:
            plan = posed(*beside, setting).problem.plan
            if key in plan.unused or plan != posed(*beside).problem.plan:
                continue
        except api.InputError:
            continue
        # The result holds the starting model, so another one need not be run.
        starts = posed(*beside, setting).initial, posed(*beside).initial
        if starts[1] is not None and not np.array_equal(*starts):
            continue
        if outcome(*beside, setting) == outcome(*beside):
            ignored.append(key)
    assert not ignored


def plan_of(source, *settings):
    config = api.load_config(source, settings)
    return pose(config, api.simulate(api.load_config(source))).problem.plan


def test_a_dry_run_prints_the_plan_that_the_result_stores(cli):
    cli("simulate disc.yaml -o d.h5")
    line = "invert disc.yaml --data d.h5 -o r.h5 --set solver.keep=best"
    plan, dry = cli.json(line, "--dry-run")["plan"], cli(line, "--dry-run")
    assert [item["setting"] for item in plan["unused"]] == ["solver.keep"]
    assert "does not use solver.keep" in dry.stderr and "no rytov-start: it is for" in dry.stdout
    assert cli.json(line)["plan"] == plan == cli.json("info r.h5")["plan"]
    assert cli.json("run disc.yaml -o out --dry-run")["plan"]["off"] == plan["off"]


def test_fixed_voxels_and_a_passive_medium_turn_nothing_off():
    wide = disc(grid={"shape": [24, 24], "spacing": 0.4}, medium={"wavenumber": 2.2})
    plain = plan_of(wide)
    assert all(map(plain.uses, ("ray-start", "cycle-search", "metal")))
    assert plan_of(wide, "initial.fixed={kind: box, size: 1, center: [4, 4]}") == plain
    assert plan_of(wide, "solver.constraint=passive").off.keys() == {*plain.off, "absorption"}
    known_wall = f"initial={{shapes: [{BOX}], fixed: [{{kind: box, size: 3}}]}}"
    assert plan_of(wide, known_wall).starts == plain.starts
    assert "model" in plan_of(wide, f"initial.shapes=[{BOX}]").off["ray-start"]


CELL = {
    "medium": {"wavelength": 0.6, "index": 1.33},
    "grid": {"shape": [36, 36], "spacing": 0.16},
    "target": {"contrast": 0.016, "shapes": [{"kind": "sphere", "radius": [2.2, 1.8]}]},
    "detectors": {"kind": "camera", "shape": [64], "pixel_size": 0.12, "views": 30},
    "noise": {"level": 0.01},
}


@pytest.fixture(scope="module")
def cell():
    return solve(CELL)


def error(result):
    return result.eta_chi / result.data.truth.error(0 * result.chi)


def test_a_fixed_corner_leaves_a_cameras_image_as_it_is(cell):
    result = solve(CELL, "initial.fixed={kind: box, size: 0.1, center: [2.8, 2.8]}")
    assert "Rytov backpropagation" in result.methods and error(result) < 1.1 * error(cell) < 0.1


@pytest.mark.slow
def test_a_camera_is_aligned_without_screening_and_heeds_its_noise_level(cell):
    result = solve(CELL, "solver.screening=false")
    assert result.alignment is not None and not plan_of(CELL, "solver.screening=false").uses(
        "screening"
    )
    assert np.abs(solve(CELL, "solver.noise_level=0.005").chi - cell.chi).max() > 1e-6


@pytest.mark.parametrize(
    ("setting", "words"),
    [("medium.index=1.4", "have 1.33"), ("medium.wavelength=0.5", "have 0.6;")],
)
def test_a_medium_that_contradicts_the_data_is_named(setting, words):
    assert not plan_of(CELL).unused
    assert words in plan_of(CELL, setting).unused[setting.split("=")[0]]


@pytest.mark.parametrize("setting", ["method=born", "method=rytov", "variant=standard"])
def test_methods_that_need_the_phase_refuse_magnitudes(setting):
    data = magnitudes(api.simulate(api.load_config(FLAT)))
    with pytest.raises(api.InputError, match="needs the phase"):
        api.invert(api.load_config(FLAT, [f"solver.{setting}"]), data)


@pytest.mark.parametrize("quantity", ["refractive-index", "permittivity", "chi"])
@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_our_own_export_starts_a_run(cli, cell, quantity, suffix):
    api.write_result("r.h5", cell)
    api.write_data("d.h5", cell.data)
    Path("c.yaml").write_text(json.dumps({"grid": CELL["grid"]}))
    cli(f"export r.h5 -o start.{suffix} --quantity {quantity}")
    line = f"invert c.yaml --data d.h5 -o again.h5 --start start.{suffix}"
    assert "warning" not in cli(line, "--set", "solver.iterations=1", code=3).stderr
    np.testing.assert_allclose(api.read_result("again.h5").initial, cell.chi, atol=1e-12)


@pytest.mark.parametrize("medium", [1.33, 1.0], ids=["absolute", "relative"])
def test_a_cameras_starting_index_is_absolute_unless_it_is_plainly_not(cli, cell, medium):
    np.save("n.npy", medium * np.sqrt(1 + 4 * np.pi * cell.data.truth.chi))
    config = api.load_config(CELL, ["initial={path: n.npy, quantity: refractive-index}"])
    np.testing.assert_allclose(
        pose(config, cell.data).initial, cell.data.truth.chi.ravel(), atol=1e-12
    )


def test_a_shell_is_fixed_by_a_hollow_shape_or_by_a_mask(cli):
    radii = np.linalg.norm(api.load_config(disc()).grid.build().points(), axis=1)
    shell, data = (radii < 4.2) & (radii > 3.1), api.simulate(api.load_config(disc()))
    Path("lab").mkdir()
    np.save("lab/wall.npy", shell.reshape(10, 9))
    np.savez("lab/masks.npz", wall=shell.reshape(10, 9), other=np.ones(3))
    for fixed in (
        [{"kind": "sphere", "radius": 4.2}, {"kind": "sphere", "radius": 3.1, "value": 0}],
        "wall.npy",
        {"path": "masks.npz", "variable": "wall"},
    ):
        Path("lab/c.yaml").write_text(json.dumps(disc(initial={"fixed": fixed})))
        problem = pose(api.load_config("lab/c.yaml"), data).problem
        assert np.array_equal(problem.unknowns.fixed, shell) and not problem.plan.unused
    wrong = disc(initial={"fixed": {"path": "lab/masks.npz", "variable": "other"}})
    with pytest.raises(api.InputError, match=r"initial\.fixed\.0: .* has shape \(3,\)"):
        pose(api.load_config(wrong), data)


def test_no_solver_asks_what_kind_of_medium_it_has():
    """The import rules keep their classes from it, and this keeps their flags."""
    for layer in "inverse", "tmatrix", "appraisal", "instrument", "problem", "priors", "data":
        for path in (ROOT / "dctmc_cli" / layer).rglob("*.py"):
            assert not re.search(r"medium\.(vector|diffuse|te|dense|born)\b", path.read_text()), (
                path
            )
