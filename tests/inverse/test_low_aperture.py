"""Voxels that follow the aperture and are longer along the light, on series holograms."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from holograms import turning
from scans import hiss

from dctmc_cli import api
from dctmc_cli.errors import InputError

WAVE, PITCH, SINE, PIXELS = 0.5e-6, 1.2, 0.2, 48
OPTICS = {"wavelength": WAVE, "medium_index": 1, "pixel_size": PITCH * WAVE, "aperture": SINE}
#: Its radius, index and centre, in wavelengths. It lies far from the plane in focus.
RADIUS, INDEX, CENTER = 9, 1.008, np.array([4.0, -3.0, -70.0])
TURNS, SINES = np.arange(24) * np.pi * (3 - np.sqrt(5)), 0.19 * np.sqrt(np.linspace(0, 1, 24))
LIGHTS = np.c_[SINES * np.cos(TURNS), SINES * np.sin(TURNS), np.sqrt(1 - SINES**2)]
CLEAN = turning(RADIUS, INDEX, CENTER, 0 * TURNS, PIXELS, PITCH, lights=LIGHTS, sine=SINE)
FIELD = CLEAN + 0.004 * hiss(CLEAN.shape)


def scan(field=FIELD):
    return api.from_images(images=field, illumination=LIGHTS, **OPTICS)


def test_the_field_of_long_voxels_is_the_series():
    grid = {"shape": [20, 20, 5], "spacing": 1.2 * WAVE, "axial_spacing": 4 * WAVE}
    shape = {"kind": "sphere", "radius": RADIUS * WAVE, "center": list(CENTER * WAVE)}
    config = api.load_config(
        {
            "medium": {"wavelength": WAVE, "index": 1},
            "grid": grid | {"center": list(CENTER * WAVE)},
            "target": {"shapes": [shape | {"value": (INDEX**2 - 1) / (4 * np.pi)}]},
            "sources": {"kind": "plane-wave", "directions": LIGHTS.tolist()},
            "detectors": {"kind": "camera", "shape": [PIXELS] * 2, "pixel_size": PITCH * WAVE}
            | {"aperture": SINE},
        }
    )
    series = scan(CLEAN).scattered
    assert np.linalg.norm(api.simulate(config).scattered - series) < 0.06 * np.linalg.norm(series)


@pytest.mark.slow
def test_init_finds_a_deep_sample_and_every_output_keeps_its_long_voxels(cli):
    api.write_data("data.h5", scan())
    cli("init grid.yaml --data data.h5")
    cli("invert grid.yaml --data data.h5 -o result.h5")
    result = api.read_result("result.h5")
    grid, excess = result.grid, np.sqrt(1 + 4 * np.pi * result.chi.real) - 1
    assert grid == api.load_config("grid.yaml").grid.build()
    assert grid.spacing > WAVE and grid.axial_spacing > 8 * grid.spacing and grid.size < 40_000
    assert "coarse-grid" not in [caveat.code for caveat in result.caveats]
    weights = np.maximum(excess, 0).ravel() ** 2
    np.testing.assert_allclose(weights @ grid.points() / weights.sum() / WAVE, CENTER, atol=4)
    assert np.median(result.resolution[2]) > 4 * np.median(result.resolution[0])

    np.save("all.npy", np.ones(grid.shape, bool))
    row = cli.json("measure result.h5 --region all.npy --quantity refractive-index")
    assert row["volume"] == pytest.approx(np.prod(grid.sides), rel=1e-9, abs=0)
    exact = (INDEX - 1) * 4 / 3 * np.pi * (RADIUS * WAVE) ** 3
    assert row["integral"] == pytest.approx(exact, rel=0.1, abs=0)

    for name in ("v.ome.tif", "v.tif", "v.nii", "v.vtk", "v.npz"):
        cli(f"export result.h5 -o {name}")
    sides = 1e6 * grid.steps
    ome = tifffile.xml2dict(tifffile.tiffcomment("v.ome.tif"))["OME"]["Image"]["Pixels"]
    np.testing.assert_allclose([ome[f"PhysicalSize{axis}"] for axis in "XYZ"], sides)
    with tifffile.TiffFile("v.tif") as file:
        assert file.imagej_metadata["spacing"] == pytest.approx(sides[2])
    np.testing.assert_allclose(nibabel.load("v.nii").header.get_zooms(), sides, rtol=1e-6)
    assert "SPACING {} {} {}".format(*grid.steps).encode() in Path("v.vtk").read_bytes()
    again = api.appraise("grid.yaml", "data.h5", "v.npz")
    np.testing.assert_allclose(again.chi, result.chi, atol=1e-9)
    cli("plot slices result.h5 -o slices.png")
    cli("report result.h5 -o report.html")


@pytest.mark.slow
def test_a_view_that_has_slipped_into_dark_field_is_left_out():
    field = FIELD.copy()
    # The rim has passed half of the direct wave, and the image was divided by its own background.
    field[-1] = 1 + 6 * np.abs(field[-1] - 1)
    grid = {"shape": [8, 8, 3], "spacing": WAVE, "center": list(CENTER * WAVE)}
    result = api.invert({"grid": grid, "solver": {"method": "rytov"}}, scan(field))
    assert "view 23 (counting from 0): dark field" in result.caveats[0].message
    assert "absorb" not in result.reason


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["solver.path=fft"], "axial_spacing: needs the marching path"),
        (["grid.axial_spacing=1e-3"], "axial_spacing: a voxel is 2e.03 wavelengths"),
    ],
)
def test_long_voxels_that_cannot_work_are_refused(settings, words):
    grid = {"shape": [8, 8, 3], "spacing": WAVE, "axial_spacing": 5 * WAVE}
    with pytest.raises(InputError, match=words):
        api.invert(api.load_config({"grid": grid}, settings), scan())


def test_long_voxels_are_refused_for_transducers_and_for_a_sample_that_turns(cli):
    refused = cli("simulate disc.yaml --set grid.axial_spacing=2 -o d.h5", code=2)
    assert "whose sample does not turn" in refused.output
    grid = {"shape": [8, 8, 3], "spacing": WAVE, "axial_spacing": 5 * WAVE}
    with pytest.raises(InputError, match="whose sample does not turn"):
        api.invert({"grid": grid}, api.from_images(images=FIELD, angles=TURNS % 6, **OPTICS))
