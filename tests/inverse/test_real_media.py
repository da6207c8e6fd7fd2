"""Inversions with a starting model, a free surface, density, TE and absorption, and model files."""

import json
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from conftest import ROOT, disc, solve
from scans import hiss
from scipy.io import savemat
from series import cylinder_field, ring

from dctmc_cli import api
from dctmc_cli.acquisition.survey import Survey
from dctmc_cli.appraisal.bars.migrated_residual import coherent_share
from dctmc_cli.appraisal.bars.spectrum import Bands
from dctmc_cli.data.measurements import Measurements
from dctmc_cli.model.fields import Model
from dctmc_cli.problem.hessian.approximation import approximate_hessian
from dctmc_cli.runner.experiment.inversion import Inversion
from dctmc_cli.runner.setup.posing import pose

SHARED = ROOT.parent / "shared" / "data"
ROCK = {"kind": "box", "center": [0, 700], "size": [9000, 1200], "wave_speed": 2400}
SEA = {"kind": "box", "center": [0, 50], "size": [9000, 100]}
SECTION = {
    "medium": {
        "frequency": [5, 7.5],
        "wave_speed": 1500,
        "free_surface": {"y": 0},
        "beyond_grid": "extend",
    },
    "grid": {"shape": [40, 20], "spacing": 25, "center": [0, 250], "unit": "m"},
    "target": {
        "shapes": [
            ROCK,
            {"kind": "sphere", "center": [50, 240], "radius": [150, 80], "wave_speed": 2100},
        ]
    },
    "initial": {"shapes": [ROCK], "fixed": [SEA]},
    "sources": {"kind": "line", "count": 10, "start": [-487.5, 37.5], "end": [487.5, 37.5]},
    "detectors": {"kind": "line", "count": 30, "start": [-500, 30], "end": [500, 30]},
    "noise": {"level": 0.002, "seed": 1},
}


def left_of_the_start(result):
    truth = result.data.truth.chi
    return np.linalg.norm(result.chi - truth) / np.linalg.norm(result.initial - truth)


def disc_scan(wavenumbers, chis, density=1.0, **facts):
    """A disc of radius 7 mm in 1 mm voxels, from the series, with its share of each voxel."""
    around, config = ring(20, 0.024), {"grid": {"shape": [20, 20], "spacing": 1e-3}}
    fields = np.array(
        [
            cylinder_field(k, 7e-3, chi, np.zeros(2), around, around, False, density)
            for k, chi in zip(wavenumbers, chis, strict=True)
        ]
    )
    fields += 0.005 * np.abs(fields).mean(axis=(1, 2), keepdims=True) * hiss(fields.shape)
    core = np.linalg.norm(api.load_config(config).grid.build().points(), axis=1) < 5e-3
    data = api.Dataset(Measurements(Survey(around, around), np.array(wavenumbers), fields), **facts)
    return config, data, core.reshape(20, 20)


@pytest.mark.slow
def test_a_section_is_found_under_a_free_surface_and_drawn_downwards(cli):
    Path("s.yaml").write_text(json.dumps(SECTION))
    cli.solve("s.yaml")
    result = api.read_result("out/result.h5")
    assert result.status == "converged" and left_of_the_start(result) < 0.5
    assert not result.chi[:, :4].any() and not result.uncertainty[:, :4].any()
    assert np.mean(np.abs(result.chi - result.data.truth.chi) <= 2 * result.uncertainty) > 0.8
    errors = np.linalg.norm(result.chi - result.data.truth.chi, axis=0)[4:]
    bars = np.linalg.norm(result.uncertainty, axis=0)[4:]
    assert 0.5 < np.linalg.norm(bars) / np.linalg.norm(errors) < 2 and result.caveats == ()
    assert np.corrcoef(bars, errors)[0, 1] > 0.7
    cli("export out/result.h5 -o r.npz --quantity wave-speed")
    with np.load("r.npz") as exported:
        assert exported["depth"][[0, -1]].tolist() == [12.5, 487.5]
        assert exported["initial_wave_speed"][0, -1] == pytest.approx(2400)
    from dctmc_cli.plotting.slices import slices_figure

    panels = {axes.get_title().strip(): axes for axes in slices_figure([result]).axes}
    assert panels["start"].yaxis_inverted() and panels["reconstruction"].yaxis_inverted()
    for kind in ("resolution", "geometry", "target"):
        cli(f"plot {kind} s.yaml")


