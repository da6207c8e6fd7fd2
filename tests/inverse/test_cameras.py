"""Optical tomography from series holograms: the image, the microscope's faults, and the product."""

import signal
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from holograms import ball, turning
from killing import kill

from dctmc_cli import api

#: Half a micrometre in the medium.
WAVE = 0.5e-6
OPTICS = (
    f"--wavelength {1.33 * WAVE} --medium-index 1.33 --pixel-size {0.3 * WAVE} --aperture 1.197"
)
ANGLES = 2 * np.pi * np.arange(40) / 40
DISC, BALL = (5, 1.04, np.array([1.5, -1.0])), (2.2, 1.05, np.array([0.9, 0.5, -0.6]))
SINOGRAM = turning(*DISC, ANGLES, 80, 0.3)
SIMULATED = """\
medium: {wavelength: 0.6, index: 1.33}
grid: {shape: [30, 30], spacing: 0.16}
target: {contrast: 0.006, shapes: [{kind: sphere, radius: [1.5, 1], center: [0.3, 0]}]}
detectors: {kind: camera, shape: [64], pixel_size: 0.12, views: 30}
noise: {level: 0.01}
"""


def invert(cli, body, flags="--images field --angles angles", more="", code=0, **arrays):
    """The result, and its error."""
    shape = [44, 44] if len(body[2]) == 2 else [20, 20, 20]
    np.savez("scan.npz", **{"angles": ANGLES} | arrays)
    Path("grid.yaml").write_text(f"grid: {{shape: {shape}, spacing: {0.4 * WAVE}}}")
    cli(f"import scan.npz -o scan.h5 --force {flags} {OPTICS}")
    cli(f"invert grid.yaml --data scan.h5 -o result.h5 --force {more}", code=code)
    result, truth = api.read_result("result.h5"), ball(shape, 0.4, *body)
    found = np.sqrt(1 + 4 * np.pi * result.chi.real) - 1
    return result, np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.slow
def test_the_inversion_beats_both_backpropagations(cli):
    born, rytov, (result, error) = (
        invert(cli, DISC, more=f"--set solver.method={name} {more}", code=code, field=SINOGRAM)
        for name, more, code in [
            ("born", "", 3),
            ("rytov", "--set solver.model_error=0.4", 0),
            ("dctmc", "", 0),
        ]
    )
    assert error < 0.1 and error < 0.7 * rytov[1] and rytov[1] < 0.3 < born[1]
    assert result.caveats == ()


def test_a_wrapped_phase_alone_is_enough(cli):
    body = 5, 1.07, DISC[2]
    phase = np.angle(turning(*body, ANGLES, 80, 0.3))
    assert np.abs(np.diff(phase)).max() > np.pi
    assert invert(cli, body, "--phase p --angles angles", p=phase)[1] < 0.2


def test_backgrounds_an_axis_off_centre_and_the_focus_are_fitted(cli):
    ramps = np.random.default_rng(0).normal(0, 0.3, (40, 2)) @ [np.ones(80), np.linspace(-1, 1, 80)]
    field = turning(*DISC, ANGLES, 86, 0.3, focus=2.0)[:, :80] * np.exp(1j * ramps)
    result, error = invert(cli, DISC, field=field)
    facts = result.alignment.facts()
    assert error < 0.15
    assert facts["axis_offset"][0] == pytest.approx(0.9 * WAVE, rel=0.15)
    assert facts["focus_error"] == pytest.approx(2 * WAVE, rel=0.3)


def test_the_wrong_sense_of_the_angles_is_named(cli):
    result, _ = invert(cli, DISC, code=3, field=SINOGRAM, angles=-ANGLES)
    assert "turn the other way" in result.reason


@pytest.mark.slow
def test_an_oblique_axis_with_tilted_light_goes_from_tiffs_to_a_volume_to_scale(cli):
    angles = ANGLES[::2]
    lights = np.column_stack([0.3 * np.cos(3 * angles), 0.3 * np.sin(3 * angles), 0 * angles])
    lights[:, 2] = np.sqrt(1 - 0.3**2)
    field = turning(*BALL, angles, 36, 0.3, (2, 1, 0), lights)
    tifffile.imwrite("p.tif", np.angle(field).astype("f4"))
    tifffile.imwrite("a.tif", np.abs(field).astype("f4"))
    flags = "--phase p.tif --amplitude a.tif --angles angles --illumination d --rotation-axis 2,1,0"
    result, error = invert(cli, BALL, flags, angles=angles, d=lights)
    assert error < 0.15
    index = 1.33 * np.sqrt(1 + 4 * np.pi * result.chi)
    for suffix in ("ome.tif", "tif", "nii.gz"):
        cli(f"export result.h5 -o cell.{suffix}")
    with tifffile.TiffFile("cell.ome.tif") as ome, tifffile.TiffFile("cell.tif") as imagej:
        pixels = tifffile.xml2dict(ome.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (pixels["PhysicalSizeZ"], pixels["PhysicalSizeZUnit"]) == (pytest.approx(0.2), "µm")
        assert imagej.imagej_metadata["spacing"] == pytest.approx(0.2)
        np.testing.assert_allclose([ome.asarray().T, imagej.asarray().T], [index] * 2, rtol=1e-6)
    volume = nibabel.load("cell.nii.gz")
    np.testing.assert_allclose(volume.get_fdata(), index, rtol=1e-6)
    np.testing.assert_allclose(volume.affine[0], [0.2, 0, 0, -1.9], rtol=1e-5)
    cli("report result.h5 -o report.html")
    cli("init own.yaml --data scan.h5")
    suggested = api.load_config("own.yaml").grid
    assert 6.6 < min(suggested.shape) * suggested.spacing / WAVE < 14


@pytest.mark.parametrize("measured", ["field", pytest.param("intensity", marks=pytest.mark.slow)])
def test_tilted_light_alone_has_a_missing_cone(cli, measured):
    Path("c.yaml").write_text(SIMULATED)
    settings = [
        "sources={kind: plane-wave, count: 21, tilt: 40}",
        f"detectors={{kind: camera, shape: [64], pixel_size: 0.12, measured: {measured}}}",
        "detectors.aperture=0.88",
    ]
    cli.solve("c.yaml", *(f"--set={setting}" for setting in settings))
    result = api.read_result("out/result.h5")
    assert "missing-cone" in [caveat.code for caveat in result.caveats]
    truth = result.data.truth.chi
    assert result.misfit < 0.1
    assert np.linalg.norm(result.chi - truth) < {"field": 0.4, "intensity": 0.5}[measured] * (
        np.linalg.norm(truth)
    )


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_image(cli):
    Path("c.yaml").write_text(SIMULATED)
    cli.solve("c.yaml")
    line = "invert c.yaml --data out/data.h5 -o again.h5 --checkpoint-every 0"
    kill(line, 3, signal.SIGKILL)
    cli(line, "--resume")
    whole = api.read_result("out/result.h5")
    np.testing.assert_array_equal(api.read_result("again.h5").chi, whole.chi)
    assert whole.eta_chi < 0.05


@pytest.mark.slow
def test_a_sweep_takes_both_paths_and_the_constraints(cli):
    Path("c.yaml").write_text(SIMULATED.replace("0.16}", "0.07}").replace("[1.5, 1]", "0.6"))
    solvers = "[{path: fft}, {path: marching}, {constraint: passive, bounds: [0, 0.006]}]"
    cli("sweep c.yaml -o study", f"--set=sweep.solver={solvers}")
    results = [api.read_result(path) for path in Path("study").glob("*.h5")]
    assert len(results) == 3 and max(result.eta_chi for result in results) < 0.15


@pytest.mark.parametrize(
    "setting", ["variant=standard", "method=gauss-newton", "path=sparse", "unknowns=[chi,density]"]
)
def test_what_does_not_go_with_a_camera_is_refused_by_name(cli, setting):
    Path("c.yaml").write_text(SIMULATED)
    message = cli(f"run c.yaml -o out --set solver.{setting}", code=2).stderr
    assert f"solver.{setting.split('=')[0]}" in message and "camera" in message