def test_reflections_lack_the_long_waves_at_depth():
    config = api.load_config(SECTION)
    problem = pose(config, api.simulate(config)).problem
    least = approximate_hessian(problem, [1.0]).least_wave
    # Under the line's middle, the widest pair measures K = 2k·cos θ, with θ from the vertical.
    depths = problem.grid.axes()[1][[9, 17]]
    waves = 2 * (2 * np.pi * 5 / 2400) * depths / np.hypot(depths, 525)
    np.testing.assert_allclose(least[20, [9, 17]], 25 * waves, rtol=0.15)


def test_deep_fast_rock_has_a_narrower_band_and_fewer_dips():
    config = api.load_config(SECTION)
    hessian = approximate_hessian(pose(config, api.simulate(config)).problem, [1.0, 1.0])
    across, down = (wave / 25 for wave in Bands((40, 20)).waves)
    sea, rock = (hessian.around(np.array([0, depth])).band for depth in (60, 440))
    # An echo measures at most 2k, and the lattice blurs that by under two of its own steps.
    for band, speed in ((sea, 1500), (rock, 2400)):
        assert np.max(np.hypot(across, down) * band) < 4 * np.pi * 7.5 / speed + 4 * np.pi / 500
    assert 0 < np.max(across * rock) < 0.6 * np.max(across * sea)


def test_a_faint_field_in_a_residual_shows_once_it_is_migrated():
    config = api.load_config(SECTION, ["noise.level=0.01"])
    data = api.simulate(config)
    problem, truth = pose(config, data).problem, Model.of(data.truth.chi.real.ravel())
    right, start = (problem.operator(model) for model in (truth, problem.unknowns.reference))
    wrong = right + 0.03 * (start - right)
    assert problem.misfits(wrong)[0] < 1.1 * problem.misfits(right)[0]
    assert coherent_share(problem, truth, right) == 0 and coherent_share(problem, truth, wrong) > 1


@pytest.mark.slow
def test_a_deep_section_is_called_undetermined_and_has_wider_bars():
    result = solve(ROOT / "configs/seismic.yaml")
    assert [caveat.code for caveat in result.caveats] == ["undetermined"]
    errors, free = np.abs(result.chi - result.data.truth.chi), result.uncertainty > 0
    assert np.mean((errors <= 2 * result.uncertainty)[free]) > 0.85


@pytest.mark.slow
def test_a_section_resumes_and_has_its_gains_fitted(cli):
    config = api.load_config(SECTION, ["medium.frequency=[6]", "solver.iterations=9"])
    data, rows = api.simulate(config), []

    def stop(row):
        rows.append(row)
        if len(rows) == 4:
            raise api.Interrupted(None)

    assert api.invert_to_file(config, data, "r.h5", progress=stop).status == "interrupted"
    resumed = api.invert_to_file(config, data, "r.h5", api.JobOptions(resume=True))
    whole = api.invert(config, data)
    np.testing.assert_allclose(resumed.chi, whole.chi, atol=1e-12)
    clean = data.measurements
    gains, direct = (
        np.exp(0.2 * hiss((30, 1)) + hiss((1, 10), 1)),
        clean.survey.direct(clean.wavenumbers[0] + 0j),
    )
    raw = replace(clean, scattered=gains * (clean.scattered + direct) - direct)
    fitted = api.invert(config, replace(data, measurements=raw, uncalibrated=True))
    ratio = fitted.calibration.gains[0] / gains
    assert np.std(ratio) < 0.03 and left_of_the_start(fitted) < 0.9


@pytest.mark.parametrize("method", ["dctmc", pytest.param("gauss-newton", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_te_gives_the_permittivity(method):
    config, data, core = disc_scan([200.0, 400.0], [1 / (4 * np.pi)] * 2, 2.0, polarization="te")
    result = api.invert(api.load_config(config, [f"solver.method={method}"]), data)
    assert result.status == "converged"
    assert np.mean(1 + 4 * np.pi * result.chi[core]) == pytest.approx(2, rel=0.04)


@pytest.mark.slow
def test_density_is_a_second_unknown_that_one_frequency_cannot_separate(cli):
    config, data, core = disc_scan([300.0, 500.0, 750.0], [-0.007] * 3, 1.15)
    config = api.load_config(config, ["solver.unknowns=[chi, density]"])
    api.write_result("r.h5", api.invert(config, data))
    with h5py.File("r.h5") as file:
        assert file.attrs["status"] == "converged" and file.attrs["caveats"] == "[]"
        assert file["reconstruction/density"][()][core].mean() == pytest.approx(1.15, abs=0.02)
        assert file["reconstruction/chi"][()][core].mean() == pytest.approx(-0.007, rel=0.05)
    cli("plot slices r.h5")
    one = api.invert(config, disc_scan([500.0], [-0.007], 1.15)[1])
    assert "inseparable" in [caveat.code for caveat in one.caveats]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chi", "density", "cure"),
    [(-0.007, 1.3, "solver.unknowns"), (0.04, 1 + 0.16 * np.pi, "--polarization te")],
)
def test_missing_physics_is_named(chi, density, cure):
    config, data, _ = disc_scan([300.0, 500.0, 750.0], [chi] * 3, density)
    result = api.invert(
        api.load_config(config, ["solver.method=gauss-newton", "solver.iterations=8"]), data
    )
    assert result.exit_code == 3 and cure in result.reason


@pytest.mark.slow
@pytest.mark.parametrize("background", [0.0, 0.3])
def test_a_constant_conductivity_is_found_over_an_octave(cli, background):
    speed, hertz = 3e8 / 4, np.array([3e9, 4.3e9, 6e9])
    lossless, per_siemens = (2 * np.pi * hertz / speed) ** 2, 2j * np.pi * hertz * 4e-7 * np.pi
    k, inside = np.sqrt(lossless + background * per_siemens), 1.3 * lossless + 1.2 * per_siemens
    config, data, core = disc_scan(k, (inside / k**2 - 1) / (4 * np.pi), wave_speed=speed)
    result = api.invert(api.load_config(config, ["solver.absorption=conductivity"]), data)
    assert result.status == "converged"
    api.write_result("r.h5", result)
    cli("export r.h5 -o r.npz --quantity conductivity")
    with np.load("r.npz") as exported:
        assert exported["conductivity"][core].mean() == pytest.approx(1.2, rel=0.05)
        assert exported["conductivity"][0, 0] == pytest.approx(background, abs=0.05)


@pytest.mark.parametrize(
    ("key", "amount", "loss"),
    [
        ("q", 20, lambda k, f: k * (1 + 0.025j)),
        ("db_per_cm_mhz", 6, lambda k, f: k + 6j * (f / 1e6) ** 1.5 / 8.68589 / 10),
        (
            "conductivity",
            300,
            lambda k, f: np.sqrt(k**2 + 300j * 2 * np.pi * f * 4e-7 * np.pi * 1e-6),
        ),
    ],
)
def test_each_law_of_absorption_agrees_with_the_series(key, amount, loss):
    """Lengths are in millimetres."""
    hertz, around = np.array([3e4, 6e4]) * (100 if key == "conductivity" else 1), ring(6, 30)
    speed = hertz[1] * 25
    medium = {"frequency": hertz, "wave_speed": speed, "absorption_exponent": 1.5, key: amount / 2}
    body = {"kind": "sphere", "radius": 8, "wave_speed": 0.97 * speed, key: amount}
    points = {"kind": "points", "positions": around}
    grid = {"shape": [36, 36], "spacing": 0.5, "unit": "mm"}
    source = {
        "medium": medium,
        "grid": grid,
        "target": {"shapes": [body]},
        "sources": points,
        "detectors": points,
    }
    data = api.simulate(api.load_config(source)).measurements
    for field, k, f in zip(data.scattered, data.wavenumbers, hertz, strict=True):
        chi = ((loss(2 * np.pi * f / (0.97 * speed), f) / k) ** 2 - 1) / (4 * np.pi)
        expected = cylinder_field(k, 8, chi, np.zeros(2), around, around)
        assert np.linalg.norm(field - expected) < 0.02 * np.linalg.norm(expected)
    stated = api.load_config(source, [f"medium.{key}={amount}"]).medium.wavenumbers("mm")
    np.testing.assert_allclose(stated, loss(2 * np.pi * hertz / speed, hertz), rtol=1e-5)


@pytest.mark.parametrize(
    "solver", ["method=dctmc", "method=gauss-newton", "variant=standard", "variant=improved"]
)
@pytest.mark.parametrize("ndim", [2, 3])
def test_every_iterative_method_starts_from_initial_and_keeps_what_is_fixed(solver, ndim):
    known = {"kind": "box", "center": [-2, 0.5, 0][:ndim], "size": [2, 4, 2][:ndim], "value": 0.1}
    sought = {"kind": "box", "center": [2, -0.5, 0][:ndim], "size": 2, "value": 0.03}
    source = disc(
        grid={"shape": [8, 7, 4][:ndim], "spacing": 1}, target={"shapes": [known, sought]}
    )
    if ndim == 3:
        source["sources"] = source["detectors"] = {"kind": "sphere", "count": 50, "radius": 6}
    source["initial"] = {"shapes": [known], "fixed": [known]}
    result = solve(source, f"solver.{solver}", "solver.iterations=40")
    held = result.initial != 0
    np.testing.assert_array_equal(result.chi[held], result.initial[held])
    assert result.history["eta_chi"][0] == pytest.approx(result.data.truth.error(result.initial))
    assert left_of_the_start(result) < (0.05 if "method" in solver else 0.95)


class TestModelFiles:
    x, y = np.ogrid[:40, :20]
    speed = 1500 + 60.0 * y + 3 * x

    def start(self, **initial):
        config = api.load_config(SECTION | {"initial": {"quantity": "wave-speed"} | initial})
        survey = Survey(np.array([[0, 30.0]]), np.array([[90, 30.0]]))
        data = api.Dataset(Measurements(survey, np.array([0.02]), np.ones((1, 1, 1), complex)))
        return 1500 / np.sqrt(
            1 + 4 * np.pi * Inversion(config, data).problem.unknowns.blank().reshape(40, 20)
        )

    def test_every_format_and_quantity(self, cli):
        np.save("v.npy", self.speed)
        np.save("turned.npy", self.speed.T[::-1] / 1000)
        savemat("v.mat", {"n": 1500 / self.speed, "eps": (1500 / self.speed) ** 2})
        with h5py.File("v.h5", "w") as file:
            file["model/vp"] = self.speed
        self.speed.astype("<f4").tofile("v.bin")
        self.speed.astype(">f4").tofile("big.vp")
        segyio = pytest.importorskip("segyio")
        segyio.tools.from_array2D("v.sgy", self.speed.astype(np.float32))
        for initial in (
            {"path": "v.npy"},
            {"path": "turned.npy", "axes": "yx", "flip": "y", "scale": 1000},
            {"path": "v.mat", "variable": "n", "quantity": "refractive-index"},
            {"path": "v.mat", "variable": "eps", "quantity": "permittivity"},
            {"path": "v.h5", "variable": "model.vp"},
            {"path": "v.bin", "shape": [40, 20]},
            {"path": "big.vp", "shape": [40, 20]},
            {"path": "v.sgy"},
        ):
            np.testing.assert_allclose(self.start(**initial), self.speed, rtol=1e-6)

    def test_other_grids(self, cli):
        np.save("fine.npy", np.kron(self.speed, np.ones((3, 3))))
        np.testing.assert_allclose(self.start(path="fine.npy"), self.speed)
        np.save("coarse.npy", self.speed.reshape(10, 4, 10, 2).mean(axis=(1, 3)))
        np.testing.assert_allclose(
            self.start(path="coarse.npy", spacing=[100, 50]), self.speed, rtol=0.025
        )
        np.save("part.npy", self.speed[:30])
        found = self.start(path="part.npy", spacing=25, center=[-125, 250])
        np.testing.assert_allclose(found, self.speed[np.minimum(range(40), 29)])

    @pytest.mark.parametrize(
        ("values", "initial", "words"),
        [
            (speed.T, {}, "transposed"),
            (speed / 1000, {}, "scale: 1000"),
            (speed, {"quantity": None}, "quantity: wave-speed"),
            (speed[:, :7], {}, "initial.spacing"),
            (speed - 1500, {}, "0 or less"),
            (speed * np.nan, {}, "NaN"),
            (speed, {"path": "v.bin"}, "initial.shape"),
            (speed, {"path": "v.bin", "shape": [40, 21]}, "3,200 bytes"),
            (speed, {"path": "v.bin", "shape": [10**6, 10**6]}, "over the limit"),
            (speed, {"path": "v.bin", "shape": [20, 40]}, "scrambled|transposed"),
        ],
    )
    def test_slips_are_refused(self, cli, values, initial, words):
        np.save("v.npy", values)
        values.astype("<f4").tofile("v.bin")
        with pytest.raises(api.InputError, match=words):
            self.start(**{"path": "v.npy"} | initial)

    def test_a_model_that_is_upside_down_is_noticed_and_start_takes_a_file(self, cli):
        Path("s.yaml").write_text(json.dumps(SECTION))
        np.save("v.npy", self.speed[:, ::-1])
        warnings = cli("run s.yaml -o out --start v.npy --dry-run").stderr
        assert "upside down" in warnings and "read as wave speeds" in warnings


@pytest.mark.parametrize(
    ("line", "key"),
    [
        ("tiny.yaml --set medium.free_surface.y=-20", "medium.free_surface"),
        ("tiny.yaml --set medium.beyond_grid=extend", "medium.beyond_grid"),
        ("tiny.yaml --set medium.polarization=te", "medium.polarization"),
        (
            "tiny.yaml --set solver.unknowns=[chi,density] --set solver.method=born",
            "solver.unknowns",
        ),
        (
            "disc.yaml --set medium.polarization=te --set solver.variant=standard",
            "medium.polarization",
        ),
        (
            "disc.yaml --set medium.beyond_grid=extend --set solver.method=born",
            "medium.beyond_grid",
        ),
        ("disc.yaml --set medium.polarization=te --set solver.path=fft", "solver.path"),
        ("disc.yaml --set medium.polarization=te --set target.shapes.0.density=2", "density"),
        ("disc.yaml --set medium.free_surface.y=0", "cuts through"),
        ("disc.yaml --set medium.free_surface.y=-6", "give the transducers their depth"),
        ("disc.yaml --set medium.conductivity=1", "medium.wave_speed"),
        ("disc.yaml --set target.shapes.0.density=1100", "medium.density"),
    ],
)
def test_what_is_not_supported_is_refused_at_once(cli, line, key):
    assert key in cli(f"run {line} -o out", code=2).stderr
    assert not Path("out").exists()


def test_a_table_with_both_polarizations_asks_which(cli):
    rows = [
        f"0,{s},5,{d},2,{s + d + n},1,{mode}"
        for n, mode in enumerate(("TM", "te"))
        for s in (1, 2)
        for d in (1, 2)
    ]
    Path("t.csv").write_text("\n".join(["sx,sy,rx_x,rx_y,k,re,im,polarisation", *rows, ""]))
    assert "--polarization" in cli("import t.csv -o d.h5", code=2).stderr
    assert cli.json("import t.csv -o d.h5 --polarization te --q 10")["polarization"] == "te"
    data = api.read_data("d.h5").measurements
    assert data.scattered[0, 0, 0] == 3 + 1j and data.wavenumbers[0] == 2 + 0.1j


@pytest.mark.slow
def test_the_institut_fresnel_te_file(cli):
    if not (path := SHARED / "fresnel" / "FoamDielExtTE.txt").exists():
        pytest.skip("the Institut Fresnel files are not here")
    cli("import -o d.h5", path)
    result = api.invert(
        api.load_config({"grid": {"shape": [64, 64], "spacing": 0.0025}}), api.read_data("d.h5")
    )
    (x, y), permittivity = result.grid.points().T, 1 + 4 * np.pi * result.chi.ravel()
    assert result.status == "converged"
    assert permittivity[np.hypot(x + 0.0555, y) < 0.009].mean() == pytest.approx(3, abs=0.35)
    assert permittivity[np.hypot(x, y) < 0.03].mean() == pytest.approx(1.45, abs=0.15)
